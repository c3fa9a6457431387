"""The paper's figures of merit, and an image's flatness."""

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.setup.phantoms import Phantom, Shape
from mplor_cli.setup.tracers import TracerKey

#: Regions are measured clear of each other by about one, two and three times the paper's position blur. These define
#: the figures, for the paper's phantom, whose background has the size below.
CRC_CLEARANCE_MM = 3.0
XR_CLEARANCE_MM = 6.0
BACKGROUND_CLEARANCE_MM = 10.0
_BACKGROUND_RADIUS_MM = 85.0
_BACKGROUND_HALF_MM = 30.0


def contrast_recovery(roi_mean: np.ndarray, background_mean: np.ndarray, true_ratio: float) -> np.ndarray:
    return np.asarray((roi_mean / background_mean - 1) / (true_ratio - 1))


def cross_talk_ratio(roi_mean: np.ndarray, background_mean: np.ndarray) -> np.ndarray:
    return np.asarray((roi_mean - background_mean) / background_mean)


class PhantomRegions:
    """A phantom's regions on some voxels. Images may have further axes, for bootstrap replicates."""

    def __init__(self, phantom: Phantom, centres_mm: np.ndarray) -> None:
        assert phantom.background is not None
        self._phantom = phantom
        self._centres_mm = centres_mm
        self._shape = phantom.background
        self._clear = ~self._near(phantom.rois, BACKGROUND_CLEARANCE_MM)
        self.background = phantom.background.contains(centres_mm) & self._clear

    @property
    def are_covered(self) -> bool:
        """Whether the image's field, a cylinder within its grid, holds the background and every ROI."""
        step_mm = np.abs(self._centres_mm[min(1, len(self._centres_mm) - 1), 0, 0] - self._centres_mm[0, 0, 0]).max()
        x_mm, y_mm, z_mm = np.abs(self._centres_mm).max(axis=(0, 1, 2)) + step_mm / 2
        return all(
            np.hypot(*shape.centre_mm[:2]) + shape.radius_mm <= min(x_mm, y_mm)
            and abs(shape.centre_mm[2]) + shape.half_length_mm <= z_mm
            for shape in (self._shape, *self._phantom.rois)
        )

    def _near(self, shapes: tuple[Shape, ...], margin_mm: float) -> np.ndarray:
        near = np.zeros(self._centres_mm.shape[:-1], bool)
        for shape in shapes:
            near |= shape.contains(self._centres_mm, margin_mm)
        return near

    def merits(self, image: np.ndarray, tracer: TracerKey) -> dict[str, np.ndarray]:
        """CRC for each ROI where the tracer differs from its background, and XR for the others."""
        rois = self._phantom.rois
        figures = {}
        level = self._phantom.concentration(self._centres_mm, tracer)
        background_level = level[self.background].mean()
        background = image[self.background].mean(axis=0, dtype=np.float64)
        for index, roi in enumerate(rois):
            others = rois[:index] + rois[index + 1 :]
            inside = roi.contains(self._centres_mm)
            for_crc, for_xr = (inside & ~self._near(others, mm) for mm in (CRC_CLEARANCE_MM, XR_CLEARANCE_MM))
            if not for_xr.any() or not background_level:
                continue
            ratio = level[for_crc].mean() / background_level
            if abs(ratio - 1) > 1e-6:
                figures[f"CRC {index + 1}"] = contrast_recovery(
                    image[for_crc].mean(axis=0, dtype=np.float64), background, ratio
                )
            else:
                figures[f"XR {index + 1}"] = cross_talk_ratio(image[for_xr].mean(axis=0, dtype=np.float64), background)
        return dict(sorted(figures.items()))

    def flatness(self, image: np.ndarray) -> dict[str, np.ndarray]:
        """Ratios that are one in a flat image. The zones scale with the phantom's background region."""
        x, y, z = np.moveaxis(self._centres_mm - self._shape.centre_mm, -1, 0)
        r = np.hypot(x, y) * _BACKGROUND_RADIUS_MM / self._shape.radius_mm
        z = np.abs(z) * _BACKGROUND_HALF_MM / self._shape.half_length_mm
        centre = (r < 45) & (z < 50)
        zones = {
            "edge/centre": ((r > 70) & (r < 90) & (z < 30), centre),
            "end/middle": ((r < 85) & (z > 40) & (z < 60), self.background),
            "axis/centre": ((r < 8) & (z < 50), centre),
        }
        return {
            name: image[top & self._clear].mean(axis=0, dtype=np.float64) / image[bottom & self._clear].mean(axis=0)
            for name, (top, bottom) in zones.items()
            if (top & self._clear).any() and image[bottom & self._clear].any()
        }

    def summary(self, image: np.ndarray, tracer: TracerKey) -> Summary:
        return {
            "tracer": tracer,
            "background_mean": float(image[self.background].mean(dtype=np.float64)),
            "merit": {name: float(value) for name, value in self.merits(image, tracer).items()},
            "flatness": {name: float(value) for name, value in self.flatness(image).items()},
        }
