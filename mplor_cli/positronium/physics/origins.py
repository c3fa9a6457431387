"""Where along its LOR an event decayed: the TOF kernel times an image of the activity, at even steps."""

import math
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import fast_kernel, inlined, tight_kernel
from mplor_cli.tomography.lors import END, START, TOF

_REACH_SIGMA = 3.5  # leaves out 0.05% of the TOF kernel
#: Points and nodes with less of an event than this are passed over, which only saves time.
_LEAST_POINT_SHARE = 5e-4
_LEAST_NODE_SHARE = 5e-3


class Scene(NamedTuple):
    """Images on one grid of cubes that is centred on the scanner."""

    trues: np.ndarray
    randoms: np.ndarray
    voxel_mm: float
    sigma_mm: float  # of the TOF kernel


class RegionLabels(NamedTuple):
    """Each voxel's region, from 1. Outside the image it is 0."""

    region: np.ndarray  # (x, y, z) uint8
    to_index: np.ndarray  # (3, 4): from mm


class Nodes(NamedTuple):
    """A centred lattice, between whose points an image is linear."""

    number: np.ndarray  # (x, y, z) int32: each one's place among those in use, or -1
    spacing_mm: float


@inlined
def _workspace(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Room for an event's points, and the TOF kernel at each of its steps."""
    stride = min(scene.voxel_mm / scene.sigma_mm, 1.0)
    half = int(_REACH_SIGMA / stride)
    return np.empty((2 * half + 1, 5)), np.exp(-0.5 * (np.arange(-half, half + 1) * stride) ** 2)


@tight_kernel
def _sample(
    lors: np.ndarray, gamma_mm: np.ndarray, event: int, scene: Scene, points: np.ndarray, bell: np.ndarray
) -> tuple[int, float]:
    """Fill `points` with x, y, z, the chance that the decay was there, and the gamma's path from there.

    Returns their number, and the share of the projection that is the trues'.
    """
    ax = lors[event, START]
    ay = lors[event, START + 1]
    az = lors[event, START + 2]
    ux = lors[event, END] - ax
    uy = lors[event, END + 1] - ay
    uz = lors[event, END + 2] - az
    length_mm = math.sqrt(ux * ux + uy * uy + uz * uz) + 1e-9
    (nx, ny, nz) = scene.trues.shape
    stride = min(scene.voxel_mm, scene.sigma_mm) / length_mm
    per_mm = 1 / scene.voxel_mm
    first = 0.5 + lors[event, TOF] / length_mm - len(bell) // 2 * stride
    count = 0
    trues = 0.0
    randoms = 0.0
    total = 0.0
    for step in range(len(bell)):
        share = first + step * stride
        x = ax + share * ux
        y = ay + share * uy
        z = az + share * uz
        i = x * per_mm + nx / 2
        j = y * per_mm + ny / 2
        k = z * per_mm + nz / 2
        if (i >= 0) & (i < nx) & (j >= 0) & (j < ny) & (k >= 0) & (k < nz):
            voxel = np.uint32(i), np.uint32(j), np.uint32(k)
            mass = bell[step] * scene.trues[voxel]
            trues = trues + mass
            randoms = randoms + bell[step] * scene.randoms[voxel]
            points[count, 0] = x
            points[count, 1] = y
            points[count, 2] = z
            points[count, 3] = mass
            count += mass > 0
    kept = 0
    for point in range(count):  # most points are too faint to matter
        for column in range(4):
            points[kept, column] = points[point, column]
        kept += points[point, 3] > _LEAST_POINT_SHARE * trues
    for point in range(kept):
        dx = gamma_mm[event, 0] - points[point, 0]
        dy = gamma_mm[event, 1] - points[point, 1]
        squared_mm2 = dx * dx + dy * dy + (gamma_mm[event, 2] - points[point, 2]) ** 2
        points[point, 3] /= max(squared_mm2, scene.voxel_mm**2)  # the solid angle of the gamma's hit
        points[point, 4], total = math.sqrt(squared_mm2), total + points[point, 3]
    for point in range(kept):
        points[point, 3] /= total
    return kept, trues / (trues + randoms) if kept else 0.0


@tight_kernel
def _thinned(points: np.ndarray, count: int, apart_mm: float) -> int:
    """Join neighbouring points at their centroid, until they are about this far apart."""
    kept = point = 0
    while point < count:
        x0 = points[point, 0]
        y0 = points[point, 1]
        z0 = points[point, 2]
        x = y = z = mass = 0.0
        while (
            point < count
            and (points[point, 0] - x0) ** 2 + (points[point, 1] - y0) ** 2 + (points[point, 2] - z0) ** 2 < apart_mm**2
        ):
            own = points[point, 3]
            x = x + own * points[point, 0]
            y = y + own * points[point, 1]
            z = z + own * points[point, 2]
            mass = mass + own
            point = point + 1
        points[kept, 0] = x / mass
        points[kept, 1] = y / mass
        points[kept, 2] = z / mass
        points[kept, 3] = mass
        kept += 1
    return kept


@tight_kernel
def _region_at(x: float, y: float, z: float, labels: RegionLabels) -> int:
    to = labels.to_index
    (nx, ny, nz) = labels.region.shape
    i = to[0, 0] * x + to[0, 1] * y + to[0, 2] * z + to[0, 3] + 0.5
    j = to[1, 0] * x + to[1, 1] * y + to[1, 2] * z + to[1, 3] + 0.5
    k = to[2, 0] * x + to[2, 1] * y + to[2, 2] * z + to[2, 3] + 0.5
    return int(labels.region[int(i), int(j), int(k)]) if 0 <= i < nx and 0 <= j < ny and 0 <= k < nz else 0


@fast_kernel
def regions_at(points_mm: np.ndarray, labels: RegionLabels) -> np.ndarray:
    return np.array([_region_at(point[0], point[1], point[2], labels) for point in points_mm], np.int64)


@fast_kernel
def place(
    lors: np.ndarray, gamma_mm: np.ndarray, scene: Scene, labels: RegionLabels, regions: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each event: the trues' share on its LOR, its gamma's mean path in mm, and (n, regions) chances."""
    purity = np.zeros(len(lors))
    path_mm = np.zeros(len(lors))
    chances = np.zeros((len(lors), regions), np.float32)
    points, bell = _workspace(scene)
    for event in range(len(lors)):
        count, purity[event] = _sample(lors, gamma_mm, event, scene, points, bell)
        for at in range(count):
            path_mm[event] += points[at, 3] * points[at, 4]
            region = _region_at(points[at, 0], points[at, 1], points[at, 2], labels) if regions > 1 else 0
            chances[event, region] += points[at, 3]
    return purity, path_mm, chances


@tight_kernel
def _onto_nodes(points: np.ndarray, count: int, nodes: Nodes, chance: np.ndarray, touched: np.ndarray) -> int:
    """Share the points among their nodes, into `chance`, which must be zero. Lists those in `touched`."""
    (nx, ny, nz) = nodes.number.shape
    found = 0
    kept = 0
    for at in range(count):
        x = points[at, 0] / nodes.spacing_mm + (nx - 1) / 2
        y = points[at, 1] / nodes.spacing_mm + (ny - 1) / 2
        z = points[at, 2] / nodes.spacing_mm + (nz - 1) / 2
        for corner in range(8):
            i = int(x) + (corner >> 2)
            j = int(y) + (corner >> 1 & 1)
            k = int(z) + (corner & 1)
            touched[found] = node = nodes.number[np.uint32(i), np.uint32(j), np.uint32(k)]
            found += chance[node] == 0
            chance[node] += points[at, 3] * (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k)) + 1e-30
    for at in range(found):
        touched[kept] = node = touched[at]
        counts = (node >= 0) & (chance[node] > _LEAST_NODE_SHARE)
        chance[node] = chance[node] * counts
        kept = kept + counts
    return kept


@fast_kernel
def add_to_nodes(
    lors: np.ndarray,
    gamma_mm: np.ndarray,
    scene: Scene,
    nodes: Nodes,
    values: np.ndarray,
    sums: np.ndarray,
    factors: np.ndarray,
    products: np.ndarray,
) -> None:
    """With p an event's chances at the nodes, add p times its `values` to `sums`, and p p' times its two `factors`.

    `sums` is (nodes, values), and `products` is (nodes, nodes, 2). Of p p' it adds half, and the transpose is the rest.
    """
    (points, bell) = _workspace(scene)
    chance = np.zeros(len(sums) + 1)
    touched = np.empty(len(sums) + 2, np.int64)
    for event in range(len(lors)):
        count = _thinned(points, _sample(lors, gamma_mm, event, scene, points, bell)[0], nodes.spacing_mm / 2)
        count = _onto_nodes(points, count, nodes, chance, touched)
        for at in range(count):
            node = np.uint64(touched[at])
            for column in range(values.shape[1]):
                sums[node, column] += chance[node] * values[event, column]
            first = chance[node] * factors[event, 0]
            second = chance[node] * factors[event, 1]
            chance[node] /= 2
            for later in range(at, count):
                other = np.uint64(touched[later])
                products[node, other, 0] += first * chance[other]
                products[node, other, 1] += second * chance[other]
            chance[node] = 0
