"""The smooth factor that turns an image of detected decays into activity, fitted to the calibration and cached.

It holds the chance that the gamma is detected or missed and that the event is kept, and the scatter
that the object adds.
"""

import hashlib
import math
from functools import partial

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import ConfigError
from mplor_cli.images.calibration import RIM_MM, Calibration, Selection
from mplor_cli.images.event_store import Packer, doubles_window_kev, stored
from mplor_cli.images.solver import flat, solve
from mplor_cli.io.cache import cached
from mplor_cli.io.model_file import model_digest
from mplor_cli.tomography.sensitivity import smooth_factor

_UPDATES = 20
_LEAST_CORE_MM3 = 8000.0


def efficiency(calibration: Calibration, selection: Selection) -> np.ndarray:
    """Selected events over unscattered pairs, for one decay in each voxel."""
    config, model = selection.config, selection.model
    chosen_by = (
        doubles_window_kev(config)
        if selection.photons == 2
        else (
            config.isotope,
            config.assign.model_copy(update={"model": None, "prior": ""}),
            model and model_digest(model),
            config.reconstruct.candidates,
            selection.good_only and config.evaluate.radius_mm,
        )
    )
    name = digest_of(
        calibration.field.normalization.digest,
        selection.scan_name,
        selection.photons,
        chosen_by,
        config.fov,
        hashlib.sha256(calibration.filled.tobytes()).hexdigest(),
    )
    return cached(f"efficiency-{name}", partial(_fit, calibration, selection))


def _fit(calibration: Calibration, selection: Selection) -> np.ndarray:
    from scipy.ndimage import binary_dilation, binary_erosion

    field, filled = calibration.field, calibration.filled
    grid, fov, packer = field.grid, field.config.fov, Packer(selection.config, selection.good_only)
    store = stored(packer, calibration.tables(selection), 10, field.resources)
    if store.count < 100:
        raise ConfigError(
            f"only {store.count} simulated events pass the cuts, too few to normalise by; raise "
            "reconstruct.calibration_decays, or give a scan in reconstruct.normalization"
        )
    start = flat(field, np.where(filled, 1.0, 0.1), store.weight)
    image = solve(field, store, start, updates=_UPDATES) / calibration.decays_per_ml(selection.isotope)
    rim = math.ceil(RIM_MM / grid.voxel_mm)
    core = binary_erosion(filled, iterations=rim, border_value=1)
    if calibration.is_small and core.sum() * grid.voxel_mm**3 < _LEAST_CORE_MM3:  # all rim: keep the total right
        seen = (image * field.sensitivity)[binary_dilation(filled, iterations=rim)].sum()
        return np.full(grid.shape, seen / max(field.sensitivity[filled].sum(), 1e-30), np.float32)
    weight = field.sensitivity * core * grid.inside(fov.radius_mm - RIM_MM)
    weight = weight if weight.any() else field.sensitivity
    return smooth_factor(image, weight, grid.centres_mm(), fov, field.matter.is_symmetric)
