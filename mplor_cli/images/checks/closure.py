"""The closure: simulate the finished images afresh, and compare their coincidences with the measured ones.

The two are compared in total, and in histograms of the events' energies and of their LORs' places.
"""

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
#: The model is said not to fit if the total is off by more than this share beyond the noise. With its true description
#: the GATE torso is off by 0.03.
_MOST_OFF = 0.12
#: Nor does it fit if a profile misplaces more than this share. That torso misplaces under 0.01.
_MOST_MISPLACED = 0.1
#: The standard deviations of the total that count as noise.
_SIGMAS = 4.0
#: The sigma of the detail that an image cannot hold, in its voxels.
_BLUR_VOXELS = 1.5
#: Even the faintest source is simulated with this many decays.
_LEAST_DECAYS = 1000
#: What the user is told to check, by the profile that fits worst.
_CURES = {
    "energy": "`resolution` and simulate.energy_window_kev",
    "gamma": "`isotope` and simulate.energy_window_kev",
    "radius": "the attenuation map, and that the FOV holds all the activity",
    "height": "`scanner`, and that the attenuation map reaches as far along z as the activity",
}


class Profile(NamedTuple):
    """The measured and the predicted histogram of one quantity. The outer bins take all beyond them."""

    label: str
    edges: np.ndarray
    measured: np.ndarray  # (2, bins): counts without randoms, and their variances
    predicted: np.ndarray  # the same, of the simulation
    blur: float  # in the edges' unit: the sigma of detail that the image's voxels cannot hold

    @property
    def misplaced(self) -> float:
        """The share of the events that would have to change bins for the shapes to agree, beyond noise."""
        from scipy.ndimage import gaussian_filter1d

        measured, measured_variance = self.measured
        predicted, predicted_variance = self.predicted
        measured_total = max(measured.sum(), 1e-30)
        predicted_total = max(predicted.sum(), 1e-30)
        difference = measured / measured_total - predicted / predicted_total
        noise = np.sqrt(measured_variance / measured_total**2 + predicted_variance / predicted_total**2)
        if self.blur:
            blur_bins = min(self.blur / np.diff(self.edges)[0], _BINS)
            difference = gaussian_filter1d(difference, blur_bins)
        return float(np.maximum(np.abs(difference) - 2 * noise, 0).sum() / 2)


#: The profiles of one class, by name.
Closure = dict[str, Profile]


class Totals(NamedTuple):
    """How the predicted events of one class compare with the measured ones, in total."""

    measured: float  # the true events
    ratio: float  # predicted over measured
    measured_noise: float  # one standard deviation, over the measured events
    predicted_noise: float  # the same, of the simulation


def totals(closure: Closure) -> Totals:
    """Sum one class's measured and predicted events."""
    measured, measured_variance = closure["radius"].measured.sum(axis=1).tolist()
    predicted, predicted_variance = closure["radius"].predicted.sum(axis=1).tolist()
    measured = max(measured, 1.0)
    return Totals(
        measured=measured,
        ratio=predicted / measured,
        measured_noise=math.sqrt(measured_variance + 1) / measured,
        predicted_noise=math.sqrt(predicted_variance + 1) / measured,
    )


def _empty_closure(measurement: Measurement, voxel_mm: float) -> Closure:
    """A class's profiles, with no counts yet. Doubles have no profile of the gamma, since its range is empty."""
    config = measurement.config
    scanner = config.need_scanner("closure")
    line_kev = config.emitters[0].main_line_kev if measurement.tree == TRIPLES else 0.0
    axes = {
        "energy": ("lower energy of the pair (keV)", min(config.simulate.energy_window_kev[0], 400.0), 620.0),
        "gamma": ("highest energy (keV)", 400.0, 1.2 * line_kev),
        "radius": ("LOR's distance from the axis (mm)", 0.0, _BORE_SHARE * scanner.inner_radius_mm),
        "height": ("LOR's middle in z (mm)", -scanner.length_mm / 2, scanner.length_mm / 2),
    }
    closure: Closure = {}
    for name, (label, low, high) in axes.items():
        if high > low:
            edges = np.linspace(low, high, _BINS + 1)
            blur = _BLUR_VOXELS * voxel_mm if name in ("radius", "height") else 0
            closure[name] = Profile(label, edges, np.zeros((2, _BINS)), np.zeros((2, _BINS)), blur)
    return closure


def _histograms(closure: Closure, measurement: Measurement, scale: float, table: Table) -> dict[str, np.ndarray]:
    """One table's (2, bins) counts and variances for each profile, with its events' weights times `scale`."""
    table = measurement.packer.selected(table)
    hits = hits_of(table, measurement.photons)
    weight = scale * measurement.packer.weights(table)
    values = {
        "energy": np.minimum(hits.energy_kev[:, 0], hits.energy_kev[:, 1]),
        "gamma": functools.reduce(np.maximum, hits.energy_kev.T),
        "radius": axis_distance_mm(hits.position_mm[:, 0], hits.position_mm[:, 1]),
        "height": (hits.position_mm[:, 0, 2] + hits.position_mm[:, 1, 2]) / 2,
    }
    crosses_bore = values["radius"] < closure["radius"].edges[-1]
    weight = weight * crosses_bore
    histograms = {}
    for name, profile in closure.items():
        edges = profile.edges
        bins = np.clip((values[name] - edges[0]) / (edges[1] - edges[0]), 0, _BINS - 1).astype(np.int64)
        histograms[name] = np.array([np.bincount(bins, weight, _BINS), np.bincount(bins, weight**2, _BINS)])
    return histograms


def _sources(coarse: CoarseGrid, decays: np.ndarray) -> Iterator[tuple[Voxels, float]]:
    """An image of decays per mL, and what continues it beyond its ends, each as a source with its number of decays."""
    whole_grid = coarse.field.whole_grid
    beyond = coarse.extended_axially(Volume(decays, whole_grid.affine, None).on(coarse.grid))
    planes_mm = coarse.long_grid.centres_mm()[0, 0, :, 2]
    beyond[:, :, np.abs(planes_mm) < coarse.field.config.fov.length_mm / 2] = 0
    for image, grid in ((decays, whole_grid), (beyond, coarse.long_grid)):
        total = float(image.sum(dtype=np.float64)) * grid.voxel_mm**3 / MM3_PER_ML
        if total > 0:
            yield Voxels(image, grid.affine), total


def closures(
    coarse: CoarseGrid, measurements: Sequence[Measurement], tracers: Sequence[Tracer], decays: Sequence[np.ndarray]
) -> tuple[dict[str, Closure], np.ndarray]:
    """Each class's closure, for these images of the tracers' decays per mL on the whole grid.

    It also returns the predicted events that each tracer gives, with its scatter and wrong LORs, as (classes, tracers).
    """
    field = coarse.field
    first = measurements[0]
    results = {measurement: _empty_closure(measurement, field.grid.voxel_mm) for measurement in measurements}

    def add(side: str, measurement: Measurement, tables: Iterable[Table], scale: float) -> None:
        """Add events to the "measured" or the "predicted" side of a class's profiles."""
        closure = results[measurement]
        for histograms in field.resources.map(functools.partial(_histograms, closure, measurement, scale), tables):
            for name, counts in histograms.items():
                sums = getattr(closure[name], side)
                sums += counts

    for measurement in measurements:
        for tree, sign in ((COINCIDENCES, 1), (DELAYED, -1)):
            tables, share = measurement.sampled(tree)
            add("measured", measurement, tables, scale=sign / share)
    predicted_so_far = [np.zeros(len(measurements))]
    for tracer, image in zip(tracers, decays, strict=True):
        sources = list(_sources(coarse, image))
        tracer_decays = sum(source_decays for _, source_decays in sources)
        wanted = decays_for(field.config, next(iter(tracer.isotopes)), as_check=True)
        for source, source_decays in sources:
            to_simulate = max(wanted * source_decays / tracer_decays, _LEAST_DECAYS)
            scan = simulated(field, first.config, tracer.isotopes, source, to_simulate, first.delay, "closure")
            parked = Spool(field.resources.scratch, scan.pieces)
            for measurement in measurements:
                scale = field.config.detector.calibration_factor(measurement.photons) * source_decays / sum(scan.decays)
                add("predicted", measurement, measurement.selected(parked), scale)
            parked.discard()
        predicted_so_far.append(np.array([closure["radius"].predicted[0].sum() for closure in results.values()]))
    by_class = {measurement.event_class: closure for measurement, closure in results.items()}
    return by_class, np.diff(predicted_so_far, axis=0).T


def misfit_of(closure: Closure, label: str) -> str | None:
    """A warning's text, if the images give another shape or another total than the data have."""
    total = totals(closure)
    noise = math.hypot(total.measured_noise, total.predicted_noise)
    worst_name = max(closure, key=lambda name: closure[name].misplaced)
    worst = closure[worst_name]
    if worst.misplaced > _MOST_MISPLACED:
        seen = f"they misplace {worst.misplaced:.0%} of the events in the {worst.label}"
        cure = _CURES[worst_name]
    elif abs(total.ratio - 1) > _MOST_OFF + _SIGMAS * noise:
        seen = f"they predict {total.ratio:.2f} times the counts"
        cure = _CURES["radius"]
    else:
        return None
    return f"{label}: the images do not describe the data, so their values are in doubt: {seen}; check {cure}"
