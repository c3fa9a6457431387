"""Compare the object that the config describes with the one that the events show: its place, and its amount."""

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

#: The fewest events for a check. A ratio is then known to 6%.
_LEAST_EVENTS = 300
#: With this share of the activity outside the matter, there is a warning if a shift would help.
_MOST_OUTSIDE = 0.03
#: With more than this share outside, there is always a warning.
_FAR_OUTSIDE = 0.3
#: A shift is about as good as the best if it holds no more than this share of the activity less.
_SHIFT_TOLERANCE = 0.003
#: The activity's outline is taken for the body's if its volume is within these shares of the matter's, with the bed.
_OUTLINE_VOLUMES = (0.6, 1.3)
#: The range of the measured over the simulated pairs per single. Activity beyond the image, and noise, only lower it.
_PAIRS_RANGE = (0.4, 1.4)


class _Placement(NamedTuple):
    """How some activity lies in the matter."""

    outside: float  # the share of it that lies outside
    outside_if_shifted: float  # the same, with the matter moved to where it holds the most
    shift_mm: np.ndarray  # that move
    outside_if_negated: float  # the same share, with the matter's x and y negated

    @classmethod
    def of(cls, activity: np.ndarray, matter: np.ndarray, voxel_mm: float) -> Self:
        """Compare an image of the activity with a mask of the matter on the same grid, at every shift."""
        from scipy.signal import correlate

        activity = activity / activity.sum()
        inside_by_shift = correlate(activity, matter.astype(np.float32), "full", "fft")
        most_inside = inside_by_shift.max()
        good_shifts = np.argwhere(inside_by_shift > most_inside - _SHIFT_TOLERANCE)
        return cls(
            outside=float(activity[~matter].sum()),
            outside_if_shifted=float(1 - most_inside),
            shift_mm=(good_shifts.mean(axis=0) - np.array(matter.shape) + 1) * voxel_mm,
            outside_if_negated=float(activity[~matter[::-1, ::-1]].sum()),
        )

    def shift_helps(self, least_mm: float, least_factor: float) -> bool:
        """Whether enough lies outside, and a shift of this length or more would cut that by this factor."""
        is_less = least_factor * self.outside_if_shifted < self.outside
        return bool(self.outside >= _MOST_OUTSIDE and is_less and np.linalg.norm(self.shift_mm) > least_mm)

    @property
    def is_negated(self) -> bool:
        """Whether negating the matter's x and y halves what lies outside, and does about as well as any shift."""
        return self.outside_if_negated < min(self.outside / 2, self.outside_if_shifted + 0.01)


def _outline(preview: Preview, solid: np.ndarray, grid: Grid) -> np.ndarray | None:
    """Where the activity has half of its usual level in the matter or more. None if it does not fill a like volume."""
    smooth = grid.cropped_or_padded(preview.smooth)
    outline = smooth > np.median(smooth[solid]) / 2 if solid.any() else solid
    least_share, most_share = _OUTLINE_VOLUMES
    is_alike = least_share * solid.sum() < outline.sum() < most_share * solid.sum()
    return outline.astype(np.float32) if is_alike else None


def check_object_position(preview: Preview, attenuation: AttenuationMap, label: str) -> None:
    """Warn if much of the activity lies outside the matter, and look for the shift that would put it inside.

    A hot organ spills far over the skin, so the activity gets much room. If it fills the body, its outline gets less.
    """
    from scipy.ndimage import binary_dilation

    activity = preview.counts * preview.active
    if not attenuation.density.any() or activity.sum() < _LEAST_EVENTS:
        return
    voxel_mm = preview.grid.voxel_mm
    radius_mm, half_length_mm = attenuation.reach_mm
    grid = preview.grid.holding(radius_mm + 3 * voxel_mm, half_length_mm + 3 * voxel_mm)
    place = _Placement.of(grid.cropped_or_padded(activity), attenuation.near(grid, preview.sigma_mm), voxel_mm)
    shift_helps = place.shift_helps(least_mm=voxel_mm, least_factor=2)
    compared = "the activity"
    if not shift_helps and place.outside <= _FAR_OUTSIDE:
        solid = attenuation.solid(grid)
        outline = _outline(preview, solid, grid)
        if outline is None:
            return
        place = _Placement.of(outline, binary_dilation(solid), voxel_mm)
        shift_helps = place.shift_helps(least_mm=2 * max(voxel_mm, preview.sigma_mm), least_factor=3)
        compared = "the active volume"
        if not shift_helps:
            return
    matter = "this map" if attenuation.source else "the phantom"
    cure = _cure(attenuation, place.shift_mm if shift_helps else None, place.is_negated)
    warn(
        f"{attenuation.source or label}: the matter is not where the activity is: {place.outside:.0%} of {compared} "
        f"lies outside {matter}, so the attenuation and the image's values are wrong; {cure}"
    )


def _cure(attenuation: AttenuationMap, shift_mm: np.ndarray | None, is_negated: bool) -> str:
    """The advice that ends the warning of `check_object_position`. `shift_mm` is None if no shift helps."""

    def shown(vector: np.ndarray) -> str:
        return str(np.rint(vector).astype(int).tolist())

    if attenuation.centre_mm is None:
        move = "" if shift_mm is None else f"it would fit if moved by about {shown(shift_mm)} mm; "
        return f"{move}correct `phantom`, or simulate.source_mm for a point"
    if attenuation.placement and attenuation.placement.dicom_slice:
        if shift_mm is None:
            return "check that it is this scan's CT, and that its header has the way that the patient lay"
        return f"it would fit if moved by about {shown(shift_mm)} mm; add the scanner's exact offset to images.shift_mm"
    if is_negated:
        return "it fits with x and y negated, so for a NIfTI from ITK set images.frame: lps; else give images.centre_mm"
    if shift_mm is None:
        return "check its size and place, and correct them with images.voxel_mm, images.centre_mm or images.frame"
    return (
        f"it would fit if moved by about {shown(shift_mm)} mm; give the place of its middle in images.centre_mm, near "
        f"{shown(attenuation.centre_mm + shift_mm)}, or set images.frame: centred, as GATE places it"
    )


def _grouped_singles(counts: Mapping[str, int]) -> int:
    """The singles in groups of any size, the lone ones included."""
    return counts["lone"] + 2 * counts["doubles"] + 3 * counts["triples"] + counts["singles_in_multiples"]


def check_amount(field: Field, image: np.ndarray, measurement: Measurement) -> None:
    """Warn if the data have far more or far fewer pairs for each single than a simulation of the image gives.

    Matter takes more from pairs than from singles, so their ratio shows how much of it there is. `image` is all the
    activity, on the whole grid. It is simulated as each of the isotopes in turn, and any of them may fit.
    """
    config = measurement.config
    record = measurement.record
    counts = record.counts
    estimated_randoms = summary_of(record).get("estimated_randoms", {})
    randoms = sum(estimated_randoms.get(name, 0) for name in ("doubles", "triples"))
    pairs = (counts["doubles"] + counts["triples"] - randoms) * pile_up_factor(counts, 3)
    if config.coincide.sorter:  # its singles are not known
        return
    if record.skimmed or (config.coincide.group_by != "event" and why_no_randoms(record)):
        return
    if pairs < max(_LEAST_EVENTS, 10 * np.sqrt(randoms)) or not image.max() > 0:
        return

    source = Voxels(image * (image > image.max() / 1000), field.whole_grid.affine)
    ratios = []
    for isotope in config.isotopes.values():
        simulated = simulated_counts(field, config, isotope, source)
        simulated_pairs = simulated["doubles"] + simulated["triples"]
        if simulated_pairs < _LEAST_EVENTS:
            return
        measured_per_single = pairs / _grouped_singles(counts)
        simulated_per_single = simulated_pairs / _grouped_singles(simulated)
        ratios.append(measured_per_single / simulated_per_single)

    least_ratio, most_ratio = _PAIRS_RANGE
    if min(ratios) > most_ratio or max(ratios) < least_ratio:
        ratio = min(ratios, key=lambda value: abs(np.log(value)))  # the nearest to one
        cause = "less matter than" if ratio > 1 else "more matter, or more activity beyond the FOV, than"
        effect = "too high" if ratio > 1 else "wrong"
        warn(
            f"{measurement.path}: the counts do not fit the object: there are {ratio:.2g} times as many coincidences "
            f"for each single as it would give, so there is {cause} assumed and the activities are {effect}; check "
            "`phantom` or reconstruct.attenuation, and simulate.energy_window_kev"
        )
