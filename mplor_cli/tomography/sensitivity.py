"""The sensitivity image, from the LORs of a uniform cylinder.

The LORs of a uniform source, each divided by its chord in that source, sample how efficient the
scanner is along each line, gaps and all. Their back projection is the sensitivity.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.physics.geometry import axis_distance_mm, chord_in_cylinder, length
from mplor_cli.setup.config.schema import Fov
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.tomography.lors import Events, lines_of, lor_rows

#: Chords count as at least this share of the cylinder's radius. Shorter ones graze its outer 0.5%, where a LOR is
#: mostly a blurred one from further in, and would get a huge weight.
_SHORTEST_CHORD_SHARE = 0.2
#: Of the decays. It takes 0.4 off the noise in a mouse, and adds about as much in the air around it.
_INNER_SHARE = 0.6
#: Voxels less sensitive than this share of the best get no image: they would have seven times its noise.
LEAST_SENSITIVITY = 0.02
_DEEPEST = 0.02  # the share of pairs that leave 400 mm of water


def symmetries(scanner: Scanner | None) -> np.ndarray:
    """(k, 3, 3) rotations and reflections that leave the scanner as it is, in an order that mixes them."""
    if scanner is None or scanner.lut is not None:
        return np.eye(3)[None]
    angles = scanner.module_angles_rad

    def rotation(angle: float) -> np.ndarray:
        return np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])

    flips = [np.diag([1, y, z]) for y, z in itertools.product((1, -1), repeat=2)]
    turns = [(angle, flips[(index + shift) % 4]) for shift in range(4) for index, angle in enumerate(angles)]
    return np.array([rotation(angle) @ flip @ rotation(-angles[0]) for angle, flip in turns])


def chord_mm(ends_mm: np.ndarray, cylinder: Fov) -> np.ndarray:
    """Of (n, 2, 3) LORs in a centred cylinder."""
    enter, leave = chord_in_cylinder(ends_mm[:, 0], ends_mm[:, 1], cylinder)
    return np.asarray(np.maximum(leave - enter, 0) * length(ends_mm[:, 1] - ends_mm[:, 0]))


class Cylinders(NamedTuple):
    """The uniform sources of the LORs. The inner one aims many at the object, where their noise matters."""

    outer: Fov
    inner: Fov | None = None

    @classmethod
    def around(cls, outer: Fov, radius_mm: float, half_length_mm: float) -> Self:
        """For an object that reaches so far. A wide one needs no inner source."""
        if not 0 < radius_mm < outer.radius_mm / 2:
            return cls(outer)
        return cls(outer, Fov(radius_mm=radius_mm, length_mm=min(2 * half_length_mm, outer.length_mm)))

    @property
    def shares(self) -> list[tuple[Shape, float]]:
        """Of the decays."""
        shares = [(self.outer, 1 - _INNER_SHARE), (self.inner, _INNER_SHARE)] if self.inner else [(self.outer, 1.0)]
        return [(Shape(**cylinder.model_dump()), share) for cylinder, share in shares]

    def weights(self, ends_mm: np.ndarray, decay_mm: np.ndarray) -> np.ndarray:
        """1 / the integral along each LOR of the share of the decays in a mL, and zero for those that miss them all.

        The inner chord is that of a parallel line through the decay, or else the LORs' blur would make its edge show.
        """
        outer_mm = chord_mm(ends_mm, self.outer)
        step_mm = ends_mm[:, 1] - ends_mm[:, 0]
        chords_mm = [np.maximum(outer_mm, _SHORTEST_CHORD_SHARE * self.outer.radius_mm)]
        if self.inner:
            chords_mm.append(chord_mm(np.stack([decay_mm - step_mm, decay_mm + step_mm], axis=1), self.inner))
        densities = [share / shape.volume_ml for shape, share in self.shares]
        return np.asarray((outer_mm > 0) / sum(map(np.multiply, densities, chords_mm)))


def cylinder_radius_mm(ends_mm: np.ndarray) -> float | None:
    """The radius of the centred, uniform cylinder that gave (n, 2, 3) LORs, or None if they are too few to tell.

    Their distances from the axis follow a half circle, which falls to a third of its height at 0.94 of the radius.
    """
    distance_mm = axis_distance_mm(ends_mm[:, 0], ends_mm[:, 1])
    if len(distance_mm) < 2000:
        return None
    counts, edges_mm = np.histogram(distance_mm, 40, (0, 4 * np.median(distance_mm)))
    return float(edges_mm[np.flatnonzero(counts > counts.max() / 3)[-1] + 1] / 0.94)


def copies(ends_mm: np.ndarray, weight: np.ndarray, turns: np.ndarray) -> Iterator[Events]:
    """The LORs under each of some symmetries, with their weight shared among the copies."""
    shared = (weight / len(turns)).astype(np.float32)
    points_mm = ends_mm.reshape(-1, 3).astype(np.float32)
    for turn in turns.astype(np.float32):
        turned_mm = (points_mm @ turn.T).reshape(-1, 2, 3)
        yield lines_of(lor_rows(turned_mm[:, 0], turned_mm[:, 1]), shared)


def crystal_pairs(
    centre_mm: np.ndarray, outward: np.ndarray, draws: np.ndarray, size_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Random LORs between a table's crystals, and the solid angles that weigh them. `draws` is (n, 2, 4)."""
    crystal = (draws[..., 0] * len(centre_mm)).astype(np.int64)
    ends_mm = centre_mm[crystal] + size_mm * (draws[..., 1:] - 0.5)
    return ends_mm, solid_angles(ends_mm, outward[crystal], size_mm)


def solid_angles(ends_mm: np.ndarray, outward: np.ndarray, size_mm: float) -> np.ndarray:
    """In proportion to the lines that (n, 2, 3) pairs of crystals have in common, given the way that each faces."""
    step_mm = ends_mm[:, 1] - ends_mm[:, 0]
    facing = np.abs(np.einsum("nki,ni->nk", outward, step_mm)).prod(axis=1)
    return np.asarray(facing / np.maximum(length(step_mm), size_mm) ** 4)


def seen(image: np.ndarray) -> np.ndarray:
    """The voxels that are sensitive enough for an image.

    Each is compared with the best of its column along z, which lies about as deep in the object. Compared with air, the
    middle of a thick body would be left out, and its events would pile up around the hole.
    """
    best = np.percentile(image[image > 0], 99)
    return np.asarray(image >= LEAST_SENSITIVITY * np.clip(image.max(axis=2, keepdims=True), _DEEPEST * best, best))
