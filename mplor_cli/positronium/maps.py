"""Images of the mean delay and of the ortho-positronium lifetime, as departures from the whole object's values.

An estimate's influence says how much one event in each bin of the spectrum changes it. The mean of that over a voxel's
events therefore gives the voxel's departure. Such means are fitted on a coarse lattice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.io.volumes import Volume
from mplor_cli.positronium.physics import lattice
from mplor_cli.positronium.physics.origins import Nodes, add_to_nodes
from mplor_cli.positronium.physics.spectrum import OrthoFit, Result
from mplor_cli.positronium.regions import NO_REGIONS
from mplor_cli.positronium.scan import LifetimeScan, lors_of
from mplor_cli.tomography.grid import Grid


class _CellEvents(NamedTuple):
    """How many events a cell of the lattice needs."""

    wanted: int  # these give errors of about 5%
    fewest: int  # these give errors of about 20%. With fewer, a voxel gets no value.


_EVENTS_FOR_MEAN = _CellEvents(wanted=1200, fewest=100)
_EVENTS_FOR_LIFETIME = _CellEvents(wanted=15_000, fewest=2000)
#: The lattice's spacing is at least this many voxels of the scan's coarse image.
_LEAST_SPACING_VOXELS = 1.5
#: Few events widen the spacing up to this share of the FOV's radius.
_MOST_SPACING_SHARE = 0.6
#: Below this share of the typical activity, a voxel holds mostly its neighbours' scatter.
_FAINT_SHARE = 0.12
#: A mean delay with a larger error could not tell any two tissues apart, and is left out.
_MOST_MEAN_ERROR_PS = 250.0
#: The same for a lifetime, as a share of its value.
_MOST_LIFETIME_ERROR = 0.3
#: A voxel gets a lifetime only if its share of ortho-positronium is over this much of the whole object's.
_LEAST_RELATIVE_ORTHO_SHARE = 0.2
#: The voxels that are interpolated at a time.
_CHUNK_VOXELS = 200_000


class Map(NamedTuple):
    """An image in ps and its errors, which are NaN where there are too few events."""

    values: np.ndarray
    errors: np.ndarray
    cell_mm: float | None = None  # the spacing of the lattice that it was fitted on

    @classmethod
    def empty(cls, grid: Grid) -> "Map":
        """A map in which no voxel has a value."""
        return cls(np.full(grid.shape, np.nan, np.float32), np.full(grid.shape, np.nan, np.float32))

    def only_where(self, is_good: np.ndarray) -> "Map":
        """The same map in float32, with NaN in all other voxels."""
        values = np.where(is_good, self.values, np.nan).astype(np.float32)
        errors = np.where(is_good, self.errors, np.nan).astype(np.float32)
        return Map(values, errors, self.cell_mm)


def _fit_on_lattice(
    scan: LifetimeScan, nodes: Nodes, events: float, influences: Sequence[np.ndarray]
) -> lattice.LatticeFit:
    """Share every candidate's influences among the nodes, and solve for their means there."""
    node_count = int(nodes.number.max()) + 1
    by_bin = np.pad(np.transpose(influences), ((0, 1), (0, 0)))  # with zeros for the delays beyond the axis
    sums = np.zeros((node_count, len(influences)))
    products = np.zeros((node_count, node_count, 2))  # the nodes' mixing, and the covariance of the first sum
    trues_in_core = 0.0
    for block in scan.placed(NO_REGIONS.labels, NO_REGIONS.size):
        candidates = block.candidates
        values = by_bin[scan.axis.bin_of(block.delay_ps)] * (block.purity * candidates["weight"])[:, None]
        true_share = block.true_share(scan.axis)
        factors = np.column_stack([true_share * block.purity, values[:, 0] ** 2])
        trues_in_core = trues_in_core + true_share.sum()
        add_to_nodes(lors_of(candidates), candidates["gamma_mm"], block.scene, nodes, values, sums, factors, products)
    products = products + products.swapaxes(0, 1)
    mixing = products[..., 0] * (events / trues_in_core)
    return lattice.solve(nodes, sums, mixing, noise=products[..., 1])


def _mean_influences(
    scan: LifetimeScan, grid: Grid, events: float, influences: Sequence[np.ndarray], cell: _CellEvents
) -> Map:
    """Each influence's mean over the decays in a voxel, with a last axis for them. The errors are the first one's.

    `events` are the true events of the whole object.
    """
    coarse_mm = scan.grid.voxel_mm
    counts = scan.activity * scan.sensitivity
    counts = counts * (events / counts.sum(dtype=np.float64))
    typical = float(np.average(counts, weights=counts))  # in one coarse voxel
    most_spacing_voxels = max(_MOST_SPACING_SHARE * scan.fov.radius_mm / coarse_mm, _LEAST_SPACING_VOXELS)
    spacing_voxels = np.clip((cell.wanted / typical) ** (1 / 3), _LEAST_SPACING_VOXELS, most_spacing_voxels)
    nodes = lattice.nodes_for(counts, Grid(scan.grid.shape, coarse_mm), spacing_voxels * coarse_mm)
    fit = _fit_on_lattice(scan, nodes, events, influences)

    counts_in_matter = counts if scan.matter is None else counts * scan.matter
    level = Volume(counts_in_matter.astype(np.float32), scan.grid.affine, None).on(grid)
    cell_events = np.minimum(level * (nodes.spacing_mm / coarse_mm) ** 3, events * level / typical)
    voxels = np.flatnonzero((cell_events >= cell.fewest) & (level > _FAINT_SHARE * typical))

    means = np.full((level.size, len(influences)), np.nan, np.float32)
    errors = np.full(level.size, np.nan, np.float32)
    reach_mm = np.array(scan.grid.shape) * coarse_mm / 2
    for chunk in np.array_split(voxels, len(voxels) // _CHUNK_VOXELS + 1):
        points_mm = np.transpose(np.unravel_index(chunk, grid.shape)) * grid.voxel_mm + grid.affine[:3, 3]
        means[chunk], errors[chunk] = fit.values_at(np.clip(points_mm, -reach_mm, reach_mm))
    return Map(means.reshape(*grid.shape, -1), errors.reshape(grid.shape), nodes.spacing_mm)


def _mean_map(scan: LifetimeScan, grid: Grid, whole: Result) -> Map:
    """The image of the mean delay. It is empty if the whole object has none."""
    if whole.mean_ps is None:
        return Map.empty(grid)
    events = whole.events.value
    departure = _mean_influences(scan, grid, events, [whole.mean_ps.influence * events], _EVENTS_FOR_MEAN)
    mean = Map(whole.mean_ps.value + departure.values[..., 0], departure.errors, departure.cell_mm)
    return mean.only_where(mean.errors < _MOST_MEAN_ERROR_PS)


def _lifetime_curve(scan: LifetimeScan, fit: OrthoFit) -> tuple[np.ndarray, np.ndarray]:
    """Lifetimes around the fitted one, and the ratio of the two influences that each would give.

    The curve goes as far to each side as the ratio keeps rising, and as the fit counts over 5% of such events.
    """
    middle = 80  # the index of the fitted lifetime
    last = 2 * middle
    lifetimes_ps = fit.lifetime_ps.value * np.geomspace(0.25, 4, last + 1)
    shapes = np.array([scan.axis.exponential(mean_ps, fit.shift_ps, fit.sigma_ps) for mean_ps in lifetimes_ps])
    counted_share = shapes @ fit.events.influence
    ratio = shapes @ fit.lifetime_ps.influence * fit.events.value / counted_share
    is_bad_step = (np.diff(ratio) <= 0) | (np.minimum(counted_share[1:], counted_share[:-1]) <= 0.05)
    bad_steps = np.flatnonzero(is_bad_step)
    start = bad_steps[bad_steps < middle].max(initial=-1) + 1
    stop = bad_steps[bad_steps >= middle].min(initial=last) + 1
    return lifetimes_ps[start:stop], ratio[start:stop]


def _lifetime_map(scan: LifetimeScan, grid: Grid, whole: Result) -> Map:
    """The image of the ortho-positronium lifetime. It is empty if the whole object has none.

    It is from a ratio of two means, since each voxel has its own share of ortho-positronium too.
    """
    fit = whole.ortho
    if fit is None:
        return Map.empty(grid)
    whole_share = fit.events.value / whole.events.value
    on_lifetime = fit.lifetime_ps.influence * fit.events.value
    on_share = fit.events.influence - whole_share * whole.events.influence
    means = _mean_influences(scan, grid, whole.events.value, [on_lifetime, on_share], _EVENTS_FOR_LIFETIME)
    ortho_share = whole_share + means.values[..., 1]
    ortho_share = np.where(ortho_share > _LEAST_RELATIVE_ORTHO_SHARE * whole_share, ortho_share, np.nan)

    lifetimes_ps, ratios = _lifetime_curve(scan, fit)
    values_ps = np.interp(means.values[..., 0] / ortho_share, ratios, lifetimes_ps, left=np.nan, right=np.nan)
    slopes = np.gradient(ratios, lifetimes_ps)
    errors_ps = means.errors / ortho_share / np.interp(values_ps, lifetimes_ps, slopes)
    return Map(values_ps, errors_ps, means.cell_mm).only_where(errors_ps < _MOST_LIFETIME_ERROR * values_ps)


def maps_of(scan: LifetimeScan, grid: Grid, whole: Result) -> list[Map]:
    """The images of the mean delay and of the lifetime on a grid, made side by side. `whole` is the object's result."""
    makers = (_mean_map, _lifetime_map)
    return list(scan.resources.map(lambda make: make(scan, grid, whole), makers))
