"""Work out a ring of flat modules from its hits, which lie at the crystals' centres or anywhere in them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mplor_cli.events.survey.divisions import Row, find_gaps, fit_levels, levels_of
from mplor_cli.events.survey.modules import Modules, extent, find_modules
from mplor_cli.physics.crystals import ring_crystals
from mplor_cli.physics.geometry import length
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.scanners import SCANNERS, Scanner

TOLERANCE_MM = 1.0
LEAST_HITS = 500
_LEAST_FOR_PRESET = 200
_GUESSED_PITCH_MM = 4.0
_CRYSTAL_PITCHES_MM = (0.7, 10.0)
_MODULE_PITCHES_MM = (9.0, math.inf)
#: Most photons that scatter in a crystal stop within this. It takes so many of them, with this share across seams.
_SCATTER_MM = 15.0
_LEAST_SPLIT = 30
_ACROSS_SEAMS = 0.85


class NoRingError(Exception):
    """The hits are not those of a centred ring of equal flat modules. Its text says what shows that."""


@dataclass
class FittedRing:
    """The keys of `scanner`, and for those that the hits cannot show, why not."""

    keys: dict[str, Any]
    guesses: dict[str, str] = field(default_factory=dict)


def at_centres(position_mm: np.ndarray) -> bool:
    """Whether the readout puts each hit at its crystal's centre, so that heights repeat."""
    return len(np.unique(np.round(position_mm[:, 2], 3))) < min(0.3 * len(position_mm), 2500) and (
        len(levels_of(position_mm[:, 2], 0.3)) == len(levels_of(position_mm[:, 2], 0.002))
    )


def _polar(position_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.hypot(position_mm[:, 0], position_mm[:, 1]), np.arctan2(position_mm[:, 1], position_mm[:, 0])


def fits(scanner: Scanner, position_mm: np.ndarray) -> bool:
    """Whether the hits lie within 1 mm of its crystals, and reach as far as those do."""
    position_mm = position_mm[:: 1 + len(position_mm) // 50_000]
    width_mm, length_mm, depth_mm = scanner.module_mm
    modules = Modules(scanner.modules, math.radians(scanner.first_module_deg))
    module, outward_mm, around_mm = modules.folded(*_polar(position_mm))
    offsets_mm = [outward_mm - scanner.inner_radius_mm - depth_mm / 2, around_mm, position_mm[:, 2]]
    halves_mm = np.array([depth_mm, width_mm, scanner.length_mm]) / 2
    reach_mm = np.array([extent(np.abs(values))[1] for values in offsets_mm])
    has_gap = len(module) > 50 * scanner.modules and len(np.unique(module)) < scanner.modules
    if has_gap or reach_mm[0] > halves_mm[0] + TOLERANCE_MM:
        return False
    if at_centres(position_mm):
        crystals = ring_crystals(scanner)
        miss_mm = np.linalg.norm(position_mm - crystals.centre_mm[crystals.locate(position_mm)[0]], axis=1)
        return bool(extent(miss_mm)[1] <= TOLERANCE_MM and (reach_mm > halves_mm - (np.inf, *scanner.step_mm)).all())
    in_module_mm = extent(np.abs(Row(scanner.module_rings, scanner.ring_pitch_mm).folded(position_mm[:, 2])))[1]
    short_mm = TOLERANCE_MM + 40 * halves_mm / len(position_mm)  # a few hits do not reach the edges
    front_mm, back_mm = extent(offsets_mm[0])
    filled = (reach_mm >= halves_mm - short_mm).all() and min(-front_mm, back_mm) >= halves_mm[0] - 2 * short_mm[0]
    return bool(
        filled and (reach_mm <= halves_mm + TOLERANCE_MM).all() and in_module_mm <= length_mm / 2 + TOLERANCE_MM
    )


def preset_for(position_mm: np.ndarray) -> str | None:
    if len(position_mm) < _LEAST_FOR_PRESET:
        return None
    return next((name for name, keys in SCANNERS.items() if fits(Scanner(**keys), position_mm)), None)


def fit_ring(position_mm: np.ndarray) -> FittedRing:
    """Raises `NoRingError`."""
    if len(position_mm) < LEAST_HITS:
        raise NoRingError(f"{len(position_mm)} hits are too few to tell")
    (radius_mm, angle) = _polar(position_mm)
    z_mm = position_mm[:, 2]
    discrete = at_centres(position_mm)
    places = np.unique(np.round(position_mm[:, :2], 3), axis=0) if discrete else position_mm
    modules = find_modules(*_polar(places))
    module, outward_mm, around_mm = modules.folded(radius_mm, angle)
    _check_modules(modules, module, outward_mm, z_mm)
    boxes_mm2 = modules.count * np.ptp(extent(outward_mm)) * 2 * extent(np.abs(around_mm))[1]
    if not discrete and boxes_mm2 > 0.998 * np.pi * np.ptp(np.square(extent(radius_mm))):
        raise NoRingError("the hits show no flat faces: the ring is smooth, or their positions are blurred")
    ring = _from_centres(outward_mm, around_mm, z_mm) if discrete else _from_volume(outward_mm, around_mm, z_mm)
    step_deg = 360 / modules.count
    first_deg = (math.degrees(modules.first_rad) + step_deg / 2 - 1e-3) % step_deg - step_deg / 2 + 1e-3
    ring.keys |= {"modules": modules.count, "first_module_deg": round(first_deg, 3) + 0.0}
    return _buildable(ring, discrete)


def with_seams(ring: FittedRing, ends_mm: np.ndarray, weight: np.ndarray) -> FittedRing:
    """A ring with no gaps along z, cut into the modules that its (n, 2, 3) coincident singles show.

    A photon that scatters within a module gives one single. So two that are close together lie across a seam.
    """
    scanner = Scanner(**ring.keys)
    keys = ring.keys
    module = sector_of(ends_mm[..., 0], ends_mm[..., 1], scanner.modules, scanner.first_module_deg)
    close = (module[:, 0] == module[:, 1]) & (length(ends_mm[:, 0] - ends_mm[:, 1]) < _SCATTER_MM)
    along = ends_mm[close, :, 2] / scanner.length_mm + 0.5
    total = weight[close].sum()
    if scanner.module_rings > 1 or total < max(_LEAST_SPLIT, 5 * math.sqrt(np.count_nonzero(close))):
        return ring
    around, rows = scanner.crystals
    for count in range(2, int(scanner.length_mm / _SCATTER_MM) + 1):
        across_seams = weight[close] @ np.ptp(np.floor(along * count), axis=1).astype(bool)
        if across_seams <= _ACROSS_SEAMS * total:
            continue
        along = max(round(rows / count), 1)
        cut = keys | {"crystals": [around, along], "module_rings": count}
        if rows % count == 0:
            return FittedRing(cut, ring.guesses)
        if "crystals" in ring.guesses:  # their number was a guess, and gives way
            pitch_mm = round(scanner.length_mm / count / along, 4)
            cut["pitch_mm"] = [keys["pitch_mm"][0], pitch_mm]
            cut["crystal_mm"] = [keys["crystal_mm"][0], pitch_mm, keys["crystal_mm"][2]]
            return FittedRing(cut, ring.guesses)
    return ring


def _check_modules(modules: Modules, module: np.ndarray, outward_mm: np.ndarray, z_mm: np.ndarray) -> None:
    counts = np.bincount(module, minlength=modules.count)
    (front_mm, back_mm) = extent(outward_mm)
    if back_mm - front_mm > min(0.8 * front_mm, 80):
        raise NoRingError(f"the hits lie from {front_mm:.0f} to {back_mm:.0f} mm from the axis")
    if (counts == 0).any() and len(module) > 20 * modules.count:
        raise NoRingError(f"{np.count_nonzero(counts == 0)} of {modules.count} places around the axis hold no hits")
    fronts_mm = np.full(modules.count, np.inf)
    np.minimum.at(fronts_mm, module, outward_mm)
    if (fronts_mm > front_mm + 1.5 * TOLERANCE_MM + 15 * (back_mm - front_mm) / np.maximum(counts, 1))[
        counts > 0
    ].any():
        raise NoRingError("the modules do not all stand at one distance from the axis")
    low_mm, high_mm = extent(z_mm)
    if abs(low_mm + high_mm) / 2 > TOLERANCE_MM + 100 * (high_mm - low_mm) / len(z_mm):
        raise NoRingError(f"the hits lie from z = {low_mm:.0f} to {high_mm:.0f} mm, and so are not centred on z = 0")


def _from_centres(outward_mm: np.ndarray, around_mm: np.ndarray, z_mm: np.ndarray) -> FittedRing:
    layers_mm = levels_of(outward_mm, 0.5)
    heights_mm = levels_of(z_mm)
    _, across, error_mm = fit_levels(levels_of(around_mm, 0.2), 1)
    divisors = [count for count in range(1, len(heights_mm) // 2 + 1) if len(heights_mm) % count == 0] or [1]
    rings, along, axial_error_mm = min(
        (fit_levels(heights_mm, count) for count in divisors), key=lambda fit: max(fit[2], 0.03)
    )
    if (
        max(error_mm, axial_error_mm) > TOLERANCE_MM
        or np.abs(outward_mm[:, None] - layers_mm).min(axis=1).max() > TOLERANCE_MM
    ):
        raise NoRingError("the crystals do not stand on an even grid in each module, or some of them have no hit")
    pitch_mm = [
        row.pitch_mm if row.count > 1 else other.pitch_mm or _GUESSED_PITCH_MM
        for row, other in ((across, along), (along, across))
    ]
    middle_mm = (layers_mm[0] + layers_mm[-1]) / 2
    guessed_mm = 20.0 if middle_mm > 130 else 10.0
    depth_mm = np.ptp(layers_mm) * len(layers_mm) / (len(layers_mm) - 1) if len(layers_mm) > 1 else guessed_mm
    keys = {
        "inner_radius_mm": middle_mm - depth_mm / 2,
        "crystals": [across.count, along.count],
        "crystal_mm": [*pitch_mm, depth_mm],
        "pitch_mm": pitch_mm,
        "module_rings": rings.count,
        "ring_gap_mm": max(rings.pitch_mm - along.count * pitch_mm[1], 0.0) if rings.count > 1 else 0.0,
    }
    return FittedRing(
        keys,
        {
            "inner_radius_mm": f"the crystals' centres are at {middle_mm:.2f} mm; change this with their depth",
            "crystal_mm": "hits at the crystals' centres show neither their depth nor the gaps between them",
        },
    )


def _from_volume(outward_mm: np.ndarray, around_mm: np.ndarray, z_mm: np.ndarray) -> FittedRing:
    (front_mm, back_mm) = extent(outward_mm)
    guesses = {}
    width_mm, length_mm = (2 * extent(np.abs(values))[1] for values in (around_mm, z_mm))
    rings = find_gaps(z_mm, length_mm, _MODULE_PITCHES_MM, 0.3) or Row(1, length_mm)
    along = find_gaps(rings.folded(z_mm), rings.pitch_mm - rings.gap_mm, _CRYSTAL_PITCHES_MM, 0.85)
    if along and rings.count > 1 and rings.gap_mm < along.gap_mm + 0.15:  # those were gaps between crystals
        rings, along = (
            Row(1, length_mm),
            Row(rings.count * along.count, (length_mm + along.gap_mm) / rings.count / along.count, along.gap_mm),
        )
    rows = [find_gaps(around_mm, width_mm, _CRYSTAL_PITCHES_MM, 0.85), along]
    if not all(rows):
        guesses["crystals"] = "the hits show the modules' size, but no gaps between crystals"
        guesses["crystal_mm"] = "the depth is measured, and the rest follows from the guess at the crystals"
    usual_mm = next((row.pitch_mm for row in rows if row), _GUESSED_PITCH_MM)
    across, along = (
        row or Row(count := max(round(size_mm / usual_mm), 1), size_mm / count)
        for row, size_mm in zip(rows, (width_mm, rings.pitch_mm - rings.gap_mm), strict=True)
    )
    keys = {
        "inner_radius_mm": front_mm,
        "crystals": [across.count, along.count],
        "crystal_mm": [across.pitch_mm - across.gap_mm, along.pitch_mm - along.gap_mm, max(back_mm - front_mm, 0.1)],
        "pitch_mm": [across.pitch_mm, along.pitch_mm],
        "module_rings": rings.count,
        "ring_gap_mm": max(rings.pitch_mm - along.count * along.pitch_mm, 0.0) if rings.count > 1 else 0.0,
    }
    return FittedRing(keys, guesses)


def _buildable(ring: FittedRing, discrete: bool) -> FittedRing:
    """Rounded, with modules that do not overlap: a guessed depth gives way first, and then the pitch."""
    keys = {key: np.round(value, 4 if key == "pitch_mm" else 3).tolist() for key, value in ring.keys.items()}
    tangent = math.tan(math.pi / keys["modules"])
    count = keys["crystals"][0]
    lacking_mm = count * keys["pitch_mm"][0] / 2 / tangent - keys["inner_radius_mm"]
    if discrete and 0 < lacking_mm < keys["crystal_mm"][2] / 2 - 1.5:
        lacking_mm = math.ceil(lacking_mm * 100) / 100
        keys["inner_radius_mm"] = round(keys["inner_radius_mm"] + lacking_mm, 3)
        keys["crystal_mm"][2] = round(keys["crystal_mm"][2] - 2 * lacking_mm, 3)
    widest_mm = math.floor(2e4 * keys["inner_radius_mm"] * tangent / count) / 1e4
    if count > 1 and (keys["pitch_mm"][0] - widest_mm) * count / 2 > TOLERANCE_MM:
        raise NoRingError(
            "flat modules as wide as the hits lie would overlap: they are curved or staggered, or the positions are "
            "blurred"
        )
    keys["pitch_mm"][0] = min(keys["pitch_mm"][0], widest_mm)
    keys["crystal_mm"][:2] = map(min, keys["crystal_mm"], keys["pitch_mm"])
    return FittedRing(keys, ring.guesses)
