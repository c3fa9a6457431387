"""Random coincidences, estimated from delayed windows.

A random triple is nearly always one decay's pair and a lone single of another decay. Pairing each
double with the lone singles of a later window samples those. Each delayed event carries a
`randomWeight`; the sum of its `pile_up_corrected_weights` estimates the number of randoms.

The delayed events of a list of coincidences are found in another way, and `list_rates` has their factors.
"""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from mplor_cli.base.tables import Table, join_photons, per_photon, reorder_photons
from mplor_cli.events.coincidences import list_rates
from mplor_cli.events.coincidences.grouping import delayed_thirds

#: The column with each delayed event's weight.
WEIGHT = "randomWeight"
#: Three unrelated singles turn up three times among the delayed triples, once for each single that
#: can be the delayed one. Delayed pairs with a delayed third sample that kind alone, and take two off.
THREE_WAY_WEIGHT = -2 / 3
#: A count differs from another if it does by this many standard deviations.
_SIGMAS = 3.0
#: The share by which an estimate of the random triples may be off, beyond its noise.
_ESTIMATE_ERROR = 0.05
#: `tally` counts weights in thousandths.
_PER_WEIGHT = 1000
#: The formulas are not trusted with more unrelated arrivals in a window than this.
MOST_LOAD = 1.0
#: The rounds of the fixed-point iteration in `window_load`.
_LOAD_ITERATIONS = 40
#: As a measure of the singles' rate, the prompts count as this many delayed events. Those would give it to 10%.
_PROMPTS_AS_DELAYED_EVENTS = 25.0


def third_photon_shifts_s(offset_s: float, window_s: float, windows: int) -> np.ndarray:
    """The delays of the third photon's windows, clear of each other and of the delayed pair's."""
    return offset_s + 2 * window_s * np.arange(2, windows + 2)


def delayed_triples(
    singles: Table,
    pairs: np.ndarray,
    pair_delay_s: np.ndarray,
    lone: np.ndarray,
    shifts_s: np.ndarray,
    window_s: float,
) -> Table:
    """Triples of a pair and a delayed lone single, with their times moved back into one window.

    `pairs` is (n, 2) rows of `singles`, and `pair_delay_s` how late each one's second photon is: zero for a prompt
    double. `lone` holds the rows of the lone singles. The weights are shared among the windows of `shifts_s`.
    """
    time_s = singles["time"]
    first_s = time_s[pairs[:, 0]]
    last_s = time_s[pairs[:, 1]] - pair_delay_s
    pair, single, shift = delayed_thirds(first_s, last_s, time_s[lone], shifts_s, window_s)
    triples = join_photons(singles, np.column_stack([pairs[pair], lone[single]]))
    triples["time2"] = last_s[pair]
    triples["time3"] = triples["time3"] - shifts_s[shift]
    weight = np.where(pair_delay_s[pair] > 0, THREE_WAY_WEIGHT, 1.0) / len(shifts_s)
    triples[WEIGHT] = weight.astype(np.float32)
    return reorder_photons(triples, np.argsort(per_photon(triples, "time"), axis=1, kind="stable"))


def window_load(counts: Mapping[str, int]) -> tuple[float, float]:
    """How crowded the coincidence windows are, from a record's counts.

    Returns m, the mean number of unrelated arrivals in a window, and `free`, the chance that a single may open a
    delayed window. m is at most `MOST_LOAD`.

    Windows open at 1 / (1 + m) of the arrivals, and hold no other with the chance exp(-m). A single opens a delayed
    window unless it lies in one, which it does with the chance 1 - exp(-m free).
    """
    lone = max(counts.get("lone", 0), 1)
    groups = sum(counts.get(size, 0) for size in ("lone", "doubles", "triples", "multiples"))
    measured = counts.get("isolated_delayed_pairs", 0) / lone * groups / lone  # m free / (1 + m)
    load = measured
    free = 1.0
    for _ in range(_LOAD_ITERATIONS):
        free = math.exp(-load * free)
        load = min(measured * (1 + load) / free, MOST_LOAD)
    return load, free


def pile_up_factor(counts: Mapping[str, int], photons: int) -> float:
    """The factor that makes up for delayed events that were lost because their delayed single was not lone.

    `photons` is 2 for doubles and 3 for triples. A delayed pair is also lost if its opener lay in another delayed
    window.
    """
    if list_rates.is_list(counts):
        return list_rates.pile_up_factor(counts, photons)
    load, free = window_load(counts)
    return math.exp(load) * (1 + load) / (free if photons == 2 else 1.0)


def pile_up_survival(counts: Mapping[str, int]) -> float:
    """The share of the true events that no unrelated single spoiled."""
    if list_rates.is_list(counts):
        return math.exp(-list_rates.unrelated_per_event(counts))
    return 1 / pile_up_factor(counts, photons=3)


def pile_up_corrected_weights(weight: np.ndarray, counts: Mapping[str, int], photons: int) -> np.ndarray:
    """Delayed events' weights, corrected for pile-up so that they sum to the number of randoms.

    A triple of three unrelated singles has a negative weight. It holds a delayed pair too, and so has both losses.
    """
    return weight * pile_up_factor(counts, photons) * np.where(weight < 0, pile_up_factor(counts, 2), 1.0)


def tally(triples: Table, name: str) -> dict[str, int]:
    """Count delayed triples under `name`, for `estimated_triples`. Unlike sums of floats, such counts add exactly."""
    weight = triples[WEIGHT]
    is_negative = weight < 0
    thousandths = np.rint(_PER_WEIGHT * weight).astype(np.int64)
    return {
        name: len(weight),
        f"{name}_three_way": int(np.count_nonzero(is_negative)),
        f"{name}_thousandths_added": int(thousandths[~is_negative].sum()),
        f"{name}_thousandths_taken": int(-thousandths[is_negative].sum()),
    }


def estimated_triples(counts: Mapping[str, int], name: str, windows: int) -> float:
    """The number of random triples, from what `tally` counted under `name` in this many delayed windows."""
    if list_rates.is_list(counts):  # its weights vary
        added = counts.get(f"{name}_thousandths_added", 0)
        taken = counts.get(f"{name}_thousandths_taken", 0)
        weights = np.array([added, -taken]) / _PER_WEIGHT
    else:
        three_way = counts.get(f"{name}_three_way", 0)
        weights = np.array([counts.get(name, 0) - three_way, THREE_WAY_WEIGHT * three_way]) / windows
    return max(float(pile_up_corrected_weights(weights, counts, 3).sum()), 0.0)


def estimated_doubles(counts: Mapping[str, int]) -> float:
    """The number of random doubles, from a record's counts."""
    return counts.get("weighted_delayed_doubles", 0) * pile_up_factor(counts, 2)


def relative_rates(prompts: np.ndarray, delayed: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The rate of singles in each part of a scan, over its mean, from that part's prompt and delayed events.

    Randoms go as the square of that rate, even if it comes from beyond the scanner. Where they are few, the prompts
    stand in for them, which go as its first power.
    """
    time_share = np.maximum(seconds / seconds.sum(), 1e-30)
    rate_by_prompts = prompts / max(prompts.sum(), 1) / time_share
    delayed_at_mean_rate = max(delayed.sum(), 0) * time_share / max(time_share @ rate_by_prompts**2, 1e-30)
    observed = np.maximum(delayed, 0) + _PROMPTS_AS_DELAYED_EVENTS * rate_by_prompts**2
    expected = delayed_at_mean_rate + _PROMPTS_AS_DELAYED_EVENTS
    rates = np.sqrt(observed / expected)
    return np.asarray(rates / max(time_share @ rates, 1e-30))


def rate_errors(delayed: np.ndarray) -> np.ndarray:
    """The relative errors of `relative_rates`, from each part's number of delayed events."""
    events = np.maximum(delayed, 0)
    return np.asarray(0.5 * np.sqrt(events) / (events + _PROMPTS_AS_DELAYED_EVENTS))


def at_rate(counts: Counter[str], factor: float) -> Counter[str]:
    """Counts whose `window_load` is that of singles at `factor` times the rate."""
    growing = ("isolated_delayed_pairs", *list_rates.GROWING_WITH_RATE)
    return Counter({**counts, **{name: round(factor * counts[name]) for name in growing}})


def are_only_randoms(triples: float, random_triples: float) -> bool:
    """Whether some triples exceed their estimated randoms by no more than noise and the error of that estimate."""
    allowed = _SIGMAS * math.sqrt(triples + random_triples) + _ESTIMATE_ERROR * random_triples
    return triples - random_triples < allowed
