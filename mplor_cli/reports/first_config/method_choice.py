"""Choose `assign.method` for a drafted config, by what the triples of a sample show."""

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import MEASURED, Table, concat, hits_of, join_photons, rows, take
from mplor_cli.base.units import NS_PER_S, PS_PER_NS
from mplor_cli.events.assignment.physical.estimate import harmful_delay_ps
from mplor_cli.events.checks import electronics
from mplor_cli.events.checks.sample import PAIR_SPAN_NS, Sample
from mplor_cli.events.coincidences.grouping import group_by_window, members_of
from mplor_cli.events.singles.blur import blur_singles
from mplor_cli.reports.first_config.draft import Draft
from mplor_cli.setup.config.resolution import Blur

#: The most triples in which the annihilation delay is looked for.
_DELAY_TRIPLES = 5000
#: From this share of randoms among the triples on, they add half as much again to the variance of an image by `mle`.
_MANY_RANDOMS_SHARE = 0.2
#: Fewer triples than this give no share.
_LEAST_TRIPLES = 30


def _triples_of(sample: Sample) -> Table:
    """The sample's triples in its config's time window. They are blurred if a run would blur them."""
    config = sample.config
    triples = []
    for table in sample.photons.stretches:
        table = {name: table[name] for name in MEASURED}
        if not (sample.applied or sample.grouped):
            blur = Blur(already=config.blur.already)
            table = blur_singles(table, config.resolution, blur, rng.key_of("init"), first_row=0)
        table = take(table, np.argsort(table["time"]))
        group_starts = group_by_window(table["time"], config.coincide.window_ns / NS_PER_S)
        triples.append(join_photons(table, members_of(group_starts, 3)))
    return concat(triples)


def _random_triples(sample: Sample) -> float:
    """Roughly how many of a sample's triples are a double with an unrelated single, which may come before or after it.

    It is zero if the sample has no lone singles to tell by.
    """
    window_ns = sample.config.coincide.window_ns
    pairs = sample.pairs
    doubles = np.count_nonzero((pairs.weight > 0) & (pairs.apart_ps < window_ns * PS_PER_NS))
    delayed_per_single = np.count_nonzero(pairs.weight < 0) / max(rows(sample.photons.singles), 1)
    singles_in_window = delayed_per_single * window_ns / PAIR_SPAN_NS
    return float(2 * singles_in_window * doubles)


def _why_not_mle(sample: Sample) -> str | None:
    """What in a sample's triples the paper's method would do badly with, if anything."""
    config = sample.config
    if not (config.isotope and config.isotope.lines and config.coincide.group_by == "window"):
        return None
    hits = hits_of(_triples_of(sample))
    if delay_ps := harmful_delay_ps(hits[:_DELAY_TRIPLES], config):
        return f"the annihilation comes very roughly {round(delay_ps, -1):.0f} ps after the gamma, which misleads mle"
    if _random_triples(sample) > _MANY_RANDOMS_SHARE * max(len(hits), _LEAST_TRIPLES):
        return "many of the triples are randoms, which mle cannot tell from true ones"
    return None


def add_method(draft: Draft, sample: Sample) -> None:
    """Set `assign.method` to the paper's, unless the sample's triples show a delay or many randoms."""
    why = _why_not_mle(sample.with_config(draft.config))
    if why and not electronics.uncalibrated(sample):
        draft.set("assign.method", "physical", why)
        draft.set("assign.prior", "self", "learns where the activity is, and so chooses more LORs rightly")
    else:
        draft.set("assign.method", "mle", "the paper's; physical also models the annihilation delay")
