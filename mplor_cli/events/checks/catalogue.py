"""The list of every check of the input, grouped by the work that it matters to.

A check is a function that takes a `Sample`, which holds some of the singles and the config. It returns a message if
the two plainly disagree. It returns None if they agree, or if the sample is too small to tell. The steps give the
messages as warnings.

To add a check:

1. Write it in the module for its subject. `rows.weighted` is a short example. It must cope with an empty sample, and
   must not change the sample, which all checks share.
2. Word its message to follow the input's name, as in "scan.root: its energies stop at ...". Say what was seen, what
   goes wrong because of it, and what to set.
3. List it below, in each group that it matters to. Its finding is kept under the function's name, so that must be
   unique among the checks.
4. Its warning makes the images doubtful. If it should not, list it in `HARMLESS` too.
5. If uncalibrated gains or clocks would set it off, list it in `_MISLED` too.
"""

from collections.abc import Callable, Sequence

from mplor_cli.events.checks import blurs, electronics, energies, files, motion, places, rows, times
from mplor_cli.events.checks.sample import Sample

#: A check returns its message, or None if it sees nothing wrong.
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
#: For a step that blurs singles.
BLURRING: tuple[Check, ...] = (blurs.not_blurred_already, blurs.width_not_given)
#: For a step that groups singles into doubles and triples.
GROUPING: tuple[Check, ...] = (
    energies.no_threshold,
    energies.idle_window,
    rows.split_photons,
    places.short_window,
    files.mixed_scanners,
)
#: For a step that chooses LORs. Its sample may come from coincidences, and then has no `parts`.
ASSIGNING: tuple[Check, ...] = (
    electronics.uncalibrated,
    energies.no_photopeak,
    energies.wrong_isotope,
    files.mixed_isotopes,
    blurs.never_blurred,
    places.wrong_scanner,
    places.small_fov,
)
#: For a list of coincidences. The description of the list checks its blur.
LISTS: tuple[Check, ...] = (places.wrong_axis, *(check for check in ASSIGNING if check is not blurs.never_blurred))
#: For `mplor inspect` and `mplor init --from`.
ALL = (*READING, *BLURRING, *GROUPING, *ASSIGNING)
#: The names of the checks that cast no doubt on the images. The images allow for what these find, or refuse it
#: themselves, as they do a wrong scanner.
HARMLESS = frozenset(check.__name__ for check in (energies.late_threshold, energies.idle_window, places.wrong_scanner))
#: The checks that are skipped once the singles look uncalibrated, since they would blame something else for that.
_MISLED = (energies.no_photopeak, energies.wrong_isotope, files.mixed_isotopes, places.wrong_unit, places.small_fov)
#: The checks that are skipped for a list of coincidences with no energies.
_NEED_ENERGIES = (electronics.uncalibrated, energies.no_photopeak, energies.wrong_isotope, places.small_fov)


def run_checks(sample: Sample, checks: Sequence[Check]) -> dict[str, str]:
    """Run the checks in order. Returns the messages by their check's name, each with the sample's label in front."""
    findings: dict[str, str] = {}
    for check in dict.fromkeys(checks):  # a check that is in several groups runs once
        if check in _MISLED and electronics.uncalibrated.__name__ in findings:
            continue
        if check in _NEED_ENERGIES and not sample.config.has_energies:
            continue
        if message := check(sample):
            findings[check.__name__] = f"{sample.label}: {message}"
    return findings
