"""Events in as few bytes as the solvers need: 18 for a double, in place of 60."""

from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.lors import SHARE, TOF, Events

_MOST_STEPS = np.iinfo(np.int16).max
#: A TOF point further from its LOR's middle is held at this distance, which is far outside any scanner.
_MOST_TOF_MM = 8000.0


class CompactEvents(NamedTuple):
    """A block of events that have their backgrounds, without their identities and transmissions.

    A column whose values are all the same is held as that one value.
    """

    steps: np.ndarray  # (LORs, 7) int16: each LOR's ends and TOF point
    step_mm: np.ndarray  # (7,): for the ends a 64th of a mm or less, within half a metre of the scanner's centre
    shares: np.ndarray
    lor_counts: np.ndarray
    weight: np.ndarray
    background: np.ndarray
    events: int

    @property
    def summed_weight(self) -> np.ndarray:
        """The events' summed weight: one number, or one for each replicate."""
        return np.asarray(self.weight.sum(axis=0, dtype=np.float64) * (self.events / max(len(self.weight), 1)))


def _squeezed(values: np.ndarray) -> np.ndarray:
    """The values, or only the first if they are all the same."""
    return values[:1].copy() if (values == values[:1]).all() else values


def _step_mm(lengths_mm: np.ndarray) -> float:
    """The smallest power of two in whose steps an int16 can hold all these lengths."""
    reach_mm = max(float(lengths_mm.max(initial=1)), -float(lengths_mm.min(initial=0)))
    return float(2.0 ** np.ceil(np.log2(reach_mm / _MOST_STEPS)))


def compact(events: Events) -> CompactEvents:
    """Pack a block of events."""
    lengths_mm = events.lors[:, :SHARE].clip(-_MOST_TOF_MM, _MOST_TOF_MM)
    step_mm = np.full(SHARE, _step_mm(lengths_mm[:, :TOF]), np.float32)
    step_mm[TOF] = _step_mm(lengths_mm[:, TOF])  # so that a late photon does not coarsen the ends
    return CompactEvents(
        steps=np.rint(lengths_mm / step_mm).astype(np.int16),
        step_mm=step_mm,
        shares=_squeezed(events.lors[:, SHARE].copy()),
        lor_counts=_squeezed(np.diff(events.starts).astype(np.uint8)),
        weight=_squeezed(events.weight),
        background=_squeezed(events.background),
        events=len(events.weight),
    )


def expanded(block: CompactEvents) -> Events:
    """Unpack a block of events. Their identities are zero, and their transmissions one."""
    count = block.events

    def column(values: np.ndarray) -> np.ndarray:
        return values if len(values) == count else np.repeat(values, count, axis=0)

    lors = np.empty((len(block.steps), SHARE + 1), np.float32)
    np.multiply(block.steps, block.step_mm, out=lors[:, :SHARE])
    lors[:, SHARE] = block.shares
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(column(block.lor_counts), out=starts[1:])
    identity = np.zeros(count, np.int64)
    return Events(lors, starts, column(block.weight), identity, column(block.background), np.ones(count, np.float32))
