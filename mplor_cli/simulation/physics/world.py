"""The sources, the water and the scanner, as arrays that the kernels can read."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import inlined
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.config.detector import IDEAL_DETECTOR, Detector
from mplor_cli.setup.delays import Lifetime
from mplor_cli.setup.isotopes import DecayMode, Isotope
from mplor_cli.setup.materials import coefficients
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.simulation.physics.beta import QUANTILE_STEPS, range_quantiles_mm
from mplor_cli.tomography.grid import Grid

_NO_MAP = np.zeros((0, 0, 0), np.float32)
#: Room around the sources for positrons to travel in.
_MARGIN_MM = 15.0
#: The attenuation of PMMA, relative to water. Polycarbonate has 1.13.
_COVER_DENSITY = 1.155
#: Of all directions, as seen from the centre.
_SMALL_MODULE_SHARE = 0.0015


class Voxels(NamedTuple):
    """Activity that is spread as an image's values are."""

    values: np.ndarray  # (x, y, z)
    affine: np.ndarray

    def reach_mm(self) -> tuple[float, float]:
        held = self.values > 0
        half_mm = np.abs(self.affine[:3, :3]).sum(axis=1) / 2
        held[..., 1:-1] &= ~(held[..., :-2] & held[..., 2:])  # a voxel between two others is not the furthest
        centres_mm = Voxels(held, self.affine).centres_mm()
        across_mm = np.hypot(*centres_mm[:, :2].T) + half_mm[:2].max()
        return float(across_mm.max(initial=0)), float((np.abs(centres_mm[:, 2]) + half_mm[2]).max(initial=0))

    def centres_mm(self) -> np.ndarray:
        """Of the voxels that hold any."""
        return np.asarray(np.argwhere(self.values > 0) @ self.affine[:3, :3].T + self.affine[:3, 3])


_NO_VOXELS = Voxels(_NO_MAP, np.eye(4))


class Emitter(NamedTuple):
    shape: Shape | Voxels
    isotope: Isotope
    source_id: int
    activity_bq: float  # at time zero
    decay_rate_per_s: float = 0.0
    delay: Sequence[Lifetime] | None = None  # if it has one of its own


class Sources(NamedTuple):
    shapes: np.ndarray  # (s, 5), as from `shape_rows`
    up_to: np.ndarray  # (s,) cumulative shares of the activity
    source_id: np.ndarray  # (s,)
    first_mode: np.ndarray  # (s,) rows of the next three
    mode_up_to: np.ndarray  # (m,) cumulative within each isotope
    mode_ranges_mm: np.ndarray  # (m, q), as from `positron_ranges_mm`
    mode_gammas_kev: np.ndarray  # (m, g) padded with zeros
    first_delay: np.ndarray  # (s + 1,) rows of the next two
    delay_up_to: np.ndarray  # cumulative within each source
    delay_mean_ps: np.ndarray
    first_voxel: np.ndarray  # (s + 1,) rows of the next three; a source that is a shape has none
    voxel_up_to: np.ndarray  # (v,) cumulative within each source
    voxel_guide: np.ndarray  # (v,) where to start the search for each equal step of that
    voxel_centre_mm: np.ndarray  # (v, 3)
    voxel_edges_mm: np.ndarray  # (s, 3, 3) as columns


class Medium(NamedTuple):
    """Water in some shapes, or a map of its relative density on cubes centred on the scanner."""

    shapes: np.ndarray
    density: np.ndarray  # with a border of zeros, which stands for all that lies beyond
    voxels_per_mm: float
    densest: float
    radius_mm: float  # of a cylinder that holds all matter and all sources
    half_length_mm: float
    coefficients: np.ndarray
    cut_kev: float = 80.0  # a photon that scatters to below this is given up


class Ring(NamedTuple):
    cos: np.ndarray
    sin: np.ndarray
    sector_by_bearing: np.ndarray  # the sector at the start of each equal step of `bearing`
    inner_mm: float
    depth_mm: float
    half_width_mm: float
    module_length_mm: float
    ring_pitch_mm: float
    module_rings: int
    half_length_mm: float
    coefficients: np.ndarray  # of crystal and gaps, mixed
    low_kev: float
    high_kev: float
    cover: bool  # stops positrons at the bore's surface
    cover_mm: float  # its thickness for photons
    cover_coefficients: np.ndarray
    crystals: tuple[int, int]  # in a module, if the readout puts each hit at its crystal's centre, and else zeros
    step_mm: tuple[float, float]  # between those


@inlined
def bearing(x: np.float32, y: np.float32) -> np.float32:
    """Rises from 0 to 1 with the azimuth from -180 degrees, and costs less."""
    quarters = np.float32(1) - x / (abs(x) + abs(y) + np.float32(1e-30))
    return np.float32(0.5) + np.float32(0.25) * (quarters if y >= np.float32(0) else -quarters)


def _sector_table(scanner: Scanner) -> np.ndarray:
    turn = np.linspace(-2, 2, 16 * scanner.modules + 1)
    x = 1 - np.abs(turn)
    return sector_of(x, np.copysign(1 - np.abs(x), turn), scanner.modules, scanner.first_module_deg)


def shape_rows(shapes: Sequence[Shape]) -> np.ndarray:
    """Centre x, y, z, radius, and half the length or zero for a sphere."""
    rows = [(*shape.centre_mm, shape.radius_mm, (shape.length_mm or 0) / 2) for shape in shapes]
    return np.array(rows, np.float64).reshape(-1, 5)


def _cumulative(weights: Sequence[float] | np.ndarray) -> np.ndarray:
    total = np.cumsum(weights, dtype=np.float64)
    return np.asarray(total / total[-1])


def positron_ranges_mm(isotope: Isotope, modes: Sequence[DecayMode]) -> np.ndarray:
    """(mode, quantile): the positron's range in water, as `from_quantiles` reads it. Negative where there is none."""
    charge = isotope.daughter_charge
    rows = {None: np.full(QUANTILE_STEPS + 1, -1.0), 0.0: np.zeros(QUANTILE_STEPS + 1)}
    for mean_kev in {mode.positron_kev for mode in modes if mode.positron_kev}:
        rows[mean_kev] = range_quantiles_mm(mean_kev, charge)
    return np.array([rows[mode.positron_kev] for mode in modes], np.float32)


def modes_with(isotope: Isotope, least_kev: float) -> list[DecayMode]:
    """The ways to decay that may set this much energy free. If there is none, all."""
    modes = isotope.decay_modes()
    return [mode for mode in modes if mode.positron_kev is not None or sum(mode.gammas_kev) >= least_kev] or modes


def sources_of(emitters: Sequence[Emitter], delay: Sequence[Lifetime], least_kev: float = 0.0) -> Sources:
    """Only their decays that may set `least_kev` free."""
    tables = {emitter.isotope: modes_with(emitter.isotope, least_kev) for emitter in emitters}
    firsts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]), strict=False))
    modes = [mode for table in tables.values() for mode in table]
    gammas_kev = np.zeros((len(modes), 1 + max(len(mode.gammas_kev) for mode in modes)))
    for row, mode in zip(gammas_kev, modes, strict=True):
        row[: len(mode.gammas_kev)] = mode.gammas_kev
    delays = [emitter.delay or delay for emitter in emitters]
    return Sources(
        shape_rows([emitter.shape if isinstance(emitter.shape, Shape) else Shape(radius_mm=1) for emitter in emitters]),
        _cumulative([emitter.activity_bq for emitter in emitters]),
        np.array([emitter.source_id for emitter in emitters], np.int64),
        np.array([firsts[emitter.isotope] for emitter in emitters], np.int64),
        np.concatenate([_cumulative([mode.probability for mode in table]) for table in tables.values()]),
        np.concatenate([positron_ranges_mm(isotope, table) for isotope, table in tables.items()]),
        gammas_kev,
        np.cumsum([0, *map(len, delays)]),
        np.concatenate([_cumulative([part.share for part in own]) for own in delays]),
        np.array([part.mean_ps for own in delays for part in own], np.float64),
        *_voxel_tables([emitter.shape if isinstance(emitter.shape, Voxels) else _NO_VOXELS for emitter in emitters]),
    )


def _voxel_tables(sources: Sequence[Voxels]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    weights = [source.values[source.values > 0] for source in sources]
    firsts = np.cumsum([0, *map(len, weights)])
    up_to = [_cumulative(own) if len(own) else np.empty(0) for own in weights]
    guides = [
        first + np.searchsorted(own, np.arange(len(own)) / max(len(own), 1))
        for first, own in zip(firsts, up_to, strict=False)
    ]
    centres_mm = np.concatenate([source.centres_mm() for source in sources]).astype(np.float32)
    edges_mm = np.array([source.affine[:3, :3] for source in sources], np.float64)
    return firsts, np.concatenate(up_to), np.concatenate(guides).astype(np.int32), centres_mm, edges_mm


def reach_mm(shapes: Sequence[Shape | Voxels]) -> tuple[float, float]:
    """How far they extend from the axis, and along it."""
    reaches_mm = [
        shape.reach_mm()
        if isinstance(shape, Voxels)
        else (math.hypot(*shape.centre_mm[:2]) + shape.radius_mm, abs(shape.centre_mm[2]) + shape.half_length_mm)
        for shape in shapes
    ]
    return max((across for across, _ in reaches_mm), default=0.0), max((along for _, along in reaches_mm), default=0.0)


def water_medium(water: Sequence[Shape], sources: Sequence[Shape | Voxels]) -> Medium:
    radius_mm, half_mm = reach_mm([*water, *sources])
    return Medium(
        shape_rows(water),
        np.zeros((1, 1, 1), np.float32),
        1.0,
        float(bool(water)),
        radius_mm + _MARGIN_MM,
        half_mm + _MARGIN_MM,
        coefficients("water").astype(np.float32),
    )


def mapped_medium(density: np.ndarray, voxel_mm: float, sources: Sequence[Shape | Voxels] = ()) -> Medium:
    values = np.ascontiguousarray(density, np.float32)
    across_mm, along_mm = reach_mm([Voxels(values, Grid(values.shape, voxel_mm).affine), *sources])
    return Medium(
        shape_rows([]),
        np.pad(values, 1),
        1 / float(voxel_mm),
        float(values.max()),
        across_mm + _MARGIN_MM,
        along_mm + _MARGIN_MM,
        coefficients("water").astype(np.float32),
    )


def cut_for(medium: Medium, scanner: Scanner, threshold_kev: float) -> Medium:
    """The medium within the bore, beyond which a step would pass through the crystals unseen, and its energy cut.

    A photon below the threshold counts only by adding to another in one module. Small modules make that rare.
    """
    medium = medium._replace(radius_mm=min(medium.radius_mm, float(scanner.inner_radius_mm)))
    width_mm, length_mm, _ = scanner.module_mm
    is_rare = width_mm * length_mm < _SMALL_MODULE_SHARE * 4 * math.pi * scanner.inner_radius_mm**2
    return medium._replace(cut_kev=max(float(threshold_kev), medium.cut_kev)) if is_rare else medium


def ring_of(scanner: Scanner, window_kev: tuple[float, float], detector: Detector = IDEAL_DETECTOR) -> Ring:
    width_mm, length_mm, depth_mm = scanner.module_mm
    return Ring(
        cos=np.cos(scanner.module_angles_rad).astype(np.float32),
        sin=np.sin(scanner.module_angles_rad).astype(np.float32),
        sector_by_bearing=_sector_table(scanner),
        inner_mm=scanner.inner_radius_mm,
        depth_mm=depth_mm,
        half_width_mm=width_mm / 2,
        module_length_mm=length_mm,
        ring_pitch_mm=scanner.ring_pitch_mm,
        module_rings=scanner.module_rings,
        half_length_mm=scanner.length_mm / 2,
        coefficients=(coefficients(scanner.material) * [[scanner.fill], [1.0]]).astype(np.float32),
        low_kev=float(window_kev[0]),
        high_kev=float(window_kev[1]),
        cover=detector.stops_positrons,
        cover_mm=float(detector.cover_mm),
        cover_coefficients=(coefficients("water") * [[_COVER_DENSITY], [1.0]]).astype(np.float32),
        crystals=scanner.crystals if detector.readout == "crystal" else (0, 0),
        step_mm=(float(scanner.step_mm[0]), float(scanner.step_mm[1])),
    )
