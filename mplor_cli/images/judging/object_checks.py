"""Compare the object that the config describes with the one that the events show."""

from collections.abc import Mapping

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.events.summary import summary_of, why_no_randoms
from mplor_cli.images.calibration import simulated_groups
from mplor_cli.images.field import Field
from mplor_cli.images.matter import Matter
from mplor_cli.images.preview import Preview
from mplor_cli.io.record import Record
from mplor_cli.physics.randoms import is_unskimmed, pile_up_factor
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.world import Voxels

_LEAST_EVENTS = 300
_MOST_OUTSIDE, _FAR_OUTSIDE = 0.03, 0.3
_CHECK_DECAYS = 300_000
#: Of the measured over the simulated pairs per single. Activity beyond the image, and noise, only lower it.
_PAIRS_RANGE = (0.4, 1.4)


def check_place(preview: Preview, matter: Matter, label: str) -> None:
    """Activity lies in matter. If much of it does not, look for the shift that would put it there."""
    from scipy.ndimage import distance_transform_edt
    from scipy.signal import correlate

    activity = preview.counts * preview.active
    if not matter.density.any() or activity.sum() < _LEAST_EVENTS:
        return
    # A grid that holds all the matter, with the preview's voxels in its middle
    voxel_mm, shape = preview.grid.voxel_mm, np.array(preview.grid.shape)
    more = (
        np.maximum(np.ceil((np.array(matter.grid.shape) * matter.grid.voxel_mm / voxel_mm - shape) / 2), 0).astype(int)
        + 3
    )
    grid, activity = (
        preview.grid._replace(shape=tuple((shape + 2 * more).tolist())),
        np.pad(activity, np.c_[more, more]),
    )
    solid = matter.on(grid) > min(0.1, matter.on(grid).max() / 2)
    near = distance_transform_edt(~solid) * voxel_mm <= max(1.01 * voxel_mm, 0.8 * preview.sigma_mm, 5.0)

    def outside(body: np.ndarray) -> float:
        return float(1 - activity[body].sum() / activity.sum())

    if (share := outside(near)) < _MOST_OUTSIDE:
        return
    held = correlate(activity, near.astype(np.float32), "full", "fft") / activity.sum()
    shift_mm = (np.argwhere(held > held.max() - 0.003).mean(axis=0) - np.array(grid.shape) + 1) * voxel_mm
    shift_helps = 1 - held.max() < share / 2 and np.linalg.norm(shift_mm) > voxel_mm
    if shift_helps or share > _FAR_OUTSIDE:
        is_negated = outside(near[::-1, ::-1]) < min(share / 2, 1 - held.max() + 0.01)
        warn(
            f"{matter.source or label}: the matter is not where the activity is: {share:.0%} of the activity lies "
            f"outside {'this map' if matter.source else 'the phantom'}, so the attenuation and the image's values are "
            "wrong; " + _cure(matter, shift_mm if shift_helps else None, is_negated)
        )


def _cure(matter: Matter, shift_mm: np.ndarray | None, is_negated: bool) -> str:
    def shown(vector: np.ndarray) -> str:
        return str(np.rint(vector).astype(int).tolist())

    if matter.centre_mm is None:
        move = "" if shift_mm is None else f"it would fit if moved by about {shown(shift_mm)} mm; "
        return f"{move}correct `phantom`, or simulate.source_mm for a point"
    if is_negated:
        return "it fits with x and y negated, so for a NIfTI from ITK set images.frame: lps; else give images.centre_mm"
    if shift_mm is None:
        return "check its size and place, and correct them with images.voxel_mm, images.centre_mm or images.frame"
    return (
        f"it would fit if moved by about {shown(shift_mm)} mm; give the place of its middle in images.centre_mm, near "
        f"{shown(matter.centre_mm + shift_mm)}, or set images.frame: centred, as GATE places it"
    )


def _grouped_singles(counts: Mapping[str, int]) -> int:
    return counts["lone"] + 2 * counts["doubles"] + 3 * counts["triples"] + counts["singles_in_multiples"]


def check_amount(field: Field, image: np.ndarray, config: Config, record: Record, label: str) -> None:
    """Matter takes more from pairs than from singles, so their ratio shows how much of it there is."""
    counts, by_event = record.counts, config.coincide.group_by == "event"
    randoms = sum(summary_of(record).get("estimated_randoms", {}).get(name, 0) for name in ("doubles", "triples"))
    pairs = (counts["doubles"] - counts["doubles_from_multiples"] + counts["triples"] - randoms) * pile_up_factor(
        counts, 3
    )
    unknown = not is_unskimmed(counts) or (not by_event and why_no_randoms(record))
    if unknown or pairs < max(_LEAST_EVENTS, 10 * np.sqrt(randoms)) or not image.max() > 0:
        return
    source, ratios = Voxels(image * (image > image.max() / 1000), field.grid.affine), []
    for isotope in filter(None, (config.isotope, config.pure_isotope)):
        pieces, simulated, _ = simulated_groups(
            field, config, isotope, source, _CHECK_DECAYS, config.simulate.annihilation_delay_ps
        )
        for _ in pieces:
            pass
        if (
            expected := simulated["doubles"] - simulated["doubles_from_multiples"] + simulated["triples"]
        ) < _LEAST_EVENTS:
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
