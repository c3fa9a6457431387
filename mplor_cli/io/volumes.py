"""Read and write 3-D images, each with an affine that maps its voxel indices to the scanner's x, y, z in mm."""

import gzip
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, warn
from mplor_cli.io.image_formats.choice import HEAD_BYTES, reader_of
from mplor_cli.io.image_formats.nifti import is_nifti
from mplor_cli.io.image_formats.stored import Stored
from mplor_cli.io.record import Record
from mplor_cli.io.root_reader import damage_reported, open_input
from mplor_cli.setup.config.schema import Images
from mplor_cli.tomography.grid import Grid

#: A smaller rotation counts as none. It moves no point of a torso by half a mm.
_LEAST_TURN_RAD = 1e-3
_GZIP_LEVEL = 4


class Volume(NamedTuple):
    """An image, and its place in the scanner."""

    values: np.ndarray  # (x, y, z)
    affine: np.ndarray  # (4, 4), from voxel indices to the scanner's mm
    record: Record | None  # None unless mplor wrote the image
    unit: str | None = None  # known only of an image that mplor wrote

    def centres_mm(self) -> np.ndarray:
        """The centre of every voxel, as (x, y, z, 3)."""
        indices = np.moveaxis(np.indices(self.values.shape, np.float32), 0, -1)
        return np.asarray(indices @ self.affine[:3, :3].T + self.affine[:3, 3])

    @property
    def centre_mm(self) -> np.ndarray:
        """The middle of the whole image, as (3,)."""
        middle_index = (np.array(self.values.shape) - 1) / 2
        return np.asarray(self.affine[:3, :3] @ middle_index + self.affine[:3, 3])

    def on(self, grid: Grid) -> np.ndarray:
        """Resample the image to a grid, as roughly its mean over each of the grid's voxels.

        The result is zero outside this image, and never negative.
        """
        from scipy.ndimage import affine_transform, uniform_filter

        grid_to_image = np.linalg.inv(self.affine) @ grid.affine
        # A voxel of the grid spans this many of the image's along each axis. The filter is centred if that is odd.
        widths = np.linalg.norm(grid_to_image[:3, :3], axis=1)
        odd_widths = np.maximum(np.rint(widths), 1).astype(int) | 1
        smooth = uniform_filter(self.values, odd_widths, mode="nearest")
        resampled = affine_transform(smooth, grid_to_image, output_shape=grid.shape, order=1, mode="grid-constant")
        return np.maximum(resampled, 0)


def is_image(path: Path) -> bool:
    """Whether a file's name or first bytes show an image format that mplor reads."""
    with open_input(path) as file:
        return reader_of(path, file.read(HEAD_BYTES)) is not None


def companion_path(path: Path, ending: str) -> Path:
    """The path of a file that goes with a NIfTI image: its name, with `ending` in place of .nii or .nii.gz."""
    if not is_nifti(path):
        raise ConfigError(f"{path}: an image's name must end in .nii or .nii.gz")
    stem_length = path.name.lower().rindex(".nii")
    return path.with_name(path.name[:stem_length] + ending)


def write_image(path: Path, values: np.ndarray, grid: Grid, record: Record, unit: str) -> None:
    """Write an image as float32 NIfTI, with the record and the unit in a comment extension of the header.

    `values` is (x, y, z), or (x, y, z, frames) with the frames of the record's config.
    """
    import nibabel

    image = nibabel.Nifti1Image(values.astype(np.float32), grid.affine)
    image.set_qform(grid.affine, code="scanner")
    image.set_sform(grid.affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    if values.ndim == 4:
        edges_s = record.config["reconstruct"]["frames_s"]
        lengths_s = np.diff(edges_s)
        # NIfTI has room for one time step only, so that is zero if the frames differ in length.
        image.header["pixdim"][4] = lengths_s[0] if np.allclose(lengths_s, lengths_s[0]) else 0
        image.header["toffset"] = edges_s[0]
    image.header["descrip"] = f"mplor, {unit}"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record.to_json(unit=unit).encode()))
    content = image.to_bytes()
    if path.suffix.lower() == ".gz":
        content = gzip.compress(content, _GZIP_LEVEL, mtime=0)
    path.write_bytes(content)


def read_image(path: Path, settings: Images) -> Volume:
    """Read an image in any of the formats, and place it in the scanner.

    `settings` say how a user's image stands there. An image that mplor wrote is placed by its own header.
    """
    with open_input(path) as file:
        head = file.read(HEAD_BYTES)
    reader = reader_of(path, head)
    if reader is None:
        raise InputError(
            f"{path}: expected an image: NIfTI (.nii, .nii.gz), MetaImage (.mhd, .mha), NRRD, Analyze or Interfile"
        )
    with damage_reported(path):
        stored = reader(path)
        np.linalg.inv(stored.affine)  # raises if the affine is singular
    if not np.isfinite(stored.values).all():
        raise InputError(f"{path}: the image holds NaN or infinite values; replace them with zero")
    record_texts = [text.decode() for text in stored.comments if b'"mplor_version"' in text]
    if record_texts:
        record = Record.from_json(record_texts[0], path)
        unit = json.loads(record_texts[0]).get("unit")
        return Volume(stored.values, stored.affine, record, unit)
    if stored.size_doubt and not settings.voxel_mm:
        warn(stored.size_doubt)
    return Volume(stored.values, _placed(stored, settings, path), None)


def _placed(stored: Stored, settings: Images, path: Path) -> np.ndarray:
    """The affine that puts a user's image into the scanner: its header's, changed as the settings ask."""
    affine = stored.affine
    if settings.frame == "lps":
        affine = np.diag([*stored.to_lps, 1.0]) @ affine
    middle_index = (np.array(stored.values.shape) - 1) / 2
    sizes_mm = np.linalg.norm(affine[:3, :3], axis=0)
    directions = affine[:3, :3] / sizes_mm
    centre_mm = affine[:3, :3] @ middle_index + affine[:3, 3]

    if settings.frame in ("centred", "gate9", "gate10"):
        turn = directions if stored.is_turned_by_gate9 else np.eye(3)
        directions = _directions_in_gate(turn, settings.frame, path)
        centre_mm = np.zeros(3)
    if settings.voxel_mm:
        sizes_mm = np.array(settings.voxel_mm)
    if settings.centre_mm:
        centre_mm = np.array(settings.centre_mm)

    placed = np.eye(4)
    placed[:3, :3] = directions * sizes_mm
    placed[:3, 3] = centre_mm - placed[:3, :3] @ middle_index
    return placed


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
    if frame == "centred" and not is_mirror and not np.allclose(turn, np.eye(3), atol=_LEAST_TURN_RAD):
        warn(
            f"{path}: GATE 9 turns this image by its TransformMatrix and GATE 10 does not; it is not turned here; set "
            "images.frame: gate9 or gate10 to say which made the data"
        )
    return turn if frame == "gate9" else np.eye(3)
