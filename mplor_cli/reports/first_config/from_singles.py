"""Write a commented config from a sample of the user's singles.

Start at `config_for_singles`. Each `add_...` function sets some keys of the draft, and may read those that
are set before it. A comment that begins with GUESS or NOT SEEN marks a key for the user to check.
"""

import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import listed
from mplor_cli.base.tables import Summary, rows
from mplor_cli.base.units import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, NS_PER_S, PS_PER_NS, pair_fwhm_ps
from mplor_cli.events.checks import blurs, catalogue, electronics, energies, motion
from mplor_cli.events.checks import rows as row_checks
from mplor_cli.events.checks.sample import Sample, lacks_clock
from mplor_cli.events.coincidences.grouping import group_by_window
from mplor_cli.events.fov import with_fov
from mplor_cli.events.survey import sharpness, thresholds
from mplor_cli.events.survey.ring import NoRingError, at_centres, fit_ring, preset_for, with_seams
from mplor_cli.events.survey.spectrum import Match
from mplor_cli.io.products import config_from_record
from mplor_cli.reports.first_config.draft import Draft, Entry, shortest
from mplor_cli.reports.first_config.method_choice import add_method
from mplor_cli.reports.first_config.sampling import draw_sample
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.resolution import WIDTH_KEYS
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.isotopes import Isotope, delayed_emitters, gamma_emitters
from mplor_cli.setup.scanners import SCANNERS

#: The coincidence window leaves this much room for the annihilation delay in tissue.
_SPARE_NS = 1.0
#: The narrowest coincidence window that is suggested.
_LEAST_WINDOW_NS = 3.0
#: With more gammas than this for each positron, an isotope's groups of four or more are mostly of one decay.
_CASCADE_GAMMAS = 1.2
#: Larger groups are worth their further randoms if they add this share to the triples.
_LEAST_GAIN = 0.1
#: The keys of a ring that is fitted to the hits, with their comments.
_RING_KEYS = {
    "inner_radius_mm": "to the front faces",
    "modules": "around the ring",
    "first_module_deg": "the first one's centre, from +x towards +y",
    "crystals": "in a module: around the ring, along z",
    "crystal_mm": "around, along z, deep",
    "pitch_mm": "around, along z",
    "module_rings": "along z",
    "ring_gap_mm": "between those",
}


def _two_emitters(sample: Sample, known: Config) -> list[Isotope]:
    """The two gamma emitters whose lines the spectrum shows, the lower line first.

    The list is empty if there are no such two, or if they do not fit the isotopes that are `known`.
    """
    match = sample.spectrum.best_pair(gamma_emitters())
    if not match:
        return []
    pair = sorted(match.isotopes, key=lambda isotope: isotope.main_line_kev)
    if known.isotope is not None and known.isotope not in pair:
        return []
    outshine_pure = all(isotope.gamma_share > known.pure_isotope.gamma_share for isotope in pair)
    return pair if outshine_pure else []


def _delayed_emitter(sample: Sample) -> Isotope | None:
    """The pure emitter whose late gamma the spectrum shows, beside whichever prompt gamma fits best."""
    fit = sample.spectrum
    emitters = gamma_emitters()
    for pure in delayed_emitters():
        if fit.match(pure).shows_line:
            partner = max(emitters, key=lambda emitter: fit.match(emitter, pure).log_likelihood)
            if fit.shows_beside([partner], pure, emitters):
                return pure
    return None


def add_isotope(draft: Draft, sample: Sample, known: Config) -> None:
    """Set `isotope` and `pure_isotope`, or `tracers` if there are two gamma emitters.

    `known` is the user's config, completed by what the file records. The rest comes from the spectrum's lines.
    """
    is_uncalibrated = bool(electronics.uncalibrated(sample))
    pure = known.pure_isotope
    why_pure = "NOT SEEN: a pure emitter has no line. It matters only to `unmix`."
    delayed = None
    if sample.has_photopeak and not is_uncalibrated and not known.tracers:
        delayed = _delayed_emitter(sample)
    if delayed:
        pure = delayed
        why_pure = f"from its late gamma at {delayed.delayed_modes[0].gammas_kev[0]:g} keV"
        if not draft.is_given("pure_isotope"):
            known = known.model_copy(update={"pure_isotope": pure})
    sample = sample.with_config(sample.config.model_copy(update={"pure_isotope": pure}))
    matches = sample.spectrum.best(gamma_emitters()) if sample.has_photopeak and not is_uncalibrated else []

    if known.tracers:
        draft.set("tracers", shortest(known, "tracers"), "as the file records them")
        return
    pair = _two_emitters(sample, known) if matches else []
    if pair:
        lines = " and ".join(f"{emitter.main_line_kev:g}" for emitter in pair)
        why = f"GUESS: the first two from the lines at {lines} keV. The pure emitter has no line, so check it."
        draft.set("tracers", [*(emitter.name for emitter in pair), shortest(known, "pure_isotope")], why)
        return

    if known.isotope:
        draft.set("isotope", shortest(known, "isotope"), "as the file records it")
    elif matches:
        _add_best_match(draft, sample, matches)
    elif is_uncalibrated:
        draft.offer("isotope", "Na-22", "NOT SEEN: the channels are not calibrated. Set it.")
    elif cut_kev := energies.low_cut_kev(sample):
        draft.offer("isotope", "Na-22", f"NOT SEEN: the energies stop at {cut_kev:.0f} keV, below its line. Set it.")
    else:
        draft.offer("isotope", "Na-22", "NOT SEEN: the spectrum has no line of an isotope that mplor knows. Set it.")
    draft.set("pure_isotope", shortest(known, "pure_isotope"), why_pure)


def _add_best_match(draft: Draft, sample: Sample, matches: Sequence[Match]) -> None:
    """Set `isotope` to the first of the spectrum's matches. It is marked as a guess if another might be right."""
    best = matches[0].isotopes[0]
    runners_up = [match.isotopes[0] for match in matches[1:4]]
    rivals = [other.name for other in runners_up if not sample.spectrum.refutes(other, matches[0])]
    doubt = ""
    if rivals and sample.is_blurred:
        doubt = f"GUESS, since {listed(rivals)} would fit too: "
    if energies.may_be_saturated(sample) and sample.parts and sample.parts[0].source.channels:
        doubt = "GUESS, since saturation may have lowered it: "
    draft.set("isotope", best.name, f"{doubt}from the line at {best.main_line_kev:g} keV")


def add_scanner(draft: Draft, sample: Sample, known: Config) -> str:
    """Set `scanner` to the known one, or else to a preset or a ring that fits the hits. Returns a few words on it."""
    if known.scanner:
        draft.set("scanner", shortest(known, "scanner"), "as the file records it")
        return known.scanner.name
    if seen := motion.motion_seen(sample):
        draft.offer("scanner", "petcoil2", f"NOT SEEN: the scanner moves: {seen}. Give one bed position at a time.")
        return f"not one that stands still: {seen}"
    if name := preset_for(sample.position_mm):
        size = " x ".join(f"{side_mm:g}" for side_mm in SCANNERS[name]["crystal_mm"])
        draft.set("scanner", name, f"this preset fits the hits within 1 mm. Its crystals are {size} mm: are yours?")
        material = draft.config.need_scanner("init").material
        draft.offer("detector.material", material, "NOT SEEN: the preset's. Or lyso, lso, gso or bgo.")
        return name
    return _add_fitted_ring(draft, sample)


def _add_fitted_ring(draft: Draft, sample: Sample) -> str:
    """Set the keys of `scanner` to a ring of flat modules that fits the hits. Returns a few words on it, or why not."""
    try:
        ring = fit_ring(sample.position_mm)
    except NoRingError as error:
        reason = f"not a centred ring of flat modules: {error}"
        draft.offer(
            "scanner",
            "{lut: crystals.csv}",
            f"NOT SEEN: {reason}. Events need no scanner; images and crystal formats do.",
        )
        return reason
    pairs = sample.pairs
    pair_ends_mm = sample.photons.position_mm[np.c_[pairs.first, pairs.second]]
    ring = with_seams(ring, pair_ends_mm, pairs.weight)
    keys = {"name": "my-scanner"} | {key: ring.keys[key] for key in _RING_KEYS} | {"material": "lyso"}
    draft.config = with_overrides(draft.config, {"scanner": keys})
    comments = _RING_KEYS | {"material": "NOT SEEN: lyso, lso, gso or bgo"}
    comments |= {key: f"GUESS: {why}" for key, why in ring.guesses.items()}
    for key, value in keys.items():
        draft.entries[f"scanner.{key}"] = Entry(value, comments.get(key, "worked out from the hits"))
    if at_centres(sample.position_mm):
        why = "set this to null if that depth is right. Until then, images whose scale is unchecked are doubtful."
        draft.set("detector.guessed_depth_mm", keys["crystal_mm"][2], why)
    return f"a ring of {keys['modules']} modules"


def _add_resolution(draft: Draft, sample: Sample) -> None:
    """Set `resolution` to the file's own blur where it shows one, and list those quantities in `blur.already`."""
    usual = draft.config.resolution
    if sample.applied:
        draft.offer("resolution", "{}", f"the file records its blur, {sample.applied}; use `mplor run --no-blur`")
        given = usual.model_dump(exclude_unset=True)
        draft.config = with_overrides(draft.config, {"resolution": sample.applied.model_dump() | given})
        return
    already = list(blurs.blurs_seen(sample, WIDTH_KEYS))
    if "energy" in already and "time" not in already and not blurs.has_sharp_times(sample):
        already.insert(0, "time")  # the triples cannot tell, and a digitizer that blurs one mostly blurs both
    if sample.time_blur_ps and sample.has_blurred_times:
        fwhm_ps = round(sample.time_blur_ps.best, -1)
        draft.set("resolution.time_fwhm_ps", fwhm_ps, "GUESS: the file's own blur of one single, from its triples")
    else:
        draft.set("resolution.time_fwhm_ps", usual.time_fwhm_ps, "NOT SEEN: set your detector's, for one single")
    add_energy_resolution(draft, sample, is_blurred="energy" in already)
    if sample.position_blur_mm:
        fwhm_mm = round(sample.position_blur_mm, 1)
        draft.set("resolution.position_fwhm_mm", fwhm_mm, "GUESS: the file's own blur, from the scanner's ends")
    elif at_centres(sample.position_mm):
        draft.set("resolution.position_fwhm_mm", 0, "the hits are at their crystals' centres, which is their blur")
        draft.set("detector.readout", "crystal", "so simulations put their hits there too")
    else:
        draft.set("resolution.position_fwhm_mm", usual.position_fwhm_mm[0], "NOT SEEN: set your detector's")
    if already:
        draft.set("blur.already", already, "GUESS: the file has blurred these, so mplor blurs only the rest")


def add_energy_resolution(draft: Draft, sample: Sample, is_blurred: bool) -> None:
    """Set the energy resolution. If the energies are blurred, it and its scaling come from the peaks' widths."""
    key = "resolution.energy_fwhm_percent"
    emitters = draft.config.emitters
    if not is_blurred:
        usual = draft.config.resolution.energy_fwhm_percent
        draft.set(key, usual, "NOT SEEN: the energies are exact, and mplor adds this blur")
        return
    percent = max(round(sharpness.energy_fwhm_percent(sample.energy_kev, emitters), 1), 1)
    draft.set(key, percent, "GUESS: the file's own blur, from the 511 keV peak's width")
    scaling = sharpness.energy_scaling(sample.energy_kev, emitters, percent) if emitters else None
    if scaling:
        why = f"from the width of the line at {emitters[0].main_line_kev:g} keV"
        draft.set("resolution.energy_scaling", scaling, why)
    else:
        draft.offer("resolution.energy_scaling", "sqrt", "NOT SEEN: GATE's inverse square law is sqrt")


def _window_ns(config: Config, sample: Sample) -> float:
    """A coincidence window for light's time across the FOV, three sigmas of timing, and the annihilation delay."""
    inner_radius_mm, length_mm = sample.bore
    flight_ps = math.hypot(2 * config.fov.radius_mm, min(length_mm, 2 * inner_radius_mm)) / LIGHT_MM_PER_PS
    noise_ps = 3 * pair_fwhm_ps(config.resolution.typical_time_fwhm_ps) / FWHM_PER_SIGMA
    needed_ns = (flight_ps + noise_ps) / PS_PER_NS + _SPARE_NS
    return max(math.ceil(10 * needed_ns) / 10, _LEAST_WINDOW_NS)


def _add_windows(draft: Draft, sample: Sample, has_ids: bool) -> None:
    """Set how singles are grouped and merged, and the windows of time and energy."""
    window_ns = _window_ns(draft.config, sample)
    if has_ids and lacks_clock(np.sort(sample.stretches[0]["time"])):
        draft.set("coincide.group_by", "event", "the clock never advanced, so only the ids tell decays apart")
    draft.set("coincide.window_ns", window_ns, "light's time across the FOV, with room for the timing and the delay")
    if energies.lacks_threshold(sample):
        why = "the data have no threshold, so mplor applies one"
        draft.set("coincide.energy_window_kev", list(energies.ENERGY_WINDOW_KEV), why)

    under_draft = sample.with_config(draft.config)
    merge_mm = row_checks.merging_mm(under_draft)
    if not merge_mm and row_checks.tree_of_hits(under_draft):
        merge_mm = row_checks.MERGE_MM
    if merge_mm:
        draft.set("coincide.merge_within_mm", merge_mm, "one photon often gives several rows, which this joins")

    if threshold_kev := thresholds.sharp_start_kev(sample.energy_kev):
        why = "the blurred energies begin sharply here, so it came after the blur; images need it"
        draft.set("detector.threshold_kev", min(round(threshold_kev), 510), why)
    emitters = draft.config.emitters
    hidden_cut_kev = under_draft.spectrum.match(*emitters).cut_kev if emitters else None
    low_kev, high_kev = thresholds.detector_window_kev(sample.energy_kev, hidden_cut_kev)
    why = "the detector's own, from the lowest and highest energies; images need it"
    if sample.is_blurred:
        why = f"GUESS: {why}"
    draft.set("simulate.energy_window_kev", [low_kev, high_kev], why)


def _add_larger_groups(draft: Draft, sample: Sample) -> None:
    """Have larger groups give triples, if the isotope's cascades make many of them."""
    config = draft.config
    if config.coincide.group_by != "window" or not has_cascades(config):
        return
    window_s = config.coincide.window_ns / NS_PER_S
    stretches = sample.with_config(config).photons.stretches
    sizes = np.concatenate([np.diff(group_by_window(table["time"], window_s)) for table in stretches])
    offer_larger_groups(draft, int(np.sum(sizes > 3)), int(np.sum(sizes == 3)))


def has_cascades(config: Config) -> bool:
    """Whether a gamma emitter gives its positrons more than one gamma each, and so gives groups of four."""
    return any(sum(line.per_positron for line in isotope.lines) > _CASCADE_GAMMAS for isotope in config.emitters)


def offer_larger_groups(draft: Draft, larger_groups: int, triples: int) -> None:
    """Set `coincide.larger_groups`, if a sample has enough groups of four or more beside its triples."""
    if larger_groups > _LEAST_GAIN * triples:
        why = f"the isotope's cascades give groups of four or more, which add {larger_groups / max(triples, 1):.0%}"
        draft.set("coincide.larger_groups", "triples", why)


def add_fov_and_phantom(draft: Draft, sample: Sample) -> None:
    """Work out the FOV for the keys that depend on it, though the text leaves it at `auto`. Offer a phantom."""
    draft.config = with_fov(draft.config, lambda: sample.position_mm)
    if not draft.is_given("fov"):
        draft.entries["fov"] = Entry("auto", f"here {draft.config.fov}: from the bore")
    why = "NOT SEEN: the object, for the attenuation in images"
    draft.offer("phantom", "{water: [{radius_mm: 100, length_mm: 200}]}", why)


def add_reconstruction(draft: Draft) -> None:
    """Set the voxels' size, in steps of half a millimetre, and offer a map of attenuation."""
    voxel_mm = max(round(draft.config.fov.radius_mm / 25) / 2, 0.5)
    draft.set("reconstruct.voxel_mm", voxel_mm, "about 100 voxels across the FOV")
    draft.offer("reconstruct.attenuation", "mu.mhd", "a map at 511 keV in 1/cm, in place of the phantom")


def _run_blurs(config: Config, sample: Sample) -> bool:
    """Whether a run should blur these singles. It should not if they record a blur, or if nothing is left to blur."""
    if sample.applied:
        return False
    already = config.blur.already
    return not already or bool(config.resolution.without(already).blurred)


def summary_of_draft(draft: Draft, scanner: str, run_blurs: bool) -> Summary:
    """What `init` reports of a finished draft. `scanner` is a few words on the scanner."""
    config = draft.config
    summary: Summary = {"isotope": config.isotope.name if config.isotope else None}
    if config.tracers:
        summary["tracers"] = [tracer.name for tracer in config.tracers]
    return summary | {
        "pure_isotope": config.pure_isotope.name,
        "scanner": scanner,
        "fov": config.fov.model_dump(),
        "window_ns": config.coincide.window_ns,
        "to_check": [key for key, entry in draft.entries.items() if entry.comment.startswith(("GUESS", "NOT SEEN"))],
        "needs_no_blur": not run_blurs,
    }


def _no_isotope_warning(sample: Sample) -> str:
    cause = "its spectrum shows no prompt gamma that mplor knows;"
    if cut_kev := energies.low_cut_kev(sample):
        cause = (
            f"its energies stop at {cut_kev:.0f} keV and show no line, so an upper threshold has removed most "
            "prompt gammas; raise it in the digitizer, or else"
        )
    return f"{sample.label}: {cause} set `isotope` in the config"


def config_for_singles(paths: Sequence[Path], given: Config, scratch: Path) -> tuple[str, Summary, list[str]]:
    """Draft a config for these files of singles, around the keys that are `given`.

    Returns the config's text, a summary of what was found, and the warnings that a run with it would give.
    """
    draft = Draft.of(given)
    sample, parts = draw_sample(paths, draft, scratch)
    sample = sample.with_config(Config(input=draft.config.input, resolution=given.resolution))
    record = parts[0].source.record
    layout = parts[0].layout
    known = config_from_record(given, record) if record else given

    add_isotope(draft, sample, known)
    scanner = add_scanner(draft, sample, known)
    add_fov_and_phantom(draft, sample)
    _add_resolution(draft, sample)
    _add_windows(draft, sample, has_ids="eventID" in layout)
    _add_larger_groups(draft, sample)
    add_method(draft, sample)
    if "sourcePosX" not in layout:
        why = "NOT SEEN: the file has no source positions, so `evaluate` needs this"
        draft.offer("evaluate.source_mm", "[0, 0, 0]", why)
    add_reconstruction(draft)

    as_run = sample.with_config(draft.config)
    as_run.blurs = _run_blurs(draft.config, sample)
    head = (
        f"# Written by `mplor init --from`, from {rows(sample.singles):,} singles of {json.dumps(sample.label)}.\n"
        "# Check the lines marked GUESS and NOT SEEN.\n"
    )
    summary = summary_of_draft(draft, scanner, as_run.blurs)
    problems = list(catalogue.run_checks(as_run, catalogue.ALL).values())
    if draft.config.isotope is None and not electronics.uncalibrated(as_run):
        problems.append(_no_isotope_warning(sample))
    return head + draft.text(), summary, problems
