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
#: A scan of up to this many singles is never thinned, however few its channels are.
_LEAST_KEPT = 4_000_000
#: Charges are coarse if each value that they take comes up more than this many times, on average.
_SINGLES_PER_LEVEL = 20
_BLOCK_ROWS = 65_536


def thinning(singles: int, channels: int) -> int:
    """The step by which a scan's singles or events are thinned: one in so many is kept."""
    return max(math.ceil(singles / max(ENOUGH_SINGLES * channels, _LEAST_KEPT)), 1)


class Blocks:
    """Parks every `step`-th row of some tables, in blocks that do not depend on how the rows came."""

    def __init__(self, spool: Spool[Table], step: int) -> None:
        self._spool = spool
        self._step = step
        self._seen = 0
        self._waiting: list[Table] = []
        #: How many rows have been kept.
        self.rows = 0

    def add(self, table: Table) -> None:
        """Take the stream's next rows."""
        first_row = -self._seen % self._step
        selected = take(table, np.arange(first_row, rows(table), self._step))
        self._seen += rows(table)
        self.rows += rows(selected)
        if rows(selected):
            self._waiting.append(selected)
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
    """A scan's raw charges. They can be iterated over any number of times, and give the same values each time."""

    counts: np.ndarray  # of all singles, for each channel
    blocks: Blocks  # a share of the singles: each one's `index` in the map of channels, and its `charge`
    is_used: np.ndarray  # for each channel
    #: The values that the charges take, if they are few, as a coarse converter's are.
    levels: np.ndarray | None = None

    def only(self, is_used: np.ndarray) -> "Charges":
        """The same charges, with only these channels in use."""
        return replace(self, is_used=is_used)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of the used channels' singles, as their indices in the map and their charges' logarithms."""
        random = np.random.default_rng(0)
        for block in self.blocks:
            block = take(block, self.is_used[block["index"]])
            yield block["index"], np.log(self.dithered(block["charge"], random))

    def dithered(self, charge: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Spread coarse charges evenly over their steps. Else the steps would line up in place of the peaks."""
        if self.levels is None:
            return charge.astype(np.float64)
        step = np.interp(charge, self.levels, np.gradient(self.levels))
        return np.asarray(charge + np.minimum(step, charge) * (random.random(len(charge)) - 0.5))


def _tables(singles: Singles, plan: Plan, options: Options) -> Iterable[Table]:
    """All the singles as they are read, with a progress bar."""
    with progress_bar(options, "charges", sum(part.rows for part in singles.parts), "singles") as bar:
        for acquisition in singles.acquisitions:
            with closing(Reader(acquisition, plan, options.cores)) as reader:
                reader.survey()
                for _, table in reader.untouched():
                    bar.update(rows(table))
                    yield table


def read_charges(singles: Singles, plan: Plan, channels: ChannelMap, options: Options) -> Charges:
    """Read all the singles once, to count each channel's and to park a share of their charges."""
    size = len(channels.number)
    counts = np.zeros(size, np.int64)
    total_singles = sum(part.rows for part in singles.parts)
    blocks = Blocks(Spool(plan.scratch), thinning(total_singles, size))
    for table in _tables(singles, plan, options):
        index = channels.index_of(table[CHANNEL])
        charge = table["energy"]
        counts += np.bincount(index[index >= 0], minlength=size)
        has_charge = (charge > 0) & np.isfinite(charge)
        blocks.add(take({"index": index.astype(np.int32), "charge": charge}, has_charge))

    first_block = next(iter(blocks), {"charge": np.empty(0)})
    levels = np.unique(first_block["charge"])
    is_coarse = 1 < len(levels) < rows(first_block) / _SINGLES_PER_LEVEL
    return Charges(counts, blocks, is_used=counts > 0, levels=levels if is_coarse else None)
