"""The paper's figures of merit, contrast recovery (CRC) and cross-talk ratio (XR), and an image's flatness.

The three clearances define the figures. They are about one, two and three times the paper's position blur.
"""

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.setup.phantoms import Phantom, Shape
from mplor_cli.setup.tracers import TracerKey

#: An ROI's CRC is measured this far clear of the other ROIs.
CRC_CLEARANCE_MM = 3.0
#: An ROI's XR is measured this far clear of the other ROIs.
XR_CLEARANCE_MM = 6.0
#: The background and the zones of flatness are measured this far clear of every ROI.
BACKGROUND_CLEARANCE_MM = 10.0
#: The radius of the background region in the paper's phantom, for which the zones of flatness are given.
_BACKGROUND_RADIUS_MM = 85.0
#: Half of that region's length.
_BACKGROUND_HALF_MM = 30.0


def contrast_recovery(roi_mean: np.ndarray, background_mean: np.ndarray, true_ratio: float) -> np.ndarray:
    """The CRC: an ROI's measured contrast over its true one. `true_ratio` is its activity over the background's."""
    return np.asarray((roi_mean / background_mean - 1) / (true_ratio - 1))


def cross_talk_ratio(roi_mean: np.ndarray, background_mean: np.ndarray) -> np.ndarray:
    """The XR: the relative excess in an ROI where the tracer is truly at the background's level."""
    return np.asarray((roi_mean - background_mean) / background_mean)


class PhantomRegions:
    """A phantom's regions on the voxels with these (x, y, z, 3) centres, and the figures that are measured in them.

    Images may have further axes, for bootstrap replicates.
    """

    def __init__(self, phantom: Phantom, centres_mm: np.ndarray) -> None:
        assert phantom.background is not None
        self._phantom = phantom
        self._centres_mm = centres_mm
        self._background_shape = phantom.background
        self._clear_of_rois = ~self._near(phantom.rois, BACKGROUND_CLEARANCE_MM)
        self.background = phantom.background.contains(centres_mm) & self._clear_of_rois

    @property
    def are_covered(self) -> bool:
        """Whether the image's field, a cylinder within its grid, holds the background and every ROI."""
        centres_mm = self._centres_mm
        second = min(1, len(centres_mm) - 1)  # the grid may be one voxel wide
        voxel_mm = np.abs(centres_mm[second, 0, 0] - centres_mm[0, 0, 0]).max()
        x_mm, y_mm, z_mm = np.abs(centres_mm).max(axis=(0, 1, 2)) + voxel_mm / 2
        return all(
            np.hypot(*shape.centre_mm[:2]) + shape.radius_mm <= min(x_mm, y_mm)
            and abs(shape.centre_mm[2]) + shape.half_length_mm <= z_mm
            for shape in (self._background_shape, *self._phantom.rois)
        )

    def _near(self, shapes: tuple[Shape, ...], margin_mm: float) -> np.ndarray:
        """A mask of the voxels that lie in any of the shapes, or within this margin of one."""
        near = np.zeros(self._centres_mm.shape[:-1], bool)
        for shape in shapes:
            near |= shape.contains(self._centres_mm, margin_mm)
        return near

    def merits(self, image: np.ndarray, tracer: TracerKey) -> dict[str, np.ndarray]:
        """The CRC of each ROI where the tracer differs from its background, and the XR of the others."""
        rois = self._phantom.rois
        figures = {}
        true_image = self._phantom.concentration(self._centres_mm, tracer)
        true_background = true_image[self.background].mean()
        background_mean = image[self.background].mean(axis=0, dtype=np.float64)
        for index, roi in enumerate(rois):
            others = rois[:index] + rois[index + 1 :]
            inside = roi.contains(self._centres_mm)
            for_crc = inside & ~self._near(others, CRC_CLEARANCE_MM)
            for_xr = inside & ~self._near(others, XR_CLEARANCE_MM)
            if not for_xr.any() or not true_background:
                continue
            true_ratio = true_image[for_crc].mean() / true_background
            if abs(true_ratio - 1) > 1e-6:
                roi_mean = image[for_crc].mean(axis=0, dtype=np.float64)
                figures[f"CRC {index + 1}"] = contrast_recovery(roi_mean, background_mean, true_ratio)
            else:
                roi_mean = image[for_xr].mean(axis=0, dtype=np.float64)
                figures[f"XR {index + 1}"] = cross_talk_ratio(roi_mean, background_mean)
        return dict(sorted(figures.items()))

    def flatness(self, image: np.ndarray) -> dict[str, np.ndarray]:
        """Ratios of zones' means that are one in a flat image. The zones scale with the phantom's background region."""
        shape = self._background_shape
        x_mm, y_mm, z_mm = np.moveaxis(self._centres_mm - shape.centre_mm, -1, 0)
        # Both are in mm of the paper's phantom.
        r = np.hypot(x_mm, y_mm) * _BACKGROUND_RADIUS_MM / shape.radius_mm
        z = np.abs(z_mm) * _BACKGROUND_HALF_MM / shape.half_length_mm
        centre = (r < 45) & (z < 50)
        edge = (r > 70) & (r < 90) & (z < 30)
        end = (r < 85) & (z > 40) & (z < 60)
        axis = (r < 8) & (z < 50)
        zones = {"edge/centre": (edge, centre), "end/middle": (end, self.background), "axis/centre": (axis, centre)}

        ratios = {}
        for name, (zone, reference_zone) in zones.items():
            values = image[zone & self._clear_of_rois]
            reference = image[reference_zone & self._clear_of_rois]
            if len(values) and reference.any():
                ratios[name] = values.mean(axis=0, dtype=np.float64) / reference.mean(axis=0)
        return ratios

    def summary(self, image: np.ndarray, tracer: TracerKey) -> Summary:
        """All the figures of one tracer's image, which must have no replicates."""
        return {
            "tracer": tracer,
            "background_mean": float(image[self.background].mean(dtype=np.float64)),
            "merit": {name: float(value) for name, value in self.merits(image, tracer).items()},
            "flatness": {name: float(value) for name, value in self.flatness(image).items()},
        }
