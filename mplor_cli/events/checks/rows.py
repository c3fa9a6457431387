"""Checks that a row is one photon. Each gives a message, or None if it sees nothing wrong or too little to tell."""

import numpy as np

from mplor_cli.base.tables import rows
from mplor_cli.base.units import PS_PER_NS
from mplor_cli.events.checks.sample import Sample, weight_branch
from mplor_cli.io.singles.root import names_hits
from mplor_cli.physics.geometry import length
from mplor_cli.physics.survey.bore import bore_of

#: What mplor suggests for coincide.merge_within_mm.
MERGE_MM = 20
_MOST_SPLIT_SHARE = 0.03


def split_share(sample: Sample) -> float:
    """Of the singles, those that follow another close by. Any readout has a few, from scatter between modules."""
    pairs, photons = sample.pairs, sample.photons
    if rows(photons.singles) < 200:
        return 0.0
    reach_mm = min(MERGE_MM, bore_of(photons.position_mm).inner_radius_mm / 4)
    near = length(photons.position_mm[pairs.first] - photons.position_mm[pairs.second]) < reach_mm
    near &= pairs.apart_ps < sample.config.coincide.window_ns * PS_PER_NS
    return float(pairs.weight[near].sum() - 3 * np.sqrt(near.sum())) / rows(photons.singles)


def split_photons(sample: Sample) -> str | None:
    if sample.config.coincide.merge_within_mm >= MERGE_MM or (share := split_share(sample)) < _MOST_SPLIT_SHARE:
        return None
    return (
        f"{share:.0%} of its singles come with another within {MERGE_MM} mm, so one photon often gives several rows, "
        "as in a readout by crystal; each counts as a photon, which makes false triples; set "
        f"coincide.merge_within_mm: {MERGE_MM}, or have GATE add the hits of a block"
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
