"""The FOV, where the config leaves it open."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from mplor_cli.events.assignment.physical.model_file import load_model
from mplor_cli.events.survey.bore import Bore, fov_of_bore, fov_of_hits
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.products import automatic_keys
from mplor_cli.io.record import Record
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.scanners import Scanner


def fov_of_scanner(scanner: Scanner) -> Fov:
    if scanner.lut is None:
        return fov_of_bore(Bore(scanner.inner_radius_mm, scanner.length_mm))
    centre_mm = (crystals := load_crystals(scanner)).centre_mm
    outward = crystals.outward
    front_mm = centre_mm - outward * scanner.crystal_mm[2] / 2
    inner_mm, typical_mm = np.percentile(np.hypot(*front_mm[:, :2].T), [0, 50])
    length_mm = 2 * np.abs(centre_mm[:, 2]).max() + scanner.crystal_mm[1]
    return fov_of_bore(Bore(max(inner_mm if inner_mm > typical_mm / 2 else typical_mm, 1.0), length_mm))


def with_fov(config: Config, hits_mm: Callable[[], np.ndarray] | None = None) -> Config:
    """The open sizes come from the scanner, or else from the hits."""
    if not config.fov.open_keys:
        return config
    found = fov_of_scanner(config.scanner) if config.scanner else fov_of_hits(hits_mm()) if hits_mm else Fov()
    return config.model_copy(update={"fov": Fov(**found.model_dump() | config.fov.model_dump(exclude_unset=True))})


def with_model_fov(config: Config, given: Config, earlier: Record | None) -> Config:
    """A saved physical model was made for one FOV, which then stands unless the user chose one."""
    if config.assign.model is None or not (keys := automatic_keys(given, earlier)):
        return config
    saved = load_model(Path(config.assign.model)).setting.fov.model_dump(include=set(keys))
    return config.model_copy(update={"fov": Fov(**config.fov.model_dump() | saved)})
