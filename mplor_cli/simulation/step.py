"""The step `simulate`, which writes a simulated scan to a file, and the same scan as an input to the pipeline."""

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
from mplor_cli.io.record import AcquisitionSpan, Record
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.progress import progress_bar
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.files import Input
from mplor_cli.setup.config.loader import ConfigLike, as_config, with_overrides
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.phantom_images import phantom_images
from mplor_cli.simulation.scan import SimulatedScan, Slice, World, configured_scan, happening, simulate_slice
from mplor_cli.simulation.stated_losses import losses_of

#: `simulate` cuts a scan into at least so many slices, so that a short one can be sharded too.
_LEAST_SLICES = 64


def with_simulation_defaults(config: Config, phantom: str = "point") -> Config:
    """Give a config the paper's scanner and this phantom, where it names none."""
    defaults = {"scanner": "petcoil2", "phantom": phantom}
    return with_overrides(config, {key: name for key, name in defaults.items() if getattr(config, key) is None})


def scan_for(config: Config) -> SimulatedScan:
    """The scan that a config describes, with its phantom's images and its detector's losses read in."""
    images = phantom_images(config)
    scanner = config.need_scanner("simulate")
    losses = None if scanner.lut else losses_of(config)  # `configured_scan` refuses a look-up table
    return configured_scan(config, images, losses)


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
    shards = job.shard.of if job.shard else 1
    slices = scan.slices(max(_LEAST_SLICES, shards))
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
    """Simulate the slices on the workers, and yield their singles in order. It counts them in `record` as it goes."""
    tables = workers.spread(partial(simulate_slice, scan.world), slices)
    with progress_bar(options, "simulate", sum(part.decays for part in slices), "decays") as bar:
        for part, table in zip(slices, tables, strict=True):
            drawn_decays = int(happening(scan.world, part).sum())
            decays = round(drawn_decays / scan.drawn_share)
            record.counts.update(decays=decays, singles=rows(table))
            bar.update(part.decays)
            yield Piece(SINGLES, {"inputID": np.zeros(rows(table), np.int32)} | table)
    record.acquisitions.append(
        AcquisitionSpan(0, slices[0].start_s, slices[-1].stop_s, singles=record.counts["singles"])
    )


def _as_part(table: Table, world: World, part: Slice) -> Part:
    """Wrap a slice's singles so that the pipeline reads them as it does a file's."""
    dtypes = {name: column.dtype for name, column in table.items()}
    source = Source("simulation", partial(MemoryTable, table), rows(table), dtypes)
    fingerprint = f"{world.key}+{part.start_s}"
    span = AcquisitionSpan(0, part.start_s, part.stop_s)
    layout = layout_of(dtypes, Input(), "")
    return Part("the simulation", source, layout, 0, rows(table), fingerprint, span)


def _load(world: World, part: Slice) -> list[Part]:
    """Simulate one slice, as the parts of an acquisition."""
    return [_as_part(simulate_slice(world, part), world, part)]


def simulated_singles(scan: SimulatedScan) -> Singles:
    """A scan as an input that is simulated while it is read. Each slice is an acquisition, for one worker to take."""
    slices = scan.slices()
    acquisitions = [
        Acquisition(index, partial(_load, scan.world, part), part.decays) for index, part in enumerate(slices)
    ]
    empty = simulate_slice(scan.world, slices[0]._replace(decays=0))
    inputs = [{"path": None, "decays": sum(part.decays for part in slices)}]
    dtypes = {name: column.dtype for name, column in empty.items()}
    return Singles(acquisitions, dtypes, inputs, unit="decays")
