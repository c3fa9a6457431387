"""How much a measured value differs from one crystal to the next."""

import numpy as np

#: The side of a cell that holds about one crystal, as a share of the ring's radius.
_CELL = 1 / 50
#: The cells along the side of a neighbourhood.
_NEIGHBOURHOOD = 12
#: With fewer pairs of hits in one cell, nothing is concluded.
_LEAST_MATCHES = 100
#: The crystals' own variance counts if it is this many standard errors above zero.
_EVIDENCE = 5.0
#: It must also be this share of the variance within a neighbourhood.
_LEAST_SHARE = 0.15


def _half_squares(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Half the squared difference of each value from the next in its cell."""
    order = np.lexsort(cells.T)
    return np.asarray(np.diff(values[order])[~np.diff(cells[order], axis=0).any(axis=1)] ** 2 / 2)


def spread_between_crystals(values: np.ndarray, position_mm: np.ndarray) -> float:
    """The standard deviation that the crystals add to the values, or zero if they plainly add none.

    Two hits on one crystal then agree better than two on crystals that are near each other. The object cannot cause
    that, since those see it from much the same side.
    """
    if len(values) < _LEAST_MATCHES:
        return 0.0
    cells = np.floor(position_mm / max(_CELL * np.median(np.hypot(*position_mm[:, :2].T)), 1e-3))
    same = _half_squares(cells, values)
    near = _half_squares(cells // _NEIGHBOURHOOD, values)
    if len(same) < _LEAST_MATCHES:
        return 0.0
    excess = near.mean() - same.mean()
    error = near.std() * np.sqrt(1 / len(same) + 1 / len(near))
    return float(np.sqrt(excess)) if excess > max(_EVIDENCE * error, _LEAST_SHARE * near.mean()) else 0.0
