"""Which settings a cached result depends on. A config key that is missing here would give a stale result in silence.

`io.cache` adds the code's own digest to each key. The object's map, the grid and the tracers are added by the caller.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mplor_cli.base.paths import stamp_of
from mplor_cli.setup.config.schema import Config

#: The config's sections that cannot change a term which is estimated on the coarse grid.
_OTHER_STEPS = ("cluster", "output", "evaluate", "lifetime", "study", "protocol")
#: The keys of `reconstruct` that cannot change such a term either.
_OF_THE_IMAGE_ALONE = {
    "voxel_mm",
    "iterations",
    "subsets",
    "regularization",
    "regularization_strength",
    "psf",
    "post_filter_fwhm_mm",
    "known_activity_bq",
    "regions",
    "frames_s",
    "decay_correction",
}
#: Nor can these keys of `images`.
_OF_THE_LABELS = {"labels_on", "label_names"}
#: The keys of `detector` that change where pairs are detected. Dead time and the overall efficiency do not.
_OF_THE_CRYSTALS = {"efficiencies", "dead_blocks", "material", "depth_mm", "packing_fraction", "readout", "cover_mm"}


def of_files(names: Iterable[object]) -> list[object]:
    """A key that changes when one of the named files does. Anything that names no file is passed over."""
    paths = [Path(name) for name in names if isinstance(name, str | Path)]
    return [stamp_of(path) for path in paths if path.is_file()]


def of_coarse_terms(config: Config) -> tuple[object, ...]:
    """The key of whatever is simulated or fitted on the coarse grid: the responses, scatter, randoms and the scale."""
    left_out: Any = dict.fromkeys(_OTHER_STEPS, True)
    left_out |= {"input": {"chunk_rows"}, "images": _OF_THE_LABELS, "reconstruct": _OF_THE_IMAGE_ALONE}
    has_fixed_effort = "calibration_decays" in config.reconstruct.model_fields_set
    return config.model_dump(mode="json", exclude=left_out), has_fixed_effort


def of_sensitivity(config: Config, window_kev: tuple[float, float]) -> tuple[object, ...]:
    """The key of a sensitivity image for pairs in this energy window. Other scans on the same scanner share it."""
    lut = config.scanner.lut if config.scanner else None
    file_names = [config.reconstruct.normalization, lut, config.detector.efficiencies]
    return (
        config.scanner,
        config.detector.model_dump(include=_OF_THE_CRYSTALS),
        config.fov,
        config.resolution.position_fwhm_mm,
        window_kev,
        config.reconstruct.sensitivity_lines,
        of_files(file_names),
    )
