"""Read images of regions, in which each voxel holds a whole-number label."""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.errors import InputError, listed, warn
from mplor_cli.io.image_formats import itk
from mplor_cli.io.image_formats.choice import read_stored
from mplor_cli.io.image_formats.stored import Stored, checked
from mplor_cli.io.labels.names import given_names, label_in_layer, names_in_segmentation
from mplor_cli.io.labels.placing import place_labels
from mplor_cli.io.placement import Placement
from mplor_cli.io.root_reader import damage_reported, open_input
from mplor_cli.io.volumes import Volume, volume_of
from mplor_cli.setup.config.files import Images
from mplor_cli.tomography.grid import Grid

MOST_REGIONS = 255  # a region's number is one byte
#: A label may be this far from a whole number. With a slope in the header, 16 bits hold labels up to 10,000 so well.
_MOST_ROUNDING = 0.08


class Segmentation(NamedTuple):
    """The regions of a file of labels. They may overlap, so they are cut into parts that do not.

    Without an overlap, each region is one part, and has that part's place in the order.
    """

    path: Path
    labels: list[str]  # each region's, as text and in rising order
    names: dict[str, str]  # by label, for those that have one
    parts: Volume  # each voxel's part, numbered from 1, as uint8. It is 0 outside all regions.
    holds: np.ndarray  # (regions, parts): whether a region holds a part
    drawn_on: str = "header"  # or, once they are placed, "map" or "image"

    def placed(self, on_map: Placement | None, grid: Grid, settings: Images) -> Self:
        """The regions as a viewer showed them: on the map, which stands at `on_map`, or on mplor's images on `grid`."""
        if self.parts.record is not None:  # mplor's own header, which says where they stand
            return self
        own = Placement.of_own_images(grid)
        drawn_on, affine = place_labels(self.parts.placement(), on_map, own, settings, self.path)
        return self._replace(parts=self.parts._replace(affine=affine), drawn_on=drawn_on)

    @property
    def titles(self) -> list[str]:
        """What messages and figures call each region: its label, and any name."""
        return [f"{label} ({self.names[label]})" if label in self.names else label for label in self.labels]


def _layers_in(path: Path, settings: Images) -> tuple[list[Stored], dict[str, str]]:
    """A file's images of labels, and the names in its header. Slicer keeps overlapping segments in several layers."""
    if not itk.is_nrrd(path):
        return [read_stored(path, settings.series)], {}
    open_input(path).close()  # refuses a missing or empty file with a clear message
    with damage_reported(path):
        layers = [checked(layer, path) for layer in itk.read_nrrd_layers(path, MOST_REGIONS)]
        return layers, names_in_segmentation(itk.ItkHeader(path).pairs)


def _numbered(values: np.ndarray, path: Path) -> tuple[list[int], np.ndarray]:
    """One layer's labels beside 0, in rising order, and each voxel's place among them: from 1, or 0 for no label."""
    found = np.unique(values[values != 0])
    whole = np.rint(found.astype(np.float64))
    invalid = found[(np.abs(found - whole) > _MOST_ROUNDING) | (whole < 0)]
    if invalid.size:
        raise InputError(
            f"{path}: holds the value {invalid[0]:g}, but labels are whole numbers from 0; if it was resampled, do "
            "that again with nearest neighbours"
        )
    labels = np.unique(whole[whole > 0])
    if len(labels) > MOST_REGIONS:
        raise InputError(f"{path}: holds {len(labels):,} labels beside 0; give from 1 to {MOST_REGIONS}")
    numbers = np.empty(values.shape, np.uint8)
    for plane, plane_values in zip(numbers, values, strict=True):  # a plane at a time, which bounds the memory
        plane[...] = np.searchsorted(labels - 0.5, plane_values)
    return [int(label) for label in labels], numbers


def _with_layer(
    parts: np.ndarray, holds: np.ndarray, numbers: np.ndarray, label_count: int, path: Path
) -> tuple[np.ndarray, np.ndarray]:
    """A `Segmentation`'s `parts` and `holds`, after a further layer has cut the parts and added its own regions."""
    pairs = parts.astype(np.uint16) << 8 | numbers
    found = np.unique(pairs[pairs > 0])
    if len(found) > MOST_REGIONS:
        raise InputError(
            f"{path}: its overlapping regions cut each other into over {MOST_REGIONS} parts; keep fewer in one file"
        )
    part_of_pair = np.zeros(1 << 16, np.uint8)
    earlier_part, number = np.divmod(found, 1 << 8)
    held_by_earlier = np.pad(holds, [(0, 0), (1, 0)])[:, earlier_part]  # no region holds part 0
    held_by_layer = np.equal.outer(np.arange(label_count) + 1, number)
    holds = np.vstack([held_by_earlier, held_by_layer])
    first_holders = holds.argmax(axis=0) if len(found) else found
    order = np.argsort(first_holders, kind="stable")
    part_of_pair[found[order]] = np.arange(len(found)) + 1
    return part_of_pair[pairs], holds[:, order]


def _names_for(labels: list[str], in_header: dict[str, str], settings: Images, path: Path) -> dict[str, str]:
    """Each label's name, as far as there is one. The config's names win over the header's."""
    given = given_names(settings.label_names)
    if given and not given.keys() & set(labels):
        warn(
            f"{path}: images.label_names names none of its labels, {listed(labels, 5)}; check that key",
            casts_doubt=False,
        )
    names = in_header | given
    return {label: names[label] for label in labels if names.get(label)}


def read_labels(path: Path, settings: Images) -> Segmentation:
    """Read a file of labels, in which 0 is no region. They stand where their header and the settings put them."""
    layers, names_in_header = _layers_in(path, settings)
    labels: list[str] = []
    parts = np.zeros(layers[0].values.shape, np.uint8)
    holds = np.zeros((0, 0), bool)
    for layer, stored in enumerate(layers):
        values, numbers = _numbered(stored.values, path)
        labels += [label_in_layer(value, layer) for value in values]
        parts, holds = _with_layer(parts, holds, numbers, len(values), path)
    if not 0 < len(labels) <= MOST_REGIONS:
        raise InputError(f"{path}: holds {len(labels):,} labels beside 0; give from 1 to {MOST_REGIONS}")
    volume = volume_of(layers[0]._replace(values=parts), settings, path)
    return Segmentation(path, labels, _names_for(labels, names_in_header, settings, path), volume, holds)
