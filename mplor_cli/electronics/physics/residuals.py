"""The density of a time residual: a few Gaussians on a flat floor of randoms."""

from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.units import ROOT_TWO_PI

_NARROWEST_PS = 10.0
#: Neighbouring Gaussians start this far apart in width.
_WIDENING = 2.5


class Density(NamedTuple):
    """An event's own variance, which the source's extent gives it, is added to each Gaussian's."""

    share: np.ndarray  # what is left of one is the floor
    mean_ps: np.ndarray
    variance_ps2: np.ndarray
    span_ps: float
    is_centred: bool

    @classmethod
    def first(cls, residual_ps: np.ndarray, span_ps: float, is_centred: bool) -> Self:
        """Pairs are centred, and have a core and a tail. A gamma has one more Gaussian, for the delay."""
        count = 3 - is_centred
        middle_ps = 0.0 if is_centred else float(np.median(residual_ps))
        sigma_ps = max(2 * float(np.percentile(np.abs(residual_ps - middle_ps), 25)), _NARROWEST_PS)
        variances = (sigma_ps * _WIDENING ** np.arange(count)) ** 2
        return cls(0.5 ** np.arange(1.0, count + 1), np.full(count, middle_ps), variances, span_ps, is_centred)

    def _parts(self, residual_ps: np.ndarray, own_ps2: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each Gaussian and event: the chance that it gave the event, the distance from it, and its precision."""
        precision = 1 / (self.variance_ps2[:, None].astype(np.float32) + own_ps2)
        apart_ps = residual_ps - self.mean_ps[:, None].astype(np.float32)
        height = (self.share[:, None] / ROOT_TWO_PI).astype(np.float32) * np.sqrt(precision)
        density = height * np.exp(-0.5 * np.minimum(apart_ps**2 * precision, 120))
        floor = np.float32(max(1 - self.share.sum(), 1e-3) / self.span_ps)
        return density / (density.sum(axis=0) + floor), apart_ps, precision

    def refitted(self, residual_ps: np.ndarray, own_ps2: np.ndarray, rounds: int) -> "Density":
        fit = self
        for _ in range(rounds):
            chance, apart_ps, precision = fit._parts(residual_ps, own_ps2)
            weight = (chance * precision).astype(np.float64) + 1e-30
            mean_ps = fit.mean_ps + (0 if fit.is_centred else np.average(apart_ps, 1, weight))
            variance_ps2 = np.average(apart_ps**2 - own_ps2, 1, weight * precision)
            variance_ps2 = np.clip(
                variance_ps2, np.maximum(fit.variance_ps2 / 4, _NARROWEST_PS**2), (fit.span_ps / 6) ** 2
            )
            fit = fit._replace(share=chance.mean(axis=1, dtype=float), mean_ps=mean_ps, variance_ps2=variance_ps2)
        return fit

    def score(self, residual_ps: np.ndarray, own_ps2: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the slope of the log-density at each event, and the event's weight in a least-squares fit."""
        chance, apart_ps, precision = self._parts(residual_ps, own_ps2)
        return np.sum(chance * precision * apart_ps, axis=0), np.sum(chance * precision, axis=0)

    @property
    def core(self) -> int:
        return int(np.argmax(self.share / np.sqrt(self.variance_ps2)))

    @property
    def sigma_ps(self) -> float:
        return float(np.sqrt(self.variance_ps2[self.core]))
