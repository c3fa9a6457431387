"""Joseph's projector for list-mode, with a Gaussian TOF kernel.

A LOR is sampled once in each plane of voxels across its main direction, and each sample is shared
among four voxels. Weights are in mm; with TOF they are times the kernel, which integrates to one.
The kernels work on flat images with a border of zeros, so they test no bounds.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mplor_cli.base.jit import inlined, tight_kernel
from mplor_cli.base.units import ROOT_TWO_PI
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import END, SHARE, START, TOF, Events

#: The kernel is cut here, which leaves out 0.3% of it.
TOF_REACH_SIGMA = 3.0
#: Bootstrap replicates that share one trace of a LOR. One voxel's values then fill a cache line.
REPLICATES = 16
#: They are worked on so many at a time, so an image may also have any other multiple of this.
LANES = 8
_BORDER = 2  # a sample may lie one voxel outside the grid, and reaches one further
_MOST_CANDIDATES = 3
#: An event that the image cannot explain adds nothing, rather than an overflow.
_LEAST_EXPECTED = 1e-25
_ONE = np.float32(1)
_f32, _u32 = np.float32, np.uint32
#: The first two fields of `Events`.
Lines = tuple[np.ndarray, np.ndarray]


class Geometry(NamedTuple):
    shape: tuple[int, int, int]  # with the border
    voxel_mm: float
    radius_mm: float
    sigma_mm: float  # 0: no TOF


class Trace(NamedTuple):
    """Working space: the samples of one event's LORs."""

    voxel: np.ndarray  # (samples,) uint32, the lowest of the four
    weights: np.ndarray  # (4, samples) float32
    parts: np.ndarray  # (candidates + 1, 3) uint32: each LOR's first sample, and its two strides
    lanes: np.ndarray  # (4 * LANES,) float32: a sum for each corner, in each replicate


@inlined
def _bell(z: np.float32) -> np.float32:
    """exp(-z^2 / 2) to 1e-4 of its peak within 3 sigma, in a form that vectorises."""
    t = z * z * _f32(1 / 32)
    value = _ONE - t * (_ONE - t * (_f32(1 / 2) - t * (_f32(1 / 6) - t * _f32(1 / 24))))
    value = value * value
    value = value * value
    value = value * value
    return value * value


@inlined
def _stretch(lors: np.ndarray, row: int, geometry: Geometry, length: float) -> tuple[float, float]:
    """The part of a LOR, as shares of its length, that is in the image and within the kernel's reach."""
    x, y = lors[row, START], lors[row, START + 1]
    dx, dy = lors[row, END] - x, lors[row, END + 1] - y
    across = dx * dx + dy * dy + 1e-12
    nearest = -(x * dx + y * dy) / across
    room = (geometry.radius_mm + geometry.voxel_mm) ** 2 - (x + nearest * dx) ** 2 - (y + nearest * dy) ** 2
    half = math.sqrt(max(room, 0.0) / across) if room > 0 else -1.0
    low, high = max(nearest - half, 0.0), min(nearest + half, 1.0)
    for axis in range(3):
        edge = (geometry.shape[axis] - 2 * _BORDER + 1) / 2 * geometry.voxel_mm
        step = np.float64(lors[row, END + axis]) - lors[row, START + axis]
        inverse = 1 / (step if abs(step) > 1e-9 else 1e-9)
        middle = -lors[row, START + axis] * inverse
        low, high = max(low, middle - edge * abs(inverse)), min(high, middle + edge * abs(inverse))
    if geometry.sigma_mm > 0:
        centre, reach = 0.5 + lors[row, TOF] / length, TOF_REACH_SIGMA * geometry.sigma_mm / length
        low, high = max(low, centre - reach), min(high, centre + reach)
    return low, high


@tight_kernel
def _trace(lors: np.ndarray, row: int, geometry: Geometry, trace: Trace, part: int) -> None:
    """Sample one LOR as the event's `part`-th."""
    first = trace.parts[part, 0]
    trace.parts[part + 1, 0] = first
    step = (
        lors[row, END] - lors[row, START],
        lors[row, END + 1] - lors[row, START + 1],
        lors[row, END + 2] - lors[row, START + 2],
    )
    length = math.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)
    low, high = _stretch(lors, row, geometry, length)
    if not (length > 1e-3 and low < high):
        return
    main = 0 if abs(step[0]) >= max(abs(step[1]), abs(step[2])) else 1 if abs(step[1]) >= abs(step[2]) else 2
    u, v = 1 if main == 0 else 0, 1 if main == 2 else 2
    shape, per_mm = geometry.shape, 1 / geometry.voxel_mm
    strides = (shape[1] * shape[2], shape[2], 1)
    origin = lors[row, START + main] * per_mm + (shape[main] - 1) / 2
    ends = (origin + low * step[main] * per_mm, origin + high * step[main] * per_mm)
    plane = math.ceil(min(ends))
    samples = max(math.floor(max(ends)) - plane + 1, 0)
    per_plane = geometry.voxel_mm / step[main]  # of the LOR's length
    share = (plane - origin) * per_plane
    u0, du = _f32((lors[row, START + u] + share * step[u]) * per_mm + (shape[u] - 1) / 2), _f32(step[u] / step[main])
    v0, dv = _f32((lors[row, START + v] + share * step[v]) * per_mm + (shape[v] - 1) / 2), _f32(step[v] / step[main])
    per_sigma = 1 / geometry.sigma_mm if geometry.sigma_mm > 0 else 0.0
    z0, dz = _f32(((share - 0.5) * length - lors[row, TOF]) * per_sigma), _f32(per_plane * length * per_sigma)
    scale = _f32(lors[row, SHARE] * abs(per_plane) * length * (per_sigma / ROOT_TWO_PI if per_sigma else 1.0))
    stride, stride_u, stride_v = np.int32(strides[main]), np.int32(strides[u]), np.int32(strides[v])
    voxel, weights, base = trace.voxel, trace.weights, np.int32(plane * strides[main])
    for i in range(samples):
        k, at = _f32(np.int32(i)), np.uint64(first) + np.uint64(i)
        place_u, place_v, weight = u0 + k * du, v0 + k * dv, scale * _bell(z0 + k * dz)
        cell_u, cell_v = np.int32(place_u), np.int32(place_v)
        upper, part_v = weight * (place_u - _f32(cell_u)), place_v - _f32(cell_v)
        voxel[at] = base + np.int32(i) * stride + cell_u * stride_u + cell_v * stride_v
        weights[0, at], weights[1, at] = (weight - upper) * (_ONE - part_v), (weight - upper) * part_v
        weights[2, at], weights[3, at] = upper * (_ONE - part_v), upper * part_v
    trace.parts[part, 1], trace.parts[part, 2], trace.parts[part + 1, 0] = stride_u, stride_v, first + samples


@inlined
def _corners(trace: Trace, part: int, sample: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    low, u, v = np.uint64(trace.voxel[sample]), np.uint64(trace.parts[part, 1]), np.uint64(trace.parts[part, 2])
    return low, low + v, low + u, low + u + v


@tight_kernel
def _gather(trace: Trace, parts: int, image: np.ndarray) -> np.float32:
    total, w = _f32(0), trace.weights
    for part in range(parts):
        for i in range(np.uint64(trace.parts[part, 0]), np.uint64(trace.parts[part + 1, 0])):
            a, b, c, d = _corners(trace, part, i)
            total += w[0, i] * image[a] + w[1, i] * image[b] + w[2, i] * image[c] + w[3, i] * image[d]
    return total


@tight_kernel
def _scatter(trace: Trace, parts: int, image: np.ndarray, value: np.float32) -> None:
    w = trace.weights
    for part in range(parts):
        for i in range(np.uint64(trace.parts[part, 0]), np.uint64(trace.parts[part + 1, 0])):
            a, b, c, d = _corners(trace, part, i)
            new = (
                image[a] + value * w[0, i],
                image[b] + value * w[1, i],
                image[c] + value * w[2, i],
                image[d] + value * w[3, i],
            )
            image[a], image[b], image[c], image[d] = new


@inlined
def _trace_event(lors: np.ndarray, starts: np.ndarray, event: int, geometry: Geometry, trace: Trace) -> int:
    parts = starts[event + 1] - starts[event]
    for part in range(parts):
        _trace(lors, starts[event] + part, geometry, trace, part)
    return int(parts)


@tight_kernel
def _forward(lines: Lines, geometry: Geometry, trace: Trace, image: np.ndarray, values: np.ndarray) -> None:
    for event in range(len(values)):
        values[event] = _gather(trace, _trace_event(lines[0], lines[1], event, geometry, trace), image)


@tight_kernel
def _back(lines: Lines, geometry: Geometry, trace: Trace, image: np.ndarray, values: np.ndarray) -> None:
    for event in range(len(values)):
        _scatter(trace, _trace_event(lines[0], lines[1], event, geometry, trace), image, values[event])


@tight_kernel
def _ratios(
    events: Events, geometry: Geometry, trace: Trace, image: np.ndarray, back: np.ndarray, ratios: np.ndarray
) -> None:
    for event in range(len(ratios)):
        parts = _trace_event(events.lors, events.starts, event, geometry, trace)
        expected = _gather(trace, parts, image) + events.background[event]
        if expected > _LEAST_EXPECTED:
            ratios[event] = events.weight[event] / expected
            _scatter(trace, parts, back, ratios[event])


@intrinsic
def _add_scaled(context: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """target[at : at + LANES] += factor * source[start : start + LANES], for flat float32 arrays.

    The compiler will not vectorise a loop this short, since it cannot tell that the arrays differ.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.FloatType(), LANES)

        def pointer(place: int) -> Any:
            data = context.make_array(signature.args[place])(context, builder, arguments[place]).data
            return builder.bitcast(builder.gep(data, [arguments[place + 1]]), vector.as_pointer())

        first = builder.insert_element(ir.Constant(vector, None), arguments[4], ir.Constant(ir.IntType(32), 0))
        factors = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))
        product = builder.fmul(factors, builder.load(pointer(2), align=4), flags=["contract"])
        builder.store(builder.fadd(builder.load(pointer(0), align=4), product, flags=["contract"]), pointer(0), align=4)

    return types.void(target, types.int64, source, types.int64, types.float32), generate


@tight_kernel
def _forward_lanes(lines: Lines, geometry: Geometry, trace: Trace, image: np.ndarray, values: np.ndarray) -> None:
    sums, events = trace.lanes, len(lines[1]) - 1
    width = len(values) // max(events, 1)
    for event in range(events):
        parts = _trace_event(lines[0], lines[1], event, geometry, trace)
        for first in range(0, width, LANES):
            for lane in range(4 * LANES):
                sums[lane] = 0
            for part in range(parts):
                for i in range(np.uint64(trace.parts[part, 0]), np.uint64(trace.parts[part + 1, 0])):
                    corners = _corners(trace, part, i)
                    for c in range(4):
                        _add_scaled(sums, c * LANES, image, np.int64(corners[c]) * width + first, trace.weights[c, i])
            for c in range(4):
                _add_scaled(values, event * width + first, sums, c * LANES, _ONE)


@tight_kernel
def _back_lanes(lines: Lines, geometry: Geometry, trace: Trace, image: np.ndarray, values: np.ndarray) -> None:
    events = len(lines[1]) - 1
    width = len(values) // max(events, 1)
    for event in range(events):
        parts = _trace_event(lines[0], lines[1], event, geometry, trace)
        for first in range(0, width, LANES):
            for part in range(parts):
                for i in range(np.uint64(trace.parts[part, 0]), np.uint64(trace.parts[part + 1, 0])):
                    corners = _corners(trace, part, i)
                    for c in range(4):
                        at = np.int64(corners[c]) * width + first
                        _add_scaled(image, at, values, event * width + first, trace.weights[c, i])


class Projector:
    """Projects padded images, with or without replicates. `pad` and `zeros` make them, and `crop` reads them."""

    def __init__(self, grid: Grid, radius_mm: float, tof_sigma_mm: float | None = None) -> None:
        nx, ny, nz = (size + 2 * _BORDER for size in grid.shape)
        # A narrower TOF kernel would fall between the planes.
        sigma_mm = 0.0 if tof_sigma_mm is None else max(tof_sigma_mm, grid.voxel_mm / 2)
        self._geometry = Geometry((nx, ny, nz), float(grid.voxel_mm), float(radius_mm), float(sigma_mm))

    def zeros(self, *replicates: int) -> np.ndarray:
        """An empty padded image, aligned to a cache line."""
        shape = (*self._geometry.shape, *replicates)
        raw = np.zeros(math.prod(shape) + REPLICATES, np.float32)
        skip = -raw.ctypes.data // raw.itemsize % REPLICATES
        return raw[skip : skip + math.prod(shape)].reshape(shape)

    def pad(self, image: np.ndarray) -> np.ndarray:
        padded = self.zeros(*image.shape[3:])
        self.crop(padded)[...] = image
        return padded

    @staticmethod
    def crop(padded: np.ndarray) -> np.ndarray:
        return padded[_BORDER:-_BORDER, _BORDER:-_BORDER, _BORDER:-_BORDER]

    def _space(self) -> Trace:
        samples = _MOST_CANDIDATES * max(self._geometry.shape)
        parts = np.zeros((_MOST_CANDIDATES + 1, 3), _u32)
        return Trace(np.empty(samples, _u32), np.empty((4, samples), _f32), parts, np.empty(4 * LANES, _f32))

    def forward(self, events: Events, padded: np.ndarray) -> np.ndarray:
        """The image's integral along each event's LORs."""
        values = np.zeros((len(events.weight), *padded.shape[3:]), np.float32)
        project = _forward if padded.ndim == 3 else _forward_lanes
        project(events[:2], self._geometry, self._space(), padded.ravel(), values.ravel())
        return values

    def back(self, events: Events, padded: np.ndarray) -> None:
        """Add each event's weight along its LORs."""
        project = _back if padded.ndim == 3 else _back_lanes
        project(events[:2], self._geometry, self._space(), padded.ravel(), events.weight.ravel())

    def ratios(self, events: Events, padded: np.ndarray, back: np.ndarray) -> np.ndarray:
        """Each event's weight / (forward projection + background), whose back-projection is added to `back`."""
        ratios = np.zeros(events.weight.shape, np.float32)
        if padded.ndim == 3:  # each LOR is traced only once
            _ratios(events, self._geometry, self._space(), padded.ravel(), back.ravel(), ratios)
        else:
            expected = self.forward(events, padded) + events.background
            np.divide(events.weight, expected, where=expected > _LEAST_EXPECTED, out=ratios)
            self.back(events._replace(weight=ratios), back)
        return ratios
