"""The ring and the energy window that are simulated for the config's detector."""

from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import Scanner

_BLUR_SIGMAS = 4.0  # the blur lifts 3 in 100,000 singles further than this


def simulated_scanner(config: Config) -> Scanner:
    """The scanner, with the detector's material and depth. The crystals' centres stay where they are."""
    scanner = config.need_scanner("a simulation")
    detector = config.detector
    *across_mm, stated_mm = scanner.crystal_mm
    depth_mm = detector.depth_mm or stated_mm
    changes = {"material": detector.material or scanner.material, "crystal_mm": (*across_mm, depth_mm)}
    return scanner.model_copy(
        update=changes | {"inner_radius_mm": scanner.inner_radius_mm + (stated_mm - depth_mm) / 2}
    )


def simulated_window_kev(config: Config) -> tuple[float, float]:
    """The window before the blur. Under a threshold after it, it takes in all that the blur can lift above that."""
    (low_kev, high_kev) = config.simulate.energy_window_kev
    threshold_kev = config.detector.threshold_kev
    lowest_kev = threshold_kev - _BLUR_SIGMAS * float(energy_sigma_kev(threshold_kev, config.resolution))
    return max(min(low_kev, lowest_kev), 0.0) if threshold_kev else low_kev, high_kev
