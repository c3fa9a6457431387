"""Images of the mean delay and of the ortho-positronium lifetime, as departures from the whole object's values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.io.volumes import Volume
from mplor_cli.positronium.physics import lattice
from mplor_cli.positronium.physics.origins import add_to_nodes
from mplor_cli.positronium.physics.spectrum import OrthoFit, Result
from mplor_cli.positronium.regions import NO_REGIONS
from mplor_cli.positronium.scan import LifetimeScan, lors_of
from mplor_cli.tomography.grid import Grid

#: For the mean and for the lifetime: the events that a cell of the lattice should hold, and the fewest that will do.
#: The first of each gives errors of about 5%, the second of about 20%.
_EVENTS = ((1200, 100), (15_000, 2000))
_FAINT_SHARE = 0.12  # of the typical activity. Below it a voxel holds mostly its neighbours' scatter.
#: A value with a larger error could not tell any two tissues apart, and is left out.
_MOST_MEAN_ERROR_PS = 250.0
_MOST_LIFETIME_ERROR = 0.3
_CHUNK_VOXELS = 200_000


class Map(NamedTuple):
    """An image in ps and its errors, which are NaN where there are too few events."""

    values: np.ndarray
    errors: np.ndarray
    cell_mm: float | None = None

    @classmethod
    def empty(cls, grid: Grid) -> "Map":
        return cls(*np.full((2, *grid.shape), np.nan, np.float32))


def _means(
    scan: LifetimeScan, grid: Grid, events: float, influences: Sequence[np.ndarray], sizes: tuple[int, int]
) -> Map:
    """Each influence's mean over the decays in a voxel, with a last axis for them. The errors are the first one's."""
    counts = scan.activity * scan.sensitivity
    counts = counts * (events / counts.sum(dtype=np.float64))
    typical = float(np.average(counts, weights=counts))
    (wanted, fewest) = sizes
    spacing_mm = (
        np.clip((wanted / typical) ** (1 / 3), 1.5, max(0.6 * scan.fov.radius_mm / scan.grid.voxel_mm, 1.5))
        * scan.grid.voxel_mm
    )
    nodes = lattice.nodes_for(counts, Grid(scan.grid.shape, scan.grid.voxel_mm), spacing_mm)
    used = int(nodes.number.max()) + 1
    table = np.pad(np.transpose(influences), ((0, 1), (0, 0)))
    sums = np.zeros((used, len(influences)))
    products = np.zeros((used, used, 2))
    in_core = 0.0
    for block in scan.placed(NO_REGIONS.labels, NO_REGIONS.size):
        values = table[scan.axis.bin_of(block.delay_ps)] * (block.purity * block.found["weight"])[:, None]
        true_share = block.true_share(scan.axis)
        factors = np.column_stack([true_share * block.purity, values[:, 0] ** 2])
        in_core = in_core + true_share.sum()
        add_to_nodes(lors_of(block.found), block.found["gamma_mm"], block.scene, nodes, values, sums, factors, products)
    products = products + products.swapaxes(0, 1)
    solution = lattice.solve(nodes, sums, products[..., 0] * (events / in_core), products[..., 1])
    level = Volume(
        (counts if scan.matter is None else counts * scan.matter).astype(np.float32), scan.grid.affine, None
    ).on(grid)
    cell_events = np.minimum(level * (nodes.spacing_mm / scan.grid.voxel_mm) ** 3, events * level / typical)
    voxels = np.flatnonzero((cell_events >= fewest) & (level > _FAINT_SHARE * typical))
    means = np.full((level.size, len(influences)), np.nan, np.float32)
    errors = np.full(level.size, np.nan, np.float32)
    reach_mm = np.array(scan.grid.shape) * scan.grid.voxel_mm / 2
    for some in np.array_split(voxels, len(voxels) // _CHUNK_VOXELS + 1):
        points_mm = np.transpose(np.unravel_index(some, grid.shape)) * grid.voxel_mm + grid.affine[:3, 3]
        means[some], errors[some] = solution.at(np.clip(points_mm, -reach_mm, reach_mm))
    return Map(means.reshape(*grid.shape, -1), errors.reshape(grid.shape), nodes.spacing_mm)


def _within(found: Map, kept: np.ndarray) -> Map:
    values, errors = (np.where(kept, image, np.nan).astype(np.float32) for image in found[:2])
    return Map(values, errors, found.cell_mm)


def _mean_map(scan: LifetimeScan, grid: Grid, whole: Result) -> Map:
    if whole.mean_ps is None:
        return Map.empty(grid)
    found = _means(scan, grid, whole.events.value, [whole.mean_ps.influence * whole.events.value], _EVENTS[0])
    return _within(
        found._replace(values=whole.mean_ps.value + found.values[..., 0]), found.errors < _MOST_MEAN_ERROR_PS
    )


def _lifetime_curve(scan: LifetimeScan, fit: OrthoFit) -> tuple[np.ndarray, np.ndarray]:
    """Lifetimes, and the ratio of the two influences that each would give, as far as that keeps rising."""
    lifetimes_ps = fit.lifetime_ps.value * np.geomspace(0.25, 4, 161)
    shapes = np.array([scan.axis.exponential(one, fit.shift_ps, fit.sigma_ps) for one in lifetimes_ps])
    share = shapes @ fit.events.influence
    ratio = shapes @ fit.lifetime_ps.influence * fit.events.value / share
    breaks = np.flatnonzero((np.diff(ratio) <= 0) | (np.minimum(share[1:], share[:-1]) <= 0.05))
    kept = slice(breaks[breaks < 80].max(initial=-1) + 1, breaks[breaks >= 80].min(initial=160) + 1)
    return lifetimes_ps[kept], ratio[kept]


def _lifetime_map(scan: LifetimeScan, grid: Grid, whole: Result) -> Map:
    """The lifetime, from a ratio of two means, since each voxel has its own share of ortho-positronium too."""
    if (fit := whole.ortho) is None:
        return Map.empty(grid)
    share = fit.events.value / whole.events.value
    influences = [fit.lifetime_ps.influence * fit.events.value, fit.events.influence - share * whole.events.influence]
    found = _means(scan, grid, whole.events.value, influences, _EVENTS[1])
    lifetimes_ps, ratios = _lifetime_curve(scan, fit)
    own_share = np.where(share + found.values[..., 1] > 0.2 * share, share + found.values[..., 1], np.nan)
    values_ps = np.interp(found.values[..., 0] / own_share, ratios, lifetimes_ps, np.nan, np.nan)
    errors_ps = found.errors / own_share / np.interp(values_ps, lifetimes_ps, np.gradient(ratios, lifetimes_ps))
    return _within(Map(values_ps, errors_ps, found.cell_mm), errors_ps < _MOST_LIFETIME_ERROR * values_ps)


def maps_of(scan: LifetimeScan, grid: Grid, whole: Result) -> list[Map]:
    makers = (_mean_map, _lifetime_map)
    return list(scan.resources.map(lambda make: make(scan, grid, whole), makers))
