"""Joseph's projector for list-mode events, with a Gaussian TOF kernel. `Projector`, at the end, is the way in.

A LOR is sampled once in each plane of voxels across its main direction, and each sample is shared among four voxels.
Weights are in mm. With TOF they are multiplied by the TOF kernel, which integrates to one.

The compiled loops take three steps. `_plan` finds where the samples of many LORs lie. `_trace` lists one LOR's voxels
and weights. `_gather` then reads an image along them, or `_scatter` adds to one. The images are flat and have a border
of zeros, so the loops test no bounds. Indices are cast to unsigned, which spares numba's test for negative ones.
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

#: The TOF kernel is cut at this many sigmas, which leaves out 0.3% of it.
TOF_REACH_SIGMA = 3.0
#: The bootstrap replicates that share one trace of a LOR. One voxel's values then fill a cache line.
REPLICATES = 16
#: Replicates are worked on so many at a time, so an image may have any multiple of this.
LANES = 8
#: The voxels of zeros around a padded image. A sample may lie one voxel outside the grid, and reaches one further.
_BORDER = 2
#: The most LORs that one event may have.
_MOST_CANDIDATES = 3
#: So many events are planned together. It must be a power of two.
_PLANNED = 64

# The plans are one flat table, in which a field of LOR i is at `plans[field + i]`. The first eight fields are the
# columns of the LOR's row. u and v are the two axes other than its main one, and a stride is a step of the flat index.
_ROWS = _MOST_CANDIDATES * _PLANNED + 8  # the length of each field
_FIELDS = 20
_SAMPLES = 8 * _ROWS  # the number of samples
_BASE = 9 * _ROWS  # the first sample's plane, as a flat index
_STRIDE = 10 * _ROWS  # from one plane to the next
_U = 11 * _ROWS  # the first sample's place along u, in voxels
_DU = 12 * _ROWS  # its change from one sample to the next
_STRIDE_U = 13 * _ROWS
_V = 14 * _ROWS  # the first sample's place along v, in voxels
_DV = 15 * _ROWS  # its change from one sample to the next
_STRIDE_V = 16 * _ROWS
_Z = 17 * _ROWS  # the first sample's distance from the TOF point, in sigmas
_DZ = 18 * _ROWS  # its change from one sample to the next
_SCALE = 19 * _ROWS  # a sample's weight at the TOF kernel's peak

#: An event whose expected density is no more than this adds nothing, rather than an overflow.
LEAST_EXPECTED = 1e-25
_ONE = np.float32(1)
_f32 = np.float32
_u32 = np.uint32
#: The `lors` and the `starts` of some `Events`.
Lines = tuple[np.ndarray, np.ndarray]


class Geometry(NamedTuple):
    """The grid and the TOF kernel, as the compiled loops read them."""

    shape: tuple[int, int, int]  # with the border
    voxel_mm: float
    radius_mm: float  # LORs are sampled up to one voxel beyond this distance from the axis
    sigma_mm: float  # of the TOF kernel, or 0 for no TOF


class Trace(NamedTuple):
    """Working space for the samples of one event's LORs. A `part` is one of those LORs."""

    voxel: np.ndarray  # (samples,) uint32: the lowest flat index of each sample's four voxels
    weights: np.ndarray  # (4, samples) float32, in the order of `_corners`
    parts: np.ndarray  # (candidates + 1, 3) uint32: each LOR's first sample, and its two strides
    lanes: np.ndarray  # (4 * LANES,) float32: a sum for each corner, in each replicate
    plans: np.ndarray  # (_FIELDS * _ROWS,) float64


@inlined
def _bell(z: np.float32) -> np.float32:
    """The Gaussian exp(-z^2 / 2), to 1e-4 of its peak within 3 sigma.

    It is a short series for exp(-z^2 / 32), squared four times. Unlike a call of `exp`, that vectorises.
    """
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
    """Find where some LORs' samples lie, and write that into the fields of `plans`.

    The LORs are first copied column by column, and the main loop has no branch, so it takes several LORs at a time.
    """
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
        # The stretch to sample, from `low` to `high` in shares of the LOR's length. It lies within the cylinder, the
        # TOF kernel's reach and the grid.
        across = dx * dx + dy * dy + 1e-12
        length = np.sqrt(across + dz * dz)
        nearest = -(x * dx + y * dy) / across
        half_chord_squared = (radius_mm + voxel_mm) ** 2 - (x + nearest * dx) ** 2 - (y + nearest * dy) ** 2
        half = np.sqrt(max(half_chord_squared, 0.0) / across)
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
        origin, step, stride = on_x if is_x else on_y
        u = on_y if is_x else on_x
        v = on_y if is_z else on_z
        origin, step, stride = on_z if is_z else (origin, step, stride)
        # The planes that the stretch crosses, and how far the first lies from the start, in voxels per mm of `step`.
        ends = origin + low * step * per_mm, origin + high * step * per_mm
        plane = np.ceil(min(ends[0], ends[1]))
        per_step = 1 / step
        samples = np.floor(max(ends[0], ends[1])) - plane + 1
        offset_per_mm = (plane - origin) * per_step
        plans[_SAMPLES + i] = samples if (length > 1e-3) & (low < high) & (samples > 0) else 0.0
        plans[_BASE + i] = plane * stride
        plans[_STRIDE + i] = stride
        plans[_U + i] = u[0] + offset_per_mm * u[1]
        plans[_DU + i] = u[1] * per_step
        plans[_STRIDE_U + i] = u[2]
        plans[_V + i] = v[0] + offset_per_mm * v[1]
        plans[_DV + i] = v[1] * per_step
        plans[_STRIDE_V + i] = v[2]
        sample_mm = voxel_mm * per_step * length
        plans[_Z + i] = ((offset_per_mm * voxel_mm - 0.5) * length - tof_mm) * per_sigma
        plans[_DZ + i] = sample_mm * per_sigma
        plans[_SCALE + i] = share * abs(sample_mm) * peak


@tight_kernel
def _trace(plan: np.ndarray, trace: Trace, part: int) -> None:
    """List the voxels and weights of one planned LOR, as the event's `part`-th.

    The loop runs on to a multiple of LANES, since whole vectors are quicker. The extra samples are not used.
    """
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
        sample = np.uint64(first) + np.uint64(i)
        place_u = u0 + k * du
        place_v = v0 + k * dv
        weight = scale * _bell(z0 + k * dz)
        cell_u = np.int32(place_u)
        cell_v = np.int32(place_v)
        upper = weight * (place_u - _f32(cell_u))
        part_v = place_v - _f32(cell_v)
        voxel[sample] = base + np.int32(i) * stride + cell_u * stride_u + cell_v * stride_v
        weights[0, sample] = (weight - upper) * (_ONE - part_v)
        weights[1, sample] = (weight - upper) * part_v
        weights[2, sample] = upper * (_ONE - part_v)
        weights[3, sample] = upper * part_v
    trace.parts[part, 1] = stride_u
    trace.parts[part, 2] = stride_v
    trace.parts[part + 1, 0] = first + samples


@inlined
def _corners(trace: Trace, part: int, sample: int) -> tuple[np.uint64, np.uint64, np.uint64, np.uint64]:
    """The flat indices of the four voxels that share a sample."""
    low = np.uint64(trace.voxel[sample])
    u = np.uint64(trace.parts[part, 1])
    v = np.uint64(trace.parts[part, 2])
    return low, low + v, low + u, low + u + v


@tight_kernel
def _gather(trace: Trace, parts: int, image: np.ndarray) -> np.float32:
    """The forward projection of a flat image along one traced event's LORs."""
    total = _f32(0)
    w = trace.weights
    for part in range(parts):
        for i in range(np.uint64(trace.parts[part, 0]), np.uint64(trace.parts[part + 1, 0])):
            a, b, c, d = _corners(trace, part, i)
            total += w[0, i] * image[a] + w[1, i] * image[b] + w[2, i] * image[c] + w[3, i] * image[d]
    return total


@tight_kernel
def _scatter(trace: Trace, parts: int, image: np.ndarray, value: np.float32) -> None:
    """Back-project a value along one traced event's LORs. Each sample reads all four voxels before it writes any."""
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
    """Trace all of one event's LORs, and return their number.

    The events must be taken in their order, since the first of every `_PLANNED` plans for them all.
    """
    first = starts[event & -_PLANNED]  # the mask rounds down to a multiple of _PLANNED
    parts = starts[event + 1] - starts[event]
    if not event & (_PLANNED - 1):
        _plan(lors[first : starts[min(event + _PLANNED, len(starts) - 1)]], geometry, trace.plans)
    for part in range(parts):
        _trace(trace.plans[np.uint64(starts[event] - first + part) :], trace, part)
    return int(parts)


@tight_kernel
def _forward(lines: Lines, geometry: Geometry, trace: Trace, image: np.ndarray, values: np.ndarray) -> None:
    """Write each event's forward projection into `values`."""
    for event in range(len(values)):
        values[event] = _gather(trace, _trace_event(lines[0], lines[1], event, geometry, trace), image)


@tight_kernel
def _back(lines: Lines, geometry: Geometry, trace: Trace, image: np.ndarray, values: np.ndarray) -> None:
    """Add the back-projection of each event's value to `image`."""
    for event in range(len(values)):
        _scatter(trace, _trace_event(lines[0], lines[1], event, geometry, trace), image, values[event])


@tight_kernel
def _ratios(
    events: Events, geometry: Geometry, trace: Trace, image: np.ndarray, back: np.ndarray, ratios: np.ndarray
) -> None:
    """Write each event's weight / expected density into `ratios`, and add their back-projection to `back`."""
    for event in range(len(ratios)):
        parts = _trace_event(events.lors, events.starts, event, geometry, trace)
        expected = _gather(trace, parts, image) + events.background[event]
        if expected > LEAST_EXPECTED:
            ratios[event] = events.weight[event] / expected
            _scatter(trace, parts, back, ratios[event])


@intrinsic
def _add_scaled(context: Any, target: Any, offset: Any, source: Any, start: Any, factor: Any) -> Any:
    """Do `target[offset : offset + LANES] += factor * source[start : start + LANES]`, for flat float32 arrays.

    It is written as LLVM's vector instructions. The compiler will not vectorise a loop this short, since it cannot tell
    that the arrays differ.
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
    """Forward-project an image that has replicates, LANES at a time. `values` is (events, replicates), flattened."""
    sums = trace.lanes
    events = len(lines[1]) - 1
    replicates = len(values) // max(events, 1)
    for event in range(events):
        parts = _trace_event(lines[0], lines[1], event, geometry, trace)
        for first in range(0, replicates, LANES):
            for lane in range(4 * LANES):
                sums[lane] = 0
            for part in range(parts):
                for i in range(np.uint64(trace.parts[part, 0]), np.uint64(trace.parts[part + 1, 0])):
                    corners = _corners(trace, part, i)
                    for c in range(4):
                        _add_scaled(
                            sums, c * LANES, image, np.int64(corners[c]) * replicates + first, trace.weights[c, i]
                        )
            for c in range(4):
                _add_scaled(values, event * replicates + first, sums, c * LANES, _ONE)


@tight_kernel
def _back_lanes(lines: Lines, geometry: Geometry, trace: Trace, image: np.ndarray, values: np.ndarray) -> None:
    """Back-project into an image that has replicates, LANES at a time. `values` is (events, replicates), flattened."""
    events = len(lines[1]) - 1
    replicates = len(values) // max(events, 1)
    for event in range(events):
        parts = _trace_event(lines[0], lines[1], event, geometry, trace)
        for first in range(0, replicates, LANES):
            for part in range(parts):
                for i in range(np.uint64(trace.parts[part, 0]), np.uint64(trace.parts[part + 1, 0])):
                    corners = _corners(trace, part, i)
                    for c in range(4):
                        offset = np.int64(corners[c]) * replicates + first
                        _add_scaled(image, offset, values, event * replicates + first, trace.weights[c, i])


class Projector:
    """Forward and back projection between events and the images of one grid, with or without replicates.

    It works on padded images. `pad` and `zeros` make them, and `crop` reads them. By default it has no TOF.
    """

    def __init__(self, grid: Grid, radius_mm: float, tof_sigma_mm: float = math.inf) -> None:
        nx, ny, nz = (size + 2 * _BORDER for size in grid.shape)
        # A narrower TOF kernel would fall between the planes.
        sigma_mm = 0.0 if math.isinf(tof_sigma_mm) else max(tof_sigma_mm, grid.voxel_mm / 2)
        self._geometry = Geometry((nx, ny, nz), float(grid.voxel_mm), float(radius_mm), float(sigma_mm))

    def zeros(self, *replicates: int) -> np.ndarray:
        """An empty padded image, aligned to a cache line."""
        shape = (*self._geometry.shape, *replicates)
        size = math.prod(shape)
        buffer = np.zeros(size + REPLICATES, np.float32)  # REPLICATES values fill a cache line
        skip = -buffer.ctypes.data // buffer.itemsize % REPLICATES
        return buffer[skip : skip + size].reshape(shape)

    def pad(self, image: np.ndarray) -> np.ndarray:
        """A float32 copy of an (x, y, z) or (x, y, z, replicates) image, with the border of zeros around it."""
        padded = self.zeros(*image.shape[3:])
        if image.shape != self.crop(padded).shape:
            raise ValueError(f"an image of shape {self.crop(padded).shape} is needed, but this has {image.shape}")
        self.crop(padded)[...] = image
        return padded

    @staticmethod
    def crop(padded: np.ndarray) -> np.ndarray:
        """A view of a padded image without its border."""
        return padded[_BORDER:-_BORDER, _BORDER:-_BORDER, _BORDER:-_BORDER]

    def _empty_trace(self) -> Trace:
        """New working space. Each call has its own, so that threads can share a projector."""
        samples = _MOST_CANDIDATES * max(self._geometry.shape) + LANES
        return Trace(
            voxel=np.empty(samples, _u32),
            weights=np.empty((4, samples), _f32),
            parts=np.zeros((_MOST_CANDIDATES + 1, 3), _u32),
            lanes=np.empty(4 * LANES, _f32),
            plans=np.empty(_FIELDS * _ROWS),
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
        lor_counts = np.diff(events.starts)
        if len(lor_counts) != len(events.weight) or events.lors.shape != (events.starts[-1], 8) or events.starts[0]:
            raise ValueError("the events' `starts` do not match their `lors` and their `weight`")
        if len(lor_counts) and not 0 <= lor_counts.min() <= lor_counts.max() <= _MOST_CANDIDATES:
            raise ValueError(f"an event may have up to {_MOST_CANDIDATES} LORs, but one has {lor_counts.max()}")

    def forward(self, events: Events, padded: np.ndarray) -> np.ndarray:
        """The image's integral along each event's LORs, as (n,) or (n, replicates)."""
        self._check(events, padded)
        values = np.zeros((len(events.weight), *padded.shape[3:]), np.float32)
        project = _forward if padded.ndim == 3 else _forward_lanes
        project((events.lors, events.starts), self._geometry, self._empty_trace(), padded.ravel(), values.ravel())
        return values

    def back(self, events: Events, padded: np.ndarray) -> None:
        """Back-project: add each event's weight to a padded image along its LORs."""
        self._check(events, padded)
        if events.weight.shape[1:] != padded.shape[3:]:
            raise ValueError(f"weights of shape {events.weight.shape} do not match an image of shape {padded.shape}")
        project = _back if padded.ndim == 3 else _back_lanes
        project(
            (events.lors, events.starts), self._geometry, self._empty_trace(), padded.ravel(), events.weight.ravel()
        )

    def ratios(self, events: Events, padded: np.ndarray, back: np.ndarray) -> np.ndarray:
        """Each event's weight / (forward projection + background), whose back-projection is added to `back`."""
        ratios = np.zeros(events.weight.shape, np.float32)
        if padded.ndim == 3:  # each LOR is traced only once
            self._check(events, padded, back)
            _ratios(events, self._geometry, self._empty_trace(), padded.ravel(), back.ravel(), ratios)
        else:
            expected = self.forward(events, padded) + events.background
            np.divide(events.weight, expected, where=expected > LEAST_EXPECTED, out=ratios)
            self.back(events._replace(weight=ratios), back)
        return ratios
