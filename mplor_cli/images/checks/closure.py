"""Simulate the finished images afresh, and compare their coincidences with the measured ones."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import COINCIDENCES, DELAYED, TRIPLES, Table, hits_of
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.corrections.monte_carlo import decays_for, simulated
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.tracers import Tracer
from mplor_cli.io.spool import Spool
from mplor_cli.io.volumes import Volume
from mplor_cli.physics.geometry import axis_distance_mm
from mplor_cli.simulation.physics.world import Voxels

_BINS = 32
#: LORs further out than this share of the bore's radius are photons that crossed from one module into the next.
_BORE_SHARE = 0.85
#: The model is said not to fit if the total, or a shape, is off by more than this beyond the noise. With its true
#: description the GATE torso is off by 0.03, and misplaces under 0.01.
_MOST_OFF = 0.12
_MOST_MISPLACED = 0.1
_SIGMAS = 4.0
_CURES = {
    "energy": "`resolution` and simulate.energy_window_kev",
    "gamma": "`isotope` and simulate.energy_window_kev",
    "radius": "the attenuation map, and that the FOV holds all the activity",
    "height": "`scanner`, and that the attenuation map reaches as far along z as the activity",
}


class Profile(NamedTuple):
    label: str
    edges: np.ndarray
    measured: np.ndarray  # (2, bins): counts without randoms, and their variances
    predicted: np.ndarray
    blur: float  # in the edges' unit: the sigma of detail that the image's voxels cannot hold

    @property
    def misplaced(self) -> float:
        """The share of the events that would have to change bins for the shapes to agree, beyond noise."""
        from scipy.ndimage import gaussian_filter1d

        totals = [max(one[0].sum(), 1e-30) for one in (self.measured, self.predicted)]
        difference = self.measured[0] / totals[0] - self.predicted[0] / totals[1]
        noise = np.sqrt(self.measured[1] / totals[0] ** 2 + self.predicted[1] / totals[1] ** 2)
        if self.blur:
            difference = gaussian_filter1d(difference, min(self.blur / np.diff(self.edges)[0], _BINS))
        return float(np.maximum(np.abs(difference) - 2 * noise, 0).sum() / 2)


#: The profiles of one class, by name.
Closure = dict[str, Profile]


class Totals(NamedTuple):
    measured: float  # the true events
    ratio: float  # predicted over measured
    measured_noise: float  # relative, as one standard deviation
    predicted_noise: float


def totals(closure: Closure) -> Totals:
    measured, measured_variance = closure["radius"].measured.sum(axis=1).tolist()
    predicted, predicted_variance = closure["radius"].predicted.sum(axis=1).tolist()
    measured = max(measured, 1.0)
    noises = (math.sqrt(variance + 1) / measured for variance in (measured_variance, predicted_variance))
    return Totals(measured, predicted / measured, *noises)


def _empty(events: Measurement, voxel_mm: float) -> Closure:
    config = events.config
    scanner = events.config.need_scanner("closure")
    highest_kev = config.emitters[0].main_line_kev if events.tree == TRIPLES else 0.0
    axes = {
        "energy": ("lower energy of the pair (keV)", min(config.simulate.energy_window_kev[0], 400.0), 620.0),
        "gamma": ("highest energy (keV)", 400.0, 1.2 * highest_kev),
        "radius": ("LOR's distance from the axis (mm)", 0.0, _BORE_SHARE * scanner.inner_radius_mm),
        "height": ("LOR's middle along z (mm)", -scanner.length_mm / 2, scanner.length_mm / 2),
    }
    blurs = dict.fromkeys(("radius", "height"), 1.5 * voxel_mm)
    none = np.zeros((2, _BINS))
    return {
        name: Profile(label, np.linspace(low, high, _BINS + 1), none.copy(), none.copy(), blurs.get(name, 0))
        for name, (label, low, high) in axes.items()
        if high > low
    }


def _histograms(closure: Closure, events: Measurement, scale: float, table: Table) -> dict[str, np.ndarray]:
    table = events.packer.selected(table)
    hits = hits_of(table, events.photons)
    weight = scale * events.packer.weights(table)
    values = {
        "energy": np.minimum(*hits.energy_kev.T[:2]),
        "gamma": functools.reduce(np.maximum, hits.energy_kev.T),
        "radius": axis_distance_mm(hits.position_mm[:, 0], hits.position_mm[:, 1]),
        "height": (hits.position_mm[:, 0, 2] + hits.position_mm[:, 1, 2]) / 2,
    }
    weight = weight * (values["radius"] < closure["radius"].edges[-1])
    found = {}
    for name, (_, edges, *_) in closure.items():
        bins = np.clip((values[name] - edges[0]) / (edges[1] - edges[0]), 0, _BINS - 1).astype(np.int64)
        found[name] = np.array([np.bincount(bins, power, _BINS) for power in (weight, weight**2)])
    return found


def _sources(coarse: CoarseGrid, decays: np.ndarray) -> Iterator[tuple[Voxels, float]]:
    """An image of decays per mL, and what continues it beyond its ends, each with its number of decays."""
    grid = coarse.field.whole_grid
    beyond = coarse.continued(Volume(decays, grid.affine, None).on(coarse.grid))
    beyond[:, :, np.abs(coarse.long_grid.centres_mm()[0, 0, :, 2]) < coarse.field.config.fov.length_mm / 2] = 0
    for image, where in ((decays, grid), (beyond, coarse.long_grid)):
        if (total := float(image.sum(dtype=np.float64)) * where.voxel_mm**3 / MM3_PER_ML) > 0:
            yield Voxels(image, where.affine), total


def closures(
    coarse: CoarseGrid, measurements: Sequence[Measurement], tracers: Sequence[Tracer], decays: Sequence[np.ndarray]
) -> dict[str, Closure]:
    """Each class's closure, for these images of the tracers' decays per mL."""
    field = coarse.field
    first = measurements[0]
    results = {events: _empty(events, field.grid.voxel_mm) for events in measurements}

    def add(side: str, events: Measurement, tables: Iterable[Table], scale: float) -> None:
        for found in field.resources.map(functools.partial(_histograms, results[events], events, scale), tables):
            for name, counts in found.items():
                getattr(results[events][name], side)[...] += counts

    for events in measurements:
        for tree, sign in ((COINCIDENCES, 1), (DELAYED, -1)):
            add("measured", events, events.tables(tree), sign)
    for tracer, image in zip(tracers, decays, strict=True):
        sources = list(_sources(coarse, image))
        wanted = decays_for(field.config, next(iter(tracer.isotopes)), True)
        for source, total in sources:
            count = max(wanted * total / sum(one for _, one in sources), 1000)
            scan = simulated(field, first.config, tracer.isotopes, source, count, first.delay, "closure")
            parked = Spool(field.resources.scratch, scan.pieces)
            for events in measurements:
                add("predicted", events, events.selected(parked), total / sum(scan.decays))
            parked.discard()
    return {events.event_class: closure for events, closure in results.items()}


def misfit_of(closure: Closure, label: str) -> str | None:
    """A warning's text, if the images give another shape or another total than the data have."""
    _, ratio, *noises = totals(closure)
    name, profile = max(closure.items(), key=lambda item: item[1].misplaced)
    if profile.misplaced > _MOST_MISPLACED:
        seen = f"they misplace {profile.misplaced:.0%} of the events in the {profile.label}"
        cure = _CURES[name]
    elif abs(ratio - 1) > _MOST_OFF + _SIGMAS * math.hypot(*noises):
        seen = f"they predict {ratio:.2f} times the counts"
        cure = _CURES["radius"]
    else:
        return None
    return f"{label}: the images do not describe the data, so their values are in doubt: {seen}; check {cure}"
