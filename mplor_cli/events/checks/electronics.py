"""The check that measured singles were calibrated."""

import numpy as np

from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.events.checks.sample import Sample
from mplor_cli.events.survey.unevenness import spread_between_crystals
from mplor_cli.physics.geometry import length

#: Holds the annihilation peak of a channel whose gain is a quarter off.
_NEAR_PEAK_KEV = (350.0, 700.0)
#: Gains that differ by less than this share cost little.
_LEAST_GAINS = 0.05
#: Nor do clocks that differ by less than this.
_LEAST_OFFSETS_PS = 120.0
#: The source's place can feign offsets of this share of light's time over the ring's radius.
_FEIGNED_SHARE = 1 / 8


def _likely_annihilations(sample: Sample) -> np.ndarray:
    """Which of the sample's pairs are prompt, cross the bore, lie near the annihilation peak, and are close in time."""
    photons = sample.photons
    pairs = sample.pairs
    ends = np.c_[pairs.first, pairs.second]
    energy_kev = photons.energy_kev[ends]
    position_mm = photons.position_mm[ends]
    low_kev, high_kev = _NEAR_PEAK_KEV
    is_likely = (pairs.weight > 0) & (length(position_mm[:, 0] - position_mm[:, 1]) > photons.typical_radius_mm)
    is_likely &= ((energy_kev > low_kev) & (energy_kev < high_kev)).all(axis=1)
    if is_likely.any():
        is_likely &= pairs.apart_ps < 6 * np.percentile(pairs.apart_ps[is_likely], 30)  # leaves fewer randoms
    return np.asarray(is_likely)


def _crystal_spreads(sample: Sample) -> tuple[float, float]:
    """How much the clocks, in ps, and the gains, as a share, differ from crystal to crystal."""
    photons = sample.photons
    is_used = _likely_annihilations(sample)
    ends = np.c_[sample.pairs.first, sample.pairs.second][is_used]
    second_is_later = np.sign(np.diff(photons.singles["time"][ends]))
    lateness_ps = second_is_later * sample.pairs.apart_ps[is_used, None] * (-1, 1)
    # At a high rate a single is in several pairs. It would agree with itself, as if its crystal had a gain of its own.
    singles, first_use = np.unique(ends, return_index=True)
    position_mm = photons.position_mm[singles]
    offsets_ps = spread_between_crystals(lateness_ps.ravel()[first_use], position_mm)
    gains = spread_between_crystals(np.log(photons.energy_kev[singles]), position_mm)
    return offsets_ps, gains


def uncalibrated(sample: Sample) -> str | None:
    """Warn if the crystals' clocks or gains plainly differ, as they do in singles that were never calibrated."""
    if sample.applied or not len(sample.pairs.first) or sample.is_blurred is False:
        return None
    offsets_ps, gains = _crystal_spreads(sample)
    feigned_ps = _FEIGNED_SHARE * sample.photons.typical_radius_mm / LIGHT_MM_PER_PS
    seen = []
    if offsets_ps > max(_LEAST_OFFSETS_PS, feigned_ps):
        seen.append(f"clocks differ by about {round(offsets_ps, -1):.0f} ps")
    if gains > _LEAST_GAINS:
        seen.append(f"gains differ by {gains:.0%} or more")
    if not seen:
        return None
    cure = "run `mplor calibrate` on the singles with their channels, and name its folder as input.calibration"
    if sample.parts and sample.parts[0].source.calibration:
        cure = "input.calibration does not fit them, so run `mplor calibrate` on this scan"
    return (
        f"its singles look uncalibrated: from crystal to crystal the {' and the '.join(seen)}, so neither the isotope "
        f"nor the annihilation's delay can be judged, and LORs will be wrong; {cure}"
    )
