"""Choose the sizes of the FOV that the config leaves open: from the scanner, the hits or a saved model."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from mplor_cli.events.assignment.physical.model_file import load_model
from mplor_cli.events.survey.bore import Bore, fov_of_bore, fov_of_hits
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.products import automatic_keys
from mplor_cli.io.record import Record
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import Scanner


def fov_of_scanner(scanner: Scanner) -> Fov:
    """The FOV that fits a scanner's bore. For a scanner with a table of crystals, their front faces give the bore."""
    if scanner.lut is None:
        return fov_of_bore(Bore(scanner.inner_radius_mm, scanner.length_mm))
    crystals = load_crystals(scanner)
    _, crystal_length_mm, crystal_depth_mm = scanner.crystal_mm
    centre_mm = crystals.centre_mm
    front_mm = centre_mm - crystals.outward * crystal_depth_mm / 2
    nearest_mm, median_mm = np.percentile(np.hypot(front_mm[:, 0], front_mm[:, 1]), [0, 50])
    # A crystal that is far nearer to the axis than most does not set the radius.
    radius_mm = nearest_mm if nearest_mm > median_mm / 2 else median_mm
    length_mm = 2 * np.abs(centre_mm[:, 2]).max() + crystal_length_mm
    return fov_of_bore(Bore(max(radius_mm, 1.0), length_mm))


def with_fov(config: Config, hits_mm: Callable[[], np.ndarray] | None = None) -> Config:
    """The config with the FOV's open sizes filled in: from the scanner, or else from the hits, or else by default.

    `hits_mm` gives (n, 3) positions. It is called only if they are needed.
    """
    if not config.fov.open_keys:
        return config
    if config.scanner:
        automatic = fov_of_scanner(config.scanner)
    elif hits_mm:
        automatic = fov_of_hits(hits_mm())
    else:
        automatic = Fov()
    sizes = automatic.model_dump() | config.fov.model_dump(exclude_unset=True)
    return config.model_copy(update={"fov": Fov(**sizes)})


def with_model_fov(config: Config, given: Config, earlier: Record | None) -> Config:
    """The config with the FOV that the saved physical model in `assign.model` was made for, if there is one.

    A size that the user chose stands, whether in the `given` config or for the step that made the `earlier` record.
    """
    if config.assign.model is None:
        return config
    open_keys = automatic_keys(given, earlier)
    if not open_keys:
        return config
    saved = load_model(Path(config.assign.model)).setting.fov.model_dump(include=set(open_keys))
    sizes = config.fov.model_dump() | saved
    return config.model_copy(update={"fov": Fov(**sizes)})
