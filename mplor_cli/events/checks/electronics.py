"""The check that measured singles were calibrated."""

import numpy as np

from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.events.checks.sample import Sample
from mplor_cli.events.survey.unevenness import spread_between_crystals
from mplor_cli.physics.geometry import length

#: Holds the annihilation peak of a channel whose gain is a quarter off.
_NEAR_PEAK_KEV = (350.0, 700.0)
#: Less than these costs little. The source's place can feign offsets of an eighth of light's time over the radius.
_LEAST_GAINS = 0.05
_LEAST_OFFSETS_PS = 120.0
_FEIGNED = 1 / 8


def uncalibrated(sample: Sample) -> str | None:
    if sample.applied or not len(sample.pairs.first) or sample.is_blurred is False:
        return None
    photons = sample.photons
    pairs = sample.pairs
    ends = np.c_[pairs.first, pairs.second]
    radius_mm = photons.typical_radius_mm
    energy_kev = photons.energy_kev[ends]
    at_mm = photons.position_mm[ends]
    used = (pairs.weight > 0) & (length(at_mm[:, 0] - at_mm[:, 1]) > radius_mm)
    used &= ((energy_kev > _NEAR_PEAK_KEV[0]) & (energy_kev < _NEAR_PEAK_KEV[1])).all(axis=1)
    used &= pairs.apart_ps < 6 * np.percentile(pairs.apart_ps[used], 30) if used.any() else False  # fewer randoms
    lateness_ps = np.sign(np.diff(photons.singles["time"][ends[used]])) * pairs.apart_ps[used, None] * (-1, 1)
    offsets_ps, gains = (
        spread_between_crystals(values.ravel(), at_mm[used].reshape(-1, 3))
        for values in (lateness_ps, np.log(energy_kev[used]))
    )
    seen = [f"clocks differ by about {round(offsets_ps, -1):.0f} ps"] * (
        offsets_ps > max(_LEAST_OFFSETS_PS, _FEIGNED * radius_mm / LIGHT_MM_PER_PS)
    )
    seen += [f"gains differ by {gains:.0%} or more"] * (gains > _LEAST_GAINS)
    if not seen:
        return None
    cure = "run `mplor calibrate` on the singles with their channels, and name its folder as input.calibration"
    if sample.parts and sample.parts[0].source.calibration:
        cure = "input.calibration does not fit them, so run `mplor calibrate` on this scan"
    return (
        f"its singles look uncalibrated: from crystal to crystal the {' and the '.join(seen)}, so neither the isotope "
        f"nor the annihilation's delay can be judged, and LORs will be wrong; {cure}"
    )
