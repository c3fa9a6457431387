"""Checks of where the hits are. Each gives a message, or None if it sees nothing wrong or too little to tell."""

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import rows
from mplor_cli.base.units import (
    ANNIHILATION_KEV,
    FWHM_PER_SIGMA,
    LIGHT_MM_PER_PS,
    PS_PER_NS,
    pair_fwhm_ps,
    tof_sigma_mm,
)
from mplor_cli.events.checks.motion import motion_seen
from mplor_cli.events.checks.sample import Sample
from mplor_cli.events.survey.bore import (
    Bore,
    bore_of,
    fov_of_hits,
    from_axis_mm,
    hollowness,
    middle_along_mm,
    ring_centre_mm,
)
from mplor_cli.events.survey.ring import at_centres, preset_for
from mplor_cli.io.crystal_table import read_crystals
from mplor_cli.physics.crystals import far_mm
from mplor_cli.physics.geometry import chord_in_cylinder, length, tof_point_mm
from mplor_cli.setup.config.schema import Fov

_LEAST_HITS = 200
_NARROWEST_BORE_MM = 20.0
#: In cm, every scanner's bore reads as less than this.
WIDEST_BORE_CM = 50.0
_THINNEST_RING_MM = 4.0
_FINEST_PITCH_MM = 0.45
#: What a table's crystals may be larger by, if the config gives no size.
_UNKNOWN_SIZE_MM = 10.0
_MOST_LOST_SHARE = 0.1


def other_axis(sample: Sample) -> str | None:
    """x or y, if the hits surround that axis and not z."""
    if rows(sample.singles) < _LEAST_HITS or sample.hollowness > 0.45:
        return None
    middle_mm = np.percentile(sample.position_mm, [0.1, 99.9], axis=0).mean(axis=0)
    *around, around_z = (hollowness(sample.position_mm - middle_mm, axis) for axis in range(3))
    if around_z > 0.45:  # a ring around z that is not at the origin
        return None
    # The sample has been turned by input.axis already.
    return "xyz"[(int(np.argmax(around)) + "zxy".index(sample.config.input.axis)) % 3] if max(around) > 0.6 else None


def wrong_axis(sample: Sample) -> str | None:
    if (axis := other_axis(sample)) is None:
        return None
    return (
        f"its hits surround the {axis} axis, but the scanner's axis is taken to be {sample.config.input.axis}, so the "
        f"FOV lies across the bore; set input.axis: {axis} in the step that reads GATE's files"
    )


def scanner_centre_mm(sample: Sample) -> list[float] | None:
    """What input.centre_mm should be, if the hits plainly lie around another point than it gives."""
    position_mm = sample.position_mm
    scanner = sample.config.scanner
    if len(position_mm) < _LEAST_HITS or (scanner and scanner.lut) or other_axis(sample) or motion_seen(sample):
        return None
    offset_mm = np.zeros(3)
    across_mm = ring_centre_mm(position_mm)
    if across_mm is not None:
        radius_mm = np.median(from_axis_mm(position_mm[:, :2] - across_mm))
        if np.hypot(*across_mm) > 0.05 * radius_mm + 3:
            offset_mm[:2] = across_mm
    # Hits that stop short of one end of a known scanner show dead blocks, and no shift.
    known = scanner is not None or preset_for(position_mm) is not None
    if not known or (scanner and np.abs(position_mm[:, 2]).max() > scanner.length_mm / 2):
        offset_mm[2] = middle_along_mm(position_mm[:, 2]) or 0.0
    if not offset_mm.any():
        return None
    return [round(float(value), 2) + 0.0 for value in offset_mm + sample.config.input.centre_mm]


def off_centre(sample: Sample) -> str | None:
    if (centre_mm := scanner_centre_mm(sample)) is None:
        return None
    place = ", ".join(f"{axis} = {value:z.0f}" for axis, value in zip("xyz", centre_mm, strict=True))
    return (
        f"its ring is centred on {place} mm, but the FOV and the scanner are taken to be centred elsewhere; set "
        f"input.centre_mm: {centre_mm} in the step that reads GATE's files"
    )


def wrong_scanner(sample: Sample) -> str | None:
    scanner = sample.config.scanner
    if scanner is None or rows(sample.singles) < _LEAST_HITS or other_axis(sample) or motion_seen(sample):
        return None
    if off_centre(sample) and not sample.applied:  # that check gives the cure
        return None
    try:
        crystals = read_crystals(scanner, [])
    except InputError:  # the step that needs the table will say so
        return None
    outside_mm = crystals.locate(sample.position_mm[:: 1 + rows(sample.singles) // 8192])[1]
    slack_mm = _UNKNOWN_SIZE_MM * ("crystal_mm" not in scanner.model_fields_set)
    far = np.mean(outside_mm > far_mm(sample.applied or sample.config.resolution) + slack_mm)
    seen = sample.bore
    own = Bore(scanner.inner_radius_mm, scanner.length_mm)
    if scanner.lut is not None:
        own = bore_of(crystals.centre_mm - crystals.outward * scanner.crystal_mm[2] / 2)
    # Hits at the crystals' centres stop half a crystal short of each end.
    least_mm = 0.8 * (own.length_mm - scanner.step_mm[1] * (scanner.lut is None))
    if far < 0.02 and seen.length_mm >= least_mm * (seen.length_mm > 1):
        return None
    cure = "whose table must be in mm or name its unit" if scanner.lut else "which `mplor init --from` works out"
    return (
        f"its hits begin {seen.inner_radius_mm:.0f} mm from the axis and span {seen.length_mm:.0f} mm along it, and "
        f"{far:.0%} lie far from every crystal, but the scanner {scanner.name} has {own.inner_radius_mm:.4g} and "
        f"{own.length_mm:.0f} mm; correct `scanner`, {cure}"
    )


def annihilation_pairs(sample: Sample) -> np.ndarray:
    """Which of the sample's pairs have both energies in the peak, and lie across the bore."""
    photons = sample.photons
    pairs = sample.pairs
    in_peak = np.abs(photons.energy_kev - ANNIHILATION_KEV) < (35 if photons.is_blurred else 2)
    across_mm = length(photons.position_mm[pairs.first] - photons.position_mm[pairs.second])
    return np.asarray(in_peak[pairs.first] & in_peak[pairs.second] & (across_mm > photons.typical_radius_mm))


def _blurred_elsewhere(sample: Sample) -> bool:
    """Whether another program may have blurred the times."""
    listed = "time" in sample.config.blur.already
    return not sample.applied and bool(sample.is_blurred or listed or sample.has_blurred_times)


def _time_fwhm_ps(sample: Sample) -> float:
    """Of the times as they are in the sample. The step of a coarse clock counts as a blur."""
    if _blurred_elsewhere(sample):
        seen_ps = sample.time_blur_ps.best if sample.time_blur_ps else 0.0
        blur_ps = max(sample.config.resolution.typical_time_fwhm_ps, seen_ps)
    else:
        blur_ps = sample.applied.typical_time_fwhm_ps if sample.applied else 0.0
    return max(blur_ps, sample.clock_step_ps)


def too_fast_share(sample: Sample) -> float:
    """Of the annihilation pairs, those whose times differ by more than light needs between their hits."""
    pairs = sample.pairs
    at_mm = sample.photons.position_mm
    flight_ps = length(at_mm[pairs.first] - at_mm[pairs.second]) / LIGHT_MM_PER_PS
    noise_ps = 2 * pair_fwhm_ps(_time_fwhm_ps(sample)) / FWHM_PER_SIGMA
    return pairs.share(pairs.apart_ps > flight_ps + noise_ps, annihilation_pairs(sample))


def _too_small(sample: Sample) -> str | None:
    """What shows that a narrow ring is a wide one in cm. The times of a centred source do not."""
    inner_mm = sample.bore.inner_radius_mm
    position_mm = sample.position_mm
    if inner_mm <= _NARROWEST_BORE_MM:
        return f"its bore reads as {inner_mm:.3g} mm in radius, narrower than any scanner's"
    if inner_mm >= WIDEST_BORE_CM:
        return None
    seen = f"its bore reads as {inner_mm:.3g} mm in radius"
    if name := preset_for(10 * position_mm.astype(np.float64)):
        return f"{seen}, and ten times its positions fit the scanner {name}"
    if at_centres(position_mm):
        steps_mm = np.diff(np.unique(np.round(position_mm[:, 2], 2)))
        pitch_mm = np.median(steps_mm) if len(steps_mm) > 3 else np.inf
        return f"{seen}, with crystals only {pitch_mm:.2g} mm apart" if pitch_mm < _FINEST_PITCH_MM else None
    depth_mm = np.ptp(np.percentile(np.hypot(*position_mm[:, :2].T), [1, 99]))
    return f"{seen}, with crystals only {depth_mm:.2g} mm deep" if 0.5 < depth_mm < _THINNEST_RING_MM else None


def wrong_unit(sample: Sample) -> str | None:
    if rows(sample.singles) < _LEAST_HITS or other_axis(sample):
        return None
    inner_mm = sample.bore.inner_radius_mm
    share = too_fast_share(sample)
    if (seen := _too_small(sample)) is None and share < 0.2:
        return None
    if share > 0.05:
        seen = (
            f"the photons' times do not fit the distances: in a bore of radius {inner_mm:.3g} mm, over {share:.0%} of "
            "the pairs are further apart in time than light needs between their hits"
        )
    return (
        f"{seen}; if the positions are in cm, set input.units.position: cm; else check input.units.time, and whether "
        "the times were blurred by more than resolution.time_fwhm_ps"
    )


def short_window(sample: Sample) -> str | None:
    settings = sample.config.coincide
    share = sample.pairs.share(sample.pairs.apart_ps >= settings.window_ns * PS_PER_NS, annihilation_pairs(sample))
    if settings.group_by != "window" or share < _MOST_LOST_SHARE:
        return None
    return (
        f"over {share:.0%} of its annihilation pairs are further apart than the window of {settings.window_ns:g} ns, "
        "and are lost with their triples; raise coincide.window_ns"
    )


def lost_share(sample: Sample, fov: Fov) -> float:
    """Of the annihilation pairs, those that miss the FOV's side or plainly come from beyond it."""
    pairs = sample.pairs
    photons = sample.photons
    first_mm = photons.position_mm[pairs.first]
    second_mm = photons.position_mm[pairs.second]
    enter, leave = chord_in_cylinder(first_mm, second_mm, fov)
    later = np.sign(photons.singles["time"][pairs.first] - photons.singles["time"][pairs.second])
    point_mm = tof_point_mm(first_mm, second_mm, later * pairs.apart_ps)
    beyond = np.hypot(*point_mm[:, :2].T) > fov.radius_mm + 2.5 * tof_sigma_mm(_time_fwhm_ps(sample)) + 15
    # Times that were blurred by another program have a width that is only assumed.
    beyond &= not _blurred_elsewhere(sample) and too_fast_share(sample) < 0.02
    prompt = pairs.apart_ps < sample.config.coincide.window_ns * PS_PER_NS
    return pairs.share((leave < enter) | beyond, annihilation_pairs(sample) & prompt)


def small_fov(sample: Sample) -> str | None:
    fov = sample.config.fov
    if rows(sample.singles) < _LEAST_HITS or other_axis(sample) or motion_seen(sample):
        return None
    # Scatter, and a gamma taken for one of a pair, miss any FOV.
    exact = sample.photons.is_blurred is False
    if (share := lost_share(sample, fov)) < (_MOST_LOST_SHARE if exact else 0.22):
        return None
    return (
        f"over {share:.0%} of its annihilation pairs come from outside the FOV ({fov}), so their triples get a wrong "
        f"LOR or none; set a fov that holds the object (this bore suggests {fov_of_hits(sample.position_mm)})"
    )
