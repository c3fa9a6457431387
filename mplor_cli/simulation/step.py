"""Simulate to a file, or straight into the pipeline."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mplor_cli.base.paths import PathLike
from mplor_cli.base.tables import SINGLES, Piece, Summary, Table, rows
from mplor_cli.events.fov import with_fov
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.listmode.writing import root_format, write_pieces
from mplor_cli.events.singles.acquisitions import Acquisition, Singles
from mplor_cli.events.singles.formats.layouts import layout_of
from mplor_cli.events.singles.formats.source import MemoryTable, Source
from mplor_cli.events.singles.part import Part
from mplor_cli.events.summary import summary_of
from mplor_cli.io.record import Record, Span
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.progress import progress_bar
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.loader import ConfigLike, as_config, changed
from mplor_cli.setup.config.schema import Config, Input
from mplor_cli.simulation.phantom_images import phantom_images
from mplor_cli.simulation.scan import SimulatedScan, Slice, World, configured_scan, happening, simulate_slice
from mplor_cli.simulation.stated_losses import losses_of

#: So that a short scan can be sharded too.
_LEAST_SLICES = 64


def with_simulation_defaults(config: Config, phantom: str = "point") -> Config:
    """The paper's scanner and phantom, where the config names none."""
    defaults = {"scanner": "petcoil2", "phantom": phantom}
    return changed(config, {key: name for key, name in defaults.items() if getattr(config, key) is None})


def scan_for(config: Config) -> SimulatedScan:
    return configured_scan(
        config, phantom_images(config), None if config.need_scanner("simulate").lut else losses_of(config)
    )


@heeds_strict
def simulate(output: PathLike, config: ConfigLike = None, *, options: Options | None = None) -> Summary:
    """Write the singles of a scan in GATE 9's layout. Shards take consecutive stretches of its time.

    Args:
        output: The `.root` file to write.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    job = Invocation("simulate", [], with_simulation_defaults(as_config(config)), options)
    scan = scan_for(job.config)
    path = job.named(output)
    slices = scan.slices(max(_LEAST_SLICES, job.shard.of if job.shard else 1))
    if job.shard:
        slices = [slices[index] for index in job.shard.share(len(slices))]
    files = {path: root_format(path)}
    if done := job.finished([path]):
        return summary_of(done) | {"skipped": True}
    record = job.record("singles", with_fov(job.config))
    with job.working([path]) as (outputs, workers):
        write_pieces(_pieces(scan, slices, record, workers, job.options), files, outputs, job.config, record)
    return summary_of(record)


def _pieces(
    scan: SimulatedScan, slices: list[Slice], record: Record, workers: Workers, options: Options
) -> Iterator[Piece]:
    tables = workers.spread(partial(simulate_slice, scan.world), slices)
    with progress_bar(options, "simulate", sum(part.decays for part in slices), "decays") as bar:
        for part, table in zip(slices, tables, strict=True):
            decays = round(int(happening(scan.world, part).sum()) / scan.drawn_share)
            record.counts.update(decays=decays, singles=rows(table))
            bar.update(part.decays)
            yield Piece(SINGLES, {"inputID": np.zeros(rows(table), np.int32)} | table)
    record.acquisitions.append(Span(0, slices[0].start_s, slices[-1].stop_s, singles=record.counts["singles"]))


def _as_part(table: Table, world: World, part: Slice) -> Part:
    dtypes = {name: column.dtype for name, column in table.items()}
    source = Source("simulation", partial(MemoryTable, table), rows(table), dtypes)
    fingerprint = f"{world.key}+{part.start_s}"
    span = Span(0, part.start_s, part.stop_s)
    return Part("the simulation", source, layout_of(dtypes, Input(), ""), 0, rows(table), fingerprint, span)


def _load(world: World, part: Slice) -> list[Part]:
    return [_as_part(simulate_slice(world, part), world, part)]


def simulated_singles(scan: SimulatedScan) -> Singles:
    """A scan that is made as it is read. Each slice is an acquisition, so a worker can take it whole."""
    slices = scan.slices()
    acquisitions = [
        Acquisition(index, partial(_load, scan.world, part), part.decays) for index, part in enumerate(slices)
    ]
    empty = simulate_slice(scan.world, slices[0]._replace(decays=0))
    inputs = [{"path": None, "decays": sum(part.decays for part in slices)}]
    return Singles(acquisitions, {name: column.dtype for name, column in empty.items()}, inputs, unit="decays")
