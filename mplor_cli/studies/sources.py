"""Point sources for the sweeps: each one's triples, grouped by event and held unblurred."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.tables import (
    MEASURED,
    SHARED,
    TRIPLES,
    TRUTH,
    Piece,
    Table,
    concat,
    hits_of,
    join_photons,
    per_photon,
    rows,
)
from mplor_cli.events.assignment.accuracy import check_truth, correct_candidates, source_positions_mm
from mplor_cli.events.assignment.methods import Candidates, check_assignable
from mplor_cli.events.singles.blur import blur_singles
from mplor_cli.io.products import record_in
from mplor_cli.io.record import Record
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.step import with_simulation_defaults
from mplor_cli.studies.context import Context

#: The most triples of one source. They are all held in memory.
MOST_TRIPLES = 1_000_000
#: A source is a point if its decays' standard deviation along each axis is below this.
_POINT_MM = 3.0
#: An isotope's triples are rare if less than this share of its decays can give one.
_RARE_SHARE = 0.2
#: Such an isotope is simulated this many times as long. The paper scans I-124 ten times as long as Na-22.
_RARE_FACTOR = 10


@dataclass(frozen=True)
class PointSource:
    """One source's n unblurred triples, which can be blurred to any resolution."""

    label: str
    config: Config
    singles: Table  # the triples' singles, three rows each
    correct: np.ndarray  # (n, 3): the candidate LORs that pass near their decay
    position_mm: tuple[int, ...] | None  # None for an extended source
    counts: Counter[str]  # of the scan's singles, doubles and triples
    skimmed: bool
    decays: float
    fingerprint: str  # of its file, so that each file gets a blur of its own

    @property
    def isotope(self) -> str:
        """The isotope's name."""
        return self.config.need_isotope().name

    def blurred(self, resolution: Resolution, seed: int) -> Table:
        """The triples, blurred to this resolution. `seed` is added to the config's."""
        key = rng.key_of("study", self.config.seed + seed, self.fingerprint)
        singles = blur_singles(self.singles, resolution, self.config.blur, key, first_row=0)
        return join_photons(singles, np.arange(rows(singles)).reshape(-1, 3))

    def candidates(self, resolution: Resolution, seed: int) -> Candidates:
        """The blurred triples' candidate LORs, to be scored under that same resolution."""
        hits = hits_of(self.blurred(resolution, seed))
        return Candidates(hits, self.config.model_copy(update={"resolution": resolution}))


def resolution_at(config: Config, time_ps: float, energy_percent: float, position_mm: float) -> Resolution:
    """The config's resolution with these three FWHMs. Modules that differ in time resolution keep their ratios."""
    base = config.resolution
    modules_ps = None
    if base.module_time_fwhm_ps:
        modules_ps = tuple(module_ps * time_ps / base.typical_time_fwhm_ps for module_ps in base.module_time_fwhm_ps)
    widths = {"time_fwhm_ps": time_ps, "energy_fwhm_percent": energy_percent, "position_fwhm_mm": position_mm}
    return Resolution.model_validate(base.model_dump() | widths | {"module_time_fwhm_ps": modules_ps})


def load_sources(context: Context) -> list[PointSource]:
    """A source for each of the user's files, or else a simulated one for each isotope and position.

    They are sorted by isotope, with Na-22 first, and then by position.
    """
    if context.config.coincide.energy_window_kev:
        raise ConfigError("this study groups before it blurs, so it cannot apply coincide.energy_window_kev; remove it")
    if context.config.blur.already:
        raise ConfigError(
            "this study applies its own blurs, but blur.already is set; give exact singles, and remove it"
        )
    sources = []
    for config, paths in context.by_isotope():
        for time_ps in config.study.time_fwhm_ps:
            resolution = resolution_at(config, time_ps, energy_percent=12, position_mm=3)
            check_assignable(config.model_copy(update={"resolution": resolution}))
        config = with_overrides(config, {"coincide.group_by": "event", "input.keep": "truth"})
        if paths:
            sources += [_load(context, config, path) for path in paths]
        else:
            sources += [_load(context, scan, path=None) for scan in _scans(with_simulation_defaults(config))]
    return sorted(sources, key=lambda source: (source.isotope != "Na-22", source.isotope, source.position_mm or ()))


def _scans(config: Config) -> list[Config]:
    """A config to simulate for each position, with a seed of its own. Any phantom but the point stays where it is."""
    assert config.phantom is not None
    seconds = config.simulate.seconds
    if config.need_gamma_emitter().triple_yield < _RARE_SHARE:
        seconds *= _RARE_FACTOR
    settings = {"simulate.tracers": "isotope", "simulate.seconds": seconds}
    places = config.study.positions_mm if config.phantom.name == "point" else [(0, 0, 0)]
    return [
        with_overrides(config, settings | {"simulate.source_mm": place, "seed": config.seed + 1000 * index})
        for index, place in enumerate(places)
    ]


def _decays(config: Config, record: Record, path: Path | None) -> float:
    """A scan's number of decays: as mplor simulated it, or for another program's file from the config's activity."""
    file_record = record_in(path) if path else None
    simulated = file_record.counts["decays"] if file_record else record.inputs[0].get("decays")
    if simulated:
        return float(simulated)
    return float(config.simulate.activity_bq * record.seconds)


def _all_triples(pieces: Iterable[Piece], label: str) -> Table:
    """A stream's triples in one table. Refuses more than `MOST_TRIPLES`."""
    tables = []
    count = 0
    for tree, table in pieces:
        if tree != TRIPLES:
            continue
        tables.append(table)
        count += rows(table)
        if count > MOST_TRIPLES:
            raise InputError(
                f"{label}: over {MOST_TRIPLES:,} triples, the limit for one source of a study; give a shorter scan"
            )
    return concat(tables)


def _singles_of(triples: Table) -> Table:
    """The triples' singles, three rows each, with the triple's number as their event id."""
    names = [name for name in (*MEASURED, *TRUTH) if name not in SHARED and f"{name}1" in triples]
    singles = {name: per_photon(triples, name).ravel() for name in names if name != "eventID"}
    return singles | {"eventID": np.repeat(np.arange(rows(triples)), 3)}


def _load(context: Context, config: Config, path: Path | None) -> PointSource:
    """Read one source's triples from its file, or with no file simulate them."""
    label = path.name if path else "simulated"
    pieces, record = context.coincidences(config, [path] if path else [], blurs=False)
    if record.resolution_applied:
        raise InputError(f"{path}: already blurred, but the study applies its own blurs; give the original singles")
    triples = _all_triples(pieces, str(path or label))
    check_truth(triples, config.evaluate, str(path))
    correct = correct_candidates(triples, config.evaluate)
    if not correct.any():
        raise InputError(
            f"{path or label}: no triple has a LOR through its source; check the file and evaluate.source_mm"
        )
    origin_mm = source_positions_mm(triples, config.evaluate)[:, 0]
    position_mm = None
    if origin_mm.std(axis=0).max() < _POINT_MM:
        position_mm = tuple(np.rint(origin_mm.mean(axis=0)).astype(int).tolist())
    return PointSource(
        label=label,
        config=config.model_copy(update={"fov": Fov(**record.config["fov"])}),
        singles=_singles_of(triples),
        correct=correct,
        position_mm=position_mm,
        counts=record.counts,
        skimmed=record.skimmed,
        decays=_decays(config, record, path),
        fingerprint=record.inputs[0].get("fingerprint", ""),
    )
