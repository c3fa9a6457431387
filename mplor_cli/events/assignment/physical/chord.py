"""Integrals along each candidate's chord in the FOV."""

import math
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import fast_kernel, inlined
from mplor_cli.base.tables import Hits
from mplor_cli.base.units import LIGHT_MM_PER_PS, ROOT_TWO_PI
from mplor_cli.events.assignment.physical.depth import Depth, log_survival
from mplor_cli.events.assignment.physical.model import Prior, Setting
from mplor_cli.events.assignment.physical.timing import TimingTable, extra_variance_ps2
from mplor_cli.physics.geometry import CANDIDATES, candidate_chords
from mplor_cli.physics.response import time_sigma_ps

_REACH_SIGMA = 4.5
_FLAT_NODES = 12
_MOST_NODES = 256
_MOST_EXPONENT = 700.0
_NEAREST_MM = 10.0  # caps 1 / distance^2
_NO_PRIOR = Prior(np.ones((1, 1, 1), np.float32), math.inf)
_NO_IMAGE = np.zeros((0, 0, 0))


class Integrals(NamedTuple):
    """For each candidate, with p the prior, g the TOF Gaussian, D the residual's density, d the gamma's path."""

    tof: np.ndarray  # (n, 3): the integral of p g
    pair: np.ndarray  # (n, 3): that times the survivals over |LOR|^2, per ps of the pair's time difference
    triple: np.ndarray  # (n, 3, mixtures): the same of p g D / d^2, per ps^2


@inlined
def _voxel(x: float, y: float, z: float, shape: tuple[int, ...], voxel_mm: float) -> tuple[int, int, int]:
    return (
        min(max(int(x / voxel_mm + shape[0] / 2), 0), shape[0] - 1),
        min(max(int(y / voxel_mm + shape[1] / 2), 0), shape[1] - 1),
        min(max(int(z / voxel_mm + shape[2] / 2), 0), shape[2] - 1),
    )


@inlined
def _residual_width(variance_ps2: float, sigma_ps: np.ndarray) -> int:
    """The table's row for this variance."""
    if len(sigma_ps) == 1:
        return 0
    place = math.log(math.sqrt(variance_ps2) / sigma_ps[0]) / math.log(sigma_ps[1] / sigma_ps[0])
    return min(max(int(place + 0.5), 0), len(sigma_ps) - 1)


@fast_kernel
def _integrate(
    time_ps: np.ndarray,
    position_mm: np.ndarray,
    variance_ps2: np.ndarray,
    chord: np.ndarray,
    extra_ps2: float,
    table: TimingTable,
    prior: Prior,
    use_time: bool,
    credit: np.ndarray,
    image: np.ndarray,
) -> np.ndarray:
    """(n, 3, 2 + mixtures): the integrals of p g, p g / d^2 and p g D / d^2, by the midpoint rule.

    Without `use_time`, g is one. If `image` has voxels, each node adds its term of the last integral
    to it, times the candidate's `credit`.
    """
    sums = np.zeros((len(time_ps), 3, 2 + table.density.shape[2]))
    for row in range(len(time_ps)):
        for c in range(3):
            a = CANDIDATES[c, 0]
            b = CANDIDATES[c, 1]
            g = CANDIDATES[c, 2]
            if chord[1, row, c] < chord[0, row, c]:
                continue
            ax = position_mm[row, a, 0]
            ay = position_mm[row, a, 1]
            az = position_mm[row, a, 2]
            ux = position_mm[row, b, 0] - ax
            uy = position_mm[row, b, 1] - ay
            uz = position_mm[row, b, 2] - az
            lor_mm = math.sqrt(ux * ux + uy * uy + uz * uz)
            va = variance_ps2[row, a]
            vb = variance_ps2[row, b]
            centre_mm = (lor_mm + LIGHT_MM_PER_PS * (time_ps[row, a] - time_ps[row, b])) / 2
            sigma_mm = LIGHT_MM_PER_PS / 2 * math.sqrt(va + vb + extra_ps2)
            low_mm = chord[0, row, c] * lor_mm
            high_mm = chord[1, row, c] * lor_mm
            if use_time:  # keep to the part of the chord that is nearest the TOF point
                nearest_mm = min(max(centre_mm, low_mm), high_mm)
                low_mm = max(low_mm, nearest_mm - _REACH_SIGMA * sigma_mm)
                high_mm = min(high_mm, nearest_mm + _REACH_SIGMA * sigma_mm)
            nodes = min(max(_FLAT_NODES, int(1.5 * (high_mm - low_mm) / prior.voxel_mm)), _MOST_NODES)
            step_mm = (high_mm - low_mm) / nodes
            width = _residual_width(variance_ps2[row, g] + va * vb / (va + vb) + extra_ps2, table.sigma_ps)
            # From node to node a Gaussian changes by a factor, which itself changes by a constant one.
            bell = factor = change = 1.0
            if use_time:
                off = (low_mm + step_mm / 2 - centre_mm) / sigma_mm
                stride = step_mm / sigma_mm
                bell = math.exp(-0.5 * off * off) / (ROOT_TWO_PI * sigma_mm)
                change = math.exp(-stride * stride)
                factor = math.exp(min(-stride * (off + stride / 2), _MOST_EXPONENT))
            for node in range(nodes):
                along_mm = low_mm + (node + 0.5) * step_mm
                x = ax + ux * along_mm / lor_mm
                y = ay + uy * along_mm / lor_mm
                z = az + uz * along_mm / lor_mm
                voxel = _voxel(x, y, z, prior.values.shape, prior.voxel_mm) if prior.values.size > 1 else (0, 0, 0)
                mass = prior.values[voxel] * step_mm * bell
                bell = bell * factor
                factor = factor * change
                dx = position_mm[row, g, 0] - x
                dy = position_mm[row, g, 1] - y
                dz = position_mm[row, g, 2] - z
                path_mm2 = max(dx * dx + dy * dy + dz * dz, _NEAREST_MM**2)
                sums[row, c, 0] += mass
                sums[row, c, 1] += mass / path_mm2
                from_a_ps = time_ps[row, a] - along_mm / LIGHT_MM_PER_PS
                from_b_ps = time_ps[row, b] - (lor_mm - along_mm) / LIGHT_MM_PER_PS
                annihilation_ps = (vb * from_a_ps + va * from_b_ps) / (va + vb)
                residual_ps = time_ps[row, g] - math.sqrt(path_mm2) / LIGHT_MM_PER_PS - annihilation_ps
                place = (residual_ps - table.first_ps) / table.step_ps
                if use_time and 0 <= place < table.density.shape[1] - 1:
                    below = int(place)
                    for m in range(table.density.shape[2]):
                        low = table.density[width, below, m]
                        high = table.density[width, below + 1, m]
                        term = mass / path_mm2 * (low + (place - below) * (high - low))
                        sums[row, c, 2 + m] += term
                        if image.size:
                            image[voxel] += credit[row, c] * term
    return sums


@fast_kernel
def _weights(position_mm: np.ndarray, chord: np.ndarray, depth: Depth) -> np.ndarray:
    """(2, n, 3): the pair's survivals over |LOR|^2, and that times the gamma's survival from the chord's middle."""
    weights = np.empty((2, len(position_mm), 3))
    for row in range(len(position_mm)):
        for c in range(3):
            a = CANDIDATES[c, 0]
            b = CANDIDATES[c, 1]
            g = CANDIDATES[c, 2]
            ax = position_mm[row, a, 0]
            ay = position_mm[row, a, 1]
            az = position_mm[row, a, 2]
            bx = position_mm[row, b, 0]
            by = position_mm[row, b, 1]
            gx = position_mm[row, g, 0]
            gy = position_mm[row, g, 1]
            ux = bx - ax
            uy = by - ay
            uz = position_mm[row, b, 2] - az
            pair = log_survival(ax, ay, ux, uy, uz, depth.annihilation_per_mm, depth)
            pair += log_survival(bx, by, ux, uy, uz, depth.annihilation_per_mm, depth)
            weights[0, row, c] = math.exp(pair) / max(ux * ux + uy * uy + uz * uz, _NEAREST_MM**2)
            middle = (chord[0, row, c] + chord[1, row, c]) / 2
            dx = gx - ax - middle * ux
            dy = gy - ay - middle * uy
            dz = position_mm[row, g, 2] - az - middle * uz
            weights[1, row, c] = weights[0, row, c] * math.exp(
                log_survival(gx, gy, dx, dy, dz, depth.gamma_per_mm, depth)
            )
    return weights


class Chords:
    """The candidates of some triples, ready to be integrated along. `chord` saves finding that again."""

    def __init__(self, hits: Hits, setting: Setting, chord: np.ndarray | None = None) -> None:
        self.time_ps = np.ascontiguousarray(hits.time_ps)
        self.position_mm = np.ascontiguousarray(hits.position_mm)
        self.chord = candidate_chords(self.position_mm, setting.fov) if chord is None else chord
        sigma_ps = time_sigma_ps(self.position_mm[..., 0], self.position_mm[..., 1], setting.resolution)
        self.variance_ps2 = np.ascontiguousarray(np.square(sigma_ps))
        self.extra_ps2 = extra_variance_ps2(setting.resolution, setting.smear_mm)
        self.pair_weight, self.triple_weight = _weights(self.position_mm, self.chord, Depth(*map(float, setting.depth)))

    def _sums(
        self,
        table: TimingTable,
        prior: Prior | None,
        use_time: bool,
        credit: np.ndarray | None = None,
        image: np.ndarray = _NO_IMAGE,
    ) -> np.ndarray:
        credit = np.zeros((0, 3)) if credit is None else np.ascontiguousarray(credit)
        return _integrate(
            self.time_ps,
            self.position_mm,
            self.variance_ps2,
            self.chord,
            self.extra_ps2,
            table,
            prior or _NO_PRIOR,
            use_time,
            credit,
            image,
        )

    def integrals(self, table: TimingTable, prior: Prior | None) -> Integrals:
        sums = self._sums(table, prior, True)
        pair = LIGHT_MM_PER_PS / 2 * self.pair_weight
        triple = LIGHT_MM_PER_PS / 2 * self.triple_weight
        return Integrals(sums[..., 0], sums[..., 0] * pair, sums[..., 2:] * triple[..., None])

    def mean_weights(self, table: TimingTable, prior: Prior | None) -> tuple[float, float]:
        """The means of `pair` and `triple` over these candidates, summed over all times."""
        sums = self._sums(table, prior, False)
        return float(np.mean(sums[..., 0] * self.pair_weight)), float(np.mean(sums[..., 1] * self.triple_weight))

    def origins(self, table: TimingTable, prior: Prior, share: np.ndarray) -> np.ndarray:
        """Where the decays were, on the prior's grid, if each candidate is right with this `share`."""
        total = self._sums(table, prior, True)[..., 2]
        image = np.zeros(prior.values.shape)
        self._sums(table, prior, True, np.divide(share, total, where=total > 1e-100, out=np.zeros(total.shape)), image)
        return image
