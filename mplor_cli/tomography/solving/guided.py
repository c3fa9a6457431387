"""The regularised reconstruction: minimise the objective, first to find the edges and then to fill in between them.

Total variation finds edges, but takes contrast off whatever is small or faint. So its images serve only as a pilot.
The links across the pilot's edges are cut, and the next images minimise a plain quadratic cost on what is left. Those
show the faint edges better, so the links are cut afresh by them, for the final images.

`solve` is where each of those three rounds gets its regulariser. The top of `regulariser.py` says what another one must
provide. The config's `reconstruct.regularization` chooses between this solver and plain OSEM, in
`images/reconstruction.py`. By default `unmix` takes this one, and `reconstruct` plain OSEM.

The numbers here were chosen on random studies of `make validate`, by the errors of the voxels and of the organs' means.
The strength and the three edges are multiplied by the fourth root of `CountStatistics.information`. So the pilot's cost
of an edge follows the noise, and the images hardly depend on the voxel's size.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.tomography.solving.anatomy import Anatomy
from mplor_cli.tomography.solving.counts import count_statistics, first_images
from mplor_cli.tomography.solving.lbfgs import Convergence, minimise
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.neighbours import SQUARED_LENGTHS, WEIGHTS, Laplacian, across_links, squared_steps
from mplor_cli.tomography.solving.objective import Objective
from mplor_cli.tomography.solving.regulariser import Regulariser

#: The factor on every link, which the user's own `strength` multiplies.
_STRENGTH = 7.0
#: The step from which the pilot's cost is total variation. At 0.6 of that, noise makes edges.
_PILOT_EDGE = 0.021
#: For the second round: the slope per voxel of the pilot's roots, smoothed, at which a link keeps 0.6 of its weight.
_SECOND_EDGE = 0.005
#: For the final round: that slope of the second round's roots.
_FINAL_EDGE = 0.01

#: On a slope a link is cut only if its step is this share of those around it. So links along an edge stay, and no voxel
#: is left alone with its noise.
_SHARE_OF_SLOPE = 0.2
#: A cut link keeps this share of a whole one. More would pull at a hot organ, as the pilot did.
_LEAST_LINK = 1e-4
#: The doubles tell the tracers' sum, and only the few triples their difference. Smoothed as hard as the sum, that
#: difference shrinks, and each tracer shows in the other's organs. So its strength goes as this power of its share of
#: the information. Three times the power would dig a dark ring around a hot organ.
_DIFFERENCE_POWER = 0.125
#: The difference's share of the information counts as at least this.
_LEAST_INFORMATION_SHARE = 1e-3

#: The final round's tolerance, in units of the log-likelihood. Moving any one sum over the images by its standard
#: deviation costs 0.5 of those.
_TOLERANCE = 0.5
#: The tolerance of the two rounds before it, which only find the edges.
_ROUGH_TOLERANCE = 5.0
#: Rounding leaves about this much of each event in the objective, so a very long scan gets a wider tolerance.
_ROUNDING = 1e-7
#: A step on a corrected sample of n events, which lowers the objective by f, is off by 2 f / n of the noise's variance.
#: A round ends once that is under twice this share of its tolerance: 2% in the final round, which adds 1% to the noise.
_SETTLED_SHARE = 0.02
#: After each further correction the objective must fall by less than this share of its last fall.
_MOST_FALL_SHARE = 0.5
#: The default limit on the passes over the events, for all rounds together.
MOST_PASSES = 300
#: The pilot may take at most this share of the passes.
_PILOT_SHARE = 0.5
#: The second round may take at most this share of them.
_SECOND_SHARE = 0.2
#: A round that stops at more than so many times its tolerance may have wrong edges.
_FAR_OFF = 10


class Solved(NamedTuple):
    """An objective, the (tracers, x, y, z) roots that minimise it, and how far the solver got."""

    objective: Objective
    roots: np.ndarray
    convergence: Convergence

    @property
    def images(self) -> np.ndarray:
        """The images that the roots stand for, as (tracers, x, y, z) decays per mL."""
        return self.objective.images(self.roots)


def solve(
    likelihood: Likelihood,
    anatomy: Anatomy,
    strength: float = 1.0,
    most_passes: int = MOST_PASSES,
    progress: Iterable[object] | None = None,
    free: Any = None,
) -> Solved:
    """Reconstruct the regularised images of all tracers, in three rounds.

    Args:
        likelihood: The events and their forward model.
        anatomy: The links between the voxels, and where the body is.
        strength: Multiplies the strength that follows from the counts.
        most_passes: The limit on the solver's passes over the events, for all rounds together.
        progress: Each of those passes takes one item of this.
        free: Shapes that cost nothing, as in `Regulariser`.
    """
    start = first_images(likelihood, anatomy)
    reference, information, voxel_noise_ratio = count_statistics(likelihood, anatomy, start)
    scale, metric = _scale_and_metric(information)
    links = anatomy.links * np.float32(strength * _STRENGTH * scale)
    ticks: Iterable[object] = itertools.count() if progress is None else progress
    passes = itertools.islice(ticks, most_passes)  # all rounds draw on this one iterator

    def share_of_passes(share: float) -> Iterable[object]:
        return itertools.islice(passes, int(share * most_passes))

    # The pilot, by total variation.
    pilot_links = links * np.float32(voxel_noise_ratio)
    if likelihood.all_events:  # the sample's own pilot is a good start, and takes no pass over all the events
        ratio = likelihood.events_per_sampled
        of_sample = Regulariser(pilot_links * np.float32(ratio**0.75), metric, _PILOT_EDGE * scale / ratio**0.25, free)
        tolerance = ratio * _ROUGH_TOLERANCE
        start = _minimised_once(
            likelihood, of_sample, reference, start, tolerance, share_of_passes(_SECOND_SHARE)
        ).images
    regulariser = Regulariser(pilot_links, metric, _PILOT_EDGE * scale, free)
    solved = _minimised(likelihood, regulariser, reference, start, _ROUGH_TOLERANCE, share_of_passes(_PILOT_SHARE))
    rounds = [solved.convergence]

    # Two quadratic rounds. Each cuts the links across the edges of the round before.
    def cut_by(earlier: Solved, edge: float) -> Regulariser:
        guide = earlier.objective.regulariser.penalised(np.abs(earlier.roots)) / np.float32(edge * scale)
        return Regulariser(links * _uncut_shares(anatomy.links, guide), metric, free=free)

    # Each goes on with the likelihood that the round before ended with. The second mostly needs no new correction.
    regulariser = cut_by(solved, _SECOND_EDGE)
    second_passes = share_of_passes(_SECOND_SHARE)
    likelihood = solved.objective.likelihood
    solved = _minimised(
        likelihood, regulariser, reference, solved.images, _ROUGH_TOLERANCE, second_passes, is_corrected=True
    )
    rounds.append(solved.convergence)
    regulariser = cut_by(solved, _FINAL_EDGE)
    likelihood = solved.objective.likelihood
    solved = _minimised(likelihood, regulariser, reference, solved.images, _TOLERANCE, share_of_passes(1.0))
    rounds.append(solved.convergence)
    return solved._replace(convergence=_convergence_of(rounds))


def _convergence_of(rounds: Sequence[Convergence]) -> Convergence:
    """The convergence to report for all rounds, with their passes added up.

    It is the last round's, unless a round was stopped so soon that its edges may be wrong.
    """
    far_off = [state for state in rounds if state.remaining > _FAR_OFF * state.tolerance]
    reported = far_off[-1] if far_off else rounds[-1]
    return reported._replace(passes=sum(state.passes for state in rounds))


def solve_frame(likelihood: Likelihood, whole: Solved, most_passes: int = MOST_PASSES) -> Solved:
    """Reconstruct some of a scan's events with the regulariser of the `whole` scan, and so with the same blur."""
    regulariser = whole.objective.regulariser
    reference = whole.objective.reference
    start = likelihood.scaled_to_counts(whole.images)
    return _minimised(likelihood, regulariser, reference, start, _TOLERANCE, range(most_passes))


def _scale_and_metric(information: np.ndarray) -> tuple[float, np.ndarray]:
    """The factor on the strength and the edges, and the regulariser's metric, which is one for the tracers' sum."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    largest = max(float(eigenvalues[-1]), 1e-12)
    strengths = np.maximum(eigenvalues / largest, _LEAST_INFORMATION_SHARE) ** _DIFFERENCE_POWER
    return largest**0.25, (eigenvectors * strengths) @ eigenvectors.T


def _minimised(
    likelihood: Likelihood,
    regulariser: Regulariser,
    reference: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    passes: Iterable[object],
    is_corrected: bool = False,
) -> Solved:
    """Run one round: minimise the objective with this regulariser, from the images `start` in decays per mL.

    If there is a sample, it is minimised on that, whose likelihood is corrected by a pass over all the events. That is
    repeated until the images no longer move much. If they do not settle, the sample is too thin to stand for all the
    events, and the round starts again on those. With `is_corrected`, the likelihood's own correction serves at first.
    """
    if not likelihood.all_events:
        return _minimised_once(likelihood, regulariser, reference, start, tolerance, passes)
    settled_fall = _SETTLED_SHARE * tolerance * likelihood.sampled_events
    corrected = likelihood if is_corrected else likelihood.corrected_at(start)
    solved = _minimised_once(corrected, regulariser, reference, start, tolerance, passes)
    steps = solved.convergence.passes
    earlier_fall = math.inf
    while (fall := solved.convergence.fall) > settled_fall:
        if fall > _MOST_FALL_SHARE * earlier_fall:
            solved = _minimised_once(likelihood.whole, regulariser, reference, start, tolerance, passes)
            steps += solved.convergence.passes
            break
        earlier_fall = fall
        corrected = likelihood.corrected_at(solved.images)
        solved = _minimised_once(corrected, regulariser, reference, solved.images, tolerance, passes)
        steps += solved.convergence.passes
    return solved._replace(convergence=solved.convergence._replace(passes=steps))


def _minimised_once(
    likelihood: Likelihood,
    regulariser: Regulariser,
    reference: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    passes: Iterable[object],
) -> Solved:
    """Minimise the objective of this likelihood as it stands."""
    roots = np.sqrt(np.divide(start, reference, where=reference > 0, out=np.zeros_like(start)))
    objective = Objective(likelihood, regulariser, reference, roots)
    tolerance = max(tolerance, _ROUNDING * float(likelihood.good_events.sum()))
    best_roots, convergence = minimise(objective, roots, tolerance, passes)
    return Solved(objective, best_roots, convergence)


def _uncut_shares(links: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """The share of each link that stays, as (13, x, y, z). It is near zero across the edges of `guide`.

    `guide` is (tracers, x, y, z) roots, in units of the slope per voxel that makes an edge.
    """
    laplacian = Laplacian(links)
    # Three steps of diffusion make a blur with a sigma of one voxel, which stops where the links do.
    rates = 1 / (6 * np.maximum(laplacian.diagonal / (2 * WEIGHTS.sum()), 1))
    for _ in range(3):
        guide = guide - rates * laplacian(guide)
    link_slope_squared = squared_steps(guide) / SQUARED_LENGTHS[:, None, None, None].astype(np.float32)
    voxel_slope_squared = Laplacian(link_slope_squared * links).diagonal / np.maximum(laplacian.diagonal, 1e-9)
    edge_squared = 1 + np.float32(_SHARE_OF_SLOPE**2 / 2) * across_links(np.add, voxel_slope_squared)
    return np.asarray(np.exp(-0.5 * link_slope_squared / edge_squared) + np.float32(_LEAST_LINK))
