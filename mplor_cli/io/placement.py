"""Where an image file's voxels stand: in the scanner, and in a viewer.

A viewer here is any that is built on ITK, such as 3D Slicer and ITK-SNAP. It lays files on each other by their headers
alone, in DICOM's frame. The scanner's frame is mplor's, and the config's `images` section puts a user's file into it.
"""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.io.dicom.patient_position import patient_to_scanner
from mplor_cli.io.image_formats.itk import affine_in_itk
from mplor_cli.io.image_formats.stored import RAS_TO_LPS, Stored
from mplor_cli.setup.config.files import Images
from mplor_cli.tomography.grid import Grid

#: A viewer negates x and y of a NIfTI's header. This affine is its own inverse.
NIFTI_TO_VIEWER = np.diag([*RAS_TO_LPS, 1.0])
#: A smaller rotation counts as none. It moves no point of a torso by half a mm.
LEAST_TURN_RAD = 1e-3
#: The values of `images.frame` that put an image's middle at the scanner's.
CENTRING_FRAMES = ("centred", "gate9", "gate10")


class ImageFile(NamedTuple):
    """The file that an image was read from."""

    path: Path
    in_lps: np.ndarray  # its header's affine, with the signs of DICOM's frame
    dicom_slice: Path | None  # one file of the series, if it is DICOM

    def affine_in_viewer(self) -> np.ndarray:
        """Where a viewer puts the voxels. ITK is asked, since it has its own ways with units and with old formats."""
        in_itk = None if self.dicom_slice else affine_in_itk(self.path)
        return self.in_lps if in_itk is None else in_itk


class Placement(NamedTuple):
    """A file's voxels, with an affine to the scanner's frame and another to a viewer's."""

    shape: tuple[int, ...]
    affine: np.ndarray
    in_viewer: np.ndarray
    dicom_slice: Path | None = None  # one file of the series, if it is DICOM

    @classmethod
    def of_own_images(cls, grid: Grid) -> Self:
        """That of the NIfTI files which mplor writes on a grid."""
        return cls(grid.shape, grid.affine, NIFTI_TO_VIEWER @ grid.affine)

    @property
    def viewer_to_scanner(self) -> np.ndarray:
        """The affine that takes whatever lies on this file in a viewer to its place in the scanner."""
        return np.asarray(self.affine @ np.linalg.inv(self.in_viewer))

    def in_its_frame(self, affine: np.ndarray) -> np.ndarray:
        """The affine with which a viewer lays an image on this file, from that image's affine in the scanner."""
        return np.asarray(np.linalg.inv(self.viewer_to_scanner) @ affine)

    def without_tilt(self) -> Self:
        """The same voxels as ITK shows them. It stacks a tilted CT's slices at right angles, from the first one on."""
        along_rows, along_columns, step_mm = self.in_viewer[:3, :3].T
        normal = np.cross(along_rows, along_columns)
        normal *= np.sign(normal @ step_mm) / np.linalg.norm(normal)
        upright = self.in_viewer.copy()
        upright[:3, 2] = normal * np.linalg.norm(step_mm)
        return self._replace(in_viewer=upright)


def directions_of(affine: np.ndarray) -> np.ndarray:
    """The directions of an image's axes, as the columns of a (3, 3) matrix."""
    return np.asarray(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))


def placed(stored: Stored, settings: Images, path: Path) -> np.ndarray:
    """The affine that puts a user's image into the scanner: its header's, changed as the settings ask."""
    affine = stored.affine
    follows_patient = stored.patient_position is not None and settings.frame in ("scanner", "centred")
    if follows_patient:
        affine = patient_to_scanner(str(stored.patient_position), path) @ affine
    if settings.frame == "lps":
        affine = np.diag([*stored.to_lps, 1.0]) @ affine
    middle_index = (np.array(stored.values.shape) - 1) / 2
    sizes_mm = np.linalg.norm(affine[:3, :3], axis=0)
    directions = directions_of(affine)
    centre_mm = affine[:3, :3] @ middle_index + affine[:3, 3]

    if settings.frame in CENTRING_FRAMES:
        centre_mm = np.zeros(3)
        if not follows_patient:
            turn = directions if stored.is_turned_by_gate9 else np.eye(3)
            directions = _directions_in_gate(turn, settings.frame, path)
    if settings.voxel_mm:
        sizes_mm = np.array(settings.voxel_mm)
    if settings.centre_mm:
        centre_mm = np.array(settings.centre_mm)

    result = np.eye(4)
    result[:3, :3] = directions * sizes_mm
    result[:3, 3] = centre_mm + settings.shift_mm - result[:3, :3] @ middle_index
    return result


def _directions_in_gate(turn: np.ndarray, frame: str, path: Path) -> np.ndarray:
    """The directions of an image's axes in GATE, as the columns of a (3, 3) matrix.

    `turn` is the header's TransformMatrix, which GATE 9 applies and GATE 10 does not.
    """
    is_mirror = np.linalg.det(turn) < 0
    if frame == "gate9" and is_mirror:
        raise InputError(
            f"{path}: its TransformMatrix is a mirror, which GATE 9 refuses; give the image that GATE read, or set "
            "images.frame: gate10"
        )
    if frame == "centred" and not is_mirror and not np.allclose(turn, np.eye(3), atol=LEAST_TURN_RAD):
        warn(
            f"{path}: GATE 9 turns this image by its TransformMatrix and GATE 10 does not; it is not turned here; set "
            "images.frame: gate9 or gate10 to say which made the data"
        )
    return turn if frame == "gate9" else np.eye(3)
