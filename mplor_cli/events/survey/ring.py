"""Work out a ring of flat modules from its hits, which lie at the crystals' centres or anywhere in them.

`preset_for` looks for a known scanner that fits the hits, and `fit_ring` describes a new one. Positions are (n, 3), in
mm. In a module's own frame, a hit lies *outward* from the axis, *around* the ring from the module's middle, and
along z.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.events.survey.divisions import Row, find_gaps, fit_levels, levels_of
from mplor_cli.events.survey.modules import Modules, extent, find_modules, reach
from mplor_cli.physics.crystals import ring_crystals
from mplor_cli.physics.geometry import length
from mplor_cli.physics.response import sector_of
from mplor_cli.setup.scanners import SCANNERS, Scanner

#: How far a hit may lie from where a ring would have it.
TOLERANCE_MM = 1.0
#: The fewest hits to which a ring is fitted.
LEAST_HITS = 500
#: The fewest hits that are compared with the presets.
_LEAST_FOR_PRESET = 200
#: At most this many hits are compared with a scanner.
_MOST_COMPARED = 50_000
#: The crystals' pitch, if the hits show none.
_GUESSED_PITCH_MM = 4.0
#: The least and the greatest pitch of crystals that is looked for.
_CRYSTAL_PITCHES_MM = (0.7, 10.0)
#: The least and the greatest pitch of modules along z that is looked for.
_MODULE_PITCHES_MM = (9.0, math.inf)
#: A gap between crystals holds at most this share of the hits' density around it.
_CRYSTAL_GAP_FILL = 0.85
#: A gap between modules holds at most this share.
_MODULE_GAP_FILL = 0.3
#: Most photons that scatter in a crystal stop within this distance.
_SCATTER_MM = 15.0
#: It takes this many photons that gave two singles to show the seams between modules.
_LEAST_SPLIT = 30
#: More than this share of them must lie across the seams.
_ACROSS_SEAMS = 0.85


class NoRingError(Exception):
    """The hits are not those of a centred ring of equal flat modules. Its text says what shows that."""


@dataclass
class FittedRing:
    """A ring that was worked out from hits."""

    #: The keys of the config's `scanner` section, with their values.
    keys: dict[str, Any]
    #: The keys whose values the hits cannot show, each with the reason.
    guesses: dict[str, str] = field(default_factory=dict)


class _AxialFit(NamedTuple):
    """The crystals' heights, read as rings of modules with a row of crystals in each."""

    rings: Row
    along: Row
    error_mm: float


def at_centres(position_mm: np.ndarray) -> bool:
    """Whether the readout puts each hit at its crystal's centre, so that the hits' heights along z repeat."""
    z_mm = position_mm[:, 2]
    has_few_heights = len(np.unique(np.round(z_mm, 3))) < min(0.3 * len(position_mm), 2500)
    # The heights must also be sharp: a coarse and a fine tolerance then find the same ones.
    return has_few_heights and len(levels_of(z_mm, 0.3)) == len(levels_of(z_mm, 0.002))


def _polar(position_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each hit's distance from the axis in mm, and its azimuth in radians."""
    return np.hypot(position_mm[:, 0], position_mm[:, 1]), np.arctan2(position_mm[:, 1], position_mm[:, 0])


def fits(scanner: Scanner, position_mm: np.ndarray) -> bool:
    """Whether the hits lie within 1 mm of the scanner's crystals, and reach as far as those do."""
    position_mm = position_mm[:: 1 + len(position_mm) // _MOST_COMPARED]
    z_mm = position_mm[:, 2]
    width_mm, module_length_mm, depth_mm = scanner.module_mm
    modules = Modules(scanner.modules, math.radians(scanner.first_module_deg))
    module, outward_mm, around_mm = modules.folded(*_polar(position_mm))
    from_mid_depth_mm = outward_mm - scanner.inner_radius_mm - depth_mm / 2
    # How far the crystals and the hits reach from the middle: in depth, around the ring, and along z.
    halves_mm = np.array([depth_mm, width_mm, scanner.length_mm]) / 2
    reach_mm = np.array([reach(from_mid_depth_mm), reach(around_mm), reach(z_mm)])

    has_empty_module = len(module) > 50 * scanner.modules and len(np.unique(module)) < scanner.modules
    if has_empty_module or reach_mm[0] > halves_mm[0] + TOLERANCE_MM:
        return False

    if at_centres(position_mm):
        crystals = ring_crystals(scanner)
        crystal, _ = crystals.locate(position_mm)
        miss_mm = np.linalg.norm(position_mm - crystals.centre_mm[crystal], axis=1)
        reaches_last_crystals = (reach_mm[1:] > halves_mm[1:] - scanner.step_mm).all()
        return bool(reach(miss_mm) <= TOLERANCE_MM and reaches_last_crystals)

    short_mm = TOLERANCE_MM + 40 * halves_mm / len(position_mm)  # a few hits do not reach the edges
    reaches_edges = (reach_mm >= halves_mm - short_mm).all()
    front_mm, back_mm = extent(from_mid_depth_mm)
    fills_depth = min(-front_mm, back_mm) >= halves_mm[0] - 2 * short_mm[0]
    stays_inside = (reach_mm <= halves_mm + TOLERANCE_MM).all()
    z_in_module_mm = Row(scanner.module_rings, scanner.ring_pitch_mm).folded(z_mm)
    avoids_ring_gaps = reach(z_in_module_mm) <= module_length_mm / 2 + TOLERANCE_MM
    return bool(reaches_edges and fills_depth and stays_inside and avoids_ring_gaps)


def preset_for(position_mm: np.ndarray) -> str | None:
    """The name of the first preset scanner that fits the hits. None if none does, or if the hits are too few."""
    if len(position_mm) < _LEAST_FOR_PRESET:
        return None
    for name, keys in SCANNERS.items():
        if fits(Scanner(**keys), position_mm):
            return name
    return None


def fit_ring(position_mm: np.ndarray) -> FittedRing:
    """Work out the ring that made these hits.

    Raises:
        NoRingError: If the hits are too few, or are not those of a centred ring of equal flat modules.
    """
    if len(position_mm) < LEAST_HITS:
        raise NoRingError(f"{len(position_mm)} hits are too few to tell")
    radius_mm, angle = _polar(position_mm)
    z_mm = position_mm[:, 2]
    discrete = at_centres(position_mm)
    places_mm = np.unique(np.round(position_mm[:, :2], 3), axis=0) if discrete else position_mm
    modules = find_modules(*_polar(places_mm))
    module, outward_mm, around_mm = modules.folded(radius_mm, angle)
    _check_modules(modules, module, outward_mm, z_mm)

    # Flat modules must hold the hits in less area than a smooth ring does.
    boxes_mm2 = modules.count * np.ptp(extent(outward_mm)) * 2 * reach(around_mm)
    if not discrete and boxes_mm2 > 0.998 * np.pi * np.ptp(np.square(extent(radius_mm))):
        raise NoRingError("the hits show no flat faces: the ring is smooth, or their positions are blurred")

    ring = _from_centres(outward_mm, around_mm, z_mm) if discrete else _from_volume(outward_mm, around_mm, z_mm)
    # The first module is the one nearest to +x. Of two that are equally near, it is the one at a positive angle.
    step_deg = 360 / modules.count
    first_deg = (math.degrees(modules.first_rad) + step_deg / 2 - 1e-3) % step_deg - step_deg / 2 + 1e-3
    ring.keys["modules"] = modules.count
    ring.keys["first_module_deg"] = round(first_deg, 3) + 0.0  # adding zero turns -0.0 into 0.0
    return _buildable(ring, discrete)


def with_seams(ring: FittedRing, ends_mm: np.ndarray, weight: np.ndarray) -> FittedRing:
    """Cut a ring that has no gaps along z into the modules that its pairs of singles show, if they show any.

    A photon that scatters within a module gives one single. So two that are close together lie across a seam.

    Args:
        ring: The ring from `fit_ring`.
        ends_mm: (n, 2, 3), the two hits of each pair.
        weight: (n,), each pair's weight, which is negative for a delayed pair.
    """
    keys = ring.keys
    scanner = Scanner(**keys)
    module = sector_of(ends_mm[..., 0], ends_mm[..., 1], scanner.modules, scanner.first_module_deg)
    is_close = (module[:, 0] == module[:, 1]) & (length(ends_mm[:, 0] - ends_mm[:, 1]) < _SCATTER_MM)
    along = ends_mm[is_close, :, 2] / scanner.length_mm + 0.5  # as shares of the scanner's length
    total = weight[is_close].sum()
    if scanner.module_rings > 1 or total < max(_LEAST_SPLIT, 5 * math.sqrt(np.count_nonzero(is_close))):
        return ring

    crystals_around, crystals_along = scanner.crystals
    for rings in range(2, int(scanner.length_mm / _SCATTER_MM) + 1):
        crosses_seam = np.ptp(np.floor(along * rings), axis=1).astype(bool)
        if weight[is_close] @ crosses_seam <= _ACROSS_SEAMS * total:
            continue
        in_module = max(round(crystals_along / rings), 1)
        cut_keys = keys | {"crystals": [crystals_around, in_module], "module_rings": rings}
        if crystals_along % rings == 0:
            return FittedRing(cut_keys, ring.guesses)
        if "crystals" in ring.guesses:  # their number was a guess, and gives way
            pitch_mm = round(scanner.length_mm / rings / in_module, 4)
            cut_keys["pitch_mm"] = [keys["pitch_mm"][0], pitch_mm]
            cut_keys["crystal_mm"] = [keys["crystal_mm"][0], pitch_mm, keys["crystal_mm"][2]]
            return FittedRing(cut_keys, ring.guesses)
    return ring


def _check_modules(modules: Modules, module: np.ndarray, outward_mm: np.ndarray, z_mm: np.ndarray) -> None:
    """Raise a `NoRingError` unless the hits lie in a thin, whole ring that is centred on the origin."""
    front_mm, back_mm = extent(outward_mm)
    depth_mm = back_mm - front_mm
    if depth_mm > min(0.8 * front_mm, 80):
        raise NoRingError(f"the hits lie from {front_mm:.0f} to {back_mm:.0f} mm from the axis")

    counts = np.bincount(module, minlength=modules.count)
    if (counts == 0).any() and len(module) > 20 * modules.count:
        raise NoRingError(f"{np.count_nonzero(counts == 0)} of {modules.count} places around the axis hold no hits")

    # In both tests below, fewer hits may stop further short of an edge.
    fronts_mm = np.full(modules.count, np.inf)
    np.minimum.at(fronts_mm, module, outward_mm)
    is_set_back = fronts_mm > front_mm + 1.5 * TOLERANCE_MM + 15 * depth_mm / np.maximum(counts, 1)
    if is_set_back[counts > 0].any():
        raise NoRingError("the modules do not all stand at one distance from the axis")

    low_mm, high_mm = extent(z_mm)
    if abs(low_mm + high_mm) / 2 > TOLERANCE_MM + 100 * (high_mm - low_mm) / len(z_mm):
        raise NoRingError(f"the hits lie from z = {low_mm:.0f} to {high_mm:.0f} mm, and so are not centred on z = 0")


def _fit_heights(heights_mm: np.ndarray) -> _AxialFit:
    """Divide the crystals' heights into the number of rings that fits best. Of those within 0.03 mm, the fewest win."""
    ring_counts = [count for count in range(1, max(len(heights_mm) // 2, 1) + 1) if len(heights_mm) % count == 0]
    trials = (_AxialFit(*fit_levels(heights_mm, count)) for count in ring_counts)
    return min(trials, key=lambda trial: max(trial.error_mm, 0.03))


def _pitch_mm(row: Row, other: Row) -> float:
    """A row's pitch. A single crystal shows none, and takes that of the module's other direction, or else a guess."""
    if row.count > 1:
        return row.pitch_mm
    return other.pitch_mm or _GUESSED_PITCH_MM


def _from_centres(outward_mm: np.ndarray, around_mm: np.ndarray, z_mm: np.ndarray) -> FittedRing:
    """Describe the modules from hits at the crystals' centres, which are given in their own module's frame."""
    layers_mm = levels_of(outward_mm, 0.5)
    _, across, across_error_mm = fit_levels(levels_of(around_mm, 0.2), groups=1)
    heights_mm = levels_of(np.clip(z_mm, *extent(z_mm)))  # without any strays
    rings, along, axial_error_mm = _fit_heights(heights_mm)
    if (
        max(across_error_mm, axial_error_mm) > TOLERANCE_MM
        or np.abs(outward_mm[:, None] - layers_mm).min(axis=1).max() > TOLERANCE_MM  # a hit is far from every layer
    ):
        raise NoRingError("the crystals do not stand on an even grid in each module, or some of them have no hit")

    across_pitch_mm = _pitch_mm(across, along)
    along_pitch_mm = _pitch_mm(along, across)
    middle_mm = (layers_mm[0] + layers_mm[-1]) / 2
    guessed_mm = 20.0 if middle_mm > 130 else 10.0  # one layer does not show its depth
    depth_mm = np.ptp(layers_mm) * len(layers_mm) / (len(layers_mm) - 1) if len(layers_mm) > 1 else guessed_mm
    keys = {
        "inner_radius_mm": middle_mm - depth_mm / 2,
        "crystals": [across.count, along.count],
        "crystal_mm": [across_pitch_mm, along_pitch_mm, depth_mm],
        "pitch_mm": [across_pitch_mm, along_pitch_mm],
        "module_rings": rings.count,
        "ring_gap_mm": max(rings.pitch_mm - along.count * along_pitch_mm, 0.0) if rings.count > 1 else 0.0,
    }
    guesses = {
        "inner_radius_mm": f"the crystals' centres are at {middle_mm:.2f} mm; change this with their depth",
        "crystal_mm": "hits at the crystals' centres show neither their depth nor the gaps between them",
    }
    return FittedRing(keys, guesses)


def _axial_rows(z_mm: np.ndarray) -> tuple[Row, Row | None]:
    """Find the rings of modules along z from the gaps between hits, and the crystals in one ring if they show."""
    length_mm = 2 * reach(z_mm)
    one_ring = Row(1, length_mm)
    rings = find_gaps(z_mm, length_mm, _MODULE_PITCHES_MM, _MODULE_GAP_FILL) or one_ring
    along = find_gaps(rings.folded(z_mm), rings.pitch_mm - rings.gap_mm, _CRYSTAL_PITCHES_MM, _CRYSTAL_GAP_FILL)
    if along and rings.count > 1 and rings.gap_mm < along.gap_mm + 0.15:
        # The gaps between the rings are no wider than those between crystals, so there is only one ring.
        pitch_mm = (length_mm + along.gap_mm) / rings.count / along.count
        return one_ring, Row(rings.count * along.count, pitch_mm, along.gap_mm)
    return rings, along


def _guessed_row(size_mm: float, other: Row | None) -> Row:
    """Fill a length with crystals that have no gaps, at about the pitch of the module's other direction, or a guess."""
    usual_pitch_mm = other.pitch_mm if other else _GUESSED_PITCH_MM
    count = max(round(size_mm / usual_pitch_mm), 1)
    return Row(count, size_mm / count)


def _from_volume(outward_mm: np.ndarray, around_mm: np.ndarray, z_mm: np.ndarray) -> FittedRing:
    """Describe the modules from hits anywhere in the crystals, which are given in their own module's frame."""
    front_mm, back_mm = extent(outward_mm)
    width_mm = 2 * reach(around_mm)
    rings, seen_along = _axial_rows(z_mm)
    seen_across = find_gaps(around_mm, width_mm, _CRYSTAL_PITCHES_MM, _CRYSTAL_GAP_FILL)
    guesses = {}
    if seen_across is None or seen_along is None:
        guesses["crystals"] = "the hits show the modules' size, but no gaps between crystals"
        guesses["crystal_mm"] = "the depth is measured, and the rest follows from the guess at the crystals"
    across = _guessed_row(width_mm, seen_along) if seen_across is None else seen_across
    along = _guessed_row(rings.pitch_mm - rings.gap_mm, seen_across) if seen_along is None else seen_along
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
    """Round a ring's values, and keep its modules from overlapping. A guessed depth gives way first, then the pitch.

    `discrete` says that the hits lie at the crystals' centres.
    """
    keys = {key: np.round(value, 4 if key == "pitch_mm" else 3).tolist() for key, value in ring.keys.items()}
    pitch_mm = keys["pitch_mm"]  # around, along
    crystal_mm = keys["crystal_mm"]  # around, along, depth
    crystals_around = keys["crystals"][0]
    tangent = math.tan(math.pi / keys["modules"])

    # Shorter crystals with the same centres have their faces further out, where there is more room.
    lacking_mm = crystals_around * pitch_mm[0] / 2 / tangent - keys["inner_radius_mm"]
    if discrete and 0 < lacking_mm < crystal_mm[2] / 2 - 1.5:
        lacking_mm = math.ceil(lacking_mm * 100) / 100
        keys["inner_radius_mm"] = round(keys["inner_radius_mm"] + lacking_mm, 3)
        crystal_mm[2] = round(crystal_mm[2] - 2 * lacking_mm, 3)

    # The pitch at which the modules' faces touch, rounded down to four decimals.
    widest_mm = math.floor(2e4 * keys["inner_radius_mm"] * tangent / crystals_around) / 1e4
    if crystals_around > 1 and (pitch_mm[0] - widest_mm) * crystals_around / 2 > TOLERANCE_MM:
        raise NoRingError(
            "flat modules as wide as the hits lie would overlap: they are curved or staggered, or the positions are "
            "blurred"
        )
    pitch_mm[0] = min(pitch_mm[0], widest_mm)
    crystal_mm[0] = min(crystal_mm[0], pitch_mm[0])
    crystal_mm[1] = min(crystal_mm[1], pitch_mm[1])
    return FittedRing(keys, ring.guesses)
