"""Point sources for the sweeps: each one's triples, grouped by event and held unblurred."""

from collections import Counter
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
    Table,
    concat,
    hits_of,
    join_photons,
    per_photon,
    rows,
)
from mplor_cli.events.assignment.accuracy import correct_candidates, source_positions_mm
from mplor_cli.events.assignment.methods import Candidates, check_assignable
from mplor_cli.events.singles.blur import blur_singles
from mplor_cli.io.products import record_in
from mplor_cli.io.record import Record
from mplor_cli.reports.evaluation.listmode_accuracy import check_truth
from mplor_cli.setup.config.loader import changed
from mplor_cli.setup.config.schema import Config, Fov, Resolution
from mplor_cli.simulation.step import with_simulation_defaults
from mplor_cli.studies.context import Context

MOST_TRIPLES = 1_000_000
_POINT_MM = 3.0  # the most that a point source's decays spread along an axis
#: The paper scans I-124 ten times as long as Na-22, since few of its decays can give a triple.
_RARE_SHARE = 0.2
_RARE_FACTOR = 10


@dataclass(frozen=True)
class PointSource:
    label: str
    config: Config
    singles: Table  # the triples' singles, three rows each
    correct: np.ndarray  # (n, 3)
    position_mm: tuple[int, ...] | None  # None for an extended source
    counts: Counter[str]
    skimmed: bool
    decays: float
    fingerprint: str

    @property
    def isotope(self) -> str:
        return self.config.need_isotope().name

    def blurred(self, resolution: Resolution, seed: int) -> Table:
        key = rng.key_of("study", self.config.seed + seed, self.fingerprint)
        singles = blur_singles(self.singles, resolution, self.config.blur, key, 0)
        return join_photons(singles, np.arange(rows(singles)).reshape(-1, 3))

    def candidates(self, resolution: Resolution, seed: int) -> Candidates:
        return Candidates(
            hits_of(self.blurred(resolution, seed)), self.config.model_copy(update={"resolution": resolution})
        )


def resolution_at(config: Config, time_ps: float, energy_percent: float, position_mm: float) -> Resolution:
    """Where modules differ in time resolution, they keep their ratios."""
    base = config.resolution
    modules = base.module_time_fwhm_ps and tuple(
        ps * time_ps / base.typical_time_fwhm_ps for ps in base.module_time_fwhm_ps
    )
    widths = {"time_fwhm_ps": time_ps, "energy_fwhm_percent": energy_percent, "position_fwhm_mm": position_mm}
    return Resolution.model_validate(base.model_dump() | widths | {"module_time_fwhm_ps": modules})


def load_sources(context: Context) -> list[PointSource]:
    if context.config.coincide.energy_window_kev:
        raise ConfigError("this study groups before it blurs, so it cannot apply coincide.energy_window_kev; remove it")
    if context.config.blur.already:
        raise ConfigError(
            "this study applies its own blurs, but blur.already is set; give exact singles, and remove it"
        )
    sources = []
    for config, paths in context.by_isotope():
        for time_ps in config.study.time_fwhm_ps:
            check_assignable(config.model_copy(update={"resolution": resolution_at(config, time_ps, 12, 3)}))
        config = changed(config, {"coincide.group_by": "event", "input.keep": "truth"})
        sources += [_load(context, config, path) for path in paths]
        if not paths:
            sources += [_load(context, scan, None) for scan in _scans(with_simulation_defaults(config))]
    return sorted(sources, key=lambda source: (source.isotope != "Na-22", source.isotope, source.position_mm or ()))


def _scans(config: Config) -> list[Config]:
    """One for each position. Any phantom but the point stays where it is."""
    assert config.phantom is not None
    rare = config.need_gamma_emitter().triple_yield < _RARE_SHARE
    settings = {
        "simulate.tracers": "isotope",
        "simulate.seconds": config.simulate.seconds * (_RARE_FACTOR if rare else 1),
    }
    places = config.study.positions_mm if config.phantom.name == "point" else [(0, 0, 0)]
    return [
        changed(config, settings | {"simulate.source_mm": place, "seed": config.seed + 1000 * index})
        for index, place in enumerate(places)
    ]


def _decays(config: Config, record: Record, path: Path | None) -> float:
    """As simulated, or for another program's file as the config's activity gives them."""
    earlier = record_in(path) if path else None
    known = earlier.counts["decays"] if earlier else record.inputs[0].get("decays")
    return float(known or config.simulate.activity_bq * record.seconds)


def _load(context: Context, config: Config, path: Path | None) -> PointSource:
    label = path.name if path else "simulated"
    pieces, record = context.grouped(config, [path] if path else [], blurs=False)
    if record.resolution_applied:
        raise InputError(f"{path}: already blurred, but the study applies its own blurs; give the original singles")
    tables = []
    count = 0
    for table in (table for tree, table in pieces if tree == TRIPLES):
        tables.append(table)
        if (count := count + rows(table)) > MOST_TRIPLES:
            raise InputError(
                f"{path or label}: over {MOST_TRIPLES:,} triples, the limit for one source of a study; "
                "give a shorter scan"
            )
    triples = concat(tables)
    check_truth(set(triples), config, str(path))
    correct = correct_candidates(triples, config.evaluate)
    if not correct.any():
        raise InputError(
            f"{path or label}: no triple has a LOR through its source; check the file and evaluate.source_mm"
        )
    origin_mm = source_positions_mm(triples, config.evaluate)[:, 0]
    is_point = origin_mm.std(axis=0).max() < _POINT_MM
    names = [name for name in (*MEASURED, *TRUTH) if name not in SHARED and f"{name}1" in triples]
    singles = {name: per_photon(triples, name).ravel() for name in names if name != "eventID"}
    return PointSource(
        label,
        config.model_copy(update={"fov": Fov(**record.config["fov"])}),
        singles | {"eventID": np.repeat(np.arange(count), 3)},
        correct,
        tuple(np.rint(origin_mm.mean(axis=0)).astype(int).tolist()) if is_point else None,
        record.counts,
        record.skimmed,
        _decays(config, record, path),
        record.inputs[0].get("fingerprint", ""),
    )
