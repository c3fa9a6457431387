"""Count the scan at each point of a sweep, and each of its tracers alone, on the workers."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import ConfigError, InputError, listed, warn
from mplor_cli.base.tables import Summary, rows
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.assignment.assigner import Assigner
from mplor_cli.events.assignment.own_method import own_method_of
from mplor_cli.io.report.page import Report
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.config.simulate import MOST_SECONDS
from mplor_cli.setup.tracers import TracerKey
from mplor_cli.simulation.scan import SimulatedScan, Slice, simulate_slice
from mplor_cli.simulation.step import scan_for, with_simulation_defaults
from mplor_cli.studies.context import Context
from mplor_cli.studies.rates import noise
from mplor_cli.studies.rates.counting import RATE_CLASSES, Scan, ScanCounts, Tracers, count_scan
from mplor_cli.studies.rates.page import page
from mplor_cli.studies.rates.points import Point, sweep_points

#: By default, each point simulates this many decays. In the presets that gives a tracer's NEC to a few per cent.
_DECAYS = 4_000_000
#: A tracer alone gets this share of them, since its doubles are many and give most of its NEC.
_ALONE_SHARE = 1 / 4
#: The loss to dead time is measured on this many decays.
_DEAD_TIME_DECAYS = 200_000
#: With fewer true triples than this, a tracer's NEC is uncertain by over a tenth.
_FEW_TRIPLES = 200


class _Task(NamedTuple):
    """One scan to count: a point's own, or one of its tracers alone."""

    config: Config
    alone: TracerKey | None

    @property
    def digest(self) -> str:
        """What tells this scan from others. Points that differ only in the other tracer share a scan of one alone."""
        return digest_of(self.config, self.alone)


def conduct(context: Context) -> Report:
    """Run the study of the rates, and return its report."""
    has_files = bool(context.job.paths)
    config = context.config if has_files else with_simulation_defaults(context.config, "heterogeneity")
    points = sweep_points(config, has_files)
    best_for = config.study.best_for
    if best_for != "all" and any(best_for not in point.config.isotopes for point in points):
        raise ConfigError(f"study.best_for is {best_for}, but the config has no such tracer; correct it")
    tasks = [_tasks_of(point.config, has_files) for point in points]
    distinct = {task.digest: task for of_point in tasks for task in of_point}

    counted: dict[str, ScanCounts] = {}
    results = context.workers.map(count_scan, _scans(context, list(distinct.values())))
    with progress_bar(context.job.options, "study", len(distinct), "scans") as bar:
        for digest, counts in zip(distinct, results, strict=True):
            counted[digest] = counts
            if distinct[digest].alone is None:
                warn(*(notice.text for notice in counts.notices), casts_doubt=False)
            bar.update()
    summaries = [
        _summary(point, {task.alone: counted[task.digest] for task in of_point}, has_files)
        for point, of_point in zip(points, tasks, strict=True)
    ]
    _warn_about_few_triples(points, summaries, has_files)
    return page(points, summaries, has_files, context.folder)


def _tasks_of(config: Config, has_files: bool) -> list[_Task]:
    """A point's own scan, and then one of each tracer alone. A tracer that the simulation lacks has none."""
    if has_files:
        return [_Task(config, alone) for alone in (None, *config.isotopes)]
    decays = config.study.decays or _DECAYS
    scan = scan_for(config)
    tasks = [_Task(_lasting(config, scan, decays), None)]
    for number, key in enumerate(config.isotopes):
        if number in scan.world.sources.source_id:
            others = {f"simulate.{other}_activity_bq": 0 for other in config.isotopes if other != key}
            alone = with_overrides(config, others)
            tasks.append(_Task(_lasting(alone, scan_for(alone), _ALONE_SHARE * decays), key))
    return tasks


def _lasting(config: Config, scan: SimulatedScan, decays: float) -> Config:
    """The config of a scan at its starting activities, for as long as it takes to give this many decays."""
    seconds = min(decays / scan.activity_bq, MOST_SECONDS)
    return with_overrides(config, {"simulate.seconds": seconds, "simulate.decay": False})


def _scans(context: Context, tasks: list[_Task]) -> Iterator[Scan]:
    """Open and check each task's singles, when a worker is about to be free for it."""
    paths = context.job.paths
    label = str(paths[0]) if paths else "the simulation"
    for config, alone in tasks:
        if alone is None or not paths:  # else they are those of the point's own scan, which came just before
            without_delayed = with_overrides(config, {"coincide.delayed_windows": 0})
            singles, plan, record = context.planned(without_delayed, paths, blurs=True)
            names = [f"{name}1" for name in singles.columns]
            accuracy.check_event_ids(names, label)
            accuracy.check_truth(names, config.evaluate, label)
            if record.skimmed:
                raise InputError(f"{label}: was skimmed, so it lacks the singles that make randoms; give them all")
        tracers = Tracers(plan.config, label, is_own_simulation=not paths)
        chooses = partial(tracers.marks, list(config.isotopes).index(alone)) if alone and paths else None
        assigner = Assigner(plan.config, own_method_of(config.assign))
        task_plan = replace(plan, chooses=chooses, summarises=False)
        yield Scan(singles, task_plan, copy.deepcopy(record), assigner, tracers, config.coincide.delayed_windows)


def _dead_time_loss(config: Config) -> float:
    """The share of a simulated scan's singles that dead time takes."""
    if not config.detector.dead_time_ns:
        return 0.0
    scan = scan_for(config)
    part = Slice(0, _DEAD_TIME_DECAYS, 0.0, _DEAD_TIME_DECAYS / scan.activity_bq)
    assert scan.world.losses is not None
    always_live = scan.world._replace(losses=scan.world.losses._replace(dead_time_s=0.0))
    return 1 - rows(simulate_slice(scan.world, part)) / max(rows(simulate_slice(always_live, part)), 1)


def _summary(point: Point, counts: dict[TracerKey | None, ScanCounts], has_files: bool) -> Summary:
    """A point's rates, from the counts of its own scan, under None, and of each tracer alone."""
    mixed = counts[None]
    summary: Summary = {"point": point.number, "settings": point.settings}
    summary["singles_per_s"] = mixed.singles / mixed.seconds
    summary["dead_time_loss_percent"] = None if has_files else 100 * _dead_time_loss(point.config)
    for name, of_class in zip(RATE_CLASSES, mixed.kinds / mixed.seconds, strict=True):
        summary[f"{name}_per_s"] = dict(zip(accuracy.EVENT_KINDS, of_class.tolist(), strict=True))

    def rates(scan: ScanCounts | None, number: int, prefix: str) -> Summary:
        if scan is None:
            return {f"{prefix}necr_per_s": 0.0, f"{prefix}necr_error_per_s": 0.0}
        values, errors = noise.with_errors(scan.binned)
        return {
            f"{prefix}necr_per_s": float(values[number] / scan.seconds),
            f"{prefix}necr_error_per_s": float(errors[number] / scan.seconds),
        }

    summary["tracers"] = {
        isotope.name: {"key": key, "counted_true_triples": round(float(mixed.true_triples[number]))}
        | rates(mixed, number, "")
        | rates(counts.get(key), number, "alone_")
        for number, (key, isotope) in enumerate(point.config.isotopes.items())
    }
    return summary


def _warn_about_few_triples(points: list[Point], summaries: list[Summary], has_files: bool) -> None:
    """Warn of points at which a gamma emitter is there, but gave too few triples for its noise to be known."""
    numbers = []
    for point, summary in zip(points, summaries, strict=True):
        emitters = [summary["tracers"][emitter.name] for emitter in point.config.emitters]
        if any(one["alone_necr_per_s"] and one["counted_true_triples"] < _FEW_TRIPLES for one in emitters):
            numbers.append(point.number)
    if numbers:
        cure = "give a longer scan" if has_files else "raise study.decays"
        warn(
            f"there are under {_FEW_TRIPLES} true triples at point {listed(numbers, 10)}, so the noise-equivalent "
            f"rates there are rough and too high; {cure}",
            casts_doubt=False,
        )
