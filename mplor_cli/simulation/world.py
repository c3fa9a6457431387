"""The sources, the water and the scanner, as arrays that the kernels can read."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.jit import pasted_kernel
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.config.schema import Lifetime
from mplor_cli.setup.isotopes import DISPLACEMENT_PER_RANGE, Isotope
from mplor_cli.setup.materials import coefficients
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner

_NO_MAP = np.zeros((0, 0, 0), np.float32)
#: Room around the sources for positrons to travel in.
_MARGIN_MM = 15.0


class Emitter(NamedTuple):
    shape: Shape
    isotope: Isotope
    source_id: int
    activity_bq: float


class Sources(NamedTuple):
    shapes: np.ndarray  # (s, 5), as from `shape_rows`
    up_to: np.ndarray  # (s,) cumulative shares of the activity
    source_id: np.ndarray  # (s,)
    first_mode: np.ndarray  # (s,) rows of the next three
    mode_up_to: np.ndarray  # (m,) cumulative within each isotope
    mode_reach_mm: np.ndarray  # (m,) the positron's mean displacement; negative if there is none
    mode_gammas_kev: np.ndarray  # (m, g) padded with zeros
    delay_up_to: np.ndarray
    delay_mean_ps: np.ndarray


class Medium(NamedTuple):
    """Water in some shapes, or a map of its relative density on cubes centred on the scanner."""

    shapes: np.ndarray
    density: np.ndarray
    voxel_mm: float
    densest: float
    radius_mm: float  # of a cylinder that holds all matter and all sources
    half_length_mm: float
    coefficients: np.ndarray


class Ring(NamedTuple):
    cos: np.ndarray
    sin: np.ndarray
    sector_by_bearing: np.ndarray  # the sector at the start of each equal step of `bearing`
    inner_mm: float
    depth_mm: float
    half_width_mm: float
    module_length_mm: float
    ring_pitch_mm: float
    half_length_mm: float
    coefficients: np.ndarray  # of crystal and gaps, mixed
    low_kev: float
    high_kev: float


@pasted_kernel
def bearing(x: float, y: float) -> float:
    """Rises from 0 to 1 with the azimuth from -180 degrees, and costs less."""
    return 0.5 + math.copysign(1 - x / (abs(x) + abs(y) + 1e-30), y) / 4


def _sector_table(scanner: Scanner) -> np.ndarray:
    turn = np.linspace(-2, 2, 16 * scanner.modules + 1)
    x = 1 - np.abs(turn)
    return sector_of(x, np.copysign(1 - np.abs(x), turn), scanner.modules, scanner.first_module_deg)


def shape_rows(shapes: Sequence[Shape]) -> np.ndarray:
    """Centre x, y, z, radius, and half the length or zero for a sphere."""
    rows = [(*shape.centre_mm, shape.radius_mm, (shape.length_mm or 0) / 2) for shape in shapes]
    return np.array(rows, np.float64).reshape(-1, 5)


def _cumulative(weights: Sequence[float]) -> np.ndarray:
    total = np.cumsum(weights, dtype=np.float64)
    return np.asarray(total / total[-1])


def sources_of(emitters: Sequence[Emitter], delay: Sequence[Lifetime]) -> Sources:
    tables = {isotope: isotope.decay_modes() for isotope in dict.fromkeys(emitter.isotope for emitter in emitters)}
    firsts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]), strict=False))
    modes = [mode for table in tables.values() for mode in table]
    gammas_kev = np.zeros((len(modes), 1 + max(len(mode.gammas_kev) for mode in modes)))
    for row, mode in zip(gammas_kev, modes, strict=True):
        row[: len(mode.gammas_kev)] = mode.gammas_kev
    return Sources(
        shape_rows([emitter.shape for emitter in emitters]),
        _cumulative([emitter.activity_bq for emitter in emitters]),
        np.array([emitter.source_id for emitter in emitters], np.int64),
        np.array([firsts[emitter.isotope] for emitter in emitters], np.int64),
        np.concatenate([_cumulative([mode.probability for mode in table]) for table in tables.values()]),
        np.array([-1.0 if mode.range_mm is None else DISPLACEMENT_PER_RANGE * mode.range_mm for mode in modes]),
        gammas_kev,
        _cumulative([part.share for part in delay]),
        np.array([part.mean_ps for part in delay], np.float64),
    )


def reach_mm(shapes: Sequence[Shape]) -> tuple[float, float]:
    """How far the shapes extend from the axis, and along it."""
    across = [math.hypot(*shape.centre_mm[:2]) + shape.radius_mm for shape in shapes]
    along = [abs(shape.centre_mm[2]) + shape.half_length_mm for shape in shapes]
    return max(across, default=0.0), max(along, default=0.0)


def water_medium(water: Sequence[Shape], sources: Sequence[Shape]) -> Medium:
    radius_mm, half_mm = reach_mm([*water, *sources])
    return Medium(
        shape_rows(water),
        _NO_MAP,
        1.0,
        float(bool(water)),
        radius_mm + _MARGIN_MM,
        half_mm + _MARGIN_MM,
        coefficients("water"),
    )


def mapped_medium(density: np.ndarray, voxel_mm: float) -> Medium:
    across_mm, _, along_mm = np.array(density.shape) * voxel_mm / 2 + _MARGIN_MM
    values = np.ascontiguousarray(density, np.float32)
    return Medium(
        shape_rows([]),
        values,
        float(voxel_mm),
        float(values.max()),
        float(across_mm),
        float(along_mm),
        coefficients("water"),
    )


def ring_of(scanner: Scanner, window_kev: tuple[float, float]) -> Ring:
    width_mm, length_mm, depth_mm = scanner.module_mm
    return Ring(
        cos=np.cos(scanner.module_angles_rad),
        sin=np.sin(scanner.module_angles_rad),
        sector_by_bearing=_sector_table(scanner),
        inner_mm=scanner.inner_radius_mm,
        depth_mm=depth_mm,
        half_width_mm=width_mm / 2,
        module_length_mm=length_mm,
        ring_pitch_mm=scanner.ring_pitch_mm,
        half_length_mm=scanner.length_mm / 2,
        coefficients=coefficients(scanner.material) * [[scanner.fill], [1.0]],
        low_kev=window_kev[0],
        high_kev=window_kev[1],
    )
