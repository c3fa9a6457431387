"""The Stanford .lm: ten float32 for each event, with c (t2 - t1) in mm, not halved, as the fourth."""

import numpy as np

from mplor_cli.base.tables import POSITION, Table, rows, vectors
from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.events.listmode.base import Writer, first_minus_second_ps


class StanfordWriter(Writer):
    suffix = ".lm"

    def encode(self, table: Table) -> np.ndarray:
        records = np.zeros((rows(table), 10), "<f4")
        records[:, 0:3] = vectors(table, POSITION, 1)
        records[:, 3] = -LIGHT_MM_PER_PS * first_minus_second_ps(table)
        records[:, 5:8] = vectors(table, POSITION, 2)
        return records
