"""Write list-mode data as PETSIRD 0.12, through the `petsird` package.

Each event's LOR is written as a prompt event. A triple is also written as a triple event, which alone would not do,
since that type cannot say which of its photons are the pair.
"""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from mplor_cli.base.errors import MplorError
from mplor_cli.base.tables import COINCIDENCES, Table, concat, per_photon, rows, take
from mplor_cli.base.units import KEV_PER_MEV, LIGHT_MM_PER_PS, PS_PER_S
from mplor_cli.events.listmode.base import CrystalWriter, Target
from mplor_cli.events.listmode.petsird_header import Binning, header_of
from mplor_cli.io.record import Record
from mplor_cli.setup.config.schema import Config


class PetsirdWriter(CrystalWriter):
    """Writes a PETSIRD stream: its header, and a time block for each millisecond that has events."""

    suffix = ".petsird"

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        """The other files that the format writes. It is refused here if the `petsird` package is missing."""
        if importlib.util.find_spec("petsird") is None:
            raise MplorError(f"{path}: this format needs the petsird package; run pip install 'petsird>=0.12,<0.13'")
        return super().companions(path, config)

    def __init__(self, target: Target) -> None:
        import petsird

        super().__init__(target)
        self._photons = 2 if target.record.kind == "doubles" else 3
        self._binning = Binning.of(self.crystals, target.config)
        self._stream = petsird.BinaryPETSIRDWriter(self.file)
        self._stream.write_header(header_of(self.crystals, self._binning, target.config, triples=self._photons == 3))
        self._held: list[Table] = []  # the binned events of the latest millisecond

    def write(self, tree: str, table: Table) -> None:
        """Append a table's events. The last millisecond is held back, so that no time block is split in two."""
        if tree == COINCIDENCES and rows(table):
            self.events += rows(table)
            events = concat([*self._held, self._binned(table)])
            done = events["time_ms"] < events["time_ms"][-1]
            self._held = [take(events, ~done)]
            self._write_blocks(take(events, done))

    def _binned(self, table: Table) -> Table:
        """Turn events into PETSIRD's bins.

        The columns are `time_ms`, the pair's detection bins `bins2` (n, 2) and its TOF bin `tof2` (n, 1). Triples also
        have `bins3` (n, 3) and `tof3` (n, 2), for all three photons.
        """
        photons = range(1, self._photons + 1)
        crystal = np.stack([self.crystal_ids(table, photon) for photon in photons], axis=1)
        bins = self._binning.detection_bins(crystal, per_photon(table, "energy", self._photons) * KEV_PER_MEV)
        time_s = per_photon(table, "time", self._photons)
        events = {"time_ms": self.time_ms(table)}
        for size in range(2, self._photons + 1):
            order = np.argsort(-bins[:, :size], axis=1, kind="stable")  # the format wants falling bins
            ordered_s = np.take_along_axis(time_s, order, axis=1)
            tof_mm = LIGHT_MM_PER_PS / 2 * (ordered_s[:, :1] - ordered_s[:, 1:]) * PS_PER_S
            events[f"bins{size}"] = np.take_along_axis(bins, order, axis=1)
            events[f"tof{size}"] = self._binning.tof_bins(tof_mm)
        return events

    def _write_blocks(self, events: Table) -> None:
        """Write binned events, which are in time order, as one time block for each millisecond."""
        times_ms, starts = np.unique(events["time_ms"], return_index=True)
        stops = [*starts[1:], rows(events)]
        blocks = (
            _block(time_ms, take(events, slice(start, stop)))
            for time_ms, start, stop in zip(times_ms.tolist(), starts, stops, strict=False)
        )
        self._stream.write_time_blocks(blocks)

    def finish(self, record: Record) -> None:
        """Write the events that were held back, end the stream, and finish the output."""
        for events in self._held:
            self._write_blocks(events)
        self._stream.write_time_blocks([])
        self._stream.close()
        super().finish(record)


def _block(time_ms: int, events: Table) -> Any:
    """Make the time block of one millisecond from its binned events."""
    import petsird

    pairs = zip(events["bins2"].tolist(), events["tof2"][:, 0].tolist(), strict=True)
    block = petsird.EventTimeBlock(
        time_interval=petsird.TimeInterval(start=time_ms, stop=time_ms + 1),
        prompt_events=[[[petsird.CoincidenceEvent(detection_bins=bins, tof_idx=tof) for bins, tof in pairs]]],
    )
    if "bins3" in events:
        triples = zip(events["bins3"].tolist(), events["tof3"].tolist(), strict=True)
        block.triple_events = [[[[petsird.TripleEvent(detection_bins=bins, tof_indices=tof) for bins, tof in triples]]]]
    return petsird.TimeBlock.EventTimeBlock(block)
