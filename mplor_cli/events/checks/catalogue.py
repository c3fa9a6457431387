"""Every check, by the work that it matters to. A new one is a function of a `Sample` and a name here."""

from collections.abc import Callable, Sequence

from mplor_cli.events.checks import blurs, electronics, energies, files, motion, places, rows, times
from mplor_cli.events.checks.sample import Sample

Check = Callable[[Sample], str | None]

#: For any step that reads another program's singles.
READING: tuple[Check, ...] = (
    electronics.uncalibrated,
    places.wrong_axis,
    places.wrong_unit,
    places.off_centre,
    motion.moving_scanner,
    times.restarted_clock,
    times.too_short,
    rows.tree_of_hits,
    rows.weighted,
    blurs.blurred_already,
    energies.late_threshold,
)
BLURRING: tuple[Check, ...] = (blurs.not_blurred_already, blurs.width_not_given)
GROUPING: tuple[Check, ...] = (
    energies.no_threshold,
    energies.idle_window,
    rows.split_photons,
    places.short_window,
    files.mixed_scanners,
)
ASSIGNING: tuple[Check, ...] = (
    electronics.uncalibrated,
    energies.no_photopeak,
    energies.wrong_isotope,
    files.mixed_isotopes,
    blurs.never_blurred,
    places.wrong_scanner,
    places.small_fov,
)
ALL = (*READING, *BLURRING, *GROUPING, *ASSIGNING)
#: The names of those that cast no doubt on the images, which allow for what was found, or check it again.
HARMLESS = frozenset(check.__name__ for check in (energies.late_threshold, energies.idle_window, places.wrong_scanner))
#: These would blame something else for what uncalibrated channels do.
_MISLED = (energies.no_photopeak, energies.wrong_isotope, files.mixed_isotopes, places.wrong_unit, places.small_fov)


def run_checks(sample: Sample, checks: Sequence[Check]) -> dict[str, str]:
    """The messages, by the name of their check."""
    found: dict[str, str] = {}
    for check in dict.fromkeys(checks):
        if not (check in _MISLED and electronics.uncalibrated.__name__ in found) and (message := check(sample)):
            found[check.__name__] = f"{sample.label}: {message}"
    return found
