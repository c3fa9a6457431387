"""Take one triple from each group of four or more singles, for `coincide.larger_groups: triples`.

An isotope with a cascade of gammas often gives such groups. The triple is the two photons that look most like the
annihilation pair, and the other photon with the most energy, which is the least likely to be mistaken for one of them.
The choice needs no isotope.

Groups are given by their `starts`: the first row of each, and last the number of rows. Each is in time order.
"""

import numpy as np

from mplor_cli.base.tables import Hits, Table, hits_of, join_photons, ranges, take
from mplor_cli.base.units import ANNIHILATION_KEV, NS_PER_S
from mplor_cli.events.coincidences import randoms
from mplor_cli.events.coincidences.grouping import delayed_thirds, members_of
from mplor_cli.events.coincidences.policies import all_pairs
from mplor_cli.physics.geometry import chord_in_cylinder, dot, gamma_residual_ps, length, tof_point_mm
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.schema import Config

#: A group with more singles is still dropped. One decay hardly ever gives so many, and the search grows as the cube.
MOST_SINGLES = 8
#: Stands for no group in `_united`.
_NO_GROUP = -1

# Each term of a pair's score is the log of a Gaussian with a floor, so that one odd value does not decide alone.
#: The floor below the 511 keV peak, where an annihilation photon that scattered may lie.
_SCATTERED_FLOOR = 0.03
#: The floor for a value that only a rare accident explains.
_ACCIDENT_FLOOR = 1e-4
#: The floor for a gamma's time residual. The photon may be of another decay.
_UNRELATED_FLOOR = 0.01
#: The annihilation delay in tissue makes a gamma early by about this much.
_DELAY_PS = 800.0
#: The variance of a gamma's time residual, over that of one single's time.
_RESIDUAL_VARIANCES = 1.67
#: Exact energies get this width, so that they can be scored.
_LEAST_SIGMA_KEV = 5.0
#: The depth of interaction alone blurs a time by about this much.
_LEAST_SIGMA_PS = 50.0


def _log_bell(sigmas: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """The log of a Gaussian of height one, which stands on a floor."""
    return np.asarray(np.log(np.exp(-0.5 * sigmas**2) + floor))


def _pair_scores(hits: Hits, config: Config) -> np.ndarray:
    """How much the two photons of each event look like an annihilation pair from within the FOV, as a log."""
    first_mm, second_mm = hits.position_mm.swapaxes(0, 1)
    enter, leave = chord_in_cylinder(first_mm, second_mm, config.fov)
    score = np.where(leave >= enter, 0.0, 2 * np.log(_ACCIDENT_FLOOR))
    if config.has_energies:
        sigma_kev = max(float(energy_sigma_kev(ANNIHILATION_KEV, config.resolution)), _LEAST_SIGMA_KEV)
        sigmas = (hits.energy_kev - ANNIHILATION_KEV) / sigma_kev
        score += _log_bell(sigmas, np.where(sigmas < 0, _SCATTERED_FLOOR, _ACCIDENT_FLOOR)).sum(axis=1)
    if config.has_tof:
        step_mm = second_mm - first_mm
        lor_mm = np.maximum(length(step_mm), 1e-6)
        point_mm = tof_point_mm(first_mm, second_mm, hits.time_ps[:, 0] - hits.time_ps[:, 1])
        along = dot(point_mm - first_mm, step_mm) / lor_mm**2
        beyond_fov_mm = lor_mm * np.maximum(np.maximum(enter - along, along - leave), 0)
        score += _log_bell(beyond_fov_mm / max(config.tof_sigma_mm, 1.0), _ACCIDENT_FLOOR)
    return score


def _gamma_scores(hits: Hits, config: Config) -> np.ndarray:
    """How well the third photon of each event fits in time as a prompt gamma of the first two, as a log."""
    first_mm, second_mm, _ = hits.position_mm.swapaxes(0, 1)
    point_mm = tof_point_mm(first_mm, second_mm, hits.time_ps[:, 0] - hits.time_ps[:, 1])
    residual_ps = gamma_residual_ps(hits.time_ps, hits.position_mm, point_mm)
    sigma_ps = np.hypot(np.sqrt(_RESIDUAL_VARIANCES) * config.resolution.time_sigma_ps, _LEAST_SIGMA_PS)
    delayed = np.where(residual_ps < 0, np.exp(-np.abs(residual_ps) / _DELAY_PS) / 2, 0.0)
    return _log_bell(residual_ps / sigma_ps, delayed + _UNRELATED_FLOOR)


def _best_of_each(group: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The index of the highest score in each group, in the groups' order."""
    order = np.lexsort([-score, group])
    return order[np.diff(group[order], prepend=-1) != 0]


def best_triples(singles: Table, first: np.ndarray, sizes: np.ndarray, config: Config) -> np.ndarray:
    """The (n, 3) rising rows of the best triple in each group of `sizes` rows from `first`."""
    group, pairs = all_pairs(first, sizes)
    score = _pair_scores(hits_of(join_photons(singles, pairs), 2), config)

    # Every pair with every other single of its group.
    pair, third = ranges(first[group], sizes[group])
    is_other = (third != pairs[pair, 0]) & (third != pairs[pair, 1])
    pair = pair[is_other]
    triples = np.column_stack([pairs[pair], third[is_other]])
    hits = hits_of(join_photons(singles, triples))
    third_score = hits.energy_kev[:, 2]
    if config.has_tof:
        gamma_score = _gamma_scores(hits, config)
        score += np.bincount(pair, gamma_score, len(pairs))
        if not config.has_energies:
            third_score = gamma_score

    triple_of_pair = triples[_best_of_each(pair, third_score)]
    return np.sort(triple_of_pair[_best_of_each(group, score)], axis=1)


def triples_of(singles: Table, starts: np.ndarray, config: Config) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) rows of the triples that some groups give under the config, and the group that each is from."""
    sizes = np.diff(starts)
    if config.coincide.larger_groups == "drop":
        return members_of(starts, 3), np.flatnonzero(sizes == 3)
    groups = np.flatnonzero((sizes >= 3) & (sizes <= MOST_SINGLES))
    members = starts[groups, None] + np.arange(3)
    is_larger = sizes[groups] > 3
    larger = groups[is_larger]
    members[is_larger] = best_triples(singles, starts[larger], sizes[larger], config)
    return members, groups


def counts_of(sizes: np.ndarray, of_triple: np.ndarray) -> dict[str, int]:
    """Count what became of the groups of three or more singles. Those with the indices `of_triple` gave a triple."""
    larger_sizes = sizes[sizes > 3]
    taken = int(np.count_nonzero(sizes[of_triple] > 3))
    return {
        "triples": len(of_triple),
        "triples_from_larger_groups": taken,
        "multiples": len(larger_sizes) - taken,
        "singles_in_multiples": int(larger_sizes.sum()) - 3 * taken,
    }


def _united(
    singles: Table, starts: np.ndarray, parts: np.ndarray, shift_s: np.ndarray, window_s: float
) -> tuple[Table, np.ndarray]:
    """Unite groups, as if they had come at one time. Returns the singles of n new groups, and their starts.

    `parts` is (n, k): the groups to unite, or `_NO_GROUP`. Their times are moved by `shift_s`, which is (n, k) too.
    Singles that then lie beyond the window of the earliest are left out. If that leaves out a whole part, the new
    group is empty.
    """
    count, width = parts.shape
    is_part = parts.ravel() != _NO_GROUP
    part, row = ranges(starts[parts.ravel()], np.diff(starts)[parts.ravel()] * is_part)
    union = part // width
    time_s = singles["time"][row] + shift_s.ravel()[part]

    earliest_s = np.full(count, np.inf)
    np.minimum.at(earliest_s, union, time_s)
    is_inside = time_s - earliest_s[union] < window_s
    is_left_out = is_part & (np.bincount(part, is_inside, parts.size) == 0)
    is_whole = ~is_left_out.reshape(count, width).any(axis=1)

    kept = np.flatnonzero(is_inside & is_whole[union])
    kept = kept[np.lexsort([time_s[kept], union[kept]])]
    return take(singles, row[kept]) | {"time": time_s[kept]}, np.searchsorted(union[kept], np.arange(count + 1))


def delayed_triples(
    singles: Table, starts: np.ndarray, settled: int, delayed_pairs: np.ndarray, config: Config
) -> Table:
    """The delayed triples that estimate the randoms if larger groups give triples.

    It is `randoms.delayed_triples` with whole groups in place of lone singles. So a triple counts as a random if its
    group holds more than one decay, even if the three photons that are taken are of one.

    Args:
        singles: In time order.
        starts: Of all their groups.
        settled: How many of the first groups get delayed partners here.
        delayed_pairs: (n, 2) rows of an opener among those groups, and a single in its delayed window.
        config: Gives the windows.
    """
    settings = config.coincide
    window_s = settings.window_ns / NS_PER_S
    offset_s = settings.offset_ns / NS_PER_S
    shifts_s = randoms.third_photon_shifts_s(offset_s, window_s, settings.delayed_windows)
    sizes = np.diff(starts)
    first_s = singles["time"][starts[:-1]]

    # A base is a prompt group, or for the three-way term two groups whose first singles are a delayed pair.
    prompt = np.flatnonzero(sizes[:settled] > 1)
    paired = np.searchsorted(starts, delayed_pairs)
    paired = paired[(starts[paired] == delayed_pairs).all(axis=1)]
    bases = np.concatenate([np.column_stack([prompt, np.full(len(prompt), _NO_GROUP)]), paired])
    bases = bases[np.argsort(bases[:, 0], kind="stable")]
    is_three_way = bases[:, 1] != _NO_GROUP
    opener_s = first_s[bases[:, 0]]
    last_s = np.where(is_three_way, first_s[bases[:, 1]] - offset_s, opener_s)
    base, third, shift = delayed_thirds(opener_s, last_s, first_s, shifts_s, window_s)

    # Of two groups that could each be the base, only the earlier one is.
    is_later = first_s[third] - shifts_s[shift] >= opener_s[base]
    is_counted = is_three_way[base] | (sizes[third] == 1) | is_later
    base = base[is_counted]
    parts = np.column_stack([bases[base], third[is_counted]])
    delay_s = np.column_stack([np.zeros(len(base)), np.full(len(base), offset_s), shifts_s[shift[is_counted]]])

    unions, union_starts = _united(singles, starts, parts, -delay_s, window_s)
    members, union = triples_of(unions, union_starts, config)
    weight = np.where(is_three_way[base[union]], randoms.THREE_WAY_WEIGHT, 1.0) / len(shifts_s)
    return join_photons(unions, members) | {randoms.WEIGHT: weight.astype(np.float32)}
