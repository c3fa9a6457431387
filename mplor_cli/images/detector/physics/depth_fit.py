"""Fit the crystals' depth and the overall efficiency to a scan's singles, for one material and cover.

The data fix the efficiency at 511 keV, but hardly whether less crystal or lost singles lower it. The spectrum's shape
and two priors say which to believe.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.images.detector.physics.efficiency import SINGLES_ERROR, MeasuredSingles, Yield

#: The crystal depths that are simulated. They span those of PET crystals.
DEPTHS_MM = (7.0, 15.0, 32.0)
#: The fit holds the singles this many times more tightly than SINGLES_ERROR, so that they do not pull the rest.
_SINGLES_TIGHTNESS = 4
#: The prior on the log of the depth is Student's t, of this width. A depth is mostly right to a tenth.
_DEPTH_PRIOR_WIDTH = 0.1
#: Its degrees of freedom for a depth that was guessed. That is Cauchy's law, whose tails allow a wild guess.
_GUESSED_DEPTH_FREEDOM = 1
#: Its degrees of freedom for a depth that the user or a preset gave, which is seldom wrong by half.
_KNOWN_DEPTH_FREEDOM = 4
#: The width of the prior on the log of the efficiency, which is seldom stated.
_EFFICIENCY_PRIOR_WIDTH = 0.3
#: The efficiencies that a fit tries, in steps of 1%.
_EFFICIENCIES = np.geomspace(0.2, 1, 162)
#: The depths that a fit tries, for each unit of their log. Those are steps of 1% too.
_STEPS_PER_LOG_DEPTH = 100
#: A tracer's count of nothing is taken as this share of the greatest tracer's, so that it has a log.
_NEXT_TO_NOTHING = 1e-6


class Prior(NamedTuple):
    """What the config says of the detector."""

    depth_mm: float
    efficiency: float
    is_depth_guessed: bool = False

    def cost(self, depths_mm: np.ndarray, efficiencies: np.ndarray) -> np.ndarray:
        """What it costs in chi-squared to believe other values, as (depths, efficiencies)."""
        freedom = _GUESSED_DEPTH_FREEDOM if self.is_depth_guessed else _KNOWN_DEPTH_FREEDOM
        depth_widths = np.log(depths_mm / self.depth_mm) / _DEPTH_PRIOR_WIDTH
        depth_cost = (freedom + 1) * np.log1p(depth_widths**2 / freedom)
        efficiency_cost = (np.log(efficiencies / self.efficiency) / _EFFICIENCY_PRIOR_WIDTH) ** 2
        return np.asarray(np.add.outer(depth_cost, efficiency_cost))


class DetectorFit(NamedTuple):
    """The crystal depth and the overall efficiency that best give the singles, for one material and cover."""

    cost: float  # as chi-squared
    depth_mm: float
    efficiency: float
    closure: float  # the predicted singles over the measured ones


class _Parabolas(NamedTuple):
    """An array whose every element is a parabola in the log of the crystals' depth."""

    coefficients: np.ndarray  # (3, ...), the highest power first

    @classmethod
    def of(cls, by_depth: Sequence[np.ndarray | float]) -> Self:
        """The parabolas through the array's values at each of DEPTHS_MM."""
        powers = np.vander(np.log(DEPTHS_MM))
        return cls(np.tensordot(np.linalg.inv(powers), np.array(by_depth), 1))

    def at(self, depths_mm: np.ndarray | float) -> np.ndarray:
        """The array at one depth, or a stack of them at several."""
        powers = np.power.outer(np.log(depths_mm), [2, 1, 0])
        return np.tensordot(powers, self.coefficients, 1)

    def through(self, depth_mm: float, values: np.ndarray) -> Self:
        """The same parabolas, moved to meet other values at one depth."""
        coefficients = self.coefficients.copy()
        coefficients[-1] += values - self.at(depth_mm)
        return type(self)(coefficients)


def _log_counts(yields: Sequence[Yield], measured: MeasuredSingles) -> np.ndarray:
    """The logs of `MeasuredSingles.counts_per_decay`, stacked for each of _EFFICIENCIES."""
    counts = np.array([measured.counts_per_decay(yields, efficiency) for efficiency in _EFFICIENCIES.tolist()])
    floor = _NEXT_TO_NOTHING * counts.max(axis=-1, keepdims=True) + 1e-30
    return np.asarray(np.log(np.maximum(counts, floor)))


class DepthScan(NamedTuple):
    """How one material and cover fit the measured singles, at any depth.

    It interpolates what a decay gives, which is smooth in the depth. The closure is not: it has a kink where a
    tracer's amount falls to zero.
    """

    measured: MeasuredSingles
    log_counts: _Parabolas
    shape_misfit: _Parabolas

    @classmethod
    def of(cls, by_depth: Sequence[Sequence[Yield]], measured: MeasuredSingles) -> Self:
        """The scan through the tracers' yields at each of DEPTHS_MM."""
        log_counts = _Parabolas.of([_log_counts(yields, measured) for yields in by_depth])
        shape_misfit = _Parabolas.of([measured.shape_misfit(yields) for yields in by_depth])
        return cls(measured, log_counts, shape_misfit)

    def through(self, depth_mm: float, yields: Sequence[Yield]) -> Self:
        """The same scan, moved to meet the yields of a longer simulation at one depth."""
        log_counts = self.log_counts.through(depth_mm, _log_counts(yields, self.measured))
        shape_misfit = self.shape_misfit.through(depth_mm, self.measured.shape_misfit(yields))
        return type(self)(self.measured, log_counts, shape_misfit)

    @property
    def least_misfit(self) -> float:
        """The mean square of the shape's misfit, at the depth that fits it best."""
        depths_mm = np.geomspace(DEPTHS_MM[0], DEPTHS_MM[-1], 30)
        shape_misfit = self.shape_misfit.at(depths_mm)
        return float(np.square(shape_misfit).sum(axis=1).min() / max(shape_misfit.shape[1], 1))

    def best_fit(self, prior: Prior, misfit_scale: float = 1.0) -> DetectorFit:
        """Search all depths and efficiencies for those that best give the singles.

        The shape's chi-squared is divided by `misfit_scale`.
        """
        depths_mm = _depths_around(prior.depth_mm)
        closures = self.measured.closure_of(np.exp(self.log_counts.at(depths_mm)))  # (depths, efficiencies)
        closure_cost = (_SINGLES_TIGHTNESS * np.log(closures) / SINGLES_ERROR) ** 2
        shape_cost = np.square(self.shape_misfit.at(depths_mm)).sum(axis=1) / misfit_scale
        cost = closure_cost + shape_cost[:, None] + prior.cost(depths_mm, _EFFICIENCIES)

        depth_index, efficiency_index = np.unravel_index(np.argmin(cost), cost.shape)
        return DetectorFit(
            cost=float(cost[depth_index, efficiency_index]),
            depth_mm=float(depths_mm[depth_index]),
            efficiency=float(_EFFICIENCIES[efficiency_index]),
            closure=float(closures[depth_index, efficiency_index]),
        )


def _depths_around(stated_mm: float) -> np.ndarray:
    """The depths that a fit tries. They span DEPTHS_MM, and the stated one is among them."""
    limits_mm = [min(DEPTHS_MM[0], stated_mm), max(DEPTHS_MM[-1], stated_mm)]
    lowest, highest = np.log(np.divide(limits_mm, stated_mm))
    steps = np.arange(round(_STEPS_PER_LOG_DEPTH * lowest), round(_STEPS_PER_LOG_DEPTH * highest) + 1)
    return np.asarray(stated_mm * np.exp(steps / _STEPS_PER_LOG_DEPTH))


def log_triples(by_depth: Sequence[Yield], fit: DetectorFit, event_class: str = "triples") -> float:
    """The log of one tracer's triples for each decay in a fitted detector. `by_depth` has its yields at DEPTHS_MM."""
    logs = [math.log(max(at_depth.events(event_class, fit.efficiency), 1e-30)) for at_depth in by_depth]
    return float(_Parabolas.of(logs).at(fit.depth_mm))


def spread_among(values: Sequence[float], costs: Sequence[float]) -> float:
    """How far the values of rival fits lie from that of the best, as a root mean square by their likelihoods."""
    likelihoods = np.exp((min(costs) - np.array(costs)) / 2)
    best_value = values[int(np.argmin(costs))]
    return float(np.sqrt(np.average((np.array(values) - best_value) ** 2, weights=likelihoods)))
