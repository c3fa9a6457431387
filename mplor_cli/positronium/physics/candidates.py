"""The candidates for a delay: pairs of annihilation photons, each with every gamma near it in time.

An unrelated gamma is as likely at any delay, so those randoms are flat. A false pair is not, if one of its photons came
with the gamma. Delayed pairs sample that kind, and count against it.
"""

from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.tables import POSITION, SOURCE_POSITION, Table, ranges, take, vectors
from mplor_cli.base.units import ANNIHILATION_KEV, KEV_PER_MEV, LIGHT_MM_PER_PS, PS_PER_NS, PS_PER_S, tof_sigma_mm
from mplor_cli.physics.geometry import chord_in_cylinder, length, tof_point_mm
from mplor_cli.physics.response import energy_sigma_kev, time_walk_ps
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.schema import Config

#: A peak in the spectrum is taken to reach this many sigmas to each side.
_PEAK_SIGMAS = 2.5
#: The annihilation peak reaches at least this far, however fine the resolution.
_LEAST_HALF_WIDTH_KEV = 10.0
#: The upper end of a window that is to have none.
_NO_CEILING_KEV = 1e6
#: A pair's TOF point may lie this many of its sigmas outside the FOV.
TOF_SIGMAS = 3.5
#: A gamma can leave about 511 keV in one block, and the rest this near. As one of a pair it would halve the delay.
_SPLIT_MM = 60.0
#: No gamma flies for longer, and no pair's photons arrive further apart.
_LONGEST_FLIGHT_PS = 8000.0


class CandidateRules(NamedTuple):
    """The windows in energy, time and space within which three photons make a candidate."""

    pair_kev: tuple[float, float]  # of each annihilation photon
    gamma_kev: tuple[float, float]
    pair_window_ps: float  # from a pair's first photon to its second
    reach_ps: float  # from a pair's first photon to a gamma, either way
    fov: Fov
    tof_sigma_mm: float
    walk_ps: float  # the time walk that is taken off
    most_gamma_kev: float  # that one prompt gamma can leave

    @classmethod
    def of(cls, config: Config) -> Self:
        """The rules for a config's isotope, resolution and `lifetime` section."""
        settings = config.lifetime
        resolution = config.resolution
        isotope = config.need_gamma_emitter()
        gamma_kev = settings.gamma_energy_window_kev
        if gamma_kev is None:
            gamma_kev = (isotope.pair_ceiling_kev, _NO_CEILING_KEV)
        peak_sigma_kev = float(energy_sigma_kev(ANNIHILATION_KEV, resolution))
        half_width_kev = max(_PEAK_SIGMAS * peak_sigma_kev, _LEAST_HALF_WIDTH_KEV)
        top_line_kev = max(line.energy_kev for line in isotope.lines)
        return cls(
            pair_kev=(ANNIHILATION_KEV - half_width_kev, min(ANNIHILATION_KEV + half_width_kev, gamma_kev[0])),
            gamma_kev=gamma_kev,
            pair_window_ps=min(config.coincide.window_ns * PS_PER_NS, _LONGEST_FLIGHT_PS),
            reach_ps=settings.window_ns * PS_PER_NS + _LONGEST_FLIGHT_PS,
            fov=config.fov,
            tof_sigma_mm=tof_sigma_mm(resolution.typical_time_fwhm_ps),
            walk_ps=config.blur.time_walk_ps if config.assign.time_walk_ps is None else config.assign.time_walk_ps,
            most_gamma_kev=top_line_kev + _PEAK_SIGMAS * float(energy_sigma_kev(top_line_kev, resolution)),
        )

    @property
    def offset_ps(self) -> float:
        """How much later a delayed pair's second photon is taken: enough for the two photons' gammas to differ."""
        return 3 * self.reach_ps

    @property
    def ahead_ps(self) -> float:
        """How far after a pair's first photon any photon of its candidates can lie."""
        return self.offset_ps + self.reach_ps + self.pair_window_ps


class _Triples(NamedTuple):
    """Some n candidates. The columns are the pair's first photon, its second, and the gamma."""

    members: np.ndarray  # (n, 3): the photons' rows
    after_ps: np.ndarray  # (n, 3): their times after the first photon, with a delayed pair's offset taken off
    weight: np.ndarray  # 1 for a prompt pair, and -1 for a delayed one


def _within(time_s: np.ndarray, low_s: np.ndarray, high_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each interval and each of the sorted times in it: the interval's index and the time's."""
    begin = np.searchsorted(time_s, low_s)
    return ranges(begin, np.searchsorted(time_s, high_s) - begin)


def candidates(photons: Table, start: int, stop: int, rules: CandidateRules) -> Table:
    """The candidates of the pairs whose first photon is in the rows from `start` to `stop`.

    The photons are in time order, and have a column `is_gamma`. The result is in the order of the first photons, and
    has these float32 columns:

    - `first_mm`, `second_mm` and `gamma_mm`: the (n, 3) hits.
    - `apart_ps`: the first photon's time minus the second's.
    - `lead_ps`: the annihilation's time minus the gamma's arrival. Adding the gamma's flight gives the delay.
    - `weight`: 1 for a prompt pair, and -1 for a delayed one.
    - `source_mm`: where the gamma came from, if the photons have that.
    """
    time_s = photons["time"]
    reach_s = rules.reach_ps / PS_PER_S
    gamma_rows = np.flatnonzero(photons["is_gamma"])
    annihilation_rows = np.flatnonzero(~photons["is_gamma"])
    openers = annihilation_rows[(annihilation_rows >= start) & (annihilation_rows < stop)]

    def pairs(offset_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The rows of each opener and each annihilation photon in the window that opens this much after it."""
        opens_s = time_s[openers] + offset_s
        opener, partner = _within(time_s[annihilation_rows], opens_s, opens_s + rules.pair_window_ps / PS_PER_S)
        first = openers[opener]
        second = annihilation_rows[partner]
        is_later = second > first
        return first[is_later], second[is_later]

    def with_gammas(pair_rows: tuple[np.ndarray, np.ndarray], offset_s: float, gamma_offset_s: float) -> _Triples:
        """Each pair with every gamma within reach of the time `gamma_offset_s` after its first photon."""
        first, second = pair_rows
        near_s = time_s[first] + gamma_offset_s
        pair, gamma = _within(time_s[gamma_rows], near_s - reach_s, near_s + reach_s)
        members = np.column_stack([first[pair], second[pair], gamma_rows[gamma]])
        after_ps = (time_s[members] - time_s[members[:, :1]] - [0, offset_s, gamma_offset_s]) * PS_PER_S
        return _Triples(members, after_ps, np.full(len(members), -1 if offset_s else 1, np.float32))

    delay_s = rules.offset_ps / PS_PER_S
    prompt_pairs = pairs(offset_s=0.0)
    delayed_pairs = pairs(offset_s=delay_s)
    kinds = [
        with_gammas(prompt_pairs, offset_s=0.0, gamma_offset_s=0.0),
        # A delayed pair's gamma may belong to either of its photons.
        with_gammas(delayed_pairs, offset_s=delay_s, gamma_offset_s=0.0),
        with_gammas(delayed_pairs, offset_s=delay_s, gamma_offset_s=delay_s),
    ]
    members, after_ps, weight = (np.concatenate(column) for column in zip(*kinds, strict=True))
    order = np.argsort(members[:, 0], kind="stable")
    return _table_of(photons, _Triples(members[order], after_ps[order], weight[order]), rules)


def _table_of(photons: Table, triples: _Triples, rules: CandidateRules) -> Table:
    """The table of the candidates whose TOF could put them in the FOV, and their delay in the window.

    It leaves out those in which one of the pair and the gamma could be two hits of one gamma.
    """
    members = triples.members
    first_mm, second_mm, gamma_mm = (vectors(take(photons, photon_rows), POSITION) for photon_rows in members.T)
    energy_kev = photons["energy"][members] * KEV_PER_MEV
    first_ps, second_ps, gamma_ps = (triples.after_ps - time_walk_ps(energy_kev, rules.walk_ps)).T
    apart_ps = first_ps - second_ps
    lor_mm = length(second_mm - first_mm)

    enter, leave = chord_in_cylinder(first_mm, second_mm, rules.fov)  # as shares of the LOR
    along_mm = (lor_mm + LIGHT_MM_PER_PS * apart_ps) / 2  # from the first hit to the TOF point
    slack_mm = TOF_SIGMAS * rules.tof_sigma_mm
    selected = (leave > enter) & (along_mm > enter * lor_mm - slack_mm) & (along_mm < leave * lor_mm + slack_mm)
    for photon, hit_mm in enumerate((first_mm, second_mm)):
        could_be_one_gamma = energy_kev[:, photon] + energy_kev[:, 2] < rules.most_gamma_kev
        selected &= ~(could_be_one_gamma & (length(hit_mm - gamma_mm) < _SPLIT_MM))

    annihilation_ps = (first_ps + second_ps - lor_mm / LIGHT_MM_PER_PS) / 2
    table = {"first_mm": first_mm, "second_mm": second_mm, "gamma_mm": gamma_mm, "apart_ps": apart_ps}
    table |= {"lead_ps": annihilation_ps - gamma_ps, "weight": triples.weight}
    if SOURCE_POSITION[0] in photons:
        table["source_mm"] = vectors(take(photons, members[:, 2]), SOURCE_POSITION)
    window_ps = rules.reach_ps - _LONGEST_FLIGHT_PS
    selected &= np.abs(rough_delay_ps(table)) < window_ps + 2 * slack_mm / LIGHT_MM_PER_PS
    return {name: column.astype(np.float32) for name, column in take(table, selected).items()}


def rough_delay_ps(table: Table) -> np.ndarray:
    """Each candidate's delay, with the gamma's flight taken from the pair's TOF point."""
    point_mm = tof_point_mm(table["first_mm"], table["second_mm"], table["apart_ps"])
    return np.asarray(table["lead_ps"] + length(table["gamma_mm"] - point_mm) / LIGHT_MM_PER_PS)
