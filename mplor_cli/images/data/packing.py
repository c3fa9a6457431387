"""Turns rows of list-mode into the projector's events. Measured, delayed and simulated rows are all treated alike."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mplor_cli.base.tables import MULTIPLICITY, Table, earliest_time_s, hits_of, per_photon, photons_in, rows, take
from mplor_cli.base.units import KEV_PER_MEV, NS_PER_S, PS_PER_NS
from mplor_cli.events.assignment.accuracy import correct_candidates, same_decay
from mplor_cli.events.assignment.assigner import LOR_WEIGHTS
from mplor_cli.events.coincidences.randoms import WEIGHT, pile_up_corrected_weights
from mplor_cli.images.detector.physics.readout import LorEnds
from mplor_cli.physics.response import in_energy_window
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.lors import SHARE, Events, events_of, lor_rows

#: (3, 2): the two photons of each of a triple's LORs. The chosen LOR comes first.
PAIRS = np.array([[photon for photon in range(3) if photon != gamma] for gamma in LOR_WEIGHTS.values()])
_LEAST_SHARE = 1e-3  # a less likely LOR is not worth tracing
#: A triple counts fully once it is more likely good than not, and in proportion to its `trueProbability` below that.
#: Simulated triples count likewise, so this changes the noise and not the scale.
_FULL_PROBABILITY = 0.5


def doubles_window_kev(config: Config) -> tuple[float, float]:
    """The energy window of the doubles that enter an image. By default it only keeps out prompt gammas."""
    if config.reconstruct.doubles_energy_window_kev:
        return config.reconstruct.doubles_energy_window_kev
    if config.emitters:
        isotope = config.emitters[-1]  # the one with the lowest line
    elif config.isotope:
        isotope = config.isotope
    else:
        isotope = config.pure_isotope
    return 0.0, isotope.pair_ceiling_kev


def identities(table: Table) -> np.ndarray:
    """An int64 for each row, from its earliest time and its acquisition. It is the same under every method."""
    time_bits = earliest_time_s(table).view(np.int64)
    return np.asarray(time_bits + table["inputID"].astype(np.int64) * int(NS_PER_S + 7))


@dataclass(frozen=True)
class Packer:
    """Selects the rows that enter an image, and gives each its candidate LORs and its weight."""

    config: Config
    #: For evaluation: keep only triples of one decay whose chosen LOR passes through it.
    good_only: bool = False
    #: The file's counts, which complete the weights of delayed events.
    counts: Mapping[str, int] = field(default_factory=dict)
    #: Leave out the doubles that a policy took from larger groups, whose randoms and losses are not estimated.
    pairs_only: bool = True
    #: Moves the hits to the depth in the crystals at which LORs end.
    ends: LorEnds = field(default_factory=LorEnds)
    #: The range of a triple's highest energy, in a class that is one of several.
    highest_kev: tuple[float, float] | None = None
    #: Every event's weight is multiplied by this, to make up for losses that the model does not hold.
    gain: float = 1.0
    #: Each triple counts once on its chosen LOR, or not at all, as in a format that has no weights.
    unweighted: bool = False

    @property
    def counting_names(self) -> tuple[str, ...] | None:
        """The columns that `selected` and `weights` need, of those that a table has. None stands for all."""
        return None if self.good_only else ("energy1", "energy2", "energy3", "time3", MULTIPLICITY, WEIGHT)

    def selected(self, table: Table) -> Table:
        """The rows that enter the image."""
        is_selected = table[WEIGHT] != 0 if WEIGHT in table else np.ones(rows(table), bool)
        if photons_in(table) == 2:
            for name in ("energy1", "energy2"):
                is_selected &= in_energy_window(table[name], doubles_window_kev(self.config))
            if self.pairs_only and MULTIPLICITY in table:
                is_selected &= table[MULTIPLICITY] == 2
        elif self.highest_kev:
            low_kev, high_kev = self.highest_kev
            highest_kev = per_photon(table, "energy").max(axis=1) * KEV_PER_MEV
            is_selected &= (low_kev < highest_kev) & (highest_kev <= high_kev)
        elif self.good_only:
            is_selected &= same_decay(table).all(axis=1) & correct_candidates(table, self.config.evaluate)[:, 0]
        return table if is_selected.all() else take(table, is_selected)

    def __call__(self, table: Table) -> Events:
        """Turn each selected row into one event, which may have several LORs."""
        table = self.selected(table)
        return events_of(self.candidates(table), self.weights(table), identities(table))

    def candidates(self, table: Table) -> np.ndarray:
        """The candidate LORs of n selected rows, with their shares, as (n, 1 or 3, 8) in the layout of `lor_rows`."""
        photons = photons_in(table)
        hits = hits_of(table, photons)
        wants_all = self.config.reconstruct.candidates == "all" and not (self.good_only or self.unweighted)
        uses_all = wants_all and "lor12Weight" in table
        pairs = PAIRS if uses_all else PAIRS[:1]
        first, second = pairs.T
        difference_ps = hits.time_ps[:, first] - hits.time_ps[:, second]
        if photons == 2 and WEIGHT in table:  # a delayed pair's second photon keeps its own time
            difference_ps = difference_ps + self.config.coincide.offset_ns * PS_PER_NS
        ends_mm = self.ends(hits.position_mm)
        candidates = lor_rows(ends_mm[:, first], ends_mm[:, second], difference_ps)
        if uses_all:
            shares = np.stack([table[name] for name in LOR_WEIGHTS], axis=1)
            # An unlikely LOR is dropped, except that an event's first one must have a share.
            candidates[..., SHARE] = np.where(shares >= _LEAST_SHARE, shares, [_LEAST_SHARE, 0, 0])
        return candidates

    def counted_shares(self, table: Table) -> np.ndarray:
        """How much of each row counts in an image with a scatter correction. A doubtful triple counts less."""
        if "trueProbability" not in table:
            return np.ones(rows(table))
        shares = np.minimum(table["trueProbability"] / _FULL_PROBABILITY, 1)
        return np.asarray(np.floor(shares) if self.unweighted else shares)

    def weights(self, table: Table) -> np.ndarray:
        """Each row's weight, times the `gain`: one for a prompt event, and for a delayed one its share of randoms."""
        if WEIGHT not in table:
            return np.full(rows(table), self.gain)
        return self.gain * pile_up_corrected_weights(table[WEIGHT], self.counts, photons_in(table))
