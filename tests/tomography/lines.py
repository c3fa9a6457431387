"""Events on known lines."""

import numpy as np

from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import events_of, lor_rows

GRID, RADIUS, C = Grid((25, 25, 20), 4.0), 50.0, 0.299792458
RANDOM = np.random.default_rng


def events(lors):
    lors = lors.reshape(len(lors), -1, 8)
    return events_of(lors, np.ones(len(lors)), np.arange(len(lors)))


def through(points_mm, sigma_mm=0.0, seed=1):
    """LORs through the points, in all directions, with TOF noise."""
    direction = RANDOM(seed).normal(size=points_mm.shape)
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    near_mm = RANDOM(seed + 1).uniform(130, 200, points_mm.shape[:-1])
    difference_mm = 2 * near_mm - 330 + 2 * RANDOM(seed + 2).normal(0, sigma_mm, near_mm.shape)
    return lor_rows(
        points_mm - near_mm[..., None] * direction,
        points_mm + (330 - near_mm[..., None]) * direction,
        difference_mm / C,
    )
