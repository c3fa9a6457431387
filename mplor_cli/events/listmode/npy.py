"""Write list-mode data as a NumPy .npy file."""

import numpy as np

from mplor_cli.base.tables import Table, rows
from mplor_cli.events.listmode.base import Writer
from mplor_cli.io.record import Record


class NpyWriter(Writer):
    """Writes one structured array, with the columns of the `Coincidences` tree."""

    suffix = ".npy"
    _dtype: np.dtype | None = None

    def _write_header(self) -> None:
        """Write the header for the events so far. NumPy pads it, so its length does not change with their number."""
        assert self._dtype is not None
        header = {"descr": self._dtype.descr, "fortran_order": False, "shape": (self.events,)}
        np.lib.format.write_array_header_1_0(self.file, header)

    def encode(self, table: Table) -> np.ndarray:
        """The events as a structured array. The first table sets the columns, and the header is written then."""
        if self._dtype is None:
            self._dtype = np.dtype([(name, column.dtype) for name, column in table.items()])
            self._write_header()
        records = np.empty(rows(table), self._dtype)
        for name, column in table.items():
            records[name] = column
        return records

    def finish(self, record: Record) -> None:
        """Write the header again, with the final number of events, and finish the output."""
        self.file.seek(0)
        self._write_header()
        super().finish(record)
