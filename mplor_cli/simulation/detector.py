"""The ring and the energy window that are simulated for the config's detector."""

import math

from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import Scanner

#: Singles are simulated down to so many sigmas below the threshold. The blur lifts 3 in 100,000 further than that.
_BLUR_SIGMAS = 4.0


def simulated_scanner(config: Config) -> Scanner:
    """The scanner with the detector's material, depth and gaps. The crystals' centres stay where they are."""
    scanner = config.need_scanner("a simulation")
    detector = config.detector
    *across_mm, stated_depth_mm = scanner.crystal_mm
    depth_mm = stated_depth_mm if detector.depth_mm is None else detector.depth_mm
    changes = {
        "material": scanner.material if detector.material is None else detector.material,
        "crystal_mm": (*across_mm, depth_mm),
        "inner_radius_mm": scanner.inner_radius_mm + (stated_depth_mm - depth_mm) / 2,
    }
    if detector.packing_fraction is not None:
        narrowed_mm = [step_mm * math.sqrt(detector.packing_fraction) for step_mm in scanner.step_mm]
        changes |= {"pitch_mm": scanner.step_mm, "crystal_mm": (*narrowed_mm, depth_mm)}
    return scanner.model_copy(update=changes)


def simulated_window_kev(config: Config) -> tuple[float, float]:
    """The energy window that the simulation applies, before the blur.

    If the detector has a threshold after the blur, the window takes in all that the blur can lift above that.
    """
    low_kev, high_kev = config.simulate.energy_window_kev
    threshold_kev = config.detector.threshold_kev
    if not threshold_kev:
        return low_kev, high_kev
    lowest_kev = threshold_kev - _BLUR_SIGMAS * float(energy_sigma_kev(threshold_kev, config.resolution))
    return max(min(low_kev, lowest_kev), 0.0), high_kev
