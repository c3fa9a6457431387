"""Pairs of annihilation photons, each with every gamma near it in time.

An unrelated gamma is as likely at any delay, so those randoms are flat. A false pair is not, if one of its photons came
with the gamma. Delayed pairs sample that kind, and count against it.
"""

from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.tables import POSITION, SOURCE_POSITION, Table, ranges, take, vectors
from mplor_cli.base.units import ANNIHILATION_KEV, KEV_PER_MEV, LIGHT_MM_PER_PS, PS_PER_NS, PS_PER_S, tof_sigma_mm
from mplor_cli.physics.geometry import chord_in_cylinder, length, tof_point_mm
from mplor_cli.physics.response import energy_sigma_kev, time_walk_ps
from mplor_cli.setup.config.schema import Config, Fov

_PEAK_SIGMAS = 2.5
_LEAST_HALF_WIDTH_KEV = 10.0
TOF_SIGMAS = 3.5
#: A gamma can leave about 511 keV in one block, and the rest this near. As one of a pair it would halve the delay.
_SPLIT_MM = 60.0
#: No gamma flies for longer, and no pair's photons arrive further apart.
_LONGEST_FLIGHT_PS = 8000.0


class CandidateRules(NamedTuple):
    pair_kev: tuple[float, float]
    gamma_kev: tuple[float, float]
    pair_window_ps: float
    reach_ps: float  # from a pair's first photon to a gamma, either way
    fov: Fov
    tof_sigma_mm: float
    walk_ps: float
    most_gamma_kev: float  # that one prompt gamma can leave

    @classmethod
    def of(cls, config: Config) -> Self:
        settings = config.lifetime
        gamma_kev = settings.gamma_energy_window_kev or (config.need_gamma_emitter().pair_ceiling_kev, 1e6)
        half_kev = max(
            _PEAK_SIGMAS * float(energy_sigma_kev(ANNIHILATION_KEV, config.resolution)), _LEAST_HALF_WIDTH_KEV
        )
        top_kev = max(line.energy_kev for line in config.need_gamma_emitter().lines)
        return cls(
            (ANNIHILATION_KEV - half_kev, min(ANNIHILATION_KEV + half_kev, gamma_kev[0])),
            gamma_kev,
            min(config.coincide.window_ns * PS_PER_NS, _LONGEST_FLIGHT_PS),
            settings.window_ns * PS_PER_NS + _LONGEST_FLIGHT_PS,
            config.fov,
            tof_sigma_mm(config.resolution.typical_time_fwhm_ps),
            config.blur.time_walk_ps if config.assign.time_walk_ps is None else config.assign.time_walk_ps,
            top_kev + _PEAK_SIGMAS * float(energy_sigma_kev(top_kev, config.resolution)),
        )

    @property
    def offset_ps(self) -> float:
        """Of a delayed pair's second photon, so that the two photons' gammas are different ones."""
        return 3 * self.reach_ps

    @property
    def ahead_ps(self) -> float:
        return self.offset_ps + self.reach_ps + self.pair_window_ps


def _within(time_s: np.ndarray, low_s: np.ndarray, high_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each interval and each time in it: the interval's number and the time's."""
    begin = np.searchsorted(time_s, low_s)
    return ranges(begin, np.searchsorted(time_s, high_s) - begin)


def candidates(photons: Table, start: int, stop: int, rules: CandidateRules) -> Table:
    """Of the pairs whose first photon is in the rows from `start` to `stop`. The photons are in time order.

    `lead_ps` is the annihilation's time minus the gamma's arrival. Adding the gamma's flight gives the delay.
    """
    time_s = photons["time"]
    reach_s = rules.reach_ps / PS_PER_S
    gammas = np.flatnonzero(photons["is_gamma"])
    others = np.flatnonzero(~photons["is_gamma"])
    openers = others[(others >= start) & (others < stop)]
    found = []
    for offset_s, shifts in ((0.0, [0]), (rules.offset_ps / PS_PER_S, [0, 1])):
        opened_s = time_s[openers] + offset_s
        first, second = _within(time_s[others], opened_s, opened_s + rules.pair_window_ps / PS_PER_S)
        first = openers[first]
        second = others[second]
        first, second = first[second > first], second[second > first]
        for shift in shifts:  # a delayed pair's gamma may belong to either of its photons
            near_s = time_s[first] + shift * offset_s
            pair, gamma = _within(time_s[gammas], near_s - reach_s, near_s + reach_s)
            members = np.column_stack([first[pair], second[pair], gammas[gamma]])
            after_ps = (time_s[members] - time_s[members[:, :1]] - [0, offset_s, shift * offset_s]) * PS_PER_S
            found.append((members, after_ps, np.full(len(members), -1 if offset_s else 1, np.float32)))
    members, after_ps, weight = (np.concatenate(column) for column in zip(*found, strict=True))
    order = np.argsort(members[:, 0], kind="stable")
    return _measured(photons, members[order], after_ps[order], weight[order], rules)


def _measured(
    photons: Table, members: np.ndarray, after_ps: np.ndarray, weight: np.ndarray, rules: CandidateRules
) -> Table:
    """Those whose TOF could put them in the FOV, and their delay in the window."""
    first_mm, second_mm, gamma_mm = (vectors(take(photons, own), POSITION) for own in members.T)
    energy_kev = photons["energy"][members] * KEV_PER_MEV
    after_ps = after_ps - time_walk_ps(energy_kev, rules.walk_ps)
    apart_ps = after_ps[:, 0] - after_ps[:, 1]
    lor_mm = length(second_mm - first_mm)
    enter, leave = chord_in_cylinder(first_mm, second_mm, rules.fov)
    along_mm = (lor_mm + LIGHT_MM_PER_PS * apart_ps) / 2
    slack_mm = TOF_SIGMAS * rules.tof_sigma_mm
    kept = (leave > enter) & (along_mm > enter * lor_mm - slack_mm) & (along_mm < leave * lor_mm + slack_mm)
    for photon, hit_mm in enumerate((first_mm, second_mm)):
        could_be_one = energy_kev[:, photon] + energy_kev[:, 2] < rules.most_gamma_kev
        kept &= ~(could_be_one & (length(hit_mm - gamma_mm) < _SPLIT_MM))
    lead_ps = (after_ps[:, 0] + after_ps[:, 1] - lor_mm / LIGHT_MM_PER_PS) / 2 - after_ps[:, 2]
    table = {"first_mm": first_mm, "second_mm": second_mm, "gamma_mm": gamma_mm, "apart_ps": apart_ps}
    table |= {"lead_ps": lead_ps, "weight": weight}
    if SOURCE_POSITION[0] in photons:
        table["source_mm"] = vectors(take(photons, members[:, 2]), SOURCE_POSITION)
    kept &= np.abs(rough_delay_ps(table)) < rules.reach_ps - _LONGEST_FLIGHT_PS + 2 * slack_mm / LIGHT_MM_PER_PS
    return {name: column.astype(np.float32) for name, column in take(table, kept).items()}


def rough_delay_ps(found: Table) -> np.ndarray:
    """With the gamma's flight taken from the TOF point."""
    point_mm = tof_point_mm(found["first_mm"], found["second_mm"], found["apart_ps"])
    return np.asarray(found["lead_ps"] + length(found["gamma_mm"] - point_mm) / LIGHT_MM_PER_PS)
