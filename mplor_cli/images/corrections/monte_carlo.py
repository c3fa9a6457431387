"""Simulated scans of the object, blurred and grouped as the data were."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import UNBLURRED, Piece, photon_names, rows
from mplor_cli.events.singles.blocks import Plan
from mplor_cli.events.singles.blur import adds_delay
from mplor_cli.events.stream import stream
from mplor_cli.images.field import Field
from mplor_cli.io.record import Record
from mplor_cli.setup.config.schema import Config, Input
from mplor_cli.setup.delays import Lifetime
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.detector import simulated_scanner, simulated_window_kev
from mplor_cli.simulation.physics.world import Emitter, Voxels, mapped_medium
from mplor_cli.simulation.scan import SimulatedScan, scan_of
from mplor_cli.simulation.step import simulated_singles

_SECONDS = 10_000.0  # long, so that a simulated scan has next to no randoms
_MOST_FOR_TRIPLES = 4.0  # times `calibration_decays`, for an isotope that seldom gives a triple. It bounds the time.
_FOR_DOUBLES = 0.4  # times `calibration_decays`: doubles are at least five times as many as triples
#: A check needs only totals and coarse profiles. At the default this share of the decays gives them to about 2%.
_CHECK_SHARE = 0.04
_LEAST_CHECK_DECAYS = 200_000
_UNWANTED = frozenset(photon_names(UNBLURRED[:2], 3))


class Simulated(NamedTuple):
    """A scan that is made as its pieces are read."""

    pieces: Iterator[Piece]
    counts: Counter[str]  # as in a record, once the pieces have been read
    decays: list[float]  # in each slice of the scan. A piece's `inputID` is its slice.

    def by_slice(self) -> Iterator[tuple[float, list[Piece]]]:
        """Each slice's decays, with its pieces."""
        filled = (piece for piece in self.pieces if rows(piece.table))
        done = 0
        for number, pieces in itertools.groupby(filled, lambda piece: int(piece.table["inputID"][0])):
            yield sum(self.decays[done : number + 1]), list(pieces)
            done = number + 1
        yield sum(self.decays[done:]), []


def decays_for(config: Config, triples_of: Isotope | None, as_check: bool = False) -> float:
    """How many decays to simulate, for the triples of an isotope or else for doubles."""
    decays = config.reconstruct.calibration_decays
    factor = min(1 / triples_of.triple_yield, _MOST_FOR_TRIPLES) if triples_of and triples_of.lines else _FOR_DOUBLES
    return factor * (max(_CHECK_SHARE * decays, _LEAST_CHECK_DECAYS) if as_check else decays)


def key_for(field: Field, purpose: str) -> np.uint64:
    """Each purpose has random numbers of its own, and so has each seed."""
    return rng.key_of(purpose, field.config.seed)


def scan_in(
    field: Field,
    isotopes: Mapping[Isotope, float],
    source: Voxels | Shape,
    decays: float,
    delay: Sequence[Lifetime],
    key: np.uint64,
    least_singles: int = 1,
) -> SimulatedScan:
    """A scan of a source in the field's object and detector. It leaves out the decays that give fewer singles."""
    emitters = [Emitter(source, isotope, 0, share * decays / _SECONDS) for isotope, share in isotopes.items()]
    medium = mapped_medium(field.attenuation.density, field.attenuation.grid.voxel_mm, [source])
    detector = simulated_scanner(field.config), simulated_window_kev(field.config)
    return scan_of(
        emitters, medium, *detector, delay, _SECONDS, key, field.config.detector, field.losses, least_singles
    )


def simulated(
    field: Field,
    config: Config,
    isotopes: Mapping[Isotope, float],
    source: Voxels,
    decays: float,
    delay: Sequence[Lifetime],
    purpose: str,
    least_singles: int = 2,
    finder: Callable[..., Iterator[Piece]] | None = None,
) -> Simulated:
    """The doubles and triples of a source in the field's object."""
    scratch, workers, options = field.resources
    scan = scan_in(field, isotopes, source, decays, delay, key_for(field, purpose), least_singles)
    plain = {"coincide": config.coincide.model_copy(update={"delayed_windows": 0}), "input": Input(), "seed": 0}
    plain["detector"] = field.config.detector
    plain["blur"] = config.blur.model_copy(update={"already": ()})  # simulated singles are exact
    singles = simulated_singles(scan)
    record = Record("coincidences", {}, job={"command": "calibrate"})
    needs_ids = finder or config.coincide.group_by == "event" or adds_delay(config.blur)
    columns = {name: kind for name, kind in singles.columns.items() if needs_ids or not name.endswith("ID")}
    plan = Plan(config.model_copy(update=plain), columns, scratch, True, True, config.resolution, finder)
    pieces = stream(singles, replace(plan, unwanted=_UNWANTED), record, workers, options)
    return Simulated(pieces, record.counts, [one.size / scan.drawn_share for one in singles.acquisitions])


def simulated_counts(field: Field, config: Config, isotope: Isotope, source: Voxels) -> Counter[str]:
    """The counts of a short scan of one isotope, and its `decays`."""
    decays = decays_for(config, isotope, as_check=True)
    delay = config.simulate.annihilation_delay_ps
    scan = simulated(field, config, {isotope: 1.0}, source, decays, delay, "counts", 1)
    for _ in scan.pieces:
        pass
    return scan.counts + Counter(decays=round(sum(scan.decays)))
