"""Write the Stanford list-mode format, .lm."""

import numpy as np

from mplor_cli.base.tables import POSITION, Table, rows, vectors
from mplor_cli.base.units import LIGHT_MM_PER_PS
from mplor_cli.events.listmode.base import Writer, first_minus_second_ps


class StanfordWriter(Writer):
    """Writes ten float32 for each event: x1, y1, z1, c (t2 - t1), 0, x2, y2, z2, 0, 0.

    All are in mm. The fourth is the whole difference of the paths, and is not halved.
    """

    suffix = ".lm"

    def encode(self, table: Table) -> np.ndarray:
        """The events as (n, 10) float32."""
        records = np.zeros((rows(table), 10), "<f4")
        records[:, 0:3] = vectors(table, POSITION, 1)
        records[:, 3] = -LIGHT_MM_PER_PS * first_minus_second_ps(table)
        records[:, 5:8] = vectors(table, POSITION, 2)
        return records
