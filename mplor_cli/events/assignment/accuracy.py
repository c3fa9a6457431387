"""Judge assignments against the simulation's truth. Nothing here feeds a decision.

Arrays of (n, 3) hold a value for each of n triples' three candidate LORs, or for its three photons where that is said.
The functions that take `events` also take doubles, which have one candidate.
"""

from collections.abc import Collection, Sequence

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.tables import (
    POSITION,
    SOURCE_POSITION,
    UNBLURRED_POSITION,
    Table,
    per_photon,
    photon_vectors,
    photons_in,
    rows,
)
from mplor_cli.physics.geometry import FIRST, SECOND, distance_to_lor_mm
from mplor_cli.setup.config.assign import Evaluate
from mplor_cli.setup.tracers import TRACERS

#: Where a LOR's two photons come from: one decay of the prompt-gamma emitter, two decays, or one of the pure emitter.
KINDS = ("true", "random", "pure_emitter")
#: What a whole double or triple is. A true one is of one decay, and its LOR passes through that. A scattered one is of
#: one decay too, but its LOR misses: a photon scattered, or the LOR ends at a prompt gamma. A random one is of several.
EVENT_KINDS = ("true", "scattered", "random")
#: A source's kinetic energy counts as 511 keV, or as zero, within this.
_SAME_ENERGY_MEV = 1e-5
#: Fewer triples of one decay than this cannot show that the tracers were swapped.
_LEAST_TO_SHOW_SWAP = 10


def check_truth(names: Collection[str], settings: Evaluate, label: str) -> None:
    """Refuse events with these columns unless they or the config give the source's position."""
    if settings.source_mm is None and "sourcePosX1" not in names:
        raise InputError(
            f"{label}: holds no source positions; have GATE write them and keep them (input.keep: truth), or for a "
            "point source set evaluate.source_mm"
        )


def check_event_ids(names: Collection[str], label: str) -> None:
    """Refuse events with these columns unless they show which photons are of one decay."""
    if "eventID1" not in names:
        raise InputError(
            f"{label}: has no event ids, so true and random events cannot be told apart; have GATE write them and "
            "keep them (input.keep: truth)"
        )


def warn_if_no_point_source(events: Table, settings: Evaluate, label: str) -> None:
    """Warn if the config gives one position for all the decays, but these events' own are spread out."""
    if settings.source_mm is None or "sourcePosX1" not in events or not rows(events):
        return
    own_mm = source_positions_mm(events, settings.model_copy(update={"source_mm": None}))[:, 0]
    if np.linalg.norm(own_mm.std(axis=0)) > settings.radius_mm:
        warn(f"{label}: its source is no point, so true events count as scattered; remove evaluate.source_mm")


def source_positions_mm(events: Table, settings: Evaluate) -> np.ndarray:
    """The position of each photon's decay, as (n, photons, xyz). The config's `source_mm` overrides the table's."""
    photons = photons_in(events)
    if settings.source_mm is not None:
        return np.broadcast_to(np.array(settings.source_mm, float), (rows(events), photons, 3))
    return photon_vectors(events, SOURCE_POSITION, photons)


def _pairs(events: Table) -> tuple[np.ndarray, np.ndarray]:
    """The first and the second photon of each candidate. A double has one candidate, and a triple three."""
    return (FIRST, SECOND) if photons_in(events) == 3 else (FIRST[:1], SECOND[:1])


def candidate_misses_mm(events: Table, settings: Evaluate) -> np.ndarray:
    """How far each candidate's LOR passes from the further of its two photons' decays, as (n, candidates).

    The LOR joins the unblurred hits, if the table has them. With a noise single it misses infinitely far.
    """
    first, second = _pairs(events)
    names = UNBLURRED_POSITION if "unblurredPosX1" in events else POSITION
    hit_mm = photon_vectors(events, names, photons_in(events))
    source_mm = source_positions_mm(events, settings)
    first_miss_mm = distance_to_lor_mm(source_mm[:, first], hit_mm[:, first], hit_mm[:, second])
    second_miss_mm = distance_to_lor_mm(source_mm[:, second], hit_mm[:, first], hit_mm[:, second])
    return np.where(_from_decays(events), np.maximum(first_miss_mm, second_miss_mm), np.inf)


def correct_candidates(events: Table, settings: Evaluate) -> np.ndarray:
    """Mark the candidates whose LOR passes within `settings.radius_mm` of both its photons' decays."""
    return candidate_misses_mm(events, settings) <= settings.radius_mm


def _from_decays(events: Table) -> np.ndarray:
    """Mark the candidates with no noise single in their pair. GATE gives noise a negative event id."""
    first, second = _pairs(events)
    if "eventID1" not in events:
        return np.ones((rows(events), len(first)), bool)
    is_real = per_photon(events, "eventID", photons_in(events)) >= 0
    return np.asarray(is_real[:, first] & is_real[:, second])


def same_decay(events: Table) -> np.ndarray:
    """Mark the candidates whose two photons come from one decay. In an event of one decay all do."""
    first, second = _pairs(events)
    same = _from_decays(events)
    for name in ("fileID", "eventID", "sourceID"):
        if f"{name}1" in events:
            ids = per_photon(events, name, photons_in(events))
            same &= ids[:, first] == ids[:, second]
    return same


def event_kinds(listmode: Table, settings: Evaluate) -> np.ndarray:
    """The kind of each double or triple whose photons 1 and 2 are its LOR, as (n,) indices into `EVENT_KINDS`."""
    is_one_decay = same_decay(listmode).all(axis=1)
    is_correct = correct_candidates(listmode, settings)[:, 0]
    kind_if_one_decay = np.where(is_correct, EVENT_KINDS.index("true"), EVENT_KINDS.index("scattered"))
    return np.where(is_one_decay, kind_if_one_decay, EVENT_KINDS.index("random"))


def from_pure_emitter(events: Table, settings: Evaluate, tracers: Sequence[str] = TRACERS) -> np.ndarray | None:
    """Mark the photons that come from the pure emitter, as (n, photons). It is None if the table does not show that.

    The first of these that applies decides:

    1. The config lists the pure emitter's files, or its sources.
    2. The interleaved files, or else the sources, are numbered in the order of `tracers`.
    3. In GATE 10, the pure emitter is a back-to-back source of 511 keV, and the other sources are ions at rest.
    """
    photons = photons_in(events)
    for name, pure_ids in (("fileID", settings.pure_file_ids), ("sourceID", settings.pure_source_ids)):
        if pure_ids is not None:
            return np.isin(per_photon(events, name, photons), pure_ids) if f"{name}1" in events else None

    ids = source_numbers(events)
    if ids is not None:
        if not (ids < len(tracers)).all():
            return None
        return np.asarray(ids == tracers.index("pure_isotope"))

    if "EventKineticEnergy1" in events:
        energy_mev = per_photon(events, "EventKineticEnergy", photons)
        is_pure = np.isclose(energy_mev, 0.511, atol=_SAME_ENERGY_MEV)
        is_at_rest = energy_mev < _SAME_ENERGY_MEV
        return is_pure if (is_pure | is_at_rest).all() else None
    return None


def source_numbers(events: Table) -> np.ndarray | None:
    """The number of each photon's interleaved file, or else of its source, as (n, photons). None if it has neither."""
    for name in ("fileID", "sourceID"):
        if f"{name}1" in events:
            return per_photon(events, name, photons_in(events))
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
