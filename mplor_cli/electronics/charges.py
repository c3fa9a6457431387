"""A bounded share of the raw singles' channels and charges, parked on disk, and every channel's count."""

import math
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from mplor_cli.base.tables import CHANNEL, Table, concat, rows, take
from mplor_cli.events.singles.acquisitions import Singles
from mplor_cli.events.singles.blocks import Plan, Reader
from mplor_cli.events.singles.channels.channel_map import ChannelMap
from mplor_cli.io.spool import Spool
from mplor_cli.running.options import Options
from mplor_cli.running.progress import progress_bar

#: This many singles give a channel's gain to 0.2%, and its offset to a tenth of the time resolution.
ENOUGH_SINGLES = 1500
_LEAST_KEPT = 4_000_000
_BLOCK_ROWS = 65_536


def thinning(singles: int, channels: int) -> int:
    """Of this many singles or events, one is kept."""
    return max(math.ceil(singles / max(ENOUGH_SINGLES * channels, _LEAST_KEPT)), 1)


class Blocks:
    """Parks every `step`-th row of some tables, in blocks that do not depend on how the rows came."""

    def __init__(self, spool: Spool[Table], step: int) -> None:
        self._spool = spool
        self._step = step
        self._seen = 0
        self._waiting = list[Table]()
        self.rows = 0

    def add(self, table: Table) -> None:
        kept = take(table, np.arange(-self._seen % self._step, rows(table), self._step))
        self._seen, self.rows = self._seen + rows(table), self.rows + rows(kept)
        self._waiting += [kept] * bool(rows(kept))
        while sum(map(rows, self._waiting)) >= _BLOCK_ROWS:
            whole = concat(self._waiting)
            self._spool.extend([take(whole, slice(_BLOCK_ROWS))])
            self._waiting = [take(whole, slice(_BLOCK_ROWS, None))]

    def __iter__(self) -> Iterator[Table]:
        yield from self._spool
        if sum(map(rows, self._waiting)):
            yield concat(self._waiting)


@dataclass(frozen=True)
class Charges:
    counts: np.ndarray  # of all singles, for each channel
    blocks: Blocks
    is_used: np.ndarray  # for each channel
    #: The values that the charges take, if they are few, as a coarse converter's are.
    levels: np.ndarray | None = None

    def only(self, is_used: np.ndarray) -> "Charges":
        return replace(self, is_used=is_used)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The channels' rows in the map, and the charges' logarithms."""
        random = np.random.default_rng(0)
        for block in self.blocks:
            block = take(block, self.is_used[block["index"]])
            yield block["index"], np.log(self.spread(block["charge"], random))

    def spread(self, charge: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Coarse charges are spread over their steps. The steps would else line up in place of the peaks."""
        if self.levels is None:
            return charge.astype(np.float64)
        step = np.interp(charge, self.levels, np.gradient(self.levels))
        return np.asarray(charge + np.minimum(step, charge) * (random.random(len(charge)) - 0.5))


def _tables(singles: Singles, plan: Plan, options: Options) -> Iterable[Table]:
    with progress_bar(options, "charges", sum(part.rows for part in singles.parts), "singles") as bar:
        for acquisition in singles.acquisitions:
            with closing(Reader(acquisition, plan, options.cores)) as reader:
                reader.survey()
                for _, table in reader.untouched():
                    bar.update(rows(table))
                    yield table


def read_charges(singles: Singles, plan: Plan, channels: ChannelMap, options: Options) -> Charges:
    size = len(channels.number)
    counts = np.zeros(size, np.int64)
    blocks = Blocks(Spool(plan.scratch), thinning(sum(part.rows for part in singles.parts), size))
    for table in _tables(singles, plan, options):
        index = channels.index_of(table[CHANNEL])
        charge = table["energy"]
        counts += np.bincount(index[index >= 0], minlength=size)
        blocks.add(take({"index": index.astype(np.int32), "charge": charge}, (charge > 0) & np.isfinite(charge)))
    first = next(iter(blocks), {"charge": np.empty(0)})["charge"]
    levels = np.unique(first)
    return Charges(counts, blocks, counts > 0, levels if 1 < len(levels) < len(first) / 20 else None)
