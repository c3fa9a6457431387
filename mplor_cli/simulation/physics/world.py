"""The sources, the matter and the scanner, as arrays that the compiled loops can read.

A name that ends in `up_to` holds cumulative shares. A uniform draw picks the first row whose share reaches it.
"""

import math
from collections.abc import Iterable, Sequence, Sized
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import inlined
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.config.detector import IDEAL_DETECTOR, Detector
from mplor_cli.setup.delays import DelayComponent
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
#: A module is small if it covers less than this share of all directions, as seen from the centre.
_SMALL_MODULE_SHARE = 0.0015
#: The table that finds a point's sector has so many steps for each sector.
_BEARING_STEPS_PER_SECTOR = 16


class Voxels(NamedTuple):
    """Activity that is spread as an image's values are."""

    values: np.ndarray  # (x, y, z)
    affine: np.ndarray

    def reach_mm(self) -> tuple[float, float]:
        """How far the voxels that are above zero extend from the axis, and along it."""
        is_filled = self.values > 0
        half_mm = np.abs(self.affine[:3, :3]).sum(axis=1) / 2
        # A voxel between two others is not the furthest, so it is left out.
        is_filled[..., 1:-1] &= ~(is_filled[..., :-2] & is_filled[..., 2:])
        centres_mm = Voxels(is_filled, self.affine).centres_mm()
        across_mm = np.hypot(*centres_mm[:, :2].T) + half_mm[:2].max()
        along_mm = np.abs(centres_mm[:, 2]) + half_mm[2]
        return float(across_mm.max(initial=0)), float(along_mm.max(initial=0))

    def centres_mm(self) -> np.ndarray:
        """The centres of the voxels that are above zero, as (n, 3)."""
        return np.asarray(np.argwhere(self.values > 0) @ self.affine[:3, :3].T + self.affine[:3, 3])


_NO_VOXELS = Voxels(_NO_MAP, np.eye(4))


class Emitter(NamedTuple):
    """One source: an isotope's activity, spread over a shape or an image."""

    shape: Shape | Voxels
    isotope: Isotope
    source_id: int
    activity_bq: float  # at time zero
    decay_rate_per_s: float = 0.0
    delay: Sequence[DelayComponent] | None = None  # its annihilation delay, if it has one of its own


class Sources(NamedTuple):
    """All s emitters as flat tables. Each `first_` array says where a source's rows begin in the tables after it."""

    shapes: np.ndarray  # (s, 5), as from `shape_rows`
    up_to: np.ndarray  # (s,) cumulative shares of the activity
    source_id: np.ndarray  # (s,)

    # The isotopes' m decay modes.
    first_mode: np.ndarray  # (s,)
    mode_up_to: np.ndarray  # (m,) cumulative within each isotope
    mode_ranges_mm: np.ndarray  # (m, quantiles), as from `positron_ranges_mm`
    mode_gammas_kev: np.ndarray  # (m, gammas), each row ending in at least one zero

    # The d components of the annihilation delays.
    first_delay: np.ndarray  # (s + 1,)
    delay_up_to: np.ndarray  # (d,) cumulative within each source
    delay_mean_ps: np.ndarray  # (d,)

    # The v voxels that hold activity. A source that is a shape has none.
    first_voxel: np.ndarray  # (s + 1,)
    voxel_up_to: np.ndarray  # (v,) cumulative within each source
    voxel_guide: np.ndarray  # (v,) the row at which to start the search, for each equal step of the draw
    voxel_centre_mm: np.ndarray  # (v, 3)
    voxel_edges_mm: np.ndarray  # (s, 3, 3): a voxel's three edges, as columns


class Medium(NamedTuple):
    """The object's matter: water in some shapes, or a map of its relative density on cubes centred on the scanner."""

    shapes: np.ndarray  # (n, 5), as from `shape_rows`
    density: np.ndarray  # with a border of zeros, which stands for all that lies beyond
    voxels_per_mm: float
    densest: float  # the highest density, relative to water
    radius_mm: float  # of a cylinder that holds all matter and all sources
    half_length_mm: float  # of that cylinder
    coefficients: np.ndarray  # water's, as from `materials.coefficients`
    cut_kev: float = 80.0  # a photon that scatters to below this is given up


class Ring(NamedTuple):
    """The scanner as flat modules of even matter, and how it reads them out.

    A sector is one place around the ring. A module's number is its sector, plus the sectors times its place along z.
    """

    cos: np.ndarray  # (sectors,) of each sector's azimuth
    sin: np.ndarray
    sector_by_bearing: np.ndarray  # the sector at the start of each equal step of `bearing`
    inner_mm: float  # from the axis to a module's face
    depth_mm: float  # of a module
    half_width_mm: float  # of a module
    module_length_mm: float
    ring_pitch_mm: float
    module_rings: int
    half_length_mm: float  # of the whole scanner
    coefficients: np.ndarray  # as from `materials.coefficients`, of crystal and gaps mixed
    low_kev: float  # the energy window of a single
    high_kev: float
    cover: bool  # whether a cover stops positrons at the bore's surface
    cover_mm: float  # its thickness for photons
    cover_coefficients: np.ndarray
    #: A module's crystals, across and along z, if the readout puts each hit at its crystal's centre. Else zeros.
    crystals: tuple[int, int]
    step_mm: tuple[float, float]  # the pitch of those crystals


@inlined
def bearing(x: np.float32, y: np.float32) -> np.float32:
    """A cheap stand-in for a point's azimuth. It rises from 0 to 1 as that goes from -180 to 180 degrees."""
    quarters = np.float32(1) - x / (abs(x) + abs(y) + np.float32(1e-30))
    return np.float32(0.5) + np.float32(0.25) * (quarters if y >= np.float32(0) else -quarters)


def _sector_table(scanner: Scanner) -> np.ndarray:
    """The sector at each equal step of `bearing`. Those steps are even along the square |x| + |y| = 1."""
    quarters = np.linspace(-2, 2, _BEARING_STEPS_PER_SECTOR * scanner.modules + 1)
    x = 1 - np.abs(quarters)
    y = np.copysign(1 - np.abs(x), quarters)
    return sector_of(x, y, scanner.modules, scanner.first_module_deg)


def shape_rows(shapes: Sequence[Shape]) -> np.ndarray:
    """Shapes as (n, 5) rows in mm: the centre's x, y and z, the radius, and half the length or zero for a sphere."""
    rows = []
    for shape in shapes:
        half_length_mm = 0.0 if shape.length_mm is None else shape.length_mm / 2
        rows.append((*shape.centre_mm, shape.radius_mm, half_length_mm))
    return np.array(rows, np.float64).reshape(-1, 5)


def _cumulative(weights: Sequence[float] | np.ndarray) -> np.ndarray:
    """The cumulative shares of some weights, which end at one."""
    total = np.cumsum(weights, dtype=np.float64)
    return np.asarray(total / total[-1])


def positron_ranges_mm(isotope: Isotope, modes: Sequence[DecayMode]) -> np.ndarray:
    """The positron's range in water for each decay mode, as (modes, quantiles) for `from_quantiles`.

    The row of a mode that has no positron is negative.
    """
    charge = isotope.daughter_charge
    row_by_mean_kev = {None: np.full(QUANTILE_STEPS + 1, -1.0), 0.0: np.zeros(QUANTILE_STEPS + 1)}
    for mean_kev in {mode.positron_kev for mode in modes if mode.positron_kev}:
        row_by_mean_kev[mean_kev] = range_quantiles_mm(mean_kev, charge)
    return np.array([row_by_mean_kev[mode.positron_kev] for mode in modes], np.float32)


def modes_with(isotope: Isotope, least_kev: float) -> list[DecayMode]:
    """An isotope's decay modes that have a positron, or gammas of `least_kev` in all. If none has, all its modes."""
    modes = isotope.decay_modes()
    energetic = [mode for mode in modes if mode.positron_kev is not None or sum(mode.gammas_kev) >= least_kev]
    return energetic if energetic else modes


def sources_of(emitters: Sequence[Emitter], delay: Sequence[DelayComponent], least_kev: float = 0.0) -> Sources:
    """Lay out emitters as flat tables, with only those decay modes that may set `least_kev` free.

    `delay` is the annihilation delay of the emitters that have none of their own.
    """
    modes_of = {emitter.isotope: modes_with(emitter.isotope, least_kev) for emitter in emitters}
    first_mode_of = dict(zip(modes_of, _first_rows(modes_of.values()), strict=False))
    all_modes = [mode for modes in modes_of.values() for mode in modes]
    most_gammas = max(len(mode.gammas_kev) for mode in all_modes)
    gammas_kev = np.zeros((len(all_modes), most_gammas + 1))  # a zero ends each row
    for row, mode in zip(gammas_kev, all_modes, strict=True):
        row[: len(mode.gammas_kev)] = mode.gammas_kev

    delays = [emitter.delay if emitter.delay else delay for emitter in emitters]
    # Each source has a row among the shapes and one among the images. The one that it does not use is a stand-in.
    shapes = [emitter.shape if isinstance(emitter.shape, Shape) else Shape(radius_mm=1) for emitter in emitters]
    images = [emitter.shape if isinstance(emitter.shape, Voxels) else _NO_VOXELS for emitter in emitters]
    first_voxel, voxel_up_to, voxel_guide = _voxel_tables(images)
    return Sources(
        shapes=shape_rows(shapes),
        up_to=_cumulative([emitter.activity_bq for emitter in emitters]),
        source_id=np.array([emitter.source_id for emitter in emitters], np.int64),
        first_mode=np.array([first_mode_of[emitter.isotope] for emitter in emitters], np.int64),
        mode_up_to=np.concatenate([_cumulative([mode.probability for mode in modes]) for modes in modes_of.values()]),
        mode_ranges_mm=np.concatenate([positron_ranges_mm(isotope, modes) for isotope, modes in modes_of.items()]),
        mode_gammas_kev=gammas_kev,
        first_delay=_first_rows(delays),
        delay_up_to=np.concatenate([_cumulative([part.share for part in parts]) for parts in delays]),
        delay_mean_ps=np.array([part.mean_ps for parts in delays for part in parts], np.float64),
        first_voxel=first_voxel,
        voxel_up_to=voxel_up_to,
        voxel_guide=voxel_guide,
        voxel_centre_mm=np.concatenate([image.centres_mm() for image in images]).astype(np.float32),
        voxel_edges_mm=np.array([image.affine[:3, :3] for image in images], np.float64),
    )


def _first_rows(tables: Iterable[Sized]) -> np.ndarray:
    """Where each of some tables begins if they are laid end to end, and then where the last one ends."""
    return np.cumsum([0, *map(len, tables)])


def _voxel_tables(images: Sequence[Voxels]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The tables from which a decay's voxel is drawn: `first_voxel`, `voxel_up_to` and `voxel_guide` of `Sources`."""
    activities = [image.values[image.values > 0] for image in images]
    first_rows = _first_rows(activities)
    up_tos = []
    guides = []
    for first_row, activity in zip(first_rows, activities, strict=False):
        count = len(activity)
        up_to = _cumulative(activity) if count else np.empty(0)
        up_tos.append(up_to)
        guides.append(first_row + np.searchsorted(up_to, np.arange(count) / max(count, 1)))
    return first_rows, np.concatenate(up_tos), np.concatenate(guides).astype(np.int32)


def reach_mm(shapes: Sequence[Shape | Voxels]) -> tuple[float, float]:
    """How far some shapes and images extend from the axis, and along it. With none it is zero."""
    across_mm = []
    along_mm = []
    for shape in shapes:
        if isinstance(shape, Voxels):
            radius_mm, half_length_mm = shape.reach_mm()
        else:
            x_mm, y_mm, z_mm = shape.centre_mm
            radius_mm = math.hypot(x_mm, y_mm) + shape.radius_mm
            half_length_mm = abs(z_mm) + shape.half_length_mm
        across_mm.append(radius_mm)
        along_mm.append(half_length_mm)
    return max(across_mm, default=0.0), max(along_mm, default=0.0)


def water_medium(water: Sequence[Shape], sources: Sequence[Shape | Voxels]) -> Medium:
    """A medium of water in some shapes, whose bounds hold the sources too."""
    across_mm, along_mm = reach_mm([*water, *sources])
    return Medium(
        shapes=shape_rows(water),
        density=np.zeros((1, 1, 1), np.float32),
        voxels_per_mm=1.0,
        densest=1.0 if water else 0.0,
        radius_mm=across_mm + _MARGIN_MM,
        half_length_mm=along_mm + _MARGIN_MM,
        coefficients=coefficients("water").astype(np.float32),
    )


def mapped_medium(density: np.ndarray, voxel_mm: float, sources: Sequence[Shape | Voxels] = ()) -> Medium:
    """A medium from a map of the density relative to water on centred cubes, whose bounds hold the sources too."""
    values = np.ascontiguousarray(density, np.float32)
    matter = Voxels(values, Grid(values.shape, voxel_mm).affine)
    across_mm, along_mm = reach_mm([matter, *sources])
    return Medium(
        shapes=shape_rows([]),
        density=np.pad(values, 1),
        voxels_per_mm=1 / float(voxel_mm),
        densest=float(values.max()),
        radius_mm=across_mm + _MARGIN_MM,
        half_length_mm=along_mm + _MARGIN_MM,
        coefficients=coefficients("water").astype(np.float32),
    )


def cut_for(medium: Medium, scanner: Scanner, threshold_kev: float) -> Medium:
    """Fit a medium to a scanner: end it at the bore, and raise its energy cut to the threshold if modules are small.

    Beyond the bore a step would pass through the crystals unseen. A photon below the threshold counts only by adding to
    another in one module, and small modules make that rare.
    """
    medium = medium._replace(radius_mm=min(medium.radius_mm, float(scanner.inner_radius_mm)))
    width_mm, length_mm, _ = scanner.module_mm
    has_small_modules = width_mm * length_mm < _SMALL_MODULE_SHARE * 4 * math.pi * scanner.inner_radius_mm**2
    if has_small_modules:
        return medium._replace(cut_kev=max(float(threshold_kev), medium.cut_kev))
    return medium


def _coefficients_at(material: str, relative_density: float) -> np.ndarray:
    """A material's `coefficients` at another density. That scales the attenuation, but not the share that absorbs."""
    return np.asarray(coefficients(material) * [[relative_density], [1.0]]).astype(np.float32)


def ring_of(scanner: Scanner, window_kev: tuple[float, float], detector: Detector = IDEAL_DETECTOR) -> Ring:
    """Describe a scanner, its energy window, and its detector's cover and readout for the compiled loops."""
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
        coefficients=_coefficients_at(scanner.material, scanner.fill),
        low_kev=float(window_kev[0]),
        high_kev=float(window_kev[1]),
        cover=detector.stops_positrons,
        cover_mm=float(detector.cover_mm),
        cover_coefficients=_coefficients_at("water", _COVER_DENSITY),
        crystals=scanner.crystals if detector.readout == "crystal" else (0, 0),
        step_mm=(float(scanner.step_mm[0]), float(scanner.step_mm[1])),
    )
