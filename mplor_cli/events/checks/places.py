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
from mplor_cli.physics.crystals import most_outside_mm
from mplor_cli.physics.geometry import chord_in_cylinder, length, tof_point_mm
from mplor_cli.setup.config.reconstruct import Fov

#: Fewer hits than this show nothing of the scanner's geometry.
_LEAST_HITS = 200
#: The hits are compared with the scanner's crystals in a subsample of at most this many.
_MOST_LOCATED = 8192
#: Hits whose `hollowness` is above this leave room around an axis.
_HOLLOW = 0.45
#: Above this, they plainly lie in a ring around it.
_PLAINLY_HOLLOW = 0.6
#: No scanner's bore has a radius as small as this.
_NARROWEST_BORE_MM = 20.0
#: In cm, every scanner's bore reads as less than this.
WIDEST_BORE_CM = 50.0
#: Crystals that read as less deep than this suggest positions in cm.
_THINNEST_RING_MM = 4.0
#: So do crystals that read as closer together than this.
_FINEST_PITCH_MM = 0.45
#: What a table's crystals may be larger by, if the config gives no size.
_UNKNOWN_SIZE_MM = 10.0
#: The window or the FOV is too small if it loses this share of the annihilation pairs.
_MOST_LOST_SHARE = 0.1
#: The same for the FOV, unless the energies are exact. Scatter, and a gamma taken for one of a pair, miss any FOV.
_MOST_LOST_SHARE_IF_BLURRED = 0.22


def other_axis(sample: Sample) -> str | None:
    """What input.axis should be, if the hits surround another axis than it gives."""
    if rows(sample.singles) < _LEAST_HITS or sample.hollowness > _HOLLOW:
        return None
    middle_mm = np.percentile(sample.position_mm, [0.1, 99.9], axis=0).mean(axis=0)
    around_x, around_y, around_z = (hollowness(sample.position_mm - middle_mm, axis) for axis in range(3))
    if around_z > _HOLLOW:  # a ring around z that is not at the origin
        return None
    if max(around_x, around_y) > _PLAINLY_HOLLOW:
        # The sample has been turned by input.axis already, so its axis is turned back into the file's.
        axis_in_sample = int(np.argmax([around_x, around_y]))
        turns = "zxy".index(sample.config.input.axis)
        return "xyz"[(axis_in_sample + turns) % 3]
    return None


def wrong_axis(sample: Sample) -> str | None:
    """Warn if the scanner's axis is not the one that input.axis gives."""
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
    if scanner is None:
        may_be_shifted = preset_for(position_mm) is None
    else:
        may_be_shifted = bool(np.abs(position_mm[:, 2]).max() > scanner.length_mm / 2)
    if may_be_shifted:
        offset_mm[2] = middle_along_mm(position_mm[:, 2]) or 0.0
    if not offset_mm.any():
        return None
    centre_mm = offset_mm + sample.config.input.centre_mm
    return [round(float(value), 2) + 0.0 for value in centre_mm]  # adding zero turns -0.0 into 0.0


def off_centre(sample: Sample) -> str | None:
    """Warn if the ring is not centred where input.centre_mm says."""
    if (centre_mm := scanner_centre_mm(sample)) is None:
        return None
    place = ", ".join(f"{axis} = {value:z.0f}" for axis, value in zip("xyz", centre_mm, strict=True))
    return (
        f"its ring is centred on {place} mm, but the FOV and the scanner are taken to be centred elsewhere; set "
        f"input.centre_mm: {centre_mm} in the step that reads GATE's files"
    )


def wrong_scanner(sample: Sample) -> str | None:
    """Warn if the hits lie far from the crystals of the config's scanner, or cover too little of its length."""
    scanner = sample.config.scanner
    if scanner is None or rows(sample.singles) < _LEAST_HITS or other_axis(sample) or motion_seen(sample):
        return None
    if off_centre(sample) and not sample.applied:  # that check gives the cure
        return None
    try:
        crystals = read_crystals(scanner, [])
    except InputError:  # the step that needs the table will say so
        return None

    _, outside_mm = crystals.locate(sample.position_mm[:: 1 + rows(sample.singles) // _MOST_LOCATED])
    slack_mm = 0.0 if "crystal_mm" in scanner.model_fields_set else _UNKNOWN_SIZE_MM
    far_share = np.mean(outside_mm > most_outside_mm(sample.applied or sample.config.resolution) + slack_mm)

    seen = sample.bore
    if scanner.lut is None:
        stated = Bore(scanner.inner_radius_mm, scanner.length_mm)
        # Hits at the crystals' centres stop half a crystal short of each end.
        expected_length_mm = stated.length_mm - scanner.step_mm[1]
    else:
        faces_mm = crystals.centre_mm - crystals.outward * scanner.crystal_mm[2] / 2
        stated = bore_of(faces_mm)
        expected_length_mm = stated.length_mm
    in_one_plane = seen.length_mm <= 1
    if far_share < 0.02 and (in_one_plane or seen.length_mm >= 0.8 * expected_length_mm):
        return None
    cure = "whose table must be in mm or name its unit" if scanner.lut else "which `mplor init --from` works out"
    return (
        f"its hits begin {seen.inner_radius_mm:.0f} mm from the axis and span {seen.length_mm:.0f} mm along it, and "
        f"{far_share:.0%} lie far from every crystal, but the scanner {scanner.name} has {stated.inner_radius_mm:.4g} "
        f"and {stated.length_mm:.0f} mm; correct `scanner`, {cure}"
    )


def annihilation_pairs(sample: Sample) -> np.ndarray:
    """Mark those of the sample's `pairs` that have both energies in the annihilation peak, and lie across the bore."""
    photons = sample.photons
    pairs = sample.pairs
    half_width_kev = 35 if photons.is_blurred else 2
    in_peak = np.abs(photons.energy_kev - ANNIHILATION_KEV) < half_width_kev
    across_mm = length(photons.position_mm[pairs.first] - photons.position_mm[pairs.second])
    return np.asarray(in_peak[pairs.first] & in_peak[pairs.second] & (across_mm > photons.typical_radius_mm))


def _blurred_elsewhere(sample: Sample) -> bool:
    """Whether another program may have blurred the times."""
    listed = "time" in sample.config.blur.already
    return not sample.applied and bool(sample.is_blurred or listed or sample.has_blurred_times)


def _time_fwhm_ps(sample: Sample) -> float:
    """The FWHM of a single's time, as it is in the sample. The step of a coarse clock counts as a blur."""
    if _blurred_elsewhere(sample):
        seen_ps = sample.time_blur_ps.best if sample.time_blur_ps else 0.0
        blur_ps = max(sample.config.resolution.typical_time_fwhm_ps, seen_ps)
    else:
        blur_ps = sample.applied.typical_time_fwhm_ps if sample.applied else 0.0
    return max(blur_ps, sample.clock_step_ps)


def too_fast_share(sample: Sample) -> float:
    """The share of the annihilation pairs whose times differ by more than light needs between their hits, at least."""
    pairs = sample.pairs
    position_mm = sample.photons.position_mm
    flight_ps = length(position_mm[pairs.first] - position_mm[pairs.second]) / LIGHT_MM_PER_PS
    two_sigmas_ps = 2 * pair_fwhm_ps(_time_fwhm_ps(sample)) / FWHM_PER_SIGMA
    return pairs.share(pairs.apart_ps > flight_ps + two_sigmas_ps, annihilation_pairs(sample))


def _too_small(sample: Sample) -> str | None:
    """A phrase for what shows that a narrow ring is a wide one in cm, or None if nothing does.

    It goes by the positions alone, since the times of a centred source do not show that.
    """
    inner_mm = sample.bore.inner_radius_mm
    position_mm = sample.position_mm
    seen = f"its bore reads as {inner_mm:.3g} mm in radius"
    if inner_mm <= _NARROWEST_BORE_MM:
        return f"{seen}, narrower than any scanner's"
    if inner_mm >= WIDEST_BORE_CM:
        return None
    if name := preset_for(10 * position_mm.astype(np.float64)):
        return f"{seen}, and ten times its positions fit the scanner {name}"
    if at_centres(position_mm):
        steps_mm = np.diff(np.unique(np.round(position_mm[:, 2], 2)))
        pitch_mm = np.median(steps_mm) if len(steps_mm) > 3 else np.inf
        return f"{seen}, with crystals only {pitch_mm:.2g} mm apart" if pitch_mm < _FINEST_PITCH_MM else None
    radius_mm = np.hypot(position_mm[:, 0], position_mm[:, 1])
    depth_mm = np.ptp(np.percentile(radius_mm, [1, 99]))
    return f"{seen}, with crystals only {depth_mm:.2g} mm deep" if 0.5 < depth_mm < _THINNEST_RING_MM else None


def wrong_unit(sample: Sample) -> str | None:
    """Warn of a wrong unit of length or of time, if the ring reads as too small, in itself or for its pairs' times."""
    if rows(sample.singles) < _LEAST_HITS or other_axis(sample):
        return None
    inner_mm = sample.bore.inner_radius_mm
    share = too_fast_share(sample)
    seen = _too_small(sample)
    if seen is None and share < 0.2:
        return None
    if share > 0.05:  # the message then gives the times as its reason
        seen = (
            f"the photons' times do not fit the distances: in a bore of radius {inner_mm:.3g} mm, over {share:.0%} of "
            "the pairs are further apart in time than light needs between their hits"
        )
    return (
        f"{seen}; if the positions are in cm, set input.units.position: cm; else check input.units.time, and whether "
        "the times were blurred by more than resolution.time_fwhm_ps"
    )


def short_window(sample: Sample) -> str | None:
    """Warn if the coincidence window loses a tenth or more of the annihilation pairs."""
    settings = sample.config.coincide
    beyond_window = sample.pairs.apart_ps >= settings.window_ns * PS_PER_NS
    share = sample.pairs.share(beyond_window, annihilation_pairs(sample))
    if settings.group_by != "window" or share < _MOST_LOST_SHARE:
        return None
    return (
        f"over {share:.0%} of its annihilation pairs are further apart than the window of {settings.window_ns:g} ns, "
        "and are lost with their triples; raise coincide.window_ns"
    )


def lost_share(sample: Sample, fov: Fov) -> float:
    """The share of the annihilation pairs that miss the FOV or whose TOF point is plainly beyond its side, at least."""
    pairs = sample.pairs
    photons = sample.photons
    first_mm = photons.position_mm[pairs.first]
    second_mm = photons.position_mm[pairs.second]
    enter, leave = chord_in_cylinder(first_mm, second_mm, fov)
    is_lost = leave < enter

    # Times that were blurred by another program have a width that is only assumed.
    if not _blurred_elsewhere(sample) and too_fast_share(sample) < 0.02:
        first_is_later = np.sign(photons.singles["time"][pairs.first] - photons.singles["time"][pairs.second])
        point_mm = tof_point_mm(first_mm, second_mm, first_is_later * pairs.apart_ps)
        plainly_beyond_mm = fov.radius_mm + 2.5 * tof_sigma_mm(_time_fwhm_ps(sample)) + 15
        is_lost |= np.hypot(point_mm[:, 0], point_mm[:, 1]) > plainly_beyond_mm

    in_window = pairs.apart_ps < sample.config.coincide.window_ns * PS_PER_NS
    return pairs.share(is_lost, annihilation_pairs(sample) & in_window)


def small_fov(sample: Sample) -> str | None:
    """Warn if many of the annihilation pairs come from outside the config's FOV."""
    fov = sample.config.fov
    if rows(sample.singles) < _LEAST_HITS or other_axis(sample) or motion_seen(sample):
        return None
    has_exact_energies = sample.photons.is_blurred is False
    most_share = _MOST_LOST_SHARE if has_exact_energies else _MOST_LOST_SHARE_IF_BLURRED
    share = lost_share(sample, fov)
    if share < most_share:
        return None
    return (
        f"over {share:.0%} of its annihilation pairs come from outside the FOV ({fov}), so their triples get a wrong "
        f"LOR or none; set a fov that holds the object (this bore suggests {fov_of_hits(sample.position_mm)})"
    )
