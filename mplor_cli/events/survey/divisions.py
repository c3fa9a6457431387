"""Equal pieces in a row: crystals in a module, or modules along the axis."""

from typing import NamedTuple

import numpy as np

_EVIDENCE = 16.0  # in log-likelihood
_SAME_MM = 0.05


class Row(NamedTuple):
    """`count` centred pieces, `pitch_mm` apart, with `gap_mm` between them."""

    count: int  # type: ignore[assignment]
    pitch_mm: float
    gap_mm: float = 0.0

    @property
    def centres_mm(self) -> np.ndarray:
        return (np.arange(self.count) - (self.count - 1) / 2) * self.pitch_mm

    def folded(self, values_mm: np.ndarray) -> np.ndarray:
        """Each value's offset from the middle of its piece."""
        piece = np.clip(np.floor(values_mm / self.pitch_mm + self.count / 2), 0, self.count - 1).astype(np.int64)
        return np.asarray(values_mm - self.centres_mm[piece])


def levels_of(values_mm: np.ndarray, same_mm: float = _SAME_MM) -> np.ndarray:
    """The distinct values, where those that only rounding tells apart are one."""
    ordered = np.sort(values_mm)
    level = np.cumsum(np.diff(ordered, prepend=ordered[0]) > same_mm)
    return np.asarray(np.bincount(level, ordered) / np.bincount(level))


def fit_levels(levels_mm: np.ndarray, groups: int) -> tuple[Row, Row, float]:
    """Centred levels as equal groups of equally spaced ones: the groups, one's members, and the largest error."""
    outer = Row(groups, 1.0)
    inner = Row(len(levels_mm) // groups, 1.0)
    steps = np.stack([np.repeat(outer.centres_mm, inner.count), np.tile(inner.centres_mm, groups)], axis=1)
    pitches_mm = np.linalg.lstsq(steps, levels_mm, rcond=None)[0]
    error_mm = float(np.abs(steps @ pitches_mm - levels_mm).max())
    return Row(groups, float(pitches_mm[0])), Row(inner.count, float(pitches_mm[1])), error_mm


def find_gaps(
    values_mm: np.ndarray, length_mm: float, pitches_mm: tuple[float, float], most_filled: float
) -> Row | None:
    """The row over a centred length whose gaps most plainly lack values, if any does.

    A gap counts if it holds at most `most_filled` of the density around it.
    """
    ordered = np.sort(values_mm)
    best = None
    evidence = _EVIDENCE
    gaps_mm = np.geomspace(0.04, 80, 100)

    def within(middles_mm: np.ndarray, widths_mm: np.ndarray) -> np.ndarray:
        low, high = (np.searchsorted(ordered, middles_mm + sign * widths_mm[:, None] / 2) for sign in (-1, 1))
        return np.asarray(high - low, float)

    for count in range(max(2, int(length_mm / pitches_mm[1])), min(int(length_mm / pitches_mm[0]), 512) + 1):
        gap_mm = gaps_mm[gaps_mm < length_mm / (2 * count - 1)]
        pitch_mm = (length_mm + gap_mm) / count
        middles_mm = (np.arange(1, count) - count / 2) * pitch_mm[:, None]
        seen = within(middles_mm, gap_mm).sum(axis=1)
        around = within(middles_mm, pitch_mm).sum(axis=1)
        expected = np.maximum(around * gap_mm / pitch_mm, 1e-9)
        rest = around - seen
        expected_rest = np.maximum(around - expected, 1e-9)
        gain = seen * np.log(np.maximum(seen, 1e-9) / expected) + rest * np.log(np.maximum(rest, 1e-9) / expected_rest)
        gain = np.where(seen <= most_filled * expected, gain, 0.0)
        if len(gain) and gain.max() > evidence:
            at = int(np.argmax(gain))
            best = Row(count, float(pitch_mm[at]), float(gap_mm[at]))
            evidence = float(gain[at])
    return best
