"""Write a commented config from a sample of a list of coincidences.

A list shows less than singles do. What it cannot show, and a run needs, is named in the summary as `to_type`.
"""

import json
from collections.abc import Sequence
from pathlib import Path

from mplor_cli.base.tables import Summary, rows
from mplor_cli.events.checks.catalogue import LISTS, run_checks
from mplor_cli.events.checks.sample import Sample
from mplor_cli.events.list_steps import notices_about, settled
from mplor_cli.events.lists.formats.source import ListSource
from mplor_cli.events.lists.reading import ListReader, SampledList
from mplor_cli.reports.first_config import from_singles
from mplor_cli.reports.first_config.draft import Draft, shortest
from mplor_cli.reports.first_config.method_choice import add_method
from mplor_cli.setup.config.schema import Config

#: The comments on the keys that describe the list. The others are left out, since every run works them out again.
_LEARNED = {
    "coincide.sorter": "how the scanner paired its singles",
    "coincide.unmeasured": "what the rows do not hold",
    "coincide.energy_window_kev": "the scanner's, from the list",
    "resolution.position_fwhm_mm": "the hits are at their crystals' centres, which is their blur",
    "resolution.time_fwhm_ps": "of one single, from the list; none means no TOF",
    "resolution.energy_fwhm_percent": "from the header",
}
#: The start of the comment on a key that the user has to give.
_TO_TYPE = "NOT SEEN, TYPE IT"


def _add_isotope(draft: Draft, sample: Sample, given: Config) -> None:
    """Set the isotopes from the spectrum if there is one, and else ask for them."""
    if sample.config.has_energies:
        from_singles.add_isotope(draft, sample, given)
    else:
        draft.set("pure_isotope", shortest(given, "pure_isotope"), "NOT SEEN: the tracer that has no prompt gamma")
    if draft.config.isotope is None:
        draft.offer("isotope", "I-124", f"{_TO_TYPE}: the tracer with the prompt gamma")


def _add_resolution(draft: Draft, sample: Sample) -> None:
    """Set the widths that the list's format has not given, as far as its events show them."""
    config = sample.config
    if "resolution.time_fwhm_ps" not in draft.entries:
        if sample.time_blur_ps and sample.has_blurred_times:
            why = "GUESS: the blur of one single, from the triples"
            draft.set("resolution.time_fwhm_ps", round(sample.time_blur_ps.best, -1), why)
        else:
            draft.offer("resolution.time_fwhm_ps", "500", f"{_TO_TYPE}: of one single, or none for no TOF")
    if "resolution.energy_fwhm_percent" not in draft.entries:
        if config.has_energies and sample.is_blurred:
            from_singles.add_energy_resolution(draft, sample, is_blurred=True)
        else:
            draft.offer("resolution.energy_fwhm_percent", "15", f"{_TO_TYPE}: at 511 keV, for the simulation")
    if "resolution.position_fwhm_mm" not in draft.entries:
        draft.set("resolution.position_fwhm_mm", round(sample.position_blur_mm or 0, 1), "GUESS: the list's own blur")


def _add_unseen_windows(draft: Draft, config: Config) -> None:
    """Ask for the windows that a list with no energies, or with no times, does not show."""
    if config.coincide.energy_window_kev is None:
        draft.offer("coincide.energy_window_kev", "[350, 750]", f"{_TO_TYPE}: the scanner's own")
    if "time" in config.coincide.unmeasured:
        why = "NOT SEEN: the most by which two singles of a row may differ. It matters only with a delay below."
        draft.offer("coincide.window_ns", "3", why)
        tissue = "[{mean_ps: 125, share: 0.1}, {mean_ps: 400, share: 0.6}, {mean_ps: 1900, share: 0.3}]"
        why = "NOT SEEN: in tissue, it puts a few gammas in a hundred outside the window"
        draft.offer("simulate.annihilation_delay_ps", tissue, why)


def config_for_list(sources: Sequence[ListSource], given: Config, scratch: Path) -> tuple[str, Summary, list[str]]:
    """Draft a config for some lists that are alike, around the keys that are `given`.

    Returns the config's text, a summary of what was found, and the warnings that a run with it would give.
    """
    source = sources[0]
    draft = Draft.of(given)
    sampled = SampledList(sources, ListReader(given, scratch))
    described = sampled.description.config
    learned = sampled.description.learned
    sample = sampled.singles(described)
    if described.coincide.multiples == "killAll":  # with no triples, the sample says nothing of the sorter
        learned = learned | {"coincide.sorter": "all_open"}
    for key, why in _LEARNED.items():
        if key in learned:
            draft.set(key, learned[key], why)

    _add_isotope(draft, sample, given)
    if "scanner" in learned:
        draft.set("scanner", learned["scanner"], "the one that writes this format")
        scanner = learned["scanner"]
    else:
        scanner = from_singles.add_scanner(draft, sample, given)
    from_singles.add_fov_and_phantom(draft, sample)
    _add_resolution(draft, sample)
    _add_unseen_windows(draft, described)
    _, counts = sampled.events
    if from_singles.has_cascades(draft.config) and (described.has_energies or described.has_tof):
        from_singles.offer_larger_groups(draft, counts["multiples"], counts["triples"])
    add_method(draft, sample)
    from_singles.add_reconstruction(draft)

    as_run = SampledList(sources, ListReader(draft.config, scratch))
    config = settled(as_run.description.config, as_run)
    notices = [*as_run.description.notices, *notices_about(counts, config, str(source.path))]
    problems = [*source.warnings, *source.doubts, *(notice.text for notice in notices)]
    problems += run_checks(as_run.singles(config), LISTS).values()
    summary = from_singles.summary_of_draft(draft, scanner, run_blurs=True)  # `run` never blurs a list
    summary["window_ns"] = config.coincide.window_ns
    summary["to_type"] = [key for key, entry in draft.entries.items() if entry.comment.startswith(_TO_TYPE)]
    summary["to_check"] = [key for key in summary["to_check"] if key not in summary["to_type"]]
    head = (
        f"# Written by `mplor init --from`, from {rows(sampled.rows):,} rows of {json.dumps(str(source.path))}.\n"
        "# Check the lines marked GUESS and NOT SEEN.\n"
    )
    return head + draft.text(), summary, problems
