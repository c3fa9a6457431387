"""Checks that a row is one photon. Each gives a message, or None if it sees nothing wrong or too little to tell."""

import numpy as np

from mplor_cli.base.tables import rows
from mplor_cli.base.units import PS_PER_NS
from mplor_cli.events.checks.sample import Sample, weight_branch
from mplor_cli.events.singles.formats.root import is_named_like_hits
from mplor_cli.physics.geometry import length

#: What mplor suggests for coincide.merge_within_mm.
MERGE_MM = 20
#: What it suggests if the pieces of a photon mostly lie further apart than that.
_WIDE_MERGE_MM = 30
#: Hits within this distance count as being in neighbouring crystals.
_NEXT_CRYSTAL_MM = 8
#: Fewer singles than this do not show whether photons are split.
_LEAST_SINGLES = 200


def _closest_mm(sample: Sample) -> np.ndarray:
    """The distance between the two nearest hits of each triple."""
    position_mm = sample.photons.position_mm[sample.triples]
    sides_mm = [length(position_mm[:, hit] - position_mm[:, hit - 1]) for hit in range(3)]
    return np.asarray(np.min(sides_mm, axis=0))


def merging_mm(sample: Sample) -> int | None:
    """The coincide.merge_within_mm that the singles need, or None if a photon gives only one of them.

    Any readout has close pairs from scatter between modules, and many under a low threshold. But those are spread
    over some centimetres, whereas the pieces of a photon in one module are mostly next to each other.
    """
    pairs = sample.pairs
    photons = sample.photons
    if rows(photons.singles) < _LEAST_SINGLES:
        return None
    reach_mm = min(_WIDE_MERGE_MM, photons.bore.inner_radius_mm / 4)

    # The first sign: over a tenth of the triples have hits in neighbouring crystals, beyond what scatter explains.
    closest_mm = _closest_mm(sample)
    adjacent = np.count_nonzero(closest_mm < min(_NEXT_CRYSTAL_MM, reach_mm / 2))
    spread = np.count_nonzero(closest_mm < MERGE_MM) - adjacent
    least_excess = adjacent - 1.5 * spread - 3 * np.sqrt(adjacent + spread)
    if least_excess > 0.1 * len(closest_mm):
        return MERGE_MM

    # The second sign: there are at least 8 true pairs of close hits for each 100 singles.
    apart_mm = length(photons.position_mm[pairs.first] - photons.position_mm[pairs.second])
    in_window = pairs.apart_ps < sample.config.coincide.window_ns * PS_PER_NS
    is_near = in_window & (apart_mm < reach_mm)
    least_near = pairs.weight[is_near].sum() - 3 * np.sqrt(is_near.sum())
    if least_near < 0.08 * rows(photons.singles):
        return None
    # Without the lone singles every share of the singles is large, and only that of the triples tells.
    if sample.is_skimmed and np.sum(closest_mm < reach_mm) <= 0.85 * len(closest_mm):
        return None
    return MERGE_MM if np.median(apart_mm[is_near]) < MERGE_MM else _WIDE_MERGE_MM


def split_photons(sample: Sample) -> str | None:
    """Warn if one photon often gives several singles, and the config does not merge them."""
    needed_mm = merging_mm(sample)
    if needed_mm is None or sample.config.coincide.merge_within_mm >= needed_mm:
        return None
    closest_mm = _closest_mm(sample)
    seen = f"{np.mean(closest_mm < needed_mm):.0%} of its triples" if len(closest_mm) > 20 else "many of its decays"
    return (
        f"{seen} have two singles within {needed_mm} mm, so one photon often gives several rows, "
        "as in a readout by crystal; each counts as a photon, which makes false triples; set "
        f"coincide.merge_within_mm: {needed_mm}, or have GATE add the hits of a block"
    )


def tree_of_hits(sample: Sample) -> str | None:
    """Warn if a tree that is read as singles is named like GATE's hits, and the config does not merge its rows."""
    tree = next(filter(is_named_like_hits, sample.trees), None)
    if tree is None or sample.config.coincide.merge_within_mm:
        return None
    return (
        f"its tree {tree} is named like hits, of which one photon leaves several, but it is read as singles; have "
        f"GATE write singles (an adder and a readout), or set coincide.merge_within_mm: {MERGE_MM}"
    )


def weighted(sample: Sample) -> str | None:
    """Warn if the singles have statistical weights other than one, which mplor ignores."""
    name = weight_branch(list(sample.singles))
    if name is None:
        return None
    weights = sample.singles[name]
    if not (np.abs(weights - 1.0) > 1e-6).any():
        return None
    return (
        f"its branch {name} holds weights from {weights.min():.3g} to {weights.max():.3g}, "
        "but every single counts once, so counts and activities are wrong; simulate without variance reduction"
    )
