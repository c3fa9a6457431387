"""Integrate the physical likelihood along each candidate's chord, which is the part of its LOR inside the FOV.

The integrands are products of these factors, at each point of the chord:

- p: the prior, or one if there is none.
- g: the pair's TOF Gaussian, per mm.
- D: the density of the gamma's time residual for a decay at that point, per ps. It comes from a `TimingTable`.
- d: the length of the gamma's path from that point, in mm.

In the compiled loops, c is the candidate, a and b are its pair's photons, and u is the vector from a's hit to b's.
"""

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

#: An integral covers this many sigmas of the TOF Gaussian, on either side of its centre.
_REACH_SIGMA = 4.5
#: The nodes of an integral under a flat prior. An image gets 1.5 for each voxel along the way, if that is more.
_FLAT_NODES = 12
_MOST_NODES = 256
#: Keeps an exponential from overflowing.
_MOST_EXPONENT = 700.0
#: A shorter distance counts as this, which caps 1 / distance^2.
_NEAREST_MM = 10.0
#: What the compiled loop takes for a flat prior.
_NO_PRIOR = Prior(np.ones((1, 1, 1), np.float32), math.inf)
#: What it takes if no image is to be filled.
_NO_IMAGE = np.zeros((0, 0, 0))


class Integrals(NamedTuple):
    """Each candidate's integrals along its chord, in the module's notation.

    A survival is a photon's chance of getting as deep into the crystal as its hit, from `depth.log_survival`.
    """

    tof: np.ndarray  # (n, 3): the integral of p g
    pair: np.ndarray  # (n, 3): that times the pair's survivals over |LOR|^2, per ps of the pair's time difference
    triple: np.ndarray  # (n, 3, mixtures): likewise of p g D / d^2, with the gamma's survival too, per ps^2


@inlined
def _voxel(x: float, y: float, z: float, shape: tuple[int, ...], voxel_mm: float) -> tuple[int, int, int]:
    """The index of the voxel that is nearest to a point in mm, on a centred grid."""
    return (
        min(max(int(x / voxel_mm + shape[0] / 2), 0), shape[0] - 1),
        min(max(int(y / voxel_mm + shape[1] / 2), 0), shape[1] - 1),
        min(max(int(z / voxel_mm + shape[2] / 2), 0), shape[2] - 1),
    )


@inlined
def _residual_width(variance_ps2: float, sigma_ps: np.ndarray) -> int:
    """The index of the timing table's width that is nearest to this variance."""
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
    """Integrate p g, p g / d^2 and p g D / d^2 by the midpoint rule. The result is (n, 3, 2 + mixtures).

    Args:
        time_ps: (n, 3), each photon's time.
        position_mm: (n, 3, 3), each photon's hit.
        variance_ps2: (n, 3), the variance of each photon's time.
        chord: (2, n, 3), where each candidate enters and leaves the FOV, as shares of its length.
        extra_ps2: The variance that errors of position add.
        table: Gives D, for each of its mixtures of lifetimes.
        prior: Gives p.
        use_time: Without it, g and D are one.
        credit: (n, 3), a factor for what each candidate adds to `image`.
        image: If it has voxels, each node adds its term of the last integral to it, times its candidate's `credit`.
    """
    sums = np.zeros((len(time_ps), 3, 2 + table.density.shape[2]))
    for row in range(len(time_ps)):
        for c in range(3):
            a = CANDIDATES[c, 0]
            b = CANDIDATES[c, 1]
            gamma = CANDIDATES[c, 2]
            if chord[1, row, c] < chord[0, row, c]:  # the LOR misses the FOV
                continue
            ax = position_mm[row, a, 0]
            ay = position_mm[row, a, 1]
            az = position_mm[row, a, 2]
            ux = position_mm[row, b, 0] - ax
            uy = position_mm[row, b, 1] - ay
            uz = position_mm[row, b, 2] - az
            lor_mm = math.sqrt(ux * ux + uy * uy + uz * uz)
            var_a = variance_ps2[row, a]
            var_b = variance_ps2[row, b]
            centre_mm = (lor_mm + LIGHT_MM_PER_PS * (time_ps[row, a] - time_ps[row, b])) / 2
            sigma_mm = LIGHT_MM_PER_PS / 2 * math.sqrt(var_a + var_b + extra_ps2)
            low_mm = chord[0, row, c] * lor_mm
            high_mm = chord[1, row, c] * lor_mm
            if use_time:  # keep to the part of the chord that is nearest the TOF point
                nearest_mm = min(max(centre_mm, low_mm), high_mm)
                low_mm = max(low_mm, nearest_mm - _REACH_SIGMA * sigma_mm)
                high_mm = min(high_mm, nearest_mm + _REACH_SIGMA * sigma_mm)
            nodes = min(max(_FLAT_NODES, int(1.5 * (high_mm - low_mm) / prior.voxel_mm)), _MOST_NODES)
            step_mm = (high_mm - low_mm) / nodes
            table_row = _residual_width(
                variance_ps2[row, gamma] + var_a * var_b / (var_a + var_b) + extra_ps2, table.sigma_ps
            )
            # From node to node a Gaussian changes by a factor, which itself changes by a constant one.
            gaussian = factor = change = 1.0
            if use_time:
                offset_sigmas = (low_mm + step_mm / 2 - centre_mm) / sigma_mm
                step_sigmas = step_mm / sigma_mm
                gaussian = math.exp(-0.5 * offset_sigmas * offset_sigmas) / (ROOT_TWO_PI * sigma_mm)
                change = math.exp(-step_sigmas * step_sigmas)
                factor = math.exp(min(-step_sigmas * (offset_sigmas + step_sigmas / 2), _MOST_EXPONENT))
            for node in range(nodes):
                along_mm = low_mm + (node + 0.5) * step_mm
                x = ax + ux * along_mm / lor_mm
                y = ay + uy * along_mm / lor_mm
                z = az + uz * along_mm / lor_mm
                voxel = _voxel(x, y, z, prior.values.shape, prior.voxel_mm) if prior.values.size > 1 else (0, 0, 0)
                mass = prior.values[voxel] * step_mm * gaussian
                gaussian = gaussian * factor
                factor = factor * change
                dx = position_mm[row, gamma, 0] - x
                dy = position_mm[row, gamma, 1] - y
                dz = position_mm[row, gamma, 2] - z
                path_mm2 = max(dx * dx + dy * dy + dz * dz, _NEAREST_MM**2)
                sums[row, c, 0] += mass
                sums[row, c, 1] += mass / path_mm2
                # The annihilation's time: the mean of what the two photons say, weighted by their precision.
                from_a_ps = time_ps[row, a] - along_mm / LIGHT_MM_PER_PS
                from_b_ps = time_ps[row, b] - (lor_mm - along_mm) / LIGHT_MM_PER_PS
                annihilation_ps = (var_b * from_a_ps + var_a * from_b_ps) / (var_a + var_b)
                residual_ps = time_ps[row, gamma] - math.sqrt(path_mm2) / LIGHT_MM_PER_PS - annihilation_ps
                place = (residual_ps - table.first_ps) / table.step_ps
                if not use_time:
                    sums[row, c, 2:] += mass / path_mm2
                    if image.size:
                        image[voxel] += credit[row, c] * mass / path_mm2
                elif 0 <= place < table.density.shape[1] - 1:
                    below = int(place)
                    for mixture in range(table.density.shape[2]):
                        low = table.density[table_row, below, mixture]
                        high = table.density[table_row, below + 1, mixture]
                        term = mass / path_mm2 * (low + (place - below) * (high - low))
                        sums[row, c, 2 + mixture] += term
                        if image.size:
                            image[voxel] += credit[row, c] * term
    return sums


@fast_kernel
def _weights(position_mm: np.ndarray, chord: np.ndarray, depth: Depth) -> np.ndarray:
    """Each candidate's geometric weights as a pair and as a triple, in an array of (2, n, 3).

    The pair's is its two survivals over |LOR|^2. The triple's is that times the gamma's survival, for a gamma that
    comes from the middle of the chord.
    """
    weights = np.empty((2, len(position_mm), 3))
    for row in range(len(position_mm)):
        for c in range(3):
            a = CANDIDATES[c, 0]
            b = CANDIDATES[c, 1]
            gamma = CANDIDATES[c, 2]
            ax = position_mm[row, a, 0]
            ay = position_mm[row, a, 1]
            az = position_mm[row, a, 2]
            bx = position_mm[row, b, 0]
            by = position_mm[row, b, 1]
            gx = position_mm[row, gamma, 0]
            gy = position_mm[row, gamma, 1]
            ux = bx - ax
            uy = by - ay
            uz = position_mm[row, b, 2] - az
            log_pair = log_survival(ax, ay, ux, uy, uz, depth.annihilation_per_mm, depth)
            log_pair += log_survival(bx, by, ux, uy, uz, depth.annihilation_per_mm, depth)
            weights[0, row, c] = math.exp(log_pair) / max(ux * ux + uy * uy + uz * uz, _NEAREST_MM**2)
            middle = (chord[0, row, c] + chord[1, row, c]) / 2
            dx = gx - ax - middle * ux
            dy = gy - ay - middle * uy
            dz = position_mm[row, gamma, 2] - az - middle * uz
            weights[1, row, c] = weights[0, row, c] * math.exp(
                log_survival(gx, gy, dx, dy, dz, depth.gamma_per_mm, depth)
            )
    return weights


class Chords:
    """The candidates of some triples, ready to be integrated along.

    `chord` is the result of `geometry.candidate_chords`, if the caller has it already.
    """

    def __init__(self, hits: Hits, setting: Setting, chord: np.ndarray | None = None) -> None:
        self.time_ps = np.ascontiguousarray(hits.time_ps)
        self.position_mm = np.ascontiguousarray(hits.position_mm)
        self.chord = candidate_chords(self.position_mm, setting.fov) if chord is None else chord
        sigma_ps = time_sigma_ps(self.position_mm[..., 0], self.position_mm[..., 1], setting.resolution)
        self.variance_ps2 = np.ascontiguousarray(np.square(sigma_ps))
        self._has_tof = setting.has_tof
        self.extra_ps2 = extra_variance_ps2(setting.resolution, setting.smear_mm)
        depth = Depth(*map(float, setting.depth))  # the compiled loop takes floats
        self.pair_weight, self.triple_weight = _weights(self.position_mm, self.chord, depth)

    def _sums(
        self,
        table: TimingTable,
        prior: Prior | None,
        use_time: bool,
        credit: np.ndarray | None = None,
        image: np.ndarray = _NO_IMAGE,
    ) -> np.ndarray:
        """Call `_integrate` on these candidates."""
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
        """Each candidate's integrals under this prior, for each of the table's mixtures."""
        sums = self._sums(table, prior, self._has_tof)
        tof = sums[..., 0]
        # The TOF point moves by c / 2 for each ps of the pair's time difference.
        mm_per_ps = LIGHT_MM_PER_PS / 2 if self._has_tof else 1.0
        pair_factor = mm_per_ps * self.pair_weight
        triple_factor = mm_per_ps * self.triple_weight
        return Integrals(tof, pair=tof * pair_factor, triple=sums[..., 2:] * triple_factor[..., None])

    def mean_weights(self, table: TimingTable, prior: Prior | None) -> tuple[float, float]:
        """The means of `Integrals.pair` and `Integrals.triple` over these candidates, integrated over all times."""
        sums = self._sums(table, prior, use_time=False)
        pair = sums[..., 0] * self.pair_weight
        triple = sums[..., 1] * self.triple_weight
        return float(np.mean(pair)), float(np.mean(triple))

    def origins(self, table: TimingTable, prior: Prior, share: np.ndarray) -> np.ndarray:
        """An image of where the decays were, on the prior's grid. The table must have one mixture.

        `share` is (n, 3), the probability that each candidate is right. It is spread along the candidate's chord.
        """
        total = self._sums(table, prior, self._has_tof)[..., 2]
        credit = np.divide(share, total, where=total > 1e-100, out=np.zeros(total.shape))
        image = np.zeros(prior.values.shape)
        self._sums(table, prior, self._has_tof, credit=credit, image=image)
        return image
