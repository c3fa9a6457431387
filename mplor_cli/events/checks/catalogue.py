"""Every check, by the work that it matters to. A new one is a function of a `Sample` and a name here."""

from collections.abc import Callable, Sequence

from mplor_cli.events.checks import blurs, energies, files, motion, places, rows, times
from mplor_cli.events.checks.sample import Sample

Check = Callable[[Sample], str | None]

#: For any step that reads another program's singles.
READING: tuple[Check, ...] = (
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
GROUPING: tuple[Check, ...] = (energies.no_threshold, rows.split_photons, places.short_window, files.mixed_scanners)
ASSIGNING: tuple[Check, ...] = (
    energies.no_photopeak,
    energies.wrong_isotope,
    files.mixed_isotopes,
    blurs.never_blurred,
    places.wrong_scanner,
    places.small_fov,
)
ALL = (*READING, *BLURRING, *GROUPING, *ASSIGNING)


def findings(sample: Sample, checks: Sequence[Check]) -> dict[str, str]:
    """The messages, by the name of their check."""
    return {check.__name__: f"{sample.label}: {message}" for check in checks if (message := check(sample))}
