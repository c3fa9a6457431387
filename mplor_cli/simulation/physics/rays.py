"""Where one straight line meets the matter's boundaries, the bore and the modules, and where a hit is read out.

A line is a start and a unit direction, and lengths are measured along it in mm. A miss is infinitely far.
"""

import math

import numpy as np

from mplor_cli.base.jit import inlined, lean_kernel, pasted_kernel
from mplor_cli.simulation.physics.world import Medium, Ring

Point = tuple[float, float, float]
#: A line is taken this far past a boundary, so that rounding cannot leave it on the near side.
_PAST_MM = 1e-4
#: A shorter chord is no hit, so a line that starts on a module's face, in single precision, can leave it.
_GRAZE_MM = 0.01


@inlined
def along(start: Point, direction: Point, length_mm: float) -> Point:
    """The point that lies `length_mm` along a line."""
    return start[0] + length_mm * direction[0], start[1] + length_mm * direction[1], start[2] + length_mm * direction[2]


@pasted_kernel
def _within_slab(offset_mm: float, slope: float, half_mm: float) -> tuple[float, float]:
    """The lengths at which a line enters and leaves the slab within `half_mm` of a plane. A miss leaves first.

    The line starts `offset_mm` from the plane, and that distance grows by `slope` for each mm.
    """
    if slope == 0:
        return (-np.inf, np.inf) if abs(offset_mm) <= half_mm else (np.inf, -np.inf)
    middle_mm = -offset_mm / slope
    spread_mm = half_mm / abs(slope)
    return middle_mm - spread_mm, middle_mm + spread_mm


@pasted_kernel
def _within_radius(offset_mm: Point, slope: Point, radius_mm: float) -> tuple[float, float]:
    """The lengths at which a line enters and leaves a centred sphere, or a cylinder if both z are given as zero."""
    x, y, z = offset_mm
    dx, dy, dz = slope
    across = dx * dx + dy * dy + dz * dz
    outward = x * dx + y * dy + z * dz
    gap = radius_mm**2 - x * x - y * y - z * z
    if across == 0:
        return (-np.inf, np.inf) if gap >= 0 else (np.inf, -np.inf)
    discriminant = outward * outward + across * gap
    if discriminant < 0:
        return np.inf, -np.inf
    return (-outward - math.sqrt(discriminant)) / across, (-outward + math.sqrt(discriminant)) / across


@pasted_kernel
def _in_shapes(shapes: np.ndarray, point: Point, direction: Point) -> tuple[float, float]:
    """The density at a point among shapes of water, which is 1 or 0, and how far that surely holds along the line.

    In water that is to the exit from the first shape that holds the point. In air it is to the nearest entry.
    """
    entry_mm = np.inf
    for row in range(len(shapes)):
        x = point[0] - shapes[row, 0]
        y = point[1] - shapes[row, 1]
        z = point[2] - shapes[row, 2]
        radius_mm = shapes[row, 3]
        half_mm = shapes[row, 4]
        roundness = 0.0 if half_mm else 1.0  # a cylinder's radius ignores z
        slope = (direction[0], direction[1], roundness * direction[2])
        near_mm, far_mm = _within_radius((x, y, roundness * z), slope, radius_mm)
        low_mm, high_mm = _within_slab(z, direction[2], half_mm or radius_mm)
        near_mm = max(near_mm, low_mm)
        far_mm = min(far_mm, high_mm)
        if far_mm > max(near_mm, 0.0):
            if near_mm <= 0:
                return 1.0, far_mm
            entry_mm = min(entry_mm, near_mm)
    return 0.0, entry_mm


@pasted_kernel
def _voxel_and_face(place: float, slope: float, voxels: int) -> tuple[int, float]:
    """Along one axis, the index of the voxel at `place`, and the length to its next face. Both lengths are in voxels.

    `place` counts from the map's centre. The length is negative for a line that is leaving the map.
    """
    place += voxels / 2
    index = int(min(max(place, 0.0), voxels - 1.0))
    if (index == 0 and slope <= 0) or (index == voxels - 1 and slope >= 0):
        return index, -1.0
    return index, (index + (slope > 0) - place) / slope if slope else np.inf


@pasted_kernel
def stretch_ahead(medium: Medium, point: Point, direction: Point) -> tuple[float, float]:
    """The relative density at a point, and a length in mm for which it surely holds along the line."""
    if len(medium.shapes):
        density, length_mm = _in_shapes(medium.shapes, point, direction)
        return density, length_mm + _PAST_MM
    nx, ny, nz = medium.density.shape
    per_mm = medium.voxels_per_mm
    x, to_x = _voxel_and_face(point[0] * per_mm, direction[0], nx)
    y, to_y = _voxel_and_face(point[1] * per_mm, direction[1], ny)
    z, to_z = _voxel_and_face(point[2] * per_mm, direction[2], nz)
    nearest = min(to_x, to_y, to_z)
    return np.float64(medium.density[x, y, z]), nearest / per_mm + _PAST_MM if nearest >= 0 else np.inf


@lean_kernel
def to_bore(ring: Ring, start: Point, direction: Point) -> float:
    """How far it is to the inside of the cover, which touches the modules' faces and is as long as the scanner."""
    radius_mm = ring.inner_mm - ring.cover_mm
    length_mm = _within_radius((start[0], start[1], 0.0), (direction[0], direction[1], 0.0), radius_mm)[1]
    return length_mm if length_mm >= 0 and abs(start[2] + length_mm * direction[2]) <= ring.half_length_mm else np.inf


@pasted_kernel
def _in_stave(ring: Ring, z_mm: float, slope: float, near_mm: float, far_mm: float) -> tuple[float, int]:
    """Where a line first enters a sector's row of modules, between two lengths, and that module's place along z."""
    first_mm = ring.module_length_mm / 2 - ring.half_length_mm
    before = math.floor((z_mm + near_mm * slope - first_mm) / ring.ring_pitch_mm)
    best_mm = np.inf
    best_axial = 0
    for neighbour in (before, before + 1):
        axial = min(max(neighbour, 0), ring.module_rings - 1)
        low_mm, high_mm = _within_slab(z_mm - first_mm - axial * ring.ring_pitch_mm, slope, ring.module_length_mm / 2)
        if max(low_mm, near_mm) < min(high_mm, far_mm, best_mm):
            best_mm = max(low_mm, near_mm)
            best_axial = axial
    return best_mm, best_axial


@lean_kernel
def to_module(ring: Ring, start: Point, direction: Point) -> tuple[float, int]:
    """How far it is to the first module on a line, and that module's number, which is -1 for a miss."""
    x, y, z = start
    dx, dy, dz = direction
    best_mm = np.inf
    best_module = -1
    for sector in range(len(ring.cos)):
        cos = ring.cos[sector]
        sin = ring.sin[sector]
        deep_mm = x * cos + y * sin - ring.inner_mm - ring.depth_mm / 2
        near_mm, far_mm = _within_slab(deep_mm, dx * cos + dy * sin, ring.depth_mm / 2)
        left_mm, right_mm = _within_slab(y * cos - x * sin, dy * cos - dx * sin, ring.half_width_mm)
        near_mm = max(near_mm, left_mm, 0.0)
        far_mm = min(far_mm, right_mm, best_mm)
        if near_mm + _GRAZE_MM < far_mm:
            length_mm, axial = _in_stave(ring, z, dz, near_mm, far_mm)
            if length_mm < best_mm:
                best_mm = length_mm
                best_module = sector + len(ring.cos) * axial
    return best_mm, best_module


@pasted_kernel
def _nearest_centre(offset_mm: float, step_mm: float, count: int) -> float:
    """The centre of the nearest of a row of `count` crystals. Both it and the offset count from the row's middle."""
    return (min(max(math.floor(offset_mm / step_mm + count / 2), 0), count - 1) - (count - 1) / 2) * step_mm


@pasted_kernel
def crystal_centre(ring: Ring, module: int, hit: Point) -> Point:
    """The centre of the crystal of this module that a hit is in."""
    axial = np.uint32(module) // np.uint32(len(ring.cos))
    sector = np.uint32(module - axial * len(ring.cos))
    x, y, z = hit
    cos = ring.cos[sector]
    sin = ring.sin[sector]
    out_mm = ring.inner_mm + ring.depth_mm / 2
    middle_mm = axial * ring.ring_pitch_mm + ring.module_length_mm / 2 - ring.half_length_mm
    aside_mm = _nearest_centre(y * cos - x * sin, ring.step_mm[0], ring.crystals[0])
    z_mm = middle_mm + _nearest_centre(z - middle_mm, ring.step_mm[1], ring.crystals[1])
    return out_mm * cos - aside_mm * sin, out_mm * sin + aside_mm * cos, z_mm
