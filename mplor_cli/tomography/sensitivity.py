"""The pieces from which the sensitivity image is made: weighted LORs of a uniform cylinder, and their symmetric copies.

The LORs of a uniform source, each divided by its chord in that source, sample how efficient the scanner is along each
line, gaps and all. Their back-projection is the sensitivity.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.physics.geometry import axis_distance_mm, chord_in_cylinder, length
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.tomography.lors import Events, lines_of, lor_rows

#: Chords count as at least this share of the cylinder's radius. Shorter ones graze its outer 0.5%, where a LOR is
#: mostly a blurred one from further in, and would get a huge weight.
_SHORTEST_CHORD_SHARE = 0.2
#: The inner cylinder's share of the decays. It takes 0.4 off the noise in a mouse, and adds about as much in the air
#: around it.
_INNER_SHARE = 0.6
#: Voxels less sensitive than this share of the best get no image: they would have seven times its noise.
LEAST_SENSITIVITY = 0.02
#: The share of pairs that leave 400 mm of water. No column of voxels counts as deeper in the object than that.
_LEAST_TRANSMISSION = 0.02
#: Fewer LORs than this do not tell a cylinder's radius.
_LEAST_LORS_FOR_RADIUS = 2000
#: The bins of the histogram of the LORs' distances from the axis, from which that radius is read.
_RADIUS_BINS = 40
#: A half circle falls to a third of its height at this share of its radius.
_THIRD_HEIGHT_SHARE = 0.94


def symmetries(scanner: Scanner | None) -> np.ndarray:
    """The rotations and reflections that leave the scanner as it is, as (k, 3, 3), in an order that mixes them.

    With no scanner, or with one that is a look-up table, there is only the identity.
    """
    if scanner is None or scanner.lut is not None:
        return np.eye(3)[None]
    angles = scanner.module_angles_rad

    def rotation(angle: float) -> np.ndarray:
        return np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])

    flips = [np.diag([1, y, z]) for y, z in itertools.product((1, -1), repeat=2)]
    matrices = []
    for shift in range(len(flips)):
        for index, angle in enumerate(angles):
            flip = flips[(index + shift) % len(flips)]
            matrices.append(rotation(angle) @ flip @ rotation(-angles[0]))
    return np.array(matrices)


def chord_mm(ends_mm: np.ndarray, cylinder: Fov) -> np.ndarray:
    """The length that each of (n, 2, 3) LORs has inside a centred cylinder."""
    enter, leave = chord_in_cylinder(ends_mm[:, 0], ends_mm[:, 1], cylinder)
    return np.asarray(np.maximum(leave - enter, 0) * length(ends_mm[:, 1] - ends_mm[:, 0]))


class Cylinders(NamedTuple):
    """The uniform cylinders that emit the LORs. The inner one aims many at the object, where their noise matters."""

    outer: Fov
    inner: Fov | None = None

    @classmethod
    def around(cls, outer: Fov, radius_mm: float, half_length_mm: float) -> Self:
        """Choose the sources for an object of this radius and half-length. A wide object needs no inner source."""
        if not 0 < radius_mm < outer.radius_mm / 2:
            return cls(outer)
        return cls(outer, Fov(radius_mm=radius_mm, length_mm=min(2 * half_length_mm, outer.length_mm)))

    @property
    def shares(self) -> list[tuple[Shape, float]]:
        """Each source cylinder, and its share of the decays."""
        outer = Shape(**self.outer.model_dump())
        if not self.inner:
            return [(outer, 1.0)]
        inner = Shape(**self.inner.model_dump())
        return [(outer, 1 - _INNER_SHARE), (inner, _INNER_SHARE)]

    def weights(self, ends_mm: np.ndarray, decay_mm: np.ndarray) -> np.ndarray:
        """The weight of each of (n, 2, 3) LORs in the sensitivity, given their (n, 3) decays.

        It is 1 / the integral along the LOR of the share of the decays in a mL, and zero if the LOR misses the sources.
        The inner chord is that of a parallel line through the decay, or else the LORs' blur would make its edge show.
        """
        outer_mm = chord_mm(ends_mm, self.outer)
        step_mm = ends_mm[:, 1] - ends_mm[:, 0]
        chords_mm = [np.maximum(outer_mm, _SHORTEST_CHORD_SHARE * self.outer.radius_mm)]
        if self.inner:
            through_decay_mm = np.stack([decay_mm - step_mm, decay_mm + step_mm], axis=1)
            chords_mm.append(chord_mm(through_decay_mm, self.inner))
        shares_per_ml = [share / shape.volume_ml for shape, share in self.shares]
        integral = sum(per_ml * length_mm for per_ml, length_mm in zip(shares_per_ml, chords_mm, strict=True))
        return np.asarray((outer_mm > 0) / integral)


def cylinder_radius_mm(ends_mm: np.ndarray) -> float | None:
    """The radius of the centred, uniform cylinder that gave (n, 2, 3) LORs, or None if they are too few to tell.

    Their distances from the axis follow a half circle, which falls to a third of its height at 0.94 of the radius.
    """
    distance_mm = axis_distance_mm(ends_mm[:, 0], ends_mm[:, 1])
    if len(distance_mm) < _LEAST_LORS_FOR_RADIUS:
        return None
    counts, edges_mm = np.histogram(distance_mm, _RADIUS_BINS, (0, 4 * np.median(distance_mm)))
    last_high_bin = np.flatnonzero(counts > counts.max() / 3)[-1]
    return float(edges_mm[last_high_bin + 1] / _THIRD_HEIGHT_SHARE)


def copies(ends_mm: np.ndarray, weight: np.ndarray, turns: np.ndarray) -> Iterator[Events]:
    """Yield a copy of (n, 2, 3) LORs under each of the (k, 3, 3) symmetries `turns`. The copies share the weight."""
    weight_per_copy = (weight / len(turns)).astype(np.float32)
    points_mm = ends_mm.reshape(-1, 3).astype(np.float32)
    for turn in turns.astype(np.float32):
        turned_mm = (points_mm @ turn.T).reshape(-1, 2, 3)
        yield lines_of(lor_rows(turned_mm[:, 0], turned_mm[:, 1]), weight_per_copy)


def crystal_pairs(
    centre_mm: np.ndarray, outward: np.ndarray, draws: np.ndarray, size_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Draw random LORs between a look-up table's crystals. Returns their (n, 2, 3) ends, and their `solid_angles`.

    `draws` is (n, 2, 4) uniform numbers. For each end the first picks a crystal, and the others a point in a cube of
    `size_mm` around its centre.
    """
    crystal = (draws[..., 0] * len(centre_mm)).astype(np.int64)
    ends_mm = centre_mm[crystal] + size_mm * (draws[..., 1:] - 0.5)
    return ends_mm, solid_angles(ends_mm, outward[crystal], size_mm)


def solid_angles(ends_mm: np.ndarray, outward: np.ndarray, size_mm: float) -> np.ndarray:
    """The geometric efficiency of (n, 2, 3) pairs of crystals, up to a constant: cos(a) cos(b) / distance^2.

    It is in proportion to the lines that the two have in common. a and b are the LOR's angles to the (n, 2, 3)
    directions `outward` in which they face. The distance counts as at least `size_mm`.
    """
    step_mm = ends_mm[:, 1] - ends_mm[:, 0]
    cosines_mm2 = np.abs(np.einsum("nki,ni->nk", outward, step_mm)).prod(axis=1)  # times the distance squared
    return np.asarray(cosines_mm2 / np.maximum(length(step_mm), size_mm) ** 4)


def sensitive_voxels(image: np.ndarray) -> np.ndarray:
    """A mask of the voxels of a sensitivity image that are sensitive enough to be reconstructed.

    Each is compared with the best of its column along z, which lies about as deep in the object. Compared with air, the
    middle of a thick body would be left out, and its events would pile up around the hole.
    """
    best = np.percentile(image[image > 0], 99)
    best_of_column = np.clip(image.max(axis=2, keepdims=True), _LEAST_TRANSMISSION * best, best)
    return np.asarray(image >= LEAST_SENSITIVITY * best_of_column)
