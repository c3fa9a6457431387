"""Compare the object that the config describes with the one that the events show."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.events.coincidences.randoms import pile_up_factor
from mplor_cli.events.summary import summary_of, why_no_randoms
from mplor_cli.images.corrections.attenuation import AttenuationMap
from mplor_cli.images.corrections.monte_carlo import simulated_counts
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.preview import Preview
from mplor_cli.images.field import Field
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.tomography.grid import Grid

_LEAST_EVENTS = 300  # a ratio is then known to 6%
#: Shares of the activity outside the matter. Above the first it warns if a shift would help, above the second always.
_MOST_OUTSIDE = 0.03
_FAR_OUTSIDE = 0.3
#: The activity's outline is taken for the body's if its volume is within these shares of the matter's, with the bed.
_OUTLINE_VOLUMES = (0.6, 1.3)
#: Of the measured over the simulated pairs per single. Activity beyond the image, and noise, only lower it.
_PAIRS_RANGE = (0.4, 1.4)


class _Placement(NamedTuple):
    """How some activity lies in the matter."""

    outside: float  # the share of it that does not
    outside_if_shifted: float  # the same, with the matter moved to where it holds the most
    shift_mm: np.ndarray
    outside_if_negated: float  # and with the matter's x and y negated

    @classmethod
    def of(cls, activity: np.ndarray, matter: np.ndarray, voxel_mm: float) -> Self:
        from scipy.signal import correlate

        activity = activity / activity.sum()
        held = correlate(activity, matter.astype(np.float32), "full", "fft")
        # The middle of the shifts that hold about as much as the best
        shift_mm = (np.argwhere(held > held.max() - 0.003).mean(axis=0) - np.array(matter.shape) + 1) * voxel_mm
        outside, if_negated = (float(activity[~one].sum()) for one in (matter, matter[::-1, ::-1]))
        return cls(outside, float(1 - held.max()), shift_mm, if_negated)

    def shift_helps(self, least_mm: float, least_factor: float) -> bool:
        """Whether enough lies outside, and a shift of this length or more would cut that by this factor."""
        is_less = least_factor * self.outside_if_shifted < self.outside
        return bool(self.outside >= _MOST_OUTSIDE and is_less and np.linalg.norm(self.shift_mm) > least_mm)


def _outline(preview: Preview, solid: np.ndarray, grid: Grid) -> np.ndarray | None:
    """Where the activity has half of its usual level in the matter or more. None if it does not fill a like volume."""
    smooth = grid.fitted(preview.smooth)
    outline = smooth > np.median(smooth[solid]) / 2 if solid.any() else solid
    is_alike = _OUTLINE_VOLUMES[0] * solid.sum() < outline.sum() < _OUTLINE_VOLUMES[1] * solid.sum()
    return outline.astype(np.float32) if is_alike else None


def check_place(preview: Preview, attenuation: AttenuationMap, label: str) -> None:
    """Activity lies in matter. If much of it does not, look for the shift that would put it there.

    A hot organ spills far over the skin, so the activity gets much room. If it fills the body, its outline gets less.
    """
    from scipy.ndimage import binary_dilation

    activity = preview.counts * preview.active
    if not attenuation.density.any() or activity.sum() < _LEAST_EVENTS:
        return
    voxel_mm = preview.grid.voxel_mm
    (radius_mm, half_mm) = attenuation.reach_mm
    grid = preview.grid.holding(radius_mm + 3 * voxel_mm, half_mm + 3 * voxel_mm)
    place = _Placement.of(grid.fitted(activity), attenuation.near(grid, preview.sigma_mm), voxel_mm)
    shift_helps = place.shift_helps(voxel_mm, 2)
    what = "the activity"
    if not shift_helps and place.outside <= _FAR_OUTSIDE:
        solid = attenuation.solid(grid)
        if (outline := _outline(preview, solid, grid)) is None:
            return
        place = _Placement.of(outline, binary_dilation(solid), voxel_mm)
        what = "the active volume"
        if not (shift_helps := place.shift_helps(2 * max(voxel_mm, preview.sigma_mm), 3)):
            return
    is_negated = place.outside_if_negated < min(place.outside / 2, place.outside_if_shifted + 0.01)
    warn(
        f"{attenuation.source or label}: the matter is not where the activity is: {place.outside:.0%} of {what} lies "
        f"outside {'this map' if attenuation.source else 'the phantom'}, so the attenuation and the image's values "
        "are wrong; " + _cure(attenuation, place.shift_mm if shift_helps else None, is_negated)
    )


def _cure(attenuation: AttenuationMap, shift_mm: np.ndarray | None, is_negated: bool) -> str:
    def shown(vector: np.ndarray) -> str:
        return str(np.rint(vector).astype(int).tolist())

    if attenuation.centre_mm is None:
        move = "" if shift_mm is None else f"it would fit if moved by about {shown(shift_mm)} mm; "
        return f"{move}correct `phantom`, or simulate.source_mm for a point"
    if is_negated:
        return "it fits with x and y negated, so for a NIfTI from ITK set images.frame: lps; else give images.centre_mm"
    if shift_mm is None:
        return "check its size and place, and correct them with images.voxel_mm, images.centre_mm or images.frame"
    return (
        f"it would fit if moved by about {shown(shift_mm)} mm; give the place of its middle in images.centre_mm, near "
        f"{shown(attenuation.centre_mm + shift_mm)}, or set images.frame: centred, as GATE places it"
    )


def _grouped_singles(counts: Mapping[str, int]) -> int:
    return counts["lone"] + 2 * counts["doubles"] + 3 * counts["triples"] + counts["singles_in_multiples"]


def check_amount(field: Field, image: np.ndarray, events: Measurement) -> None:
    """Matter takes more from pairs than from singles, so their ratio shows how much of it there is."""
    config = events.config
    record = events.record
    label = events.path
    counts = record.counts
    by_event = config.coincide.group_by == "event"
    randoms = sum(summary_of(record).get("estimated_randoms", {}).get(name, 0) for name in ("doubles", "triples"))
    pairs = (counts["doubles"] + counts["triples"] - randoms) * pile_up_factor(counts, 3)
    unknown = record.skimmed or (not by_event and why_no_randoms(record))
    if unknown or pairs < max(_LEAST_EVENTS, 10 * np.sqrt(randoms)) or not image.max() > 0:
        return
    source = Voxels(image * (image > image.max() / 1000), field.whole_grid.affine)
    ratios = []
    for isotope in config.isotopes.values():
        simulated = simulated_counts(field, config, isotope, source)
        if (expected := simulated["doubles"] + simulated["triples"]) < _LEAST_EVENTS:
            return
        ratios.append(pairs / _grouped_singles(counts) / (expected / _grouped_singles(simulated)))
    if min(ratios) > _PAIRS_RANGE[1] or max(ratios) < _PAIRS_RANGE[0]:
        ratio = min(ratios, key=lambda value: abs(np.log(value)))
        cause = "less matter than" if ratio > 1 else "more matter, or more activity beyond the FOV, than"
        warn(
            f"{label}: the counts do not fit the object: there are {ratio:.2g} times as many coincidences for each "
            f"single as it would give, so there is {cause} assumed and the activities are "
            f"{'too high' if ratio > 1 else 'wrong'}; check `phantom` or reconstruct.attenuation, and "
            "simulate.energy_window_kev"
        )
