"""Events as the projector reads them."""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import ranges
from mplor_cli.base.units import LIGHT_MM_PER_PS

#: A LOR's row: its two ends, the TOF point's distance from the middle towards the second, and its share.
START = 0
END = 3
TOF = 6
SHARE = 7


class Events(NamedTuple):
    """Each event has one LOR, or several that it may have been."""

    lors: np.ndarray  # (m, 8) float32
    starts: np.ndarray  # (n + 1,) each event's first row
    weight: np.ndarray  # (n,) float32, or (n, replicates)
    identity: np.ndarray  # (n,) int64, the same for one triple under every method; if simulated, its decay's voxel
    background: np.ndarray  # (n,) float32: scatter + randoms, added to the projection of the image
    transmission: np.ndarray  # (n,) float32, the share of pairs on its LOR that leave the object; one if unused

    def take(self, index: np.ndarray) -> "Events":
        counts = np.diff(self.starts)[index]
        rows = ranges(self.starts[index], counts)[1]
        return Events(np.take(self.lors, rows, axis=0), _starts(counts), *(values[index] for values in self[2:]))


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def lor_rows(start_mm: np.ndarray, end_mm: np.ndarray, first_minus_second_ps: np.ndarray | float = 0.0) -> np.ndarray:
    """LORs as (..., 8) rows, each with a share of one."""
    lors = np.ones((*start_mm.shape[:-1], 8), np.float32)
    lors[..., START : START + 3] = start_mm
    lors[..., END : END + 3] = end_mm
    lors[..., TOF] = LIGHT_MM_PER_PS / 2 * first_minus_second_ps
    return lors


def events_of(candidates: np.ndarray, weight: np.ndarray, identity: np.ndarray) -> Events:
    """Events from (n, k, 8) candidates. Those with no share are dropped; the first of each event must have one."""
    kept = candidates[..., SHARE] > 0
    return _plain(candidates[kept], _starts(kept.sum(axis=1)), weight, identity)


def lines_of(lors: np.ndarray, weight: np.ndarray | float = 1.0, identity: np.ndarray | int = 0) -> Events:
    """Events of one LOR each, from (n, 8) rows."""
    return _plain(lors, np.arange(len(lors) + 1), np.full(len(lors), weight), np.full(len(lors), identity, np.int64))


def _plain(lors: np.ndarray, starts: np.ndarray, weight: np.ndarray, identity: np.ndarray) -> Events:
    ones = np.ones(len(weight), np.float32)
    return Events(lors, starts, weight.astype(np.float32), identity, 0 * ones, ones)


def joined_events(blocks: list[Events]) -> Events:
    lors, _, *rest = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    return Events(lors, _starts(np.concatenate([np.diff(block.starts) for block in blocks])), *rest)


def locality_key(lors: np.ndarray) -> np.ndarray:
    """A key that brings LORs through much the same voxels together, for the cache. It changes only the speed."""
    step = lors[:, END : END + 3] - lors[:, START : START + 3]
    middle = (lors[:, END : END + 3] + lors[:, START : START + 3]) / 2
    angle = np.arctan2(step[:, 1], step[:, 0]) % np.float32(np.pi)
    offset_mm = middle[:, 1] * np.cos(angle) - middle[:, 0] * np.sin(angle)
    sector = np.floor(angle * (24 / np.pi))
    strip = np.clip(np.floor(offset_mm / 8) + 32, 0, 63)
    return np.asarray((sector * 64 + strip) * 32 + np.clip(np.floor(middle[:, 2] / 12) + 16, 0, 31), np.uint16)
