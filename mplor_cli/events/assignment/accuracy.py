"""Judge assignments against the simulation's truth. Nothing here feeds a decision.

Arrays of (n, 3) hold a value for each of n triples' three candidate LORs, or for its three photons where that is said.
"""

from collections.abc import Collection, Sequence

import numpy as np

from mplor_cli.base.tables import POSITION, SOURCE_POSITION, UNBLURRED_POSITION, Table, per_photon, photon_vectors, rows
from mplor_cli.physics.geometry import FIRST, SECOND, distance_to_lor_mm
from mplor_cli.setup.config.schema import Evaluate
from mplor_cli.setup.tracers import TRACERS

#: Where a LOR's two photons come from: one decay of the prompt-gamma emitter, two decays, or one of the pure emitter.
KINDS = ("true", "random", "pure_emitter")
#: A source's kinetic energy counts as 511 keV, or as zero, within this.
_SAME_ENERGY_MEV = 1e-5
#: Fewer triples of one decay than this cannot show that the tracers were swapped.
_LEAST_TO_SHOW_SWAP = 10


def source_positions_mm(triples: Table, settings: Evaluate) -> np.ndarray:
    """The position of each photon's decay, as (n, photons, xyz). The config's `source_mm` overrides the table's."""
    if settings.source_mm is not None:
        return np.broadcast_to(np.array(settings.source_mm, float), (rows(triples), 3, 3))
    return photon_vectors(triples, SOURCE_POSITION)


def correct_candidates(triples: Table, settings: Evaluate) -> np.ndarray:
    """Mark the candidates whose LOR passes within `settings.radius_mm` of both its photons' decays, as (n, 3).

    The LOR joins the unblurred hits, if the table has them.
    """
    hit_mm = photon_vectors(triples, UNBLURRED_POSITION if "unblurredPosX1" in triples else POSITION)
    source_mm = source_positions_mm(triples, settings)
    first_miss_mm = distance_to_lor_mm(source_mm[:, FIRST], hit_mm[:, FIRST], hit_mm[:, SECOND])
    second_miss_mm = distance_to_lor_mm(source_mm[:, SECOND], hit_mm[:, FIRST], hit_mm[:, SECOND])
    return (np.maximum(first_miss_mm, second_miss_mm) <= settings.radius_mm) & _from_decays(triples)


def _from_decays(triples: Table) -> np.ndarray:
    """Mark the candidates with no noise single in their pair, as (n, 3). GATE gives noise a negative event id."""
    is_real = per_photon(triples, "eventID") >= 0 if "eventID1" in triples else np.ones((rows(triples), 3), bool)
    return np.asarray(is_real[:, FIRST] & is_real[:, SECOND])


def same_decay(triples: Table) -> np.ndarray:
    """Mark the candidates whose two photons come from one decay, as (n, 3). In a triple of one decay all do."""
    same = _from_decays(triples)
    for name in ("fileID", "eventID", "sourceID"):
        if f"{name}1" in triples:
            ids = per_photon(triples, name)
            same &= ids[:, FIRST] == ids[:, SECOND]
    return same


def from_pure_emitter(triples: Table, settings: Evaluate, tracers: Sequence[str] = TRACERS) -> np.ndarray | None:
    """Mark the photons that come from the pure emitter, as (n, 3). Returns None if the table does not show that.

    The first of these that applies decides:

    1. The config lists the pure emitter's files, or its sources.
    2. The interleaved files, or else the sources, are numbered in the order of `tracers`.
    3. In GATE 10, the pure emitter is a back-to-back source of 511 keV, and the other sources are ions at rest.
    """
    for name, pure_ids in (("fileID", settings.pure_file_ids), ("sourceID", settings.pure_source_ids)):
        if pure_ids is not None:
            return np.isin(per_photon(triples, name), pure_ids) if f"{name}1" in triples else None

    ids = source_numbers(triples)
    if ids is not None:
        if not (ids < len(tracers)).all():
            return None
        return np.asarray(ids == tracers.index("pure_isotope"))

    if "EventKineticEnergy1" in triples:
        energy_mev = per_photon(triples, "EventKineticEnergy")
        is_pure = np.isclose(energy_mev, 0.511, atol=_SAME_ENERGY_MEV)
        is_at_rest = energy_mev < _SAME_ENERGY_MEV
        return is_pure if (is_pure | is_at_rest).all() else None
    return None


def source_numbers(triples: Table) -> np.ndarray | None:
    """The number of each photon's interleaved file, or else of its source, as (n, 3). None if the table has neither."""
    for name in ("fileID", "sourceID"):
        if f"{name}1" in triples:
            return per_photon(triples, name)
    return None


def needs_pure_photon(names: Collection[str], settings: Evaluate) -> bool:
    """Whether only a back-to-back source could show the pure emitter, in a table with these column names.

    With no ids to go by, a pure emitter that is simulated as an ion looks like the other tracer.
    """
    has_listed_ids = settings.pure_file_ids is not None or settings.pure_source_ids is not None
    return not has_listed_ids and "fileID1" not in names and "sourceID1" not in names


def candidate_kinds(triples: Table, pure: np.ndarray | None) -> np.ndarray:
    """Each candidate's kind, as (n, 3) indices into `KINDS`.

    `pure` is the result of `from_pure_emitter`. Without it, every pair from one decay counts as true.
    """
    true = KINDS.index("true")
    kind_if_one_decay = true if pure is None else np.where(pure[:, FIRST], KINDS.index("pure_emitter"), true)
    return np.where(same_decay(triples), kind_if_one_decay, KINDS.index("random"))


def share(part: float, whole: float) -> float | None:
    """The ratio of a part to the whole, or None if the whole is zero."""
    return part / whole if whole else None


def share_error(part: int, whole: int) -> float | None:
    """The binomial standard deviation of a share, or None if the whole is zero.

    A share of none or of all is not certain, so it gets the error of about one event.
    """
    if not whole:
        return None
    chance = min(max(part / whole, 1 / (whole + 1)), whole / (whole + 1))
    return float(np.sqrt(chance * (1 - chance) / whole))


def looks_swapped(pure_one_decay: float, one_decay: float) -> bool:
    """Whether the source that is taken for the pure emitter seems to be the other tracer.

    `one_decay` counts the triples of one decay, and `pure_one_decay` those of them from that source. A pure emitter
    hardly ever gives three singles, so a source that gives most such triples is not one.
    """
    return one_decay >= _LEAST_TO_SHOW_SWAP and pure_one_decay > one_decay / 2
