"""A ring's blocks: its modules, each cut along z into pieces that are about square.

They are numbered around the ring first, from the first module, and then from -z to +z.
"""

import math

import numpy as np

from mplor_cli.physics.crystals import nearest_in_ring
from mplor_cli.physics.detector.summary import SECTORS, SinglesSummary
from mplor_cli.setup.scanners import Scanner


def _blocks_per_module(scanner: Scanner) -> int:
    """How many blocks a module is cut into along z: at least one, and at most one for each row of crystals."""
    width_mm, length_mm, _ = scanner.module_mm
    return min(max(round(length_mm / width_mm), 1), scanner.crystals[1])


def block_count(scanner: Scanner) -> int:
    """The number of blocks in the scanner."""
    return scanner.modules * scanner.module_rings * _blocks_per_module(scanner)


def block_diagonal_mm(scanner: Scanner) -> float:
    """The distance between opposite corners of one block."""
    width_mm, length_mm, depth_mm = scanner.module_mm
    return math.hypot(width_mm, length_mm / _blocks_per_module(scanner), depth_mm)


def block_of(crystal: np.ndarray, scanner: Scanner) -> np.ndarray:
    """The number of the block that holds each crystal id."""
    around, along = scanner.crystals
    row, column = np.divmod(crystal, scanner.crystals_around)
    block_ring = row * _blocks_per_module(scanner) // along
    return np.asarray(block_ring * scanner.modules + column // around)


def _block_of_cells(summary: SinglesSummary, scanner: Scanner) -> np.ndarray:
    """The block at the middle of each cell of `summary.places`, as (planes, sectors). Beyond the scanner it is -1."""
    angle_rad = (np.arange(SECTORS) + 0.5) * 2 * np.pi / SECTORS
    x_mm = scanner.inner_radius_mm * np.cos(angle_rad)
    y_mm = scanner.inner_radius_mm * np.sin(angle_rad)
    middle_mm = np.stack(np.broadcast_arrays(x_mm, y_mm, summary.planes_mm[:, None]), axis=-1)
    crystal = nearest_in_ring(middle_mm.reshape(-1, 3), scanner)
    block = block_of(crystal, scanner).reshape(summary.places.shape)
    block[np.abs(summary.planes_mm) > scanner.length_mm / 2] = -1
    return block


def _inner_cells(block: np.ndarray) -> np.ndarray:
    """Which cells have all four neighbours in their own block. If some block has none, all cells of blocks count."""
    in_scanner = block >= 0
    padded = np.pad(block, ((1, 1), (0, 0)), mode="edge")
    inner_along_z = (padded[2:] == block) & (padded[:-2] == block)
    inner_around = (np.roll(block, 1, axis=1) == block) & (np.roll(block, -1, axis=1) == block)
    inner = in_scanner & inner_along_z & inner_around
    if len(np.unique(block[inner])) < len(np.unique(block[in_scanner])):  # blocks that small have no inner cells
        return in_scanner
    return inner


def block_shares(summary: SinglesSummary, scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    """Each block's share of the singles, and how many sampled singles that share rests on. Both are (blocks,).

    Only the cells away from a block's sides count, so that blurred positions do not fill a dead block.
    """
    block = _block_of_cells(summary, scanner)
    inner = _inner_cells(block)
    counts = np.bincount(block[inner], weights=summary.places[inner], minlength=block_count(scanner))
    cells = np.bincount(block[inner], minlength=block_count(scanner))
    counts_per_cell = counts / np.maximum(cells, 1)
    return counts_per_cell / max(counts_per_cell.sum(), 1e-30), counts
