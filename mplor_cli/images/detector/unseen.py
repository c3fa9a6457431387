"""Signs of activity that the images do not hold. It gives singles and no pairs, just as a poor detector does."""

import numpy as np

from mplor_cli.images.detector.physics import efficiency
from mplor_cli.images.detector.physics.axial import axial_profile
from mplor_cli.images.detector.singles_model import SinglesModel
from mplor_cli.images.reconstruction import Reconstruction

#: The last tenth of the scanner sees too few pairs to show the activity there.
_SEEN_SHARE = 0.9
#: Activity beyond the ends may add the first share of the singles, which is about the error of their simulation. Up to
#: the second it is only a further error, since a body that ends on its bed in the last plane gives as much.
_SLIGHT_BEYOND_ENDS = 0.02
_MOST_BEYOND_ENDS = 0.08
#: A plane with this many events is three standard deviations from empty.
_NOISE_EVENTS = 9
#: The shares of the activity that may lie outside the matter, and beyond the end of a map that is cut.
_MOST_OUTSIDE = 0.1
_MOST_BEYOND_CUT = 0.01
#: The shares of the singles that may be out of place: along z, and in the spectrum with room for another material.
_MOST_OFF_ALONG = 0.02
_MOST_OFF_IN_SPECTRUM = 0.12


def _share_beyond_ends(reconstruction: Reconstruction) -> float:
    """Roughly, the activity near the scanner but beyond the planes that it sees well, over that within them.

    The last of those planes gives the activity for each gram. So a bed that goes on alone adds nothing.
    """
    assert reconstruction.coarse and reconstruction.scatter
    coarse = reconstruction.coarse
    matter = reconstruction.field.attenuation
    scanner = reconstruction.field.config.need_scanner("a fit")
    end_mm = min(_SEEN_SHARE * scanner.length_mm, reconstruction.measurements[-1].imaged.fov.length_mm) / 2
    in_matter = coarse.grid.fitted(coarse.filled) > 0
    sensitivity = coarse.projection.sensitivity
    activity = np.zeros(coarse.grid.shape[2])
    plain_activity = np.zeros_like(activity)  # what is left of each plane's beyond its noise
    for image, true_events in zip(
        reconstruction.scatter.decays.values(), reconstruction.scatter.trues.values(), strict=True
    ):
        share = image * in_matter / max(float((image * sensitivity).sum()), 1e-30)
        events = true_events * (share * sensitivity).sum(axis=(0, 1))
        activity += share.sum(axis=(0, 1))
        plain_activity += share.sum(axis=(0, 1)) * (1 - np.sqrt(_NOISE_EVENTS / np.maximum(events, _NOISE_EVENTS)))
    planes_mm = coarse.grid.centres_mm()[0, 0, :, 2]
    within = np.flatnonzero(np.abs(planes_mm) <= max(end_mm, np.abs(planes_mm).min()))
    map_planes_mm = matter.grid.centres_mm()[0, 0, :, 2]
    area_mm2 = matter.density.sum(axis=(0, 1)) * matter.grid.voxel_mm**2
    plane_area_mm2 = matter.on(coarse.grid).sum(axis=(0, 1)) * coarse.grid.voxel_mm**2
    beyond = 0.0
    for side, last in ((-1, within[0]), (1, within[-1])):
        going_on_mm2 = np.interp(side * end_mm, map_planes_mm, area_mm2, left=0, right=0)
        going_on = min(going_on_mm2 / max(plane_area_mm2[last], 1e-9), 1)
        beyond += plain_activity[last] / coarse.grid.voxel_mm * going_on * scanner.inner_radius_mm
    return float(beyond / max(activity[within].sum(), 1e-30))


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
    amounts = efficiency.decomposed([one.spectrum for one in yields], model.measured.spectrum)[0]
    even = axial_profile(np.linspace(-length_mm / 2, length_mm / 2, 1000), length_mm) / 1000
    return np.asarray(amounts @ [one.along for one in yields] + model.lutetium.sum() * even)


def why_not_explained(reconstruction: Reconstruction, model: SinglesModel) -> str | None:
    """The reason why the images and the map cannot give the singles of the activity within the scanner, if any."""
    matter = reconstruction.field.attenuation
    preview = reconstruction.measurements[-1].preview
    activity = preview.counts * preview.active
    near = matter.near(preview.grid, preview.sigma_mm)
    if matter.is_cut and activity[..., ~near.any(axis=(0, 1))].sum() > _MOST_BEYOND_CUT * activity.sum():
        return "the attenuation map is cut short"
    if activity[~near].sum() > _MOST_OUTSIDE * activity.sum():
        return "some activity lies outside the attenuation map"
    spectra = [one.spectrum for one in model.yields(reconstruction.field.config.detector)]
    if efficiency.decomposed(spectra, model.measured.spectrum)[1] > _MOST_OFF_IN_SPECTRUM:
        return "the spectrum is not the tracers'"
    return None
