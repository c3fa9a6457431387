"""The default reconstruction: minimise the objective, first to find the edges and then to fill in between them.

Total variation finds edges, but takes contrast off whatever is small or faint. So its images serve only as a pilot.
The links across the pilot's edges are cut, and the next images minimise a plain quadratic cost on what is left. Those
show the faint edges better, so the links are cut afresh by them, for the final images.

The numbers here were chosen on random studies of `make validate`, by the errors of the voxels and of the organs' means.
The first three are times the fourth root of `Counts.information`. So the pilot's cost of an edge follows the noise, and
the images hardly depend on the voxel's size.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.tomography.solving.anatomy import Anatomy
from mplor_cli.tomography.solving.counts import counts_of, first_images
from mplor_cli.tomography.solving.lbfgs import Convergence, minimise
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.neighbours import SQUARED_LENGTHS, WEIGHTS, Laplacian, across_links, squared_steps
from mplor_cli.tomography.solving.objective import Objective
from mplor_cli.tomography.solving.regulariser import Regulariser

_STRENGTH = 7.0
_PILOT_EDGE = 0.021  # the step from which the pilot's cost is total variation. At 0.6 of that, noise makes edges.
#: For each round after the pilot's: the slope per voxel of the last images, smoothed, at which a link keeps 0.6
_CUT_EDGES = (0.005, 0.01)

#: On a slope a link is cut only if its step is this share of those around it. So links along an edge stay, and no voxel
#: is left alone with its noise.
_SHARE_OF_SLOPE = 0.2
_LEAST_LINK = 1e-4  # of a whole one. More would pull at a hot organ, as the pilot did.
#: The doubles tell the tracers' sum, and only the few triples their difference. Smoothed as hard as the sum, that
#: difference shrinks, and each tracer shows in the other's organs. So its strength goes as this power of its share of
#: the information, down to the second number. Three times the power would dig a dark ring around a hot organ.
_DIFFERENCE_POWER = 0.125
_LEAST_INFORMATION_SHARE = 1e-3

#: In units of the log-likelihood, in which moving any one sum over the images by its standard deviation costs 0.5.
_ROUGH_TOLERANCE = 5.0
_TOLERANCE = 0.5
#: Rounding leaves about this much of each event in the objective, so a very long scan gets a wider tolerance.
_ROUNDING = 1e-7
MOST_PASSES = 300
# of the passes, at most, for the first round and for the second
_PILOT_SHARE = 0.5
_SECOND_SHARE = 0.2
_FAR_OFF = 10  # times its tolerance


class Solved(NamedTuple):
    """The roots that minimise an objective."""

    objective: Objective
    roots: np.ndarray
    convergence: Convergence

    @property
    def images(self) -> np.ndarray:
        """(tracers, x, y, z), in decays per mL."""
        return self.objective.images(self.roots)


def solve(
    likelihood: Likelihood,
    anatomy: Anatomy,
    strength: float = 1.0,
    most_passes: int = MOST_PASSES,
    progress: Iterable[object] | None = None,
    free: Any = None,
) -> Solved:
    """The regularised images. `strength` multiplies the one that follows from the counts.

    Each pass over the events takes one item of `progress`. `free` are shapes that cost nothing, as in `Regulariser`.
    """
    start = first_images(likelihood, anatomy)
    reference, information, graininess = counts_of(likelihood, anatomy, start)
    scale, metric = _scale_and_metric(information)
    links = anatomy.links * np.float32(strength * _STRENGTH * scale)
    passes = itertools.islice(itertools.count() if progress is None else progress, most_passes)

    def share_of_passes(share: float) -> Iterable[object]:
        return itertools.islice(passes, int(share * most_passes))

    regulariser = Regulariser(links * np.float32(graininess), metric, _PILOT_EDGE * scale, free)
    solved = _minimised(likelihood, regulariser, reference, start, _ROUGH_TOLERANCE, share_of_passes(_PILOT_SHARE))
    rounds = [solved.convergence]
    for edge, tolerance, share in zip(_CUT_EDGES, (_ROUGH_TOLERANCE, _TOLERANCE), (_SECOND_SHARE, 1), strict=True):
        guide = regulariser.penalised(np.abs(solved.roots)) / np.float32(edge * scale)
        regulariser = Regulariser(links * _uncut_shares(anatomy.links, guide), metric, free=free)
        solved = _minimised(likelihood, regulariser, reference, solved.images, tolerance, share_of_passes(share))
        rounds.append(solved.convergence)
    return solved._replace(convergence=_convergence_of(rounds))


def _convergence_of(rounds: Sequence[Convergence]) -> Convergence:
    """That of the last round, or of an earlier one that was stopped so soon that its edges may be wrong."""
    far_off = [one for one in rounds if one.remaining > _FAR_OFF * one.tolerance]
    return (far_off or rounds)[-1]._replace(passes=sum(one.passes for one in rounds))


def solve_like(likelihood: Likelihood, whole: Solved, most_passes: int = MOST_PASSES) -> Solved:
    """The images of some of a scan's events, with the regulariser of them all, and so with the same blur."""
    regulariser = whole.objective.regulariser
    reference = whole.objective.reference
    start = likelihood.scaled_to_counts(whole.images)
    return _minimised(likelihood, regulariser, reference, start, _TOLERANCE, range(most_passes))


def _scale_and_metric(information: np.ndarray) -> tuple[float, np.ndarray]:
    """The factor on the strength and the edges, and the regulariser's metric, which is one for the tracers' sum."""
    sizes, directions = np.linalg.eigh(information)
    largest = max(float(sizes[-1]), 1e-12)
    shares = np.maximum(sizes / largest, _LEAST_INFORMATION_SHARE) ** _DIFFERENCE_POWER
    return largest**0.25, (directions * shares) @ directions.T


def _minimised(
    likelihood: Likelihood,
    regulariser: Regulariser,
    reference: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    passes: Iterable[object],
) -> Solved:
    roots = np.sqrt(np.divide(start, reference, where=reference > 0, out=np.zeros_like(start)))
    objective = Objective(likelihood, regulariser, reference, roots)
    tolerance = max(tolerance, _ROUNDING * float(likelihood.good_events.sum()))
    return Solved(objective, *minimise(objective, roots, tolerance, passes))


def _uncut_shares(links: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """The share of each link that the edges of some roots leave. They are in units of the slope that makes an edge."""
    laplacian = Laplacian(links)
    rates = 1 / (6 * np.maximum(laplacian.diagonal / (2 * WEIGHTS.sum()), 1))
    for _ in range(3):  # a blur with a sigma of one voxel, which stops where the links do
        guide = guide - rates * laplacian(guide)
    squares = squared_steps(guide) / SQUARED_LENGTHS[:, None, None, None].astype(np.float32)
    slope_squared = Laplacian(squares * links).diagonal / np.maximum(laplacian.diagonal, 1e-9)
    edge_squared = 1 + np.float32(_SHARE_OF_SLOPE**2 / 2) * across_links(np.add, slope_squared)
    return np.asarray(np.exp(-0.5 * squares / edge_squared) + np.float32(_LEAST_LINK))
