"""PETSIRD 0.12, through the `petsird` package.

Each event's LOR is a prompt event. A triple is also a triple event, since that type cannot say which
of its photons are the pair.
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
    suffix = ".petsird"

    @classmethod
    def companions(cls, path: Path, config: Config) -> list[Path]:
        if importlib.util.find_spec("petsird") is None:
            raise MplorError(f"{path}: this format needs the petsird package; run pip install 'petsird>=0.12,<0.13'")
        return super().companions(path, config)

    def __init__(self, target: Target) -> None:
        import petsird

        super().__init__(target)
        self._photons = 2 if target.record.kind == "doubles" else 3
        self._binning = Binning.of(self.crystals, target.config)
        self._stream = petsird.BinaryPETSIRDWriter(self.file)
        self._stream.write_header(header_of(self.crystals, self._binning, target.config, self._photons == 3))
        self._held: list[Table] = []

    def write(self, tree: str, table: Table) -> None:
        """The last millisecond is held back, so that no time block is split between two tables."""
        if tree == COINCIDENCES and rows(table):
            self.events += rows(table)
            events = concat([*self._held, self._binned(table)])
            done = events["time_ms"] < events["time_ms"][-1]
            self._held = [take(events, ~done)]
            self._write_blocks(take(events, done))

    def _binned(self, table: Table) -> Table:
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
        times_ms, firsts = np.unique(events["time_ms"], return_index=True)
        spans = zip(times_ms.tolist(), firsts, [*firsts[1:], rows(events)], strict=False)
        self._stream.write_time_blocks(_block(ms, take(events, slice(a, b))) for ms, a, b in spans)

    def finish(self, record: Record) -> None:
        for events in self._held:
            self._write_blocks(events)
        self._stream.write_time_blocks([])
        self._stream.close()
        super().finish(record)


def _block(time_ms: int, events: Table) -> Any:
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
