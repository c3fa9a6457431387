"""Simulated scans of the object, blurred and grouped as the data were."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import UNBLURRED, Piece, photon_names, rows
from mplor_cli.events.singles.blocks import Plan
from mplor_cli.events.singles.blur import adds_delay
from mplor_cli.events.stream import stream
from mplor_cli.images.field import Field
from mplor_cli.io.record import Record
from mplor_cli.setup.config.files import Input
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.delays import DelayComponent
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.detector import simulated_scanner, simulated_window_kev
from mplor_cli.simulation.physics.world import Emitter, Voxels, mapped_medium
from mplor_cli.simulation.scan import SimulatedScan, scan_of
from mplor_cli.simulation.step import simulated_singles

_SECONDS = 10_000.0  # long, so that a simulated scan has next to no randoms
#: An isotope that seldom gives a triple gets at most this many times `calibration_decays`. It bounds the time.
_MOST_FOR_TRIPLES = 4.0
#: Doubles get this many times `calibration_decays`, since they are at least five times as many as triples.
_FOR_DOUBLES = 0.4
#: A check needs only totals and coarse profiles. At the default this share of the decays gives them to about 2%.
_CHECK_SHARE = 0.04
#: A check is based on at least this many decays, however small `calibration_decays` is.
_LEAST_CHECK_DECAYS = 200_000
#: The columns that simulated events do without: the unblurred times and energies.
_UNWANTED = frozenset(photon_names(UNBLURRED[:2], 3))


class Simulated(NamedTuple):
    """A scan that is simulated as its pieces are read."""

    pieces: Iterator[Piece]
    counts: Counter[str]  # as in a record, once the pieces have been read
    decays: list[float]  # in each slice of the scan. A piece's `inputID` is its slice.

    def by_slice(self) -> Iterator[tuple[float, list[Piece]]]:
        """Each slice's decays, with its pieces.

        The decays of a slice that gave no events are added to the next one's. A last item holds any that are left.
        """
        with_rows = (piece for piece in self.pieces if rows(piece.table))
        next_slice = 0
        for number, pieces in itertools.groupby(with_rows, lambda piece: int(piece.table["inputID"][0])):
            yield sum(self.decays[next_slice : number + 1]), list(pieces)
            next_slice = number + 1
        yield sum(self.decays[next_slice:]), []


def decays_for(config: Config, triples_of: Isotope | None, as_check: bool = False) -> float:
    """How many decays to simulate, for the triples of an isotope or else for doubles. A check takes fewer."""
    decays: float = config.reconstruct.calibration_decays
    if as_check:
        decays = max(_CHECK_SHARE * decays, _LEAST_CHECK_DECAYS)
    if triples_of and triples_of.lines:
        return min(1 / triples_of.triple_yield, _MOST_FOR_TRIPLES) * decays
    return _FOR_DOUBLES * decays


def key_for(field: Field, purpose: str) -> np.uint64:
    """The key of a simulation's random numbers. Each purpose has numbers of its own, and so has each seed."""
    return rng.key_of(purpose, field.config.seed)


def scan_in(
    field: Field,
    isotopes: Mapping[Isotope, float],
    source: Voxels | Shape,
    decays: float,
    delay: Sequence[DelayComponent],
    key: np.uint64,
    least_singles: int = 1,
) -> SimulatedScan:
    """Set up a scan of a source in the field's object and detector. `simulated` explains the arguments."""
    config = field.config
    emitters = [
        Emitter(source, isotope, source_id=0, activity_bq=share * decays / _SECONDS)
        for isotope, share in isotopes.items()
    ]
    medium = mapped_medium(field.attenuation.density, field.attenuation.grid.voxel_mm, [source])
    scanner = simulated_scanner(config)
    window_kev = simulated_window_kev(config)
    return scan_of(
        emitters, medium, scanner, window_kev, delay, _SECONDS, key, config.detector, field.losses, least_singles
    )


def _config_for_simulated(field: Field, config: Config) -> Config:
    """The data's config, changed to blur and group simulated singles."""
    changes = {
        "coincide": config.coincide.model_copy(update={"delayed_windows": 0}),
        "input": Input(),
        "seed": 0,
        "detector": field.config.detector,
        "blur": config.blur.model_copy(update={"already": ()}),  # simulated singles are exact
    }
    return config.model_copy(update=changes)


def simulated(
    field: Field,
    config: Config,
    isotopes: Mapping[Isotope, float],
    source: Voxels,
    decays: float,
    delay: Sequence[DelayComponent],
    purpose: str,
    least_singles: int = 2,
    finder: Callable[..., Iterator[Piece]] | None = None,
) -> Simulated:
    """Simulate the doubles and triples of a source in the field's object.

    Args:
        field: The object and the detector.
        config: How the singles are blurred and grouped.
        isotopes: Each isotope, with its share of the decays.
        source: Where the decays are drawn.
        decays: How many there are.
        delay: The annihilation delay.
        purpose: The name of the random numbers: see `key_for`.
        least_singles: Decays that give fewer singles are left out.
        finder: Makes other pieces in place of doubles and triples: see `Plan`.
    """
    scratch, workers, options = field.resources
    scan = scan_in(field, isotopes, source, decays, delay, key_for(field, purpose), least_singles)
    simulated_config = _config_for_simulated(field, config)
    singles = simulated_singles(scan)
    record = Record("coincidences", {}, job={"command": "calibrate"})
    needs_ids = finder is not None or config.coincide.group_by == "event" or adds_delay(config.blur)
    columns = {name: dtype for name, dtype in singles.columns.items() if needs_ids or not name.endswith("ID")}
    plan = Plan(
        simulated_config,
        columns,
        scratch,
        blurs=True,
        groups=True,
        applied=config.resolution,
        finder=finder,
        unwanted=_UNWANTED,
    )
    pieces = stream(singles, plan, record, workers, options)
    slice_decays = [acquisition.size / scan.drawn_share for acquisition in singles.acquisitions]
    return Simulated(pieces, record.counts, slice_decays)


def simulated_counts(field: Field, config: Config, isotope: Isotope, source: Voxels) -> Counter[str]:
    """The counts of a short scan of one isotope, as in a record, with its number of decays under `decays`."""
    decays = decays_for(config, isotope, as_check=True)
    delay = config.simulate.annihilation_delay_ps
    scan = simulated(field, config, {isotope: 1.0}, source, decays, delay, purpose="counts", least_singles=1)
    for _ in scan.pieces:  # reading them runs the simulation
        pass
    return scan.counts + Counter(decays=round(sum(scan.decays)))
