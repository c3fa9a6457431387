"""Checks that a row is one photon. Each gives a message, or None if it sees nothing wrong or too little to tell."""

import numpy as np

from mplor_cli.base.tables import rows
from mplor_cli.base.units import PS_PER_NS
from mplor_cli.events.checks.sample import Sample, weight_branch
from mplor_cli.events.singles.formats.root import names_hits
from mplor_cli.physics.geometry import length

#: What mplor suggests for coincide.merge_within_mm.
MERGE_MM = 20
_WIDE_MERGE_MM = 30
_NEXT_CRYSTAL_MM = 8


def _closest_mm(sample: Sample) -> np.ndarray:
    """The distance between the two nearest hits of each triple."""
    at_mm = sample.photons.position_mm[sample.triples]
    return np.asarray(np.min([length(at_mm[:, hit] - at_mm[:, hit - 1]) for hit in range(3)], axis=0))


def merging_mm(sample: Sample) -> int | None:
    """The coincide.merge_within_mm that the singles need, if they need any.

    Any readout has close pairs from scatter between modules, and many under a low threshold. But those are spread
    over some centimetres, whereas the pieces of a photon in one module are mostly next to each other.
    """
    pairs = sample.pairs
    photons = sample.photons
    settings = sample.config.coincide
    if rows(photons.singles) < 200:
        return None
    reach_mm = min(_WIDE_MERGE_MM, photons.bore.inner_radius_mm / 4)
    closest_mm = _closest_mm(sample)
    adjacent = np.count_nonzero(closest_mm < min(_NEXT_CRYSTAL_MM, reach_mm / 2))
    spread = np.count_nonzero(closest_mm < MERGE_MM) - adjacent
    if adjacent - 1.5 * spread - 3 * np.sqrt(adjacent + spread) > 0.1 * len(closest_mm):
        return MERGE_MM
    apart_mm = length(photons.position_mm[pairs.first] - photons.position_mm[pairs.second])
    prompt = pairs.apart_ps < settings.window_ns * PS_PER_NS
    near = prompt & (apart_mm < reach_mm)
    if pairs.weight[near].sum() - 3 * np.sqrt(near.sum()) < 0.08 * rows(photons.singles):
        return None
    # Without the lone singles every share of the singles is large, and only that of the triples tells.
    if sample.is_skimmed and np.sum(closest_mm < reach_mm) <= 0.85 * len(closest_mm):
        return None
    return MERGE_MM if np.median(apart_mm[near]) < MERGE_MM else _WIDE_MERGE_MM


def split_photons(sample: Sample) -> str | None:
    if (needed_mm := merging_mm(sample)) is None or sample.config.coincide.merge_within_mm >= needed_mm:
        return None
    closest_mm = _closest_mm(sample)
    seen = f"{np.mean(closest_mm < needed_mm):.0%} of its triples" if len(closest_mm) > 20 else "many of its decays"
    return (
        f"{seen} have two singles within {needed_mm} mm, so one photon often gives several rows, "
        "as in a readout by crystal; each counts as a photon, which makes false triples; set "
        f"coincide.merge_within_mm: {needed_mm}, or have GATE add the hits of a block"
    )


def tree_of_hits(sample: Sample) -> str | None:
    hits = next(filter(names_hits, sample.trees), None)
    if hits is None or sample.config.coincide.merge_within_mm:
        return None
    return (
        f"its tree {hits} is named like hits, of which one photon leaves several, but it is read as singles; have "
        f"GATE write singles (an adder and a readout), or set coincide.merge_within_mm: {MERGE_MM}"
    )


def weighted(sample: Sample) -> str | None:
    name = weight_branch(list(sample.singles))
    if name is None or not (np.abs(sample.singles[name] - 1.0) > 1e-6).any():
        return None
    return (
        f"its branch {name} holds weights from {sample.singles[name].min():.3g} to {sample.singles[name].max():.3g}, "
        "but every single counts once, so counts and activities are wrong; simulate without variance reduction"
    )
