"""List-mode events in the form that the projector reads: a row of eight numbers for each LOR."""

from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import ranges
from mplor_cli.base.units import LIGHT_MM_PER_PS

# The columns of a LOR's row.
START = 0  # x, y and z of its first end, in mm
END = 3  # x, y and z of its second end, in mm
TOF = 6  # the TOF point's distance from the middle towards the second end, in mm
SHARE = 7  # its share of its event

# The bins of `locality_key`.
_SECTORS = 24  # of a LOR's azimuth, in half a turn
_STRIPS = 64  # of its signed distance from the axis
_STRIP_MM = 8
_SLABS = 32  # of its middle's z
_SLAB_MM = 12


class Events(NamedTuple):
    """A block of n list-mode events. Each has one LOR, or several candidates that it may have been."""

    lors: np.ndarray  # (m, 8) float32: the LORs' rows, event by event
    starts: np.ndarray  # (n + 1,) each event's first row, and then m
    weight: np.ndarray  # (n,) float32, or (n, replicates)
    identity: np.ndarray  # (n,) int64, the same for one triple under every method; if simulated, its decay's voxel
    background: np.ndarray  # (n,) float32: scatter + randoms, added to the projection of the image
    transmission: np.ndarray  # (n,) float32, the share of pairs on its LOR that leave the object; one if unused

    def take(self, index: np.ndarray) -> "Events":
        """The events with these numbers, in this order, each with all its LORs."""
        lor_counts = np.diff(self.starts)[index]
        rows = ranges(self.starts[index], lor_counts)[1]
        return Events(
            lors=np.take(self.lors, rows, axis=0),
            starts=_starts(lor_counts),
            weight=self.weight[index],
            identity=self.identity[index],
            background=self.background[index],
            transmission=self.transmission[index],
        )


def _starts(lor_counts: np.ndarray) -> np.ndarray:
    """The `Events.starts` of events that have so many LORs each."""
    return np.concatenate([[0], np.cumsum(lor_counts, dtype=np.int64)])


def lor_rows(start_mm: np.ndarray, end_mm: np.ndarray, first_minus_second_ps: np.ndarray | float = 0.0) -> np.ndarray:
    """Pack LORs' (..., 3) ends and their time differences into (..., 8) rows, each with a share of one."""
    lors = np.ones((*start_mm.shape[:-1], 8), np.float32)
    lors[..., START : START + 3] = start_mm
    lors[..., END : END + 3] = end_mm
    lors[..., TOF] = LIGHT_MM_PER_PS / 2 * first_minus_second_ps
    return lors


def events_of(candidates: np.ndarray, weight: np.ndarray, identity: np.ndarray) -> Events:
    """Make events from (n, k, 8) candidate LORs. Those with no share are dropped; each event's first must have one."""
    has_share = candidates[..., SHARE] > 0
    return _uncorrected_events(candidates[has_share], _starts(has_share.sum(axis=1)), weight, identity)


def lines_of(lors: np.ndarray, weight: np.ndarray | float = 1.0, identity: np.ndarray | int = 0) -> Events:
    """Make events of one LOR each from (n, 8) rows."""
    count = len(lors)
    return _uncorrected_events(lors, np.arange(count + 1), np.full(count, weight), np.full(count, identity, np.int64))


def _uncorrected_events(lors: np.ndarray, starts: np.ndarray, weight: np.ndarray, identity: np.ndarray) -> Events:
    """Events with no background and no attenuation."""
    ones = np.ones(len(weight), np.float32)
    return Events(lors, starts, weight.astype(np.float32), identity, background=0 * ones, transmission=ones)


def joined_events(blocks: list[Events]) -> Events:
    """Join blocks of events into one, in their order."""
    lor_counts = np.concatenate([np.diff(block.starts) for block in blocks])
    return Events(
        lors=np.concatenate([block.lors for block in blocks]),
        starts=_starts(lor_counts),
        weight=np.concatenate([block.weight for block in blocks]),
        identity=np.concatenate([block.identity for block in blocks]),
        background=np.concatenate([block.background for block in blocks]),
        transmission=np.concatenate([block.transmission for block in blocks]),
    )


def locality_key(lors: np.ndarray) -> np.ndarray:
    """A sort key that brings LORs through much the same voxels together, for the cache. It changes only the speed."""
    step_mm = lors[:, END : END + 3] - lors[:, START : START + 3]
    middle_mm = (lors[:, END : END + 3] + lors[:, START : START + 3]) / 2
    azimuth = np.arctan2(step_mm[:, 1], step_mm[:, 0]) % np.float32(np.pi)
    offset_mm = middle_mm[:, 1] * np.cos(azimuth) - middle_mm[:, 0] * np.sin(azimuth)
    sector = np.floor(azimuth * (_SECTORS / np.pi))
    strip = np.clip(np.floor(offset_mm / _STRIP_MM) + _STRIPS // 2, 0, _STRIPS - 1)
    slab = np.clip(np.floor(middle_mm[:, 2] / _SLAB_MM) + _SLABS // 2, 0, _SLABS - 1)
    return np.asarray((sector * _STRIPS + strip) * _SLABS + slab, np.uint16)
