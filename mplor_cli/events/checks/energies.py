"""Checks of the spectrum. Each gives a message, or None if it sees nothing wrong or too little to tell."""

import numpy as np

from mplor_cli.base.tables import rows
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.events.checks.sample import Sample
from mplor_cli.events.survey.thresholds import continuum_end_kev, detector_window_kev, sharp_end_kev, sharp_start_kev
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.isotopes import Isotope, delayed_emitters, gamma_emitters
from mplor_cli.setup.tracers import ALL_TRACERS

#: What mplor suggests for data with no threshold.
ENERGY_WINDOW_KEV = (425, 5000)
#: Fewer singles than this show neither a missing threshold nor an isotope.
_LEAST_SINGLES = 100
#: An energy that any usual threshold lies above.
_LOW_KEV = 150.0
#: If more than this share of the singles lie below that energy, there is no threshold.
_MOST_LOW_SHARE = 0.02
#: An upper threshold above this is no fault. The paper's own cuts off O-14's line, and its continuum still serves.
_HIGH_CUT_KEV = 1400.0
#: A continuum that ends in this range may be a pure emitter's sums of a photon and its scattered partner.
_SUMS_KEV = (660.0, 900.0)
#: Of a line's deposits for each annihilation photon, this share at least is seen, even beside a second tracer.
_LEAST_SEEN = 0.03
#: On the flank of the peak, a threshold that is off by this much changes the doubles by about 1%.
_SAME_THRESHOLD_KEV = 2.0
#: A few percent of the singles are scattered to near any threshold, so this many show where it is.
_LEAST_FOR_THRESHOLD = 2000
#: A file with this warning may be a pure emitter's, whose doubles give a right image.
NO_PROMPT_GAMMA = "its spectrum shows no prompt gamma"
_OR_SATURATED = "; or if they are measured and uncalibrated, saturation lowers the line, so run `mplor calibrate`"


def no_photopeak(sample: Sample) -> str | None:
    """Warn if the energies have no peak at 511 keV."""
    if sample.photons.has_photopeak:
        return None
    return (
        "its energies show no photopeak at 511 keV, as in a plastic scintillator or with a wrong calibration, but "
        "every method assumes one, and the energy term will mislead; check input.units.energy, or choose by time "
        "alone with assign.method: mle-time"
    )


def lacks_threshold(sample: Sample) -> bool:
    """Whether so many singles have a low energy that no threshold can have been applied."""
    return rows(sample.singles) >= _LEAST_SINGLES and float(np.mean(sample.energy_kev < _LOW_KEV)) > _MOST_LOW_SHARE


def no_threshold(sample: Sample) -> str | None:
    """Warn if neither the data nor the config has a lower energy threshold."""
    if sample.config.coincide.energy_window_kev:
        return None
    if not lacks_threshold(sample.photons) or not sample.photons.has_photopeak:
        return None
    return (
        f"it has no energy threshold: {np.mean(sample.photons.energy_kev < _LOW_KEV):.0%} of its singles are below "
        f"{_LOW_KEV:g} keV, and each counts as a photon, which makes false triples; set "
        f"coincide.energy_window_kev: {list(ENERGY_WINDOW_KEV)}"
    )


def idle_window(sample: Sample) -> str | None:
    """Warn if an energy window in the config starts far below the threshold at which the file was cut.

    A window that starts at zero has no lower limit, and gives no warning.
    """
    if rows(sample.singles) < _LEAST_FOR_THRESHOLD or lacks_threshold(sample):
        return None
    cut_kev, _ = detector_window_kev(sample.energy_kev)
    # The blur spreads a threshold, and a limit within that spread still removes singles.
    lowest_kev = cut_kev - 2 * float(energy_sigma_kev(cut_kev, sample.config.resolution)) - _SAME_THRESHOLD_KEV
    for key in ("energy_window_kev", "doubles_energy_window_kev"):
        window_kev = getattr(sample.config.coincide, key)
        if window_kev and 0 < window_kev[0] < lowest_kev:
            return (
                f"coincide.{key} starts at {window_kev[0]:g} keV, but the file was cut at about {cut_kev} keV, so the "
                "results are those of that threshold; lower it in GATE's digitizer, or start the window at 0"
            )
    return None


def late_threshold(sample: Sample) -> str | None:
    """Warn if the data had a threshold after their blur, and the config's description of the detector lacks it.

    Only images need that description, so a config with none gives no warning.
    """
    config = sample.config
    stated_kev = config.detector.threshold_kev
    describes_detector = stated_kev or "energy_window_kev" in config.simulate.model_fields_set
    if not describes_detector:
        return None
    edge_kev = sharp_start_kev(sample.energy_kev)
    window_kev = config.coincide.energy_window_kev
    window_start_kev = window_kev[0] if window_kev else 0
    if edge_kev is None or edge_kev <= max(stated_kev, window_start_kev) + _SAME_THRESHOLD_KEV:
        return None
    stated = f"one at {stated_kev:g} keV" if stated_kev else "none there"
    return (
        f"its blurred energies begin sharply at {edge_kev:.0f} keV, so a threshold came after the blur, but the "
        f"config has {stated}; set detector.threshold_kev: {edge_kev:.0f}"
    )


def wrong_isotope(sample: Sample) -> str | None:
    """Warn if the spectrum does not fit the config's isotopes.

    It may show another isotope, no prompt gamma at all, a line that is cut off, or the line of a further tracer. Only
    the first fault that is found is reported.
    """
    if not sample.config.emitters or rows(sample.photons.singles) < _LEAST_SINGLES or not sample.photons.has_photopeak:
        return None
    if message := _unlisted_pure_emitter(sample):
        return message
    for isotope in sample.config.emitters:
        if message := _emitter_not_seen(isotope, sample):
            return message
    return _unlisted_gamma_emitter(sample)


def may_be_saturated(sample: Sample) -> bool:
    """Whether the energies may be measured ones that mplor has not calibrated."""
    return bool(sample.is_blurred) and not sample.applied and not any(part.source.calibration for part in sample.parts)


def _isotopes_with_lines(sample: Sample) -> list[Isotope]:
    """The config's tracers that have a prompt gamma."""
    return [isotope for isotope in sample.config.isotopes.values() if isotope.lines]


def _tracer_names(sample: Sample) -> list[str]:
    return [isotope.name for isotope in sample.config.isotopes.values()]


def _unlisted_pure_emitter(sample: Sample) -> str | None:
    """A message if the spectrum has the delayed gamma of a pure emitter that the config does not name."""
    known = _isotopes_with_lines(sample)
    for other in delayed_emitters():
        is_listed = other.name in _tracer_names(sample)
        if not is_listed and sample.photons.spectrum.shows_beside(known, other, gamma_emitters()):
            return (
                f"its spectrum has the line of {other.name} at {other.delayed_modes[0].gammas_kev[0]:g} keV, but "
                f"{sample.config.pure_isotope.name} is assumed, so that tracer's activity will be wrong; set "
                f"pure_isotope: {other.name}, or list it in `tracers`"
            )
    return None


def _unlisted_gamma_emitter(sample: Sample) -> str | None:
    """A message if the spectrum has the line of a gamma emitter beside those that the config names."""
    matches = sample.photons.spectrum.beside(_isotopes_with_lines(sample), gamma_emitters())
    if not matches:
        return None
    other = matches[0].isotopes[-1]
    names = _tracer_names(sample)
    cure = f"set tracers: [{', '.join([other.name, *names])}]" if len(names) < len(ALL_TRACERS) else "check `tracers`"
    return (
        f"its spectrum has a further line, which fits {other.name} at {other.main_line_kev:g} keV; that tracer's "
        f"triples would pass for {sample.config.need_isotope().name}'s, so LORs and activities will be wrong; {cure}"
    )


def _emitter_not_seen(isotope: Isotope, sample: Sample) -> str | None:
    """A message if the line of one of the config's gamma emitters is cut off, is another isotope's, or is missing."""
    line_kev = isotope.main_line_kev
    least_cut_kev = min(line_kev, _HIGH_CUT_KEV)
    window_kev = sample.config.coincide.energy_window_kev
    if window_kev and window_kev[1] < least_cut_kev:
        return (
            f"coincide.energy_window_kev ends at {window_kev[1]:g} keV, below {isotope.name}'s line at {line_kev:g} "
            "keV, so most triples are lost; raise it, and hold the doubles with coincide.doubles_energy_window_kev"
        )

    photons = sample.photons
    spectrum = photons.spectrum
    others = [emitter for emitter in sample.config.emitters if emitter != isotope]
    as_configured = spectrum.match(*others, isotope)
    matches = spectrum.beside(others, gamma_emitters()) if others else spectrum.best(gamma_emitters())
    if matches:
        likeliest = matches[0].isotopes[-1]
        if likeliest.name != isotope.name and spectrum.refutes(isotope, matches[0]):
            cure = f"put {likeliest.name} in its place in `tracers`" if others else f"set isotope: {likeliest.name}"
            if may_be_saturated(sample) and likeliest.main_line_kev < line_kev:
                cure += _OR_SATURATED
            return (
                f"its spectrum fits {likeliest.name}, with a line at {likeliest.main_line_kev:g} keV, and not "
                f"{isotope.name} ({line_kev:g} keV), which is assumed; LORs and activities will be wrong; {cure}"
            )

    end_kev = sharp_end_kev(photons.energy_kev)
    if end_kev and end_kev < least_cut_kev:
        return _cut_off(isotope, end_kev)
    if as_configured.shows_line and matches:
        return None
    return _missing_line(photons, isotope, as_configured.peak_counts)


def _cut_off(isotope: Isotope, cut_kev: float) -> str:
    """The message for a spectrum that ends below the isotope's line."""
    return (
        f"its energies stop at {cut_kev:.0f} keV, below {isotope.name}'s line at {isotope.main_line_kev:g} keV, so an "
        "upper threshold has removed most prompt gammas, and images will be far too low; raise the digitizer's upper "
        "threshold above the line (simulate.energy_window_kev tells the images where it is)"
    )


def low_cut_kev(sample: Sample) -> float | None:
    """The upper threshold that may have removed the line from a spectrum that shows none, if there is one."""
    cut_kev = continuum_end_kev(sample.energy_kev) if sample.has_photopeak else None
    return cut_kev if cut_kev and cut_kev <= _HIGH_CUT_KEV else None


def _missing_line(photons: Sample, isotope: Isotope, peak_counts: float) -> str | None:
    """A message for an isotope whose line does not show, unless it could not be expected to.

    `peak_counts` is what the fit gave its photopeaks.
    """
    line_kev = isotope.main_line_kev
    cut_kev = continuum_end_kev(photons.energy_kev)
    if cut_kev and cut_kev < line_kev * (0.9 if photons.is_blurred else 0.99):
        if cut_kev > _HIGH_CUT_KEV:
            return None
        message = _cut_off(isotope, cut_kev)
        if _SUMS_KEV[0] < cut_kev < _SUMS_KEV[1]:
            message += "; if it has none, the source gives no prompt gamma"
        return message

    # The line's counts for each annihilation photon's. A photopeak's efficiency falls about as 1 / E.
    per_photon = max(line.per_positron for line in isotope.lines) / 2 * ANNIHILATION_KEV / line_kev
    least_counts = _LEAST_SEEN * per_photon * photons.spectrum.annihilations
    if least_counts < 8 or peak_counts > least_counts / 2:
        return None
    if line_kev > _HIGH_CUT_KEV and photons.energy_kev.max() > _HIGH_CUT_KEV:  # a high threshold may hide the line
        return None
    if len(photons.config.emitters) > 1:
        return f"its spectrum shows no line at {isotope.name}'s {line_kev:g} keV, so it may be absent; check `tracers`"
    return (
        f"{NO_PROMPT_GAMMA} at {isotope.name}'s {line_kev:g} keV, as with a pure emitter such as F-18 "
        "alone, so its triples are randoms and their accuracy means nothing; check isotope, that GATE's source is an "
        "ion with decay switched on, and the digitizer's upper threshold"
    )
