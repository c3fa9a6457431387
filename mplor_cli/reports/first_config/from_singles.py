"""Write a commented config from a sample of the user's singles."""

import itertools
import json
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.errors import InputError, listed
from mplor_cli.base.tables import MEASURED, POSITION, Summary, Table, concat, hits_of, join_photons, rows, take, vectors
from mplor_cli.base.units import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, NS_PER_S, PS_PER_NS, pair_fwhm_ps
from mplor_cli.events.assignment.physical.estimate import harmful_delay_ps
from mplor_cli.events.checks import blurs, catalogue, electronics, energies, motion, places
from mplor_cli.events.checks import rows as row_checks
from mplor_cli.events.checks.sample import Sample, is_crowded, sample_of_singles
from mplor_cli.events.coincidences.grouping import group_by_window, members_of
from mplor_cli.events.fov import with_fov
from mplor_cli.events.singles.blur import blur_singles
from mplor_cli.events.singles.formats.root import SeveralTreesError
from mplor_cli.events.singles.part import Part, probe, refuse_raw, stretches_of
from mplor_cli.events.survey import sharpness, thresholds
from mplor_cli.events.survey.ring import NoRingError, at_centres, fit_ring, preset_for, with_seams
from mplor_cli.io.products import completed
from mplor_cli.physics.geometry import length
from mplor_cli.reports.first_config.draft import Draft, shortest
from mplor_cli.running.outputs import temporary_scratch
from mplor_cli.setup.config.loader import changed
from mplor_cli.setup.config.schema import WIDTH_KEYS, Blur, Config
from mplor_cli.setup.isotopes import Isotope, delayed_emitters, gamma_emitters
from mplor_cli.setup.scanners import SCANNERS

_SAMPLE_ROWS = 400_000
_MOST_FILES = 8
#: For the annihilation delay in tissue.
_SPARE_NS = 1.0
#: A digitizer's blur moves a single by less than this.
_SAME_NS = 10.0
_SAME_MM = 20.0


def _are_among(some: Table, others: Table) -> bool:
    """Whether most of these singles come again in `others`, blurred or not. Few scatter between layers."""
    if not rows(some) or not rows(others):
        return False
    others = take(others, np.argsort(others["time"]))
    some = take(some, some["time"] <= others["time"][-1] + _SAME_NS / NS_PER_S)
    near = np.clip(np.searchsorted(others["time"], some["time"])[:, None] + np.arange(-3, 3), 0, rows(others) - 1)
    same = np.abs(others["time"][near] - some["time"][:, None]) < _SAME_NS / NS_PER_S
    same &= length(vectors(others, POSITION)[near] - vectors(some, POSITION)[:, None]) < _SAME_MM
    return bool(same.any(axis=1).sum() > 0.75 * rows(some))


def _probed(paths: Sequence[Path], draft: Draft, scratch: Path) -> list[Part]:
    chosen = [paths[at] for at in np.linspace(0, len(paths) - 1, min(len(paths), _MOST_FILES)).astype(int)]
    try:
        return [part for path in chosen for part in probe(path, draft.config.input, scratch)]
    except SeveralTreesError as error:
        parts = [
            probe(error.path, draft.config.input.model_copy(update={"tree": name}), scratch)[0] for name in error.trees
        ]
        firsts = [stretches_of(part, MEASURED, 16_384, 1)[0] for part in parts]
        if any(_are_among(*pair) for pair in itertools.permutations(firsts, 2)):
            raise  # they are stages of one digitizer, and hold the same singles
        draft.set("input.tree", error.trees, "GUESS: that these trees are the layers or parts of one scanner")
        return _probed(paths, draft, scratch)


def _sampled(paths: Sequence[Path], draft: Draft, scratch: Path) -> tuple[Sample, list[Part]]:
    """The `input` section comes first, since all else is read through it."""

    def sample() -> tuple[Sample, list[Part]]:
        parts = _probed(paths, draft, scratch)
        refuse_raw(parts[0])
        return sample_of_singles(parts, draft.config, True, _SAMPLE_ROWS), parts

    found, parts = sample()
    if not rows(found.singles):
        raise InputError(f"{listed(paths, 3)}: no singles to work from; name other files")
    if parts[0].source.record is None and not draft.is_given("input.axis") and (axis := places.other_axis(found)):
        draft.set("input.axis", axis, f"the hits surround the file's {axis} axis, which mplor then calls z")
        found, parts = sample()
    if (
        places.wrong_unit(found)
        and found.bore.inner_radius_mm < places.WIDEST_BORE_CM
        and not draft.config.input.units.position
    ):
        units = draft.config.input.units.model_dump(exclude_none=True) | {"position": "cm"}
        draft.entries.pop("input.units", None)  # the other units are kept
        draft.set("input.units", units, "GUESS: in mm the bore would be too narrow for a scanner")
        found, parts = sample()
    may_move = parts[0].source.record is None and not draft.is_given("input.centre_mm")
    if may_move and (centre_mm := places.scanner_centre_mm(found)):
        why = "GUESS: the middle of the hits. Positions and the map are measured from it. Dead end rings shift it too."
        draft.set("input.centre_mm", centre_mm, why)
        found, parts = sample()
    return found, parts


def _two_emitters(sample: Sample, known: Config) -> list[Isotope]:
    """The two whose lines the spectrum shows, the lower first. None, unless they fit the isotopes that are known."""
    match = sample.spectrum.best_pair(gamma_emitters())
    pair = sorted(match.isotopes, key=lambda one: one.main_line_kev) if match else []
    fits = known.isotope in (None, *pair) and all(one.gamma_share > known.pure_isotope.gamma_share for one in pair)
    return pair if fits else []


def _delayed_emitter(sample: Sample) -> Isotope | None:
    """The pure emitter whose late gamma the spectrum shows, beside whichever prompt gamma fits best."""
    fit = sample.spectrum
    emitters = gamma_emitters()
    for pure in delayed_emitters():
        if fit.match(pure).shows_line:
            partner = max(emitters, key=lambda one: fit.match(one, pure).log_likelihood)
            if fit.shows_beside([partner], pure, emitters):
                return pure
    return None


def _add_isotope(draft: Draft, sample: Sample, known: Config) -> None:
    is_uncalibrated = bool(electronics.uncalibrated(sample))
    pure = known.pure_isotope
    why_pure = "NOT SEEN: a pure emitter has no line. It matters only to `unmix`."
    if sample.has_photopeak and not is_uncalibrated and not known.tracers and (seen := _delayed_emitter(sample)):
        pure = seen
        why_pure = f"from its late gamma at {seen.delayed_modes[0].gammas_kev[0]:g} keV"
        known = known.model_copy(
            update={"pure_isotope": known.pure_isotope if draft.is_given("pure_isotope") else pure}
        )
    sample = sample.under(sample.config.model_copy(update={"pure_isotope": pure}))
    matches = sample.spectrum.best(gamma_emitters()) if sample.has_photopeak and not is_uncalibrated else []
    if known.tracers:
        draft.set("tracers", shortest(known, "tracers"), "as the file records them")
        return
    if matches and (pair := _two_emitters(sample, known)):
        lines = " and ".join(f"{one.main_line_kev:g}" for one in pair)
        why = f"GUESS: the first two from the lines at {lines} keV. The pure emitter has no line, so check it."
        draft.set("tracers", [*(one.name for one in pair), shortest(known, "pure_isotope")], why)
        return
    if known.isotope:
        draft.set("isotope", shortest(known, "isotope"), "as the file records it")
    elif matches:
        best, *others = (match.isotopes[0] for match in matches)
        rivals = [other.name for other in others[:3] if not sample.spectrum.refutes(other, matches[0])]
        doubt = f"GUESS, since {listed(rivals)} would fit too: " if rivals and sample.is_blurred else ""
        if energies.may_be_saturated(sample) and sample.parts[0].source.channels:
            doubt = "GUESS, since saturation may have lowered it: "
        draft.set("isotope", best.name, f"{doubt}from the line at {best.main_line_kev:g} keV")
    elif is_uncalibrated:
        draft.offer("isotope", "Na-22", "NOT SEEN: the channels are not calibrated. Set it.")
    elif cut_kev := energies.low_cut_kev(sample):
        draft.offer("isotope", "Na-22", f"NOT SEEN: the energies stop at {cut_kev:.0f} keV, below its line. Set it.")
    else:
        draft.offer("isotope", "Na-22", "NOT SEEN: the spectrum has no line of an isotope that mplor knows. Set it.")
    draft.set("pure_isotope", shortest(known, "pure_isotope"), why_pure)


def _add_scanner(draft: Draft, sample: Sample, known: Config) -> str:
    if known.scanner:
        draft.set("scanner", shortest(known, "scanner"), "as the file records it")
        return known.scanner.name
    if seen := motion.motion_seen(sample):
        draft.offer("scanner", "petcoil2", f"NOT SEEN: the scanner moves: {seen}. Give one bed position at a time.")
        return f"not one that stands still: {seen}"
    if name := preset_for(sample.position_mm):
        size = " x ".join(f"{one:g}" for one in SCANNERS[name]["crystal_mm"])
        draft.set("scanner", name, f"this preset fits the hits within 1 mm. Its crystals are {size} mm: are yours?")
        material = draft.config.need_scanner("init").material
        draft.offer("detector.material", material, "NOT SEEN: the preset's. Or lyso, lso, gso or bgo.")
        return name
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
    ring = with_seams(ring, sample.photons.position_mm[np.c_[pairs.first, pairs.second]], pairs.weight)
    keys = {"name": "my-scanner"} | {key: ring.keys[key] for key in _RING_KEYS} | {"material": "lyso"}
    draft.config = changed(draft.config, {"scanner": keys})
    remarks = (
        _RING_KEYS
        | {"material": "NOT SEEN: lyso, lso, gso or bgo"}
        | {key: f"GUESS: {why}" for key, why in ring.guesses.items()}
    )
    draft.entries |= {
        f"scanner.{key}": (value, remarks.get(key, "worked out from the hits")) for key, value in keys.items()
    }
    if at_centres(sample.position_mm):
        why = "set this to null if that depth is right. Until then, images whose scale is unchecked are doubtful."
        draft.set("detector.guessed_depth_mm", keys["crystal_mm"][2], why)
    return f"a ring of {keys['modules']} modules"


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


def _add_resolution(draft: Draft, sample: Sample) -> None:
    usual = draft.config.resolution
    if sample.applied:
        draft.offer("resolution", "{}", f"the file records its blur, {sample.applied}; use `mplor run --no-blur`")
        given = usual.model_dump(exclude_unset=True)
        draft.config = changed(draft.config, {"resolution": sample.applied.model_dump() | given})
        return
    already = [*blurs.blurs_seen(sample, WIDTH_KEYS)]
    if "energy" in already and "time" not in already and not blurs.has_sharp_times(sample):
        already.insert(0, "time")  # the triples cannot tell, and a digitizer that blurs one mostly blurs both
    if sample.time_blur_ps and sample.has_blurred_times:
        fwhm_ps = round(sample.time_blur_ps.best, -1)
        draft.set("resolution.time_fwhm_ps", fwhm_ps, "GUESS: the file's own blur of one single, from its triples")
    else:
        draft.set("resolution.time_fwhm_ps", usual.time_fwhm_ps, "NOT SEEN: set your detector's, for one single")
    _add_energy_resolution(draft, sample, "energy" in already)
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


def _add_energy_resolution(draft: Draft, sample: Sample, is_blurred: bool) -> None:
    key = "resolution.energy_fwhm_percent"
    emitters = draft.config.emitters
    if not is_blurred:
        usual = draft.config.resolution.energy_fwhm_percent
        draft.set(key, usual, "NOT SEEN: the energies are exact, and mplor adds this blur")
        return
    percent = max(round(sharpness.energy_fwhm_percent(sample.energy_kev, emitters), 1), 1)
    draft.set(key, percent, "GUESS: the file's own blur, from the 511 keV peak's width")
    if emitters and (scaling := sharpness.energy_scaling(sample.energy_kev, emitters, percent)):
        why = f"from the width of the line at {emitters[0].main_line_kev:g} keV"
        draft.set("resolution.energy_scaling", scaling, why)
    else:
        draft.offer("resolution.energy_scaling", "sqrt", "NOT SEEN: GATE's inverse square law is sqrt")


def _add_windows(draft: Draft, sample: Sample, has_ids: bool) -> None:
    inner_mm, length_mm = sample.bore
    flight_ps = math.hypot(2 * draft.config.fov.radius_mm, min(length_mm, 2 * inner_mm)) / LIGHT_MM_PER_PS
    noise_ps = 3 * pair_fwhm_ps(draft.config.resolution.typical_time_fwhm_ps) / FWHM_PER_SIGMA
    window_ns = max(math.ceil(10 * ((flight_ps + noise_ps) / PS_PER_NS + _SPARE_NS)) / 10, 3.0)
    if has_ids and is_crowded(np.sort(sample.stretches[0]["time"])):
        draft.set("coincide.group_by", "event", "the clock never advanced, so only the ids tell decays apart")
    draft.set("coincide.window_ns", window_ns, "light's time across the FOV, with room for the timing and the delay")
    if energies.lacks_threshold(sample):
        draft.set(
            "coincide.energy_window_kev",
            list(energies.ENERGY_WINDOW_KEV),
            "the data have no threshold, so mplor applies one",
        )
    now = sample.under(draft.config)
    if merge_mm := row_checks.merging_mm(now) or (row_checks.tree_of_hits(now) and row_checks.MERGE_MM):
        draft.set("coincide.merge_within_mm", merge_mm, "one photon often gives several rows, which this joins")
    if threshold_kev := thresholds.sharp_start_kev(sample.energy_kev):
        why = "the blurred energies begin sharply here, so it came after the blur; images need it"
        draft.set("detector.threshold_kev", min(round(threshold_kev), 510), why)
    emitters = draft.config.emitters
    hidden_cut_kev = now.spectrum.match(*emitters).cut_kev if emitters else None
    low_kev, high_kev = thresholds.detector_window_kev(sample.energy_kev, hidden_cut_kev)
    draft.set(
        "simulate.energy_window_kev",
        [low_kev, high_kev],
        "GUESS: " * bool(sample.is_blurred)
        + "the detector's own, from the lowest and highest energies; images need it",
    )


def _add_method(draft: Draft, sample: Sample) -> None:
    """The paper's method, unless the sample's triples show what misleads it."""
    config = draft.config
    delay_ps = None
    if config.isotope and config.isotope.lines and config.coincide.group_by == "window":
        triples = []
        for table in sample.under(config).photons.stretches:
            table = {name: table[name] for name in MEASURED}
            if not sample.applied:
                table = blur_singles(table, config.resolution, Blur(already=config.blur.already), rng.key_of("init"), 0)
            table = take(table, np.argsort(table["time"]))
            triples.append(
                join_photons(table, members_of(group_by_window(table["time"], config.coincide.window_ns / NS_PER_S), 3))
            )
        delay_ps = harmful_delay_ps(hits_of(concat(triples))[:5000], config)
    if delay_ps and not electronics.uncalibrated(sample):
        draft.set(
            "assign.method",
            "physical",
            f"the annihilation comes very roughly {round(delay_ps, -1):.0f} ps after the gamma, which misleads mle",
        )
    else:
        draft.set("assign.method", "mle", "the paper's; physical also models the annihilation delay")


def scan_config(paths: Sequence[Path], given: Config) -> tuple[str, Summary, list[str]]:
    """The config's text, what was found, and the warnings that a run with it would give."""
    with temporary_scratch() as scratch:
        return _drafted(paths, given, scratch)


def _drafted(paths: Sequence[Path], given: Config, scratch: Path) -> tuple[str, Summary, list[str]]:
    draft = Draft.of(given)
    sample, parts = _sampled(paths, draft, scratch)
    sample = sample.under(Config(input=draft.config.input, resolution=given.resolution))
    known = completed(given, record) if (record := parts[0].source.record) else given
    _add_isotope(draft, sample, known)
    scanner = _add_scanner(draft, sample, known)
    draft.config = with_fov(draft.config, lambda: sample.position_mm)
    if not draft.is_given("fov"):
        draft.entries["fov"] = "auto", f"here {draft.config.fov}: from the bore"
    draft.offer(
        "phantom", "{water: [{radius_mm: 100, length_mm: 200}]}", "NOT SEEN: the object, for the attenuation in images"
    )
    _add_resolution(draft, sample)
    _add_windows(draft, sample, "eventID" in parts[0].layout)
    _add_method(draft, sample)
    if "sourcePosX" not in parts[0].layout:
        draft.offer(
            "evaluate.source_mm", "[0, 0, 0]", "NOT SEEN: the file has no source positions, so `evaluate` needs this"
        )
    draft.set(
        "reconstruct.voxel_mm", max(round(draft.config.fov.radius_mm / 25) / 2, 0.5), "about 100 voxels across the FOV"
    )
    draft.offer("reconstruct.attenuation", "mu.mhd", "a map at 511 keV in 1/cm, in place of the phantom")
    final = sample.under(draft.config)
    already = draft.config.blur.already
    final.blurs = not sample.applied and bool(not already or draft.config.resolution.without(already).blurred)
    head = (
        f"# Written by `mplor init --from`, from {rows(sample.singles):,} singles of {json.dumps(sample.label)}.\n"
        "# Check the lines marked GUESS and NOT SEEN.\n"
    )
    found = {
        "isotope": draft.config.isotope and draft.config.isotope.name,
        **({"tracers": [one.name for one in draft.config.tracers]} if draft.config.tracers else {}),
        "pure_isotope": draft.config.pure_isotope.name,
        "scanner": scanner,
        "fov": draft.config.fov.model_dump(),
        "window_ns": draft.config.coincide.window_ns,
        "to_check": [key for key, (_, comment) in draft.entries.items() if comment.startswith(("GUESS", "NOT SEEN"))],
        "needs_no_blur": not final.blurs,
    }
    problems = list(catalogue.run_checks(final, catalogue.ALL).values())
    if draft.config.isotope is None and not electronics.uncalibrated(final):
        cause = "its spectrum shows no prompt gamma that mplor knows;"
        if cut_kev := energies.low_cut_kev(sample):
            cause = (
                f"its energies stop at {cut_kev:.0f} keV and show no line, so an upper threshold has removed most "
                "prompt gammas; raise it in the digitizer, or else"
            )
        problems.append(f"{sample.label}: {cause} set `isotope` in the config")
    return head + draft.text(), found, problems
