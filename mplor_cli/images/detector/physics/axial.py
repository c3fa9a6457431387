"""The singles' profile along the scanner's axis, which shows activity beyond the scanner's ends."""

from collections.abc import Sequence

import numpy as np

from mplor_cli.physics.detector.summary import PLANE_MM

#: A profile has a value at this many even steps along the scanner, with one at each end.
NODES = 9
#: Real blocks differ in their efficiency, and our Monte Carlo from GATE. Each value may be off by this share for that.
_PROFILE_ERROR = 0.01


def axial_profile(z_mm: np.ndarray, length_mm: float, counts: np.ndarray | None = None) -> np.ndarray:
    """The (NODES,) profile of singles at these heights, or of the `counts` in a summary's planes.

    Each height first moves to the middle of its plane, as in a summary. It then counts for its two nearest nodes, by
    their distances. So the profile does not depend on where planes and crystals lie among the nodes.
    """
    plane_mm = (np.floor(z_mm / PLANE_MM) + 0.5) * PLANE_MM
    place = np.clip(plane_mm / length_mm + 0.5, 0, 1) * (NODES - 1)  # in steps from the first node
    node_below = np.minimum(place.astype(np.int64), NODES - 2)
    share_above = place - node_below
    weight = np.ones(len(z_mm)) if counts is None else counts
    to_node_below = np.bincount(node_below, weight * (1 - share_above), NODES)
    to_node_above = np.bincount(node_below + 1, weight * share_above, NODES)
    return to_node_below + to_node_above


def share_from_within(measured: np.ndarray, within: np.ndarray, beyond: Sequence[np.ndarray]) -> tuple[float, float]:
    """The least and the greatest share of the measured singles that can come from the activity within the scanner.

    `within` is the profile of that activity, and `beyond` are those of sources that may lie outside, in any amounts.
    If no mixture gives the measured profile to two standard deviations at every node, the share may be anything.
    """
    from scipy.optimize import linprog

    shapes = np.transpose([profile / profile.sum() for profile in (within, *beyond) if profile.any()])
    allowed = 2 * np.sqrt(measured + (_PROFILE_ERROR * measured) ** 2)
    # The sources' shares x must meet constraints @ x <= limits, which bounds the mixture from above and from below.
    constraints = np.vstack([shapes, -shapes])
    limits = np.concatenate([measured + allowed, allowed - measured]) / measured.sum()
    first_share = np.eye(shapes.shape[1])[0]
    least, most = (linprog(sign * first_share, constraints, limits) for sign in (1, -1))
    if not (least.success and most.success):
        return 0.0, 1.0
    return min(float(least.x[0]), 1.0), min(float(most.x[0]), 1.0)
