"""Look for signs of activity that the images do not hold.

Such activity gives singles and no pairs, just as a poor detector does. With it the singles cannot give the efficiency.
"""

import numpy as np

from mplor_cli.images.detector.physics import efficiency
from mplor_cli.images.detector.physics.axial import axial_profile
from mplor_cli.images.detector.singles_model import SinglesModel
from mplor_cli.images.reconstruction import Reconstruction

#: The share of its length that the scanner sees well. The last tenth sees too few pairs to show the activity there.
_SEEN_SHARE = 0.9
#: Activity beyond the ends may add this share of the singles, which is about the error of their simulation.
_SLIGHT_BEYOND_ENDS = 0.02
#: Up to this share it is only a further error, since a body that ends on its bed in the last plane gives as much.
_MOST_BEYOND_ENDS = 0.08
#: A plane with this many events is three standard deviations from empty.
_NOISE_EVENTS = 9
#: The share of the activity that may lie outside the matter.
_MOST_OUTSIDE = 0.1
#: The share of the activity that may lie beyond the end of an attenuation map that is cut.
_MOST_BEYOND_CUT = 0.01
#: The share of the singles that may be out of place along z.
_MOST_OFF_ALONG = 0.02
#: The share of the singles that may be out of place in the spectrum. It leaves room for another crystal material.
_MOST_OFF_IN_SPECTRUM = 0.12
#: The evenly spaced points along z that stand for the crystals' own activity.
_LUTETIUM_POINTS = 1000


def _activity_by_plane(reconstruction: Reconstruction) -> tuple[np.ndarray, np.ndarray]:
    """The activity in the matter of each plane of the coarse grid, and what is left of it beyond its noise.

    Each tracer's image is first scaled to give one event.
    """
    assert reconstruction.coarse and reconstruction.scatter
    coarse = reconstruction.coarse
    scatter = reconstruction.scatter
    in_matter = coarse.grid.cropped_or_padded(coarse.filled) > 0
    sensitivity = coarse.projection.sensitivity
    activity = np.zeros(coarse.grid.shape[2])
    beyond_noise = np.zeros_like(activity)
    for image, true_events in zip(scatter.decays.values(), scatter.trues.values(), strict=True):
        scaled = image * in_matter / max(float((image * sensitivity).sum()), 1e-30)
        by_plane = scaled.sum(axis=(0, 1))
        events = true_events * (scaled * sensitivity).sum(axis=(0, 1))
        noise_share = np.sqrt(_NOISE_EVENTS / np.maximum(events, _NOISE_EVENTS))
        activity += by_plane
        beyond_noise += by_plane * (1 - noise_share)
    return activity, beyond_noise


def _share_beyond_ends(reconstruction: Reconstruction) -> float:
    """Roughly, the activity near the scanner but beyond the planes that it sees well, over that within them.

    The last of those planes gives the activity for each gram. So a bed that goes on alone adds nothing.
    """
    assert reconstruction.coarse and reconstruction.scatter
    grid = reconstruction.coarse.grid
    matter = reconstruction.field.attenuation
    scanner = reconstruction.field.config.need_scanner("a fit")
    end_mm = min(_SEEN_SHARE * scanner.length_mm, reconstruction.measurements[-1].imaged.fov.length_mm) / 2
    activity, beyond_noise = _activity_by_plane(reconstruction)
    planes_mm = grid.centres_mm()[0, 0, :, 2]
    seen_planes = np.flatnonzero(np.abs(planes_mm) <= max(end_mm, np.abs(planes_mm).min()))

    # The matter's cross-section, as water, in the planes of its own map and in those of the coarse grid
    map_planes_mm = matter.grid.centres_mm()[0, 0, :, 2]
    map_area_mm2 = matter.density.sum(axis=(0, 1)) * matter.grid.voxel_mm**2
    plane_area_mm2 = matter.on(grid).sum(axis=(0, 1)) * grid.voxel_mm**2

    beyond = 0.0
    for side, last_plane in ((-1, seen_planes[0]), (1, seen_planes[-1])):
        end_area_mm2 = np.interp(side * end_mm, map_planes_mm, map_area_mm2, left=0, right=0)
        continuing_share = min(end_area_mm2 / max(plane_area_mm2[last_plane], 1e-9), 1)
        activity_per_mm = beyond_noise[last_plane] / grid.voxel_mm
        beyond += activity_per_mm * continuing_share * scanner.inner_radius_mm  # "near" is one radius of the bore
    return float(beyond / max(activity[seen_planes].sum(), 1e-30))


def error_from_beyond(reconstruction: Reconstruction) -> float:
    """The relative error of the singles' count, from a little activity that may or may not lie beyond the ends."""
    share = _share_beyond_ends(reconstruction)
    return share / 2 if _SLIGHT_BEYOND_ENDS < share <= _MOST_BEYOND_ENDS else 0.0


def why_more_beyond(reconstruction: Reconstruction, model: SinglesModel) -> str | None:
    """The reason why there may be activity beyond the ends of the images, if there is one."""
    if _share_beyond_ends(reconstruction) > _MOST_BEYOND_ENDS:
        return "the activity reaches the end of the scanner or of the FOV, so there may be more that no LOR sees"
    if efficiency.misplaced(model.sampled_profile, expected_profile(reconstruction, model)) > _MOST_OFF_ALONG:
        return "the singles fall elsewhere along z than the images explain, as with activity beyond the scanner"
    return None


def expected_profile(reconstruction: Reconstruction, model: SinglesModel) -> np.ndarray:
    """The axial profile of the singles from the images and from the crystals' own activity, in any unit."""
    length_mm = reconstruction.field.config.need_scanner("a fit").length_mm
    yields = model.yields(reconstruction.field.config.detector)
    amounts, _ = efficiency.decompose_spectrum([tracer.spectrum for tracer in yields], model.measured.spectrum)
    from_tracers = amounts @ [tracer.profile for tracer in yields]
    even_z_mm = np.linspace(-length_mm / 2, length_mm / 2, _LUTETIUM_POINTS)
    even_profile = axial_profile(even_z_mm, length_mm) / _LUTETIUM_POINTS
    return np.asarray(from_tracers + model.lutetium.sum() * even_profile)


def why_not_explained(reconstruction: Reconstruction, model: SinglesModel) -> str | None:
    """The reason why the images and the map cannot give the singles of the activity within the scanner, if any."""
    matter = reconstruction.field.attenuation
    preview = reconstruction.measurements[-1].preview
    activity = preview.counts * preview.active
    near_matter = matter.near(preview.grid, preview.sigma_mm)
    is_empty_plane = ~near_matter.any(axis=(0, 1))
    if matter.is_cut and activity[..., is_empty_plane].sum() > _MOST_BEYOND_CUT * activity.sum():
        return "the attenuation map is cut short"
    if activity[~near_matter].sum() > _MOST_OUTSIDE * activity.sum():
        return "some activity lies outside the attenuation map"
    spectra = [tracer.spectrum for tracer in model.yields(reconstruction.field.config.detector)]
    _, misplaced_share = efficiency.decompose_spectrum(spectra, model.measured.spectrum)
    if misplaced_share > _MOST_OFF_IN_SPECTRUM:
        return "the spectrum is not the tracers'"
    return None
