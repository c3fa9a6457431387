"""Read the prompts and the delayeds of a binary PETSIRD file. They are parsed once, into scratch space.

A row has two detection bins, each of a crystal and an energy, and a bin of TOF. A time block holds its prompts and its
delayeds in two lists.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import Table, concat, rows
from mplor_cli.base.units import KEV_PER_MEV, LIGHT_MM_PER_PS, MS_PER_S, PS_PER_S
from mplor_cli.events.lists.formats.source import TABLE_ROWS, ListSource
from mplor_cli.events.lists.formats.tagged import evenly_within
from mplor_cli.events.lists.rows import KEY, Keys, interleaved, rows_on_crystals
from mplor_cli.events.singles.formats.petsird import (
    MAGIC,
    MOVED,
    Movement,
    centres_mm,
    has_fine_energies,
    opened_petsird,
)
from mplor_cli.io.spool import Spool
from mplor_cli.setup.config.schema import Config

#: The config's sorter and policy for each of PETSIRD's. With any other, the rows have to show them.
_SORTERS = {
    "REJECT_HIGHER_MULTIPLES": ("one_window", "killAll"),
    "MULTIPLES_AS_ALL_COINCIDENCES": ("all_open", "takeAllGoods"),
    "MULTIPLES_AS_SEQUENTIAL_COINCIDENCES": ("sequential", "takeAllGoods"),
}


class _Bins(NamedTuple):
    """What a file's bins stand for."""

    centre_mm: np.ndarray  # (crystals, 3)
    energy_edges_kev: np.ndarray
    tof_edges_mm: np.ndarray  # of c (t1 - t2) / 2

    @property
    def has_tof(self) -> bool:
        return len(self.tof_edges_mm) > 2

    def rows_of(self, block: Any, tick: int) -> Table:
        """The rows of one time block, with the prompts first."""
        lists: list[Any] = [events[0][0] if events else [] for events in (block.prompt_events, block.delayed_events)]
        fields = [(*event.detection_bins, event.tof_idx) for events in lists for event in events]
        first_bin, second_bin, tof_bin = np.array(fields, np.int64).reshape(-1, 3).T
        detection_bins = np.column_stack([first_bin, second_bin])
        crystal, energy_bin = np.divmod(detection_bins, len(self.energy_edges_kev) - 1)
        ticks = np.full(len(fields), tick)
        interval = block.time_interval
        time_s = (interval.start + evenly_within(ticks) * (interval.stop - interval.start)) / MS_PER_S
        is_delayed = np.arange(len(fields)) >= len(lists[0])

        table = rows_on_crystals(detection_bins, self.centre_mm[crystal], is_delayed, ticks, time_s)
        if has_fine_energies(self.energy_edges_kev):
            energy_mev = (_middles(self.energy_edges_kev)[energy_bin] / KEV_PER_MEV).astype(np.float32)
            table |= {"energy1": energy_mev[:, 0], "energy2": energy_mev[:, 1]}
        if self.has_tof:
            table["time2"] = time_s - 2 * _middles(self.tof_edges_mm)[tof_bin] / LIGHT_MM_PER_PS / PS_PER_S
        return table


def _middles(edges: np.ndarray) -> np.ndarray:
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def _bins_of(scanner: Any, path: Path) -> _Bins:
    """The bins in a header. A scanner with several types of module is refused."""
    module_types = scanner.scanner_geometry.replicated_modules
    if len(module_types) != 1:
        raise InputError(
            f"{path}: its scanner has {len(module_types)} types of module, whose rows lie in separate lists, so their "
            "order is lost and they cannot be joined; have its singles stored"
        )
    energy_edges_kev = np.asarray(scanner.event_energy_bin_edges[0].edges, np.float64)
    tof_edges_mm = np.asarray(scanner.tof_bin_edges[0][0].edges, np.float64)
    return _Bins(centres_mm(scanner, module_types[0]), energy_edges_kev, tof_edges_mm)


def _settings(scanner: Any, bins: _Bins, lowest_bin: int) -> dict[str, Any]:
    """What the header says of the sorter, the resolution and the energy window, which begins at the lowest used bin."""
    is_measured = {"energy": has_fine_energies(bins.energy_edges_kev), "time": bins.has_tof}
    settings: dict[str, Any] = {"coincide.unmeasured": [name for name, has in is_measured.items() if not has]}
    settings["coincide.energy_window_kev"] = bins.energy_edges_kev[[lowest_bin, -1]].tolist()
    if sorter := _SORTERS.get(scanner.prompt_event_policy.name):
        settings["coincide.sorter"], settings["coincide.multiples"] = sorter
    if scanner.energy_resolution_at_511 and scanner.energy_resolution_at_511[0] > 0:
        settings["resolution.energy_fwhm_percent"] = round(100 * float(scanner.energy_resolution_at_511[0]), 2)
    if bins.has_tof and scanner.tof_resolution and scanner.tof_resolution[0][0] > 0:
        pair_fwhm_ps = 2 * float(scanner.tof_resolution[0][0]) / LIGHT_MM_PER_PS
        settings["resolution.time_fwhm_ps"] = round(pair_fwhm_ps / math.sqrt(2), 1)
    return settings


class _Parsed:
    """A file's rows in scratch space, with what its time blocks showed on the way."""

    def __init__(self, blocks: Iterator[Any], bins: _Bins, scratch: Path) -> None:
        self.row_count = 0
        self.longest_block_ms = 1
        self.lowest_energy_bin = len(bins.energy_edges_kev) - 2
        self.movement = Movement()
        self.has_triple_events = False
        self.spool = Spool(scratch, self._tables(blocks, bins))

    def _tables(self, blocks: Iterator[Any], bins: _Bins) -> Iterator[Table]:
        import petsird

        waiting = [bins.rows_of(petsird.EventTimeBlock(), 0)]  # an empty table, which has the columns
        written = 0
        tick = 0
        last_stop_ms = 0
        for block in (block.value for block in blocks):
            self.movement.follow(block)
            if not isinstance(block, petsird.EventTimeBlock):
                continue
            interval = block.time_interval
            if interval.start < last_stop_ms or interval.stop <= interval.start:
                raise ValueError("its time blocks are not in order")
            tick += 1 if interval.start == last_stop_ms else 2  # rows cannot be joined across a gap
            last_stop_ms = interval.stop
            self.longest_block_ms = max(self.longest_block_ms, interval.stop - interval.start)
            self.has_triple_events |= bool(block.triple_events)
            waiting.append(bins.rows_of(block, tick))
            self.row_count += rows(waiting[-1])
            energy_bins = interleaved(waiting[-1], KEY) % (len(bins.energy_edges_kev) - 1)
            self.lowest_energy_bin = int(energy_bins.min(initial=self.lowest_energy_bin))
            if self.row_count - written >= TABLE_ROWS:
                yield concat(waiting)
                waiting = waiting[:1]
                written = self.row_count
        yield concat(waiting)


def probe_petsird(path: Path, head: bytes, config: Config, scratch: Path) -> ListSource | None:
    """Parse and describe a PETSIRD file that has no singles."""
    if not head.startswith(MAGIC):
        return None
    with opened_petsird(path) as (scanner, blocks):
        if scanner.single_event_policy.name != "NONE":
            return None
        bins = _bins_of(scanner, path)
        parsed = _Parsed(blocks, bins, scratch)
    keys = Keys(parsed.longest_block_ms / MS_PER_S, delayeds_apart=True)
    warnings = [f"{path}: only its prompts and delayeds are read, and not its triple events"] * parsed.has_triple_events
    doubts = [f"{path}: {MOVED}"] * parsed.movement.has_moved
    settings = _settings(scanner, bins, parsed.lowest_energy_bin)
    return ListSource(
        path, "PETSIRD's coincidences", parsed.spool.__iter__, parsed.row_count, keys, settings, warnings, doubts
    )
