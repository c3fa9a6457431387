"""Judge assignments against the simulation's truth. Nothing here feeds a decision."""

from collections.abc import Collection, Sequence

import numpy as np

from mplor_cli.base.tables import POSITION, SOURCE_POSITION, UNBLURRED_POSITION, Table, per_photon, photon_vectors, rows
from mplor_cli.physics.geometry import FIRST, SECOND, distance_to_lor_mm
from mplor_cli.setup.config.schema import Evaluate
from mplor_cli.setup.tracers import TRACERS

#: What a LOR's two photons are: one decay of the prompt-gamma emitter, two decays, or the pure emitter.
KINDS = ("true", "random", "pure_emitter")


def source_positions_mm(triples: Table, settings: Evaluate) -> np.ndarray:
    """(n, 3, 3): where each photon's decay was."""
    if settings.source_mm is not None:
        return np.broadcast_to(np.array(settings.source_mm, float), (rows(triples), 3, 3))
    return photon_vectors(triples, SOURCE_POSITION)


def correct_candidates(triples: Table, settings: Evaluate) -> np.ndarray:
    """(n, 3): the unblurred LORs that pass within the radius of both their photons' decays."""
    hit_mm = photon_vectors(triples, UNBLURRED_POSITION if "unblurredPosX1" in triples else POSITION)
    source_mm = source_positions_mm(triples, settings)
    first, second = (
        distance_to_lor_mm(source_mm[:, end], hit_mm[:, FIRST], hit_mm[:, SECOND]) for end in (FIRST, SECOND)
    )
    return (np.maximum(first, second) <= settings.radius_mm) & _from_decays(triples)


def _from_decays(triples: Table) -> np.ndarray:
    """(n, 3): the candidates with no noise single in them. GATE gives those a negative event id."""
    real = per_photon(triples, "eventID") >= 0 if "eventID1" in triples else np.ones((rows(triples), 3), bool)
    return np.asarray(real[:, FIRST] & real[:, SECOND])


def same_decay(triples: Table) -> np.ndarray:
    """(n, 3): the candidates whose two photons come from one decay. In a triple of one decay all do."""
    same = _from_decays(triples)
    for name in ("fileID", "eventID", "sourceID"):
        if f"{name}1" in triples:
            ids = per_photon(triples, name)
            same &= ids[:, FIRST] == ids[:, SECOND]
    return same


def from_pure_emitter(triples: Table, settings: Evaluate, tracers: Sequence[str] = TRACERS) -> np.ndarray | None:
    """(n, 3): which photons come from the pure emitter. None if the table does not show it.

    Unless the config says otherwise the interleaved files, or the sources, are in the order of these `tracers`. Or
    it is in GATE 10 a back-to-back source among ions at rest.
    """
    for name, given in (("fileID", settings.pure_file_ids), ("sourceID", settings.pure_source_ids)):
        if given is not None:
            return np.isin(per_photon(triples, name), given) if f"{name}1" in triples else None
    if (ids := source_numbers(triples)) is not None:
        return ids == tracers.index("pure_isotope") if (ids < len(tracers)).all() else None
    if "EventKineticEnergy1" in triples:
        energy_mev = per_photon(triples, "EventKineticEnergy")
        pure = np.isclose(energy_mev, 0.511, atol=1e-5)
        return pure if (pure | (energy_mev < 1e-5)).all() else None
    return None


def source_numbers(triples: Table) -> np.ndarray | None:
    """(n, 3): each photon's place among interleaved files, or else its source's number."""
    return next((per_photon(triples, name) for name in ("fileID", "sourceID") if f"{name}1" in triples), None)


def needs_pure_photon(names: Collection[str], settings: Evaluate) -> bool:
    """Whether only a back-to-back source could show the pure emitter. As an ion it looks like the other tracer."""
    given = settings.pure_file_ids is not None or settings.pure_source_ids is not None
    return not given and "fileID1" not in names and "sourceID1" not in names


def candidate_kinds(triples: Table, pure: np.ndarray | None) -> np.ndarray:
    """(n, 3) indices into KINDS. Without `pure`, every pair from one decay is true."""
    one_decay = 0 if pure is None else np.where(pure[:, FIRST], KINDS.index("pure_emitter"), 0)
    return np.where(same_decay(triples), one_decay, KINDS.index("random"))


def share(part: float, whole: float) -> float | None:
    return part / whole if whole else None


def share_error(part: int, whole: int) -> float | None:
    """One binomial standard deviation. A share of none or of all is not certain, and gets that of about one event."""
    if not whole:
        return None
    chance = min(max(part / whole, 1 / (whole + 1)), whole / (whole + 1))
    return float(np.sqrt(chance * (1 - chance) / whole))


def looks_swapped(pure_one_decay: float, one_decay: float) -> bool:
    """A pure emitter hardly ever gives three singles, so a source that gives most such triples is not it."""
    return one_decay >= 10 and pure_one_decay > one_decay / 2
