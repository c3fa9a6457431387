"""Where along its LOR an event decayed: the TOF kernel times an image of the activity, at even steps.

The compiled loops here work on one event at a time. Its possible places are the first rows of an array `points`, whose
columns are: 0 to 2 the x, y and z in mm, 3 the chance that the decay was there, and 4 the gamma's path in mm.

Where a loop adds a comparison to a count, it writes every item and keeps only those that pass. That needs no branch.
"""

import math
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import fast_kernel, inlined, tight_kernel
from mplor_cli.tomography.lors import END, START, TOF

#: The TOF kernel is followed this many sigmas to each side, which leaves out 0.05% of it.
_REACH_SIGMA = 3.5
#: A point with less of an event than this is passed over, which only saves time.
_LEAST_POINT_SHARE = 5e-4
#: The same for a node of the lattice.
_LEAST_NODE_SHARE = 5e-3


class Scene(NamedTuple):
    """The images by which events are placed, on one grid of cubes that is centred on the scanner."""

    trues: np.ndarray  # (x, y, z): the activity
    randoms: np.ndarray  # (x, y, z): the randoms that compete with it, in the same unit
    voxel_mm: float
    sigma_mm: float  # of the TOF kernel


class RegionLabels(NamedTuple):
    """An image of each voxel's region, from 1. Outside the image it is 0."""

    region: np.ndarray  # (x, y, z) uint8
    to_index: np.ndarray  # (3, 4): the affine map from mm to a voxel's indices


class Nodes(NamedTuple):
    """A centred lattice, between whose points an image is linear."""

    number: np.ndarray  # (x, y, z) int32: each one's place among those in use, or -1
    spacing_mm: float


@inlined
def _workspace(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Room for an event's points, and the TOF kernel at each of its steps. A step is a voxel, or a sigma if less."""
    step_sigmas = min(scene.voxel_mm / scene.sigma_mm, 1.0)
    half = int(_REACH_SIGMA / step_sigmas)
    return np.empty((2 * half + 1, 5)), np.exp(-0.5 * (np.arange(-half, half + 1) * step_sigmas) ** 2)


@tight_kernel
def _sample(
    lors: np.ndarray, gamma_mm: np.ndarray, event: int, scene: Scene, points: np.ndarray, tof_kernel: np.ndarray
) -> tuple[int, float]:
    """Fill `points` with the places where one event may have decayed. Their chances sum to one.

    Returns their number, and the share of the projection that is the trues'.
    """
    # The LOR runs from a to a + u. `first`, `stride` and `share` are shares of that way.
    ax = lors[event, START]
    ay = lors[event, START + 1]
    az = lors[event, START + 2]
    ux = lors[event, END] - ax
    uy = lors[event, END + 1] - ay
    uz = lors[event, END + 2] - az
    length_mm = math.sqrt(ux * ux + uy * uy + uz * uz) + 1e-9
    nx, ny, nz = scene.trues.shape
    stride = min(scene.voxel_mm, scene.sigma_mm) / length_mm
    per_mm = 1 / scene.voxel_mm
    first = 0.5 + lors[event, TOF] / length_mm - len(tof_kernel) // 2 * stride

    # Step along the TOF kernel, and project both images.
    count = 0
    trues = 0.0
    randoms = 0.0
    total = 0.0
    for step in range(len(tof_kernel)):
        share = first + step * stride
        x = ax + share * ux
        y = ay + share * uy
        z = az + share * uz
        i = x * per_mm + nx / 2
        j = y * per_mm + ny / 2
        k = z * per_mm + nz / 2
        if (i >= 0) & (i < nx) & (j >= 0) & (j < ny) & (k >= 0) & (k < nz):
            voxel = np.uint32(i), np.uint32(j), np.uint32(k)
            mass = tof_kernel[step] * scene.trues[voxel]
            trues = trues + mass
            randoms = randoms + tof_kernel[step] * scene.randoms[voxel]
            points[count, 0] = x
            points[count, 1] = y
            points[count, 2] = z
            points[count, 3] = mass
            count += mass > 0

    # Drop the points that are too faint to matter, which most are.
    kept = 0
    for point in range(count):
        for column in range(4):
            points[kept, column] = points[point, column]
        kept += points[point, 3] > _LEAST_POINT_SHARE * trues

    # Weigh each by the solid angle of the gamma's hit, and scale the chances to a sum of one.
    for point in range(kept):
        dx = gamma_mm[event, 0] - points[point, 0]
        dy = gamma_mm[event, 1] - points[point, 1]
        squared_mm2 = dx * dx + dy * dy + (gamma_mm[event, 2] - points[point, 2]) ** 2
        points[point, 3] /= max(squared_mm2, scene.voxel_mm**2)
        points[point, 4], total = math.sqrt(squared_mm2), total + points[point, 3]
    for point in range(kept):
        points[point, 3] /= total
    return kept, trues / (trues + randoms) if kept else 0.0


@tight_kernel
def _thinned(points: np.ndarray, count: int, apart_mm: float) -> int:
    """Join neighbouring points at their centroid, in place, until they are about this far apart.

    Returns their new number. The column of the gamma's path is not kept up.
    """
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
            chance = points[point, 3]
            x = x + chance * points[point, 0]
            y = y + chance * points[point, 1]
            z = z + chance * points[point, 2]
            mass = mass + chance
            point = point + 1
        points[kept, 0] = x / mass
        points[kept, 1] = y / mass
        points[kept, 2] = z / mass
        points[kept, 3] = mass
        kept += 1
    return kept


@tight_kernel
def _region_at(x: float, y: float, z: float, labels: RegionLabels) -> int:
    """The region of the voxel that holds a point, which is given in mm."""
    affine = labels.to_index
    nx, ny, nz = labels.region.shape
    i = affine[0, 0] * x + affine[0, 1] * y + affine[0, 2] * z + affine[0, 3] + 0.5
    j = affine[1, 0] * x + affine[1, 1] * y + affine[1, 2] * z + affine[1, 3] + 0.5
    k = affine[2, 0] * x + affine[2, 1] * y + affine[2, 2] * z + affine[2, 3] + 0.5
    return int(labels.region[int(i), int(j), int(k)]) if 0 <= i < nx and 0 <= j < ny and 0 <= k < nz else 0


@fast_kernel
def regions_at(points_mm: np.ndarray, labels: RegionLabels) -> np.ndarray:
    """The region of each of (n, 3) points."""
    return np.array([_region_at(point[0], point[1], point[2], labels) for point in points_mm], np.int64)


@fast_kernel
def place(
    lors: np.ndarray, gamma_mm: np.ndarray, scene: Scene, labels: RegionLabels, regions: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Place n events along their (n, 8) LORs, given their gammas' (n, 3) hits.

    Returns the trues' share on each LOR, each gamma's mean path in mm, and the (n, regions) chances of each region.
    """
    purity = np.zeros(len(lors))
    path_mm = np.zeros(len(lors))
    chances = np.zeros((len(lors), regions), np.float32)
    points, tof_kernel = _workspace(scene)
    for event in range(len(lors)):
        count, purity[event] = _sample(lors, gamma_mm, event, scene, points, tof_kernel)
        for point in range(count):
            path_mm[event] += points[point, 3] * points[point, 4]
            region = _region_at(points[point, 0], points[point, 1], points[point, 2], labels) if regions > 1 else 0
            chances[event, region] += points[point, 3]
    return purity, path_mm, chances


@tight_kernel
def _onto_nodes(points: np.ndarray, count: int, nodes: Nodes, chance: np.ndarray, touched: np.ndarray) -> int:
    """Share the points' chances among the nodes around them, into `chance`, which must be zero.

    It lists the nodes that get enough in `touched`, and returns their number. The last item of `chance` stands for the
    nodes that are not in use.
    """
    nx, ny, nz = nodes.number.shape
    listed = 0
    kept = 0
    for index in range(count):
        x = points[index, 0] / nodes.spacing_mm + (nx - 1) / 2
        y = points[index, 1] / nodes.spacing_mm + (ny - 1) / 2
        z = points[index, 2] / nodes.spacing_mm + (nz - 1) / 2
        for corner in range(8):  # its three bits are the steps along x, y and z
            i = int(x) + (corner >> 2)
            j = int(y) + (corner >> 1 & 1)
            k = int(z) + (corner & 1)
            touched[listed] = node = nodes.number[np.uint32(i), np.uint32(j), np.uint32(k)]
            listed += chance[node] == 0  # only on the first visit, since each adds at least 1e-30
            chance[node] += points[index, 3] * (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k)) + 1e-30
    for index in range(listed):
        touched[kept] = node = touched[index]
        is_kept = (node >= 0) & (chance[node] > _LEAST_NODE_SHARE)
        chance[node] = chance[node] * is_kept
        kept = kept + is_kept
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
    """Add n events to the sums from which a lattice's values are solved.

    With p an event's chances at the nodes, it adds p times its `values` to `sums`, and p p' times each of its two
    `factors` to `products`. Of p p' it adds half, and the transpose is the rest.

    `values` is (n, columns) and `sums` is (nodes, columns). `factors` is (n, 2) and `products` is (nodes, nodes, 2).
    """
    points, tof_kernel = _workspace(scene)
    chance = np.zeros(len(sums) + 1)
    touched = np.empty(len(sums) + 2, np.int64)
    for event in range(len(lors)):
        count = _thinned(points, _sample(lors, gamma_mm, event, scene, points, tof_kernel)[0], nodes.spacing_mm / 2)
        count = _onto_nodes(points, count, nodes, chance, touched)
        for index in range(count):
            node = np.uint64(touched[index])
            for column in range(values.shape[1]):
                sums[node, column] += chance[node] * values[event, column]
            first = chance[node] * factors[event, 0]
            second = chance[node] * factors[event, 1]
            chance[node] /= 2  # the diagonal is in the transpose too
            for later in range(index, count):
                other = np.uint64(touched[later])
                products[node, other, 0] += first * chance[other]
                products[node, other, 1] += second * chance[other]
            chance[node] = 0  # ready for the next event
