"""Events in as few bytes as the solvers need: 18 for a double, in place of 60."""

from typing import NamedTuple

import numpy as np

from mplor_cli.tomography.lors import SHARE, Events

_MOST_STEPS = np.iinfo(np.int16).max


class CompactEvents(NamedTuple):
    """A block of events that have their backgrounds, without their identities and transmissions.

    A column whose values are all the same is held as that one value.
    """

    steps: np.ndarray  # (LORs, 7) int16: each LOR's ends and TOF point
    step_mm: float  # a 64th of a mm or less, for a scanner that reaches up to half a metre from its centre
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


def compact(events: Events) -> CompactEvents:
    """Pack a block of events."""
    lengths_mm = events.lors[:, :SHARE]
    reach_mm = max(float(lengths_mm.max(initial=1)), -float(lengths_mm.min(initial=0)))
    step_mm = 2.0 ** np.ceil(np.log2(reach_mm / _MOST_STEPS))
    return CompactEvents(
        steps=np.rint(lengths_mm * np.float32(1 / step_mm)).astype(np.int16),
        step_mm=float(step_mm),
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
    np.multiply(block.steps, np.float32(block.step_mm), out=lors[:, :SHARE])
    lors[:, SHARE] = block.shares
    starts = np.zeros(count + 1, np.int64)
    np.cumsum(column(block.lor_counts), out=starts[1:])
    identity = np.zeros(count, np.int64)
    return Events(lors, starts, column(block.weight), identity, column(block.background), np.ones(count, np.float32))
