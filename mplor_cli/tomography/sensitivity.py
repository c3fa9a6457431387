"""The sensitivity image, from the LORs of a uniform cylinder, and the smooth factor that completes it.

The LORs of a uniform source, each divided by its chord in that source, sample how efficient the
scanner is along each line, gaps and all. Their back projection is the sensitivity.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from mplor_cli.physics.geometry import chord_in_cylinder, length
from mplor_cli.setup.config.schema import Fov
from mplor_cli.setup.scanners import Scanner
from mplor_cli.tomography.lors import Events, lines_of, lor_rows

#: Shorter chords are mostly scatter and blur at the cylinder's rim, and count as this long.
_SHORTEST_CHORD_MM = 20.0
#: Voxels less sensitive than this share of the best get no image.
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


def per_chord(ends_mm: np.ndarray, cylinder: Fov) -> np.ndarray:
    """1 / the chord of (n, 2, 3) LORs in a centred cylinder, and zero for those that miss it."""
    enter, leave = chord_in_cylinder(ends_mm[:, 0], ends_mm[:, 1], cylinder)
    chord_mm = (leave - enter) * length(ends_mm[:, 1] - ends_mm[:, 0])
    return np.where(chord_mm > 0, 1 / np.maximum(chord_mm, _SHORTEST_CHORD_MM), 0.0)


def copies(ends_mm: np.ndarray, weight: np.ndarray, turns: np.ndarray) -> Iterator[Events]:
    """The LORs under each of some symmetries, with their weight shared among the copies."""
    shared, points_mm = (weight / len(turns)).astype(np.float32), ends_mm.reshape(-1, 3).astype(np.float32)
    for turn in turns.astype(np.float32):
        turned_mm = (points_mm @ turn.T).reshape(-1, 2, 3)
        yield lines_of(lor_rows(turned_mm[:, 0], turned_mm[:, 1]), shared)


def crystal_pairs(
    centre_mm: np.ndarray, outward: np.ndarray, draws: np.ndarray, size_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Random LORs between a table's crystals, and the solid angles that weigh them. `draws` is (n, 2, 4)."""
    crystal = (draws[..., 0] * len(centre_mm)).astype(np.int64)
    ends_mm = centre_mm[crystal] + size_mm * (draws[..., 1:] - 0.5)
    step_mm = ends_mm[:, 1] - ends_mm[:, 0]
    facing = np.abs(np.einsum("nki,ni->nk", outward[crystal], step_mm)).prod(axis=1)
    return ends_mm, facing / np.maximum(length(step_mm), size_mm) ** 4


def smooth_factor(
    image: np.ndarray, weight: np.ndarray, centres_mm: np.ndarray, fov: Fov, symmetric: bool
) -> np.ndarray:
    """A polynomial fitted to the image of a uniform source, where `weight` is positive.

    Elsewhere it is held within the range that it has there. If the attenuation is `symmetric`, only
    terms in r^2 and z^2 are used.
    """
    x, y, z = np.moveaxis(centres_mm / (fov.radius_mm, fov.radius_mm, fov.length_mm / 2), -1, 0).astype(np.float32)
    r2, z2 = x * x + y * y, z * z
    terms = [np.ones_like(x), r2, z2, r2 * r2, r2 * z2, z2 * z2]
    if not symmetric:
        terms += [x, y, z, x * y, x * z, y * z, x * x - y * y]
    basis, fitted = np.stack(terms, axis=-1), weight > 0
    root = np.sqrt(weight[fitted], dtype=np.float64)
    factor = basis @ np.linalg.lstsq(basis[fitted] * root[:, None], image[fitted] * root, rcond=None)[0]
    level = np.average(image[fitted], weights=weight[fitted])
    return np.clip(factor, max(factor[fitted].min(), level / 4), factor[fitted].max()).astype(np.float32)


def seen(image: np.ndarray) -> np.ndarray:
    """The voxels that are sensitive enough for an image.

    Each is compared with the best of its column along z, which lies about as deep in the object. Compared with air, the
    middle of a thick body would be left out, and its events would pile up around the hole.
    """
    best = np.percentile(image[image > 0], 99)
    return np.asarray(image >= LEAST_SENSITIVITY * np.clip(image.max(axis=2, keepdims=True), _DEEPEST * best, best))
