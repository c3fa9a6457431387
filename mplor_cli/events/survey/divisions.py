"""Find how a length is divided into equal pieces: crystals in a module, or modules along the axis."""

from typing import NamedTuple

import numpy as np

#: Gaps must gain this much log-likelihood over an even density.
_EVIDENCE = 16.0
#: The widths of gap that are tried.
_GAPS_MM = np.geomspace(0.04, 80, 100)
#: No row of more pieces than this is tried.
_MOST_PIECES = 512
#: By default, positions this close together count as one.
_SAME_MM = 0.05


class Row(NamedTuple):
    """A row of `count` equal pieces that is centred on zero. They repeat every `pitch_mm`, with `gap_mm` between."""

    count: int  # type: ignore[assignment]
    pitch_mm: float
    gap_mm: float = 0.0

    @property
    def centres_mm(self) -> np.ndarray:
        """The middle of each piece."""
        return (np.arange(self.count) - (self.count - 1) / 2) * self.pitch_mm

    def folded(self, values_mm: np.ndarray) -> np.ndarray:
        """Each value's offset from the middle of its piece."""
        piece = np.clip(np.floor(values_mm / self.pitch_mm + self.count / 2), 0, self.count - 1).astype(np.int64)
        return np.asarray(values_mm - self.centres_mm[piece])


def levels_of(values_mm: np.ndarray, same_mm: float = _SAME_MM) -> np.ndarray:
    """The distinct values, in rising order. Neighbours within `same_mm` count as one, and give their mean."""
    ordered = np.sort(values_mm)
    level = np.cumsum(np.diff(ordered, prepend=ordered[0]) > same_mm)
    return np.asarray(np.bincount(level, ordered) / np.bincount(level))


def fit_levels(levels_mm: np.ndarray, groups: int) -> tuple[Row, Row, float]:
    """Fit sorted, centred positions as equally spaced groups of equally spaced members, such as modules of crystals.

    Returns the row of groups, the row of members in one group, and the largest error in mm.
    """
    members = len(levels_mm) // groups
    # Each level's place, in pitches of the groups and in pitches of the members.
    group_steps = np.repeat(Row(groups, 1.0).centres_mm, members)
    member_steps = np.tile(Row(members, 1.0).centres_mm, groups)
    steps = np.stack([group_steps, member_steps], axis=1)
    pitches_mm = np.linalg.lstsq(steps, levels_mm, rcond=None)[0]
    error_mm = float(np.abs(steps @ pitches_mm - levels_mm).max())
    group_pitch_mm, member_pitch_mm = pitches_mm
    return Row(groups, float(group_pitch_mm)), Row(members, float(member_pitch_mm)), error_mm


def find_gaps(
    values_mm: np.ndarray, length_mm: float, pitches_mm: tuple[float, float], most_filled: float
) -> Row | None:
    """Find the row whose gaps most plainly lack values. Returns None if no row's do.

    Args:
        values_mm: The hits' positions along the row.
        length_mm: The row's whole length, which is centred on zero.
        pitches_mm: The least and the greatest pitch to try.
        most_filled: Gaps count only if they hold at most this share of the density around them.
    """
    ordered_mm = np.sort(values_mm)

    def count_within(middles_mm: np.ndarray, widths_mm: np.ndarray) -> np.ndarray:
        """How many values lie in each trial's intervals. The middles are (trials, gaps), and the widths (trials,)."""
        half_mm = widths_mm[:, None] / 2
        low = np.searchsorted(ordered_mm, middles_mm - half_mm)
        high = np.searchsorted(ordered_mm, middles_mm + half_mm)
        return np.asarray(np.asarray(high - low, float).sum(axis=1))

    least_pitch_mm, most_pitch_mm = pitches_mm
    least_count = max(2, int(length_mm / most_pitch_mm))
    most_count = min(int(length_mm / least_pitch_mm), _MOST_PIECES)
    best = None
    best_gain = _EVIDENCE
    for count in range(least_count, most_count + 1):
        gap_mm = _GAPS_MM[length_mm / (2 * count - 1) > _GAPS_MM]  # a trial for each gap that is narrower than a piece
        pitch_mm = (length_mm + gap_mm) / count
        middles_mm = (np.arange(1, count) - count / 2) * pitch_mm[:, None]
        in_gaps = count_within(middles_mm, gap_mm)
        around_gaps = count_within(middles_mm, pitch_mm)
        expected = np.maximum(around_gaps * gap_mm / pitch_mm, 1e-9)
        gain = np.where(in_gaps <= most_filled * expected, _binomial_gain(in_gaps, expected, around_gaps), 0.0)
        if len(gain) and gain.max() > best_gain:
            trial = int(np.argmax(gain))
            best = Row(count, float(pitch_mm[trial]), float(gap_mm[trial]))
            best_gain = float(gain[trial])
    return best


def _binomial_gain(seen: np.ndarray, expected: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The log-likelihood that is gained by taking the share of `total` to be that `seen`, and not that `expected`."""
    rest = total - seen
    expected_rest = np.maximum(total - expected, 1e-9)
    seen_gain = seen * np.log(np.maximum(seen, 1e-9) / expected)
    rest_gain = rest * np.log(np.maximum(rest, 1e-9) / expected_rest)
    return np.asarray(seen_gain + rest_gain)
