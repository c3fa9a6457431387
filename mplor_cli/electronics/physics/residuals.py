"""The density of a time residual: a few Gaussians on a flat floor of randoms."""

from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.units import ROOT_TWO_PI

#: No Gaussian's sigma is less than this.
_NARROWEST_PS = 10.0
#: The floor keeps at least this share of the events.
_LEAST_FLOOR_SHARE = 1e-3
#: Neighbouring Gaussians start this far apart in width.
_WIDENING = 2.5


class Density(NamedTuple):
    """A mixture of Gaussians on a flat floor. Each array has a value for each Gaussian.

    The methods take each event's residual and `extent_ps2`, both (n,). That is the variance which the source's extent
    gives the event, and it is added to each Gaussian's.
    """

    share: np.ndarray  # of the events; what is left of one is the floor
    mean_ps: np.ndarray
    variance_ps2: np.ndarray
    span_ps: float  # the floor's width
    is_centred: bool  # whether the means are held at zero

    @classmethod
    def first(cls, residual_ps: np.ndarray, span_ps: float, is_centred: bool) -> Self:
        """A first guess at the density of these residuals.

        Pairs are centred, and have a core and a tail. A gamma has one more Gaussian, for the delay.
        """
        gaussians = 2 if is_centred else 3
        middle_ps = 0.0 if is_centred else float(np.median(residual_ps))
        quartile_ps = float(np.percentile(np.abs(residual_ps - middle_ps), 25))
        sigma_ps = max(2 * quartile_ps, _NARROWEST_PS)
        share = 0.5 ** np.arange(1.0, gaussians + 1)
        variance_ps2 = (sigma_ps * _WIDENING ** np.arange(gaussians)) ** 2
        return cls(share, np.full(gaussians, middle_ps), variance_ps2, span_ps, is_centred)

    def _components(self, residual_ps: np.ndarray, extent_ps2: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each Gaussian and event: the chance that it gave the event, the distance from it, and its precision."""
        precision = 1 / (self.variance_ps2[:, None].astype(np.float32) + extent_ps2)
        apart_ps = residual_ps - self.mean_ps[:, None].astype(np.float32)
        height = (self.share[:, None] / ROOT_TWO_PI).astype(np.float32) * np.sqrt(precision)
        density = height * np.exp(-0.5 * np.minimum(apart_ps**2 * precision, 120))
        floor = np.float32(max(1 - self.share.sum(), _LEAST_FLOOR_SHARE) / self.span_ps)
        chance = density / (density.sum(axis=0) + floor)
        return chance, apart_ps, precision

    def refitted(self, residual_ps: np.ndarray, extent_ps2: np.ndarray, rounds: int) -> "Density":
        """The density after some rounds of expectation and maximisation on these events.

        A Gaussian's sigma can at most halve in a round, and stays below a sixth of the span.
        """
        fit = self
        for _ in range(rounds):
            chance, apart_ps, precision = fit._components(residual_ps, extent_ps2)
            weight = (chance * precision).astype(np.float64) + 1e-30
            mean_ps = fit.mean_ps
            if not fit.is_centred:
                mean_ps = mean_ps + np.average(apart_ps, axis=1, weights=weight)
            variance_ps2 = np.average(apart_ps**2 - extent_ps2, axis=1, weights=weight * precision)
            least_ps2 = np.maximum(fit.variance_ps2 / 4, _NARROWEST_PS**2)
            variance_ps2 = np.clip(variance_ps2, least_ps2, (fit.span_ps / 6) ** 2)
            fit = fit._replace(share=chance.mean(axis=1, dtype=float), mean_ps=mean_ps, variance_ps2=variance_ps2)
        return fit

    def score(self, residual_ps: np.ndarray, extent_ps2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each event's pull, which is minus the log-density's derivative, and its weight in a least-squares fit."""
        chance, apart_ps, precision = self._components(residual_ps, extent_ps2)
        pull = np.sum(chance * precision * apart_ps, axis=0)
        weight = np.sum(chance * precision, axis=0)
        return pull, weight

    @property
    def core(self) -> int:
        """The index of the Gaussian with the highest peak."""
        return int(np.argmax(self.share / np.sqrt(self.variance_ps2)))

    @property
    def sigma_ps(self) -> float:
        """The core's standard deviation, without the source's extent."""
        return float(np.sqrt(self.variance_ps2[self.core]))
