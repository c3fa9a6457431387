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

from mplor_cli.base.jit import inlined, lean_kernel, tight_kernel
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
#: So many events are planned together, in a table with this many rows for each of a LOR's columns and of these fields.
_PLANNED = 64
_ROWS = _MOST_CANDIDATES * _PLANNED + 8
_FIELDS = 20
#: The samples' number, and the first one's plane as a flat index. For the other two axes and for the TOF kernel: the
#: first one's place, and the step to the next. And the weight at the kernel's peak.
_SAMPLES, _BASE, _STRIDE, _U, _DU, _STRIDE_U, _V, _DV, _STRIDE_V, _Z, _DZ, _SCALE = range(
    8 * _ROWS, _FIELDS * _ROWS, _ROWS
)
#: An event that the image cannot explain adds nothing, rather than an overflow.
LEAST_EXPECTED = 1e-25
_ONE = np.float32(1)
_f32 = np.float32
_u32 = np.uint32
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
    plans: np.ndarray  # (_FIELDS * _ROWS,) float64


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
def _within(
    start_mm: float, step_mm: float, size: int, voxel_mm: float, low: float, high: float
) -> tuple[float, float]:
    """Narrow a stretch of a LOR, as shares of its length, to the image's extent along one axis."""
    inverse = 1 / (step_mm if abs(step_mm) > 1e-9 else 1e-9)
    middle = -start_mm * inverse
    half = (size - 2 * _BORDER + 1) / 2 * voxel_mm * abs(inverse)
    return max(low, middle - half), min(high, middle + half)


@lean_kernel
def _plan(lors: np.ndarray, geometry: Geometry, plans: np.ndarray) -> None:
    """Find where some LORs' samples lie. The loop has no branch, so it takes several LORs at a time."""
    (nx, ny, nz), voxel_mm, radius_mm, sigma_mm = geometry
    per_mm = 1 / voxel_mm
    per_sigma = 1 / sigma_mm if sigma_mm > 0 else 0.0
    reach_mm, peak = (TOF_REACH_SIGMA * sigma_mm, per_sigma / ROOT_TWO_PI) if sigma_mm > 0 else (1e30, 1.0)
    for i in range(len(lors)):
        for column in range(8):
            plans[np.uint64(column * _ROWS + i)] = lors[i, column]
    for i in range(len(lors)):
        x = plans[START * _ROWS + i]
        y = plans[(START + 1) * _ROWS + i]
        z = plans[(START + 2) * _ROWS + i]
        dx = plans[END * _ROWS + i] - x
        dy = plans[(END + 1) * _ROWS + i] - y
        dz = plans[(END + 2) * _ROWS + i] - z
        tof_mm = plans[TOF * _ROWS + i]
        share = plans[SHARE * _ROWS + i]
        across = dx * dx + dy * dy + 1e-12
        length = np.sqrt(across + dz * dz)
        nearest = -(x * dx + y * dy) / across
        room = (radius_mm + voxel_mm) ** 2 - (x + nearest * dx) ** 2 - (y + nearest * dy) ** 2
        half = np.sqrt(max(room, 0.0) / across)
        low = max(nearest - half, 0.5 + (tof_mm - reach_mm) / length, 0.0)
        high = min(nearest + half, 0.5 + (tof_mm + reach_mm) / length, 1.0)
        low, high = _within(x, dx, nx, voxel_mm, low, high)
        low, high = _within(y, dy, ny, voxel_mm, low, high)
        low, high = _within(z, dz, nz, voxel_mm, low, high)
        # The main axis, and then the other two. Each has its start in voxels, its step in mm, and its stride.
        x = x * per_mm + (nx - 1) / 2
        y = y * per_mm + (ny - 1) / 2
        z = z * per_mm + (nz - 1) / 2
        on_x = (x, dx, float(ny * nz))
        on_y = (y, dy, float(nz))
        on_z = (z, dz, 1.0)
        is_x = abs(dx) >= max(abs(dy), abs(dz))
        is_z = abs(dz) > max(abs(dx), abs(dy))
        (origin, step, stride) = on_x if is_x else on_y
        u = on_y if is_x else on_x
        v = on_y if is_z else on_z
        origin, step, stride = on_z if is_z else (origin, step, stride)
        ends = origin + low * step * per_mm, origin + high * step * per_mm
        plane = np.ceil(min(ends[0], ends[1]))
        per_step = 1 / step
        samples = np.floor(max(ends[0], ends[1])) - plane + 1
        gone = (plane - origin) * per_step
        plans[_SAMPLES + i] = samples if (length > 1e-3) & (low < high) & (samples > 0) else 0.0
        plans[_BASE + i] = plane * stride
        plans[_STRIDE + i] = stride
        plans[_U + i] = u[0] + gone * u[1]
        plans[_DU + i] = u[1] * per_step
        plans[_STRIDE_U + i] = u[2]
        plans[_V + i] = v[0] + gone * v[1]
        plans[_DV + i] = v[1] * per_step
        plans[_STRIDE_V + i] = v[2]
        sample_mm = voxel_mm * per_step * length
        plans[_Z + i] = ((gone * voxel_mm - 0.5) * length - tof_mm) * per_sigma
        plans[_DZ + i] = sample_mm * per_sigma
        plans[_SCALE + i] = share * abs(sample_mm) * peak


@tight_kernel
def _trace(plan: np.ndarray, trace: Trace, part: int) -> None:
    """Sample one LOR as the event's `part`-th. The loop runs on to a whole number of vectors, which is quicker."""
    first = trace.parts[part, 0]
    samples = np.int32(plan[_SAMPLES])
    u0 = _f32(plan[_U])
    du = _f32(plan[_DU])
    v0 = _f32(plan[_V])
    dv = _f32(plan[_DV])
    z0 = _f32(plan[_Z])
    dz = _f32(plan[_DZ])
    scale = _f32(plan[_SCALE])
    base = np.int32(plan[_BASE])
    stride = np.int32(plan[_STRIDE])
    stride_u = np.int32(plan[_STRIDE_U])
    stride_v = np.int32(plan[_STRIDE_V])
    voxel = trace.voxel
    weights = trace.weights
    for i in range((samples + LANES - 1) & -LANES):
        k = _f32(np.int32(i))
        at = np.uint64(first) + np.uint64(i)
        place_u = u0 + k * du
        place_v = v0 + k * dv
        weight = scale * _bell(z0 + k * dz)
        cell_u = np.int32(place_u)
        cell_v = np.int32(place_v)
        upper = weight * (place_u - _f32(cell_u))
        part_v = place_v - _f32(cell_v)
        voxel[at] = base + np.int32(i) * stride + cell_u * stride_u + cell_v * stride_v
        weights[0, at] = (weight - upper) * (_ONE - part_v)
        weights[1, at] = (weight - upper) * part_v
        weights[2, at] = upper * (_ONE - part_v)
        weights[3, at] = upper * part_v
    trace.parts[part, 1] = stride_u
    trace.parts[part, 2] = stride_v
    trace.parts[part + 1, 0] = first + samples


@inlined
def _corners(trace: Trace, part: int, sample: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    low = np.uint64(trace.voxel[sample])
    u = np.uint64(trace.parts[part, 1])
    v = np.uint64(trace.parts[part, 2])
    return low, low + v, low + u, low + u + v


@tight_kernel
def _gather(trace: Trace, parts: int, image: np.ndarray) -> np.float32:
    total = _f32(0)
    w = trace.weights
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
    """The events must be taken in their order."""
    first = starts[event & -_PLANNED]
    parts = starts[event + 1] - starts[event]
    if not event & (_PLANNED - 1):
        _plan(lors[first : starts[min(event + _PLANNED, len(starts) - 1)]], geometry, trace.plans)
    for part in range(parts):
        _trace(trace.plans[np.uint64(starts[event] - first + part) :], trace, part)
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
        if expected > LEAST_EXPECTED:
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
    sums = trace.lanes
    events = len(lines[1]) - 1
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
        if image.shape != self.crop(padded).shape:
            raise ValueError(f"an image of shape {self.crop(padded).shape} is needed, but this has {image.shape}")
        self.crop(padded)[...] = image
        return padded

    @staticmethod
    def crop(padded: np.ndarray) -> np.ndarray:
        return padded[_BORDER:-_BORDER, _BORDER:-_BORDER, _BORDER:-_BORDER]

    def _space(self) -> Trace:
        samples = _MOST_CANDIDATES * max(self._geometry.shape) + LANES
        parts = np.zeros((_MOST_CANDIDATES + 1, 3), _u32)
        return Trace(
            np.empty(samples, _u32),
            np.empty((4, samples), _f32),
            parts,
            np.empty(4 * LANES, _f32),
            np.empty(_FIELDS * _ROWS),
        )

    def _check(self, events: Events, *padded: np.ndarray) -> None:
        """Refuse what the kernels would read or write out of bounds."""
        for image in padded:
            if image.shape[:3] != self._geometry.shape or image.ndim > 4 or any(n % LANES for n in image.shape[3:]):
                raise ValueError(
                    f"a padded image of shape {self._geometry.shape} is needed, or one with a last axis of a multiple "
                    f"of {LANES} replicates, but this has shape {image.shape}; make it with `pad` or `zeros`"
                )
            if image.dtype != np.float32 or not image.flags.c_contiguous:
                raise ValueError("a padded image must be contiguous and float32; make it with `pad` or `zeros`")
        counts = np.diff(events.starts)
        if len(counts) != len(events.weight) or events.lors.shape != (events.starts[-1], 8) or events.starts[0]:
            raise ValueError("the events' `starts` do not match their `lors` and their `weight`")
        if len(counts) and not 0 <= counts.min() <= counts.max() <= _MOST_CANDIDATES:
            raise ValueError(f"an event may have up to {_MOST_CANDIDATES} LORs, but one has {counts.max()}")

    def forward(self, events: Events, padded: np.ndarray) -> np.ndarray:
        """The image's integral along each event's LORs."""
        self._check(events, padded)
        values = np.zeros((len(events.weight), *padded.shape[3:]), np.float32)
        project = _forward if padded.ndim == 3 else _forward_lanes
        project(events[:2], self._geometry, self._space(), padded.ravel(), values.ravel())
        return values

    def back(self, events: Events, padded: np.ndarray) -> None:
        """Add each event's weight along its LORs."""
        self._check(events, padded)
        if events.weight.shape[1:] != padded.shape[3:]:
            raise ValueError(f"weights of shape {events.weight.shape} do not match an image of shape {padded.shape}")
        project = _back if padded.ndim == 3 else _back_lanes
        project(events[:2], self._geometry, self._space(), padded.ravel(), events.weight.ravel())

    def ratios(self, events: Events, padded: np.ndarray, back: np.ndarray) -> np.ndarray:
        """Each event's weight / (forward projection + background), whose back-projection is added to `back`."""
        ratios = np.zeros(events.weight.shape, np.float32)
        if padded.ndim == 3:  # each LOR is traced only once
            self._check(events, padded, back)
            _ratios(events, self._geometry, self._space(), padded.ravel(), back.ravel(), ratios)
        else:
            expected = self.forward(events, padded) + events.background
            np.divide(events.weight, expected, where=expected > LEAST_EXPECTED, out=ratios)
            self.back(events._replace(weight=ratios), back)
        return ratios
