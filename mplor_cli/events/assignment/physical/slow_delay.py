"""The slow part of the annihilation delay, which a coincidence window cuts off and randoms hide.

The full model's broad explanations absorb a long tail. So this fit takes only triples whose roles are plain
from their energies, with a flat term for the randoms and each triple's own limits from the window.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Hits
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.events.assignment.mle import time_residual_ps
from mplor_cli.events.assignment.physical.model import Setting
from mplor_cli.events.assignment.physical.timing import delayed_gaussian, extra_variance_ps2
from mplor_cli.physics.geometry import FIRST, GAMMA, SECOND, tof_point_mm
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.delays import Lifetime

_LIFETIMES_PS = np.array([0, 125, 250, 400, 800, 1400, 2000, 2800])
_SLOW_PS = 1000
#: Matter has no lifetime between those of free positrons and of ortho-positronium.
_IN_MATTER = (_LIFETIMES_PS <= 400) | (_LIFETIMES_PS == 2000)
_LEAST_SLOW_SHARE = 0.03
#: A gamma that scattered comes late.
_LATE_PS = 400.0
#: When singles are grouped by event, the fit looks this far.
_REACH_PS = 25_000.0
_STEP_PS = 20.0
_ROUNDS = 400
_LEAST_TRIPLES = 200
_EVIDENCE = 6.0  # in log-likelihood, for a slow part
_LIMIT_GROUPS = 200


class Residuals(NamedTuple):
    """The gamma's time residual, and the least and greatest that would still have made a triple."""

    value_ps: np.ndarray
    low_ps: np.ndarray
    high_ps: np.ndarray


def plain_residuals(hits: Hits, setting: Setting, windowed: bool) -> Residuals:
    """Of the triples with two photons in the annihilation peak, their TOF point in the FOV, and a third above it."""
    off_peak = (hits.energy_kev - ANNIHILATION_KEV) / max(
        float(energy_sigma_kev(ANNIHILATION_KEV, setting.resolution)), 1.0
    )
    first_ps, second_ps, gamma_ps = (hits.time_ps[:, role] for role in (FIRST, SECOND, GAMMA))
    point_mm = tof_point_mm(hits.position_mm[:, FIRST], hits.position_mm[:, SECOND], first_ps - second_ps)
    plain = (np.abs(off_peak[:, FIRST]) < 1.7) & (np.abs(off_peak[:, SECOND]) < 1.7) & (off_peak[:, GAMMA] > 2.7)
    plain &= (np.hypot(point_mm[..., 0], point_mm[..., 1]) < setting.fov.radius_mm) & (
        np.abs(point_mm[..., 2]) < setting.fov.length_mm / 2
    )
    window_ps = setting.window_ps if windowed else _REACH_PS
    residual_ps = time_residual_ps(hits)
    low_ps = residual_ps + np.maximum(first_ps, second_ps) - window_ps - gamma_ps
    high_ps = residual_ps + np.minimum(first_ps, second_ps) + window_ps - gamma_ps
    plain &= (low_ps <= residual_ps) & (residual_ps <= high_ps)
    return Residuals(residual_ps[plain], low_ps[plain], high_ps[plain])


def _fitted(shapes: np.ndarray, counts: np.ndarray, inside: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, float]:
    """Shares of (shapes, bins), and the log-likelihood. `inside` is (shapes, groups): what the limits let in."""
    shares = np.full(len(shapes), 1 / len(shapes))
    for _ in range(_ROUNDS):
        shares *= (shapes @ (counts / (shares @ shapes))) / (inside @ (groups / (shares @ inside)))
        shares /= shares.sum()
    return shares, float(counts @ np.log(shares @ shapes) - groups @ np.log(shares @ inside))


def slow_mixture(residuals: Residuals, setting: Setting) -> tuple[Lifetime, ...] | None:
    """The whole delay, if the residuals show a part slower than a nanosecond."""
    if len(residuals.value_ps) < _LEAST_TRIPLES:
        return None
    (delay, likelihood), (_, without) = _mixtures(residuals, setting, _LIFETIMES_PS >= 0, _LIFETIMES_PS < _SLOW_PS)
    return delay if likelihood - without >= _EVIDENCE and _is_slow(delay) else None


def mixture_in_matter(residuals: Residuals, setting: Setting) -> tuple[Lifetime, ...] | None:
    """The delay as matter would give it, if that has a slow part and the residuals do not speak against it.

    A window of 3 ns hardly tells a tail from a lifetime of 800 ps, and yet the tail costs a twelfth of the triples.
    """
    if len(residuals.value_ps) < _LEAST_TRIPLES:
        return None
    (delay, likelihood), (_, free) = _mixtures(residuals, setting, _IN_MATTER, _LIFETIMES_PS >= 0)
    return delay if free - likelihood < _EVIDENCE and _is_slow(delay) else None


def _is_slow(delay: tuple[Lifetime, ...]) -> bool:
    return sum(part.share for part in delay if part.mean_ps > _SLOW_PS) >= _LEAST_SLOW_SHARE


def _mixtures(
    residuals: Residuals, setting: Setting, *choices: np.ndarray
) -> Iterator[tuple[tuple[Lifetime, ...], float]]:
    """For each choice among _LIFETIMES_PS, the best mixture and its log-likelihood."""
    resolution = setting.resolution
    # The TOF point's error adds a third of its variance, on average, to the 1.5 sigma^2 of the times.
    sigma_ps = float(
        np.sqrt(1.67 * resolution.time_sigma_ps**2 + extra_variance_ps2(resolution, setting.smear_mm) + _STEP_PS**2)
    )
    edges_ps = np.linspace(
        start := residuals.low_ps.min(),
        stop := residuals.high_ps.max(),
        int(np.clip((stop - start) / _STEP_PS, 50, 3000)),
    )
    at_ps = (edges_ps[1:] + edges_ps[:-1]) / 2
    delayed = [delayed_gaussian(at_ps, sigma_ps, float(mean_ps)) for mean_ps in _LIFETIMES_PS]
    shapes = np.array([*delayed, delayed_gaussian(-at_ps, sigma_ps, _LATE_PS), np.full(len(at_ps), 1 / (stop - start))])
    up_to = np.cumsum(shapes, axis=1) * (edges_ps[1] - edges_ps[0])
    step = 1 + len(residuals.low_ps) // _LIMIT_GROUPS
    low, high = (np.clip(np.searchsorted(edges_ps, ends[::step]) - 1, 0, len(at_ps) - 1) for ends in residuals[1:])
    inside = up_to[:, high] - up_to[:, low] + 1e-9
    counts = np.histogram(residuals.value_ps, edges_ps)[0]
    groups = np.full(len(low), counts.sum() / len(low))
    seen = counts > 0
    for chosen in choices:
        used = np.append(chosen, [True, True])
        shares, likelihood = _fitted(shapes[used][:, seen], counts[seen], inside[used], groups)
        parts = zip(_LIFETIMES_PS[chosen].tolist(), (shares[:-2] / shares[:-2].sum()).tolist(), strict=True)
        yield tuple(Lifetime(mean_ps=ps, share=max(share, 1e-9)) for ps, share in parts), likelihood
