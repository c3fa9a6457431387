"""A ring's blocks: its modules, each cut along z into pieces that are about square.

They are numbered around the ring first, from the first module, and then from -z to +z.
"""

import math

import numpy as np

from mplor_cli.physics.crystals import nearest_in_ring
from mplor_cli.physics.detector.summary import SECTORS, SinglesSummary
from mplor_cli.setup.scanners import Scanner


def _pieces(scanner: Scanner) -> int:
    width_mm, length_mm, _ = scanner.module_mm
    return min(max(round(length_mm / width_mm), 1), scanner.crystals[1])


def block_count(scanner: Scanner) -> int:
    return scanner.modules * scanner.module_rings * _pieces(scanner)


def block_diagonal_mm(scanner: Scanner) -> float:
    width_mm, length_mm, depth_mm = scanner.module_mm
    return math.hypot(width_mm, length_mm / _pieces(scanner), depth_mm)


def block_of(crystal: np.ndarray, scanner: Scanner) -> np.ndarray:
    row, column = np.divmod(crystal, scanner.crystals_around)
    return np.asarray(row * _pieces(scanner) // scanner.crystals[1] * scanner.modules + column // scanner.crystals[0])


def block_shares(summary: SinglesSummary, scanner: Scanner) -> tuple[np.ndarray, np.ndarray]:
    """Each block's share of the singles, and the singles in the sample that this rests on.

    Only the cells away from a block's sides count, so that blurred positions do not fill a dead block.
    """
    angle = (np.arange(SECTORS) + 0.5) * 2 * np.pi / SECTORS
    around_mm = scanner.inner_radius_mm * np.stack([np.cos(angle), np.sin(angle)], axis=1)
    at_mm = np.concatenate(
        np.broadcast_arrays(around_mm[..., :1], around_mm[..., 1:], summary.planes_mm[:, None, None]), 2
    )
    block = block_of(nearest_in_ring(at_mm.reshape(-1, 3), scanner), scanner).reshape(summary.places.shape)
    block[np.abs(summary.planes_mm) > scanner.length_mm / 2] = -1
    padded = np.pad(block, ((1, 1), (0, 0)), mode="edge")
    inner = (block >= 0) & (padded[2:] == block) & (padded[:-2] == block)
    inner &= (np.roll(block, 1, axis=1) == block) & (np.roll(block, -1, axis=1) == block)
    if len(np.unique(block[inner])) < len(np.unique(block[block >= 0])):  # blocks that small have no inner cells
        inner = block >= 0
    counts, cells = (
        np.bincount(block[inner], weights, block_count(scanner)) for weights in (summary.places[inner], None)
    )
    density = counts / np.maximum(cells, 1)
    return density / max(density.sum(), 1e-30), counts
