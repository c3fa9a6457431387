"""Read images of regions, in which each voxel holds a whole-number label."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.io.volumes import Volume, read_image
from mplor_cli.setup.config.schema import Images

MOST_REGIONS = 255  # a region's number is one byte


def read_labels(path: Path, settings: Images) -> tuple[list[str], Volume]:
    """Read an image of labels. Returns the labels as text, in rising order, and an image of region numbers.

    A voxel's number is its label's place in that list, from 1, as uint8. Label 0 is no region, and stays 0.
    """
    volume = read_image(path, settings)
    values = np.unique(volume.values[volume.values != 0])
    invalid = values[(values != np.rint(values)) | (values < 0)]
    if invalid.size:
        raise InputError(
            f"{path}: holds the value {invalid[0]:g}, but labels are whole numbers from 0; if it was resampled, do "
            "that again with nearest neighbours"
        )
    if not 0 < len(values) <= MOST_REGIONS:
        raise InputError(f"{path}: holds {len(values):,} labels beside 0; give from 1 to {MOST_REGIONS}")
    numbers = np.ascontiguousarray(np.searchsorted(values, volume.values, "right"), np.uint8)
    return [f"{value:.0f}" for value in values], volume._replace(values=numbers)
