"""Simulate the finished images afresh, and compare their coincidences with the measured ones."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import COINCIDENCES, DELAYED, DOUBLES, TRIPLES, Piece, Table, hits_of
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.events.assigner import Assigner
from mplor_cli.images.calibration import Selection, simulated_groups
from mplor_cli.images.measurement import Measurement
from mplor_cli.images.scatter.space import Space
from mplor_cli.io.record import Record
from mplor_cli.io.spool import Spool
from mplor_cli.io.volumes import Volume
from mplor_cli.simulation.world import Voxels

_DECAYS_SHARE, _LEAST_DECAYS, _MOST_DECAYS_FACTOR = 0.04, 200_000, 4.0  # of reconstruct.calibration_decays
_BINS, _BORE_SHARE = 32, 0.85
#: The model is said not to fit if the total, or a shape, is off by more than this beyond the noise.
_MOST_OFF, _MOST_MISPLACED, _SIGMAS = 0.12, 0.1, 4.0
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


class Closure(NamedTuple):
    """Of the triples or of the doubles."""

    profiles: dict[str, Profile]

    @property
    def measured(self) -> float:
        return max(float(self.profiles["radius"].measured[0].sum()), 1.0)

    @property
    def predicted(self) -> float:
        return float(self.profiles["radius"].predicted[0].sum())

    @property
    def error(self) -> float:
        """Of predicted over measured."""
        profile = self.profiles["radius"]
        return float(np.sqrt(profile.measured[1].sum() + profile.predicted[1].sum()) / self.measured)


def _empty(events: Measurement) -> Closure:
    config, scanner = events.config, events.config.need_scanner("closure")
    axes = {
        "energy": ("lower energy of the pair (keV)", min(config.simulate.energy_window_kev[0], 400.0), 620.0),
        "gamma": (
            "highest energy (keV)",
            400.0,
            1.2 * config.need_isotope().main_line_kev if events.photons == 3 else 0,
        ),
        "radius": ("LOR's distance from the axis (mm)", 0.0, _BORE_SHARE * scanner.inner_radius_mm),
        "height": ("LOR's middle along z (mm)", -scanner.length_mm / 2, scanner.length_mm / 2),
    }
    blurs = dict.fromkeys(("radius", "height"), 1.5 * events.field.grid.voxel_mm)
    return Closure(
        {
            name: Profile(
                label, np.linspace(low, high, _BINS + 1), np.zeros((2, _BINS)), np.zeros((2, _BINS)), blurs.get(name, 0)
            )
            for name, (label, low, high) in axes.items()
            if high > low
        }
    )


def _add(closure: Closure, side: str, events: Measurement, tables: Iterable[Table], scale: float) -> None:
    for table in map(events.packer.kept, tables):
        hits, weight = hits_of(table, events.photons), scale * events.packer.weights(table)
        (x1, x2, *_), (y1, y2, *_), (z1, z2, *_) = hits.position_mm.T
        values = {
            "energy": hits.energy_kev[:, :2].min(axis=1),
            "gamma": hits.energy_kev.max(axis=1),
            "radius": np.abs(x1 * y2 - x2 * y1) / np.maximum(np.hypot(x2 - x1, y2 - y1), 1e-6),
            "height": (z1 + z2) / 2,
        }
        # Beyond this lie photons that crossed from one module into the next.
        weight = weight * (values["radius"] < closure.profiles["radius"].edges[-1])
        for name, profile in closure.profiles.items():
            bins = np.clip(np.searchsorted(profile.edges, values[name]) - 1, 0, _BINS - 1)
            getattr(profile, side)[...] += [np.bincount(bins, power, _BINS) for power in (weight, weight**2)]


def _sources(space: Space, decays: np.ndarray) -> Iterator[tuple[Voxels, float]]:
    """An image of decays per mL, and what continues it beyond its ends, each with its number of decays."""
    grid = space.field.grid
    beyond = space.continued(Volume(decays, grid.affine, None).on(space.grid))
    beyond[:, :, np.abs(space.long_grid.centres_mm()[0, 0, :, 2]) < space.field.config.fov.length_mm / 2] = 0
    for image, where in ((decays, grid), (beyond, space.long_grid)):
        if (total := float(image.sum(dtype=np.float64)) * where.voxel_mm**3 / MM3_PER_ML) > 0:
            yield Voxels(image, where.affine), total


def _listmode(pieces: Iterable[Piece], selection: Selection, space: Space) -> Iterator[Table]:
    if selection.photons == 2:
        return (table for tree, table in pieces if tree == DOUBLES)
    scratch, _, options = space.field.resources
    triples = (piece for piece in pieces if piece.tree == TRIPLES)
    found = Assigner(selection.config, selection.model).assigned(
        triples, Record("listmode", {}), scratch, options.cores
    )
    return (table for tree, table in found if tree == COINCIDENCES)


def closures(space: Space, measurements: Sequence[Measurement], decays: Sequence[np.ndarray]) -> list[Closure]:
    """`decays` are per mL: the prompt-gamma emitter's, and then the pure one's if there are doubles."""
    results, field = [_empty(events) for events in measurements], space.field
    for closure, events in zip(results, measurements, strict=True):
        for tree, sign in ((COINCIDENCES, 1), (DELAYED, -1)):
            _add(closure, "measured", events, events.tables(tree), sign)
    for is_emitter, image in zip((True, False), decays, strict=False):
        selection, sources = measurements[0].selection(is_emitter), list(_sources(space, image))
        factor = min(1 / selection.isotope.triple_yield, _MOST_DECAYS_FACTOR) if is_emitter else 0.5
        wanted = max(_DECAYS_SHARE * field.config.reconstruct.calibration_decays, _LEAST_DECAYS) * factor
        for source, total in sources:
            count = max(wanted * total / sum(one for _, one in sources), 1000)
            pieces, _, slices = simulated_groups(
                field, selection.config, selection.isotope, source, count, selection.delay, "closure"
            )
            parked = Spool(field.resources.scratch, pieces)
            for closure, events in zip(results, measurements, strict=True):
                if is_emitter or events.photons == 2:
                    tables = _listmode(parked, events.selection(is_emitter), space)
                    _add(closure, "predicted", events, tables, total / sum(slices))
            parked.discard()
    return results


def warn_about_closure(closure: Closure, label: str) -> None:
    ratio = closure.predicted / closure.measured
    name, profile = max(closure.profiles.items(), key=lambda item: item[1].misplaced)
    if profile.misplaced > _MOST_MISPLACED:
        seen, cure = f"they misplace {profile.misplaced:.0%} of the events in the {profile.label}", _CURES[name]
    elif abs(ratio - 1) > _MOST_OFF + _SIGMAS * closure.error:
        seen, cure = f"they predict {ratio:.2f} times the counts", _CURES["radius"]
    else:
        return
    warn(f"{label}: the images do not describe the data, so their values are in doubt: {seen}; check {cure}")
