"""Read and write 3-D images, each with an affine that maps its voxel indices to the scanner's x, y, z in mm."""

import gzip
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.io.image_formats.choice import HEAD_BYTES, read_stored, reader_of
from mplor_cli.io.image_formats.nifti import comments_in, is_nifti
from mplor_cli.io.image_formats.stored import Stored
from mplor_cli.io.placement import NIFTI_TO_VIEWER, ImageFile, Placement, placed
from mplor_cli.io.record import Record
from mplor_cli.io.root_reader import open_input
from mplor_cli.setup.config.files import Images
from mplor_cli.tomography.grid import Grid

_GZIP_LEVEL = 4
#: A comment in a NIfTI's header is mplor's record if it holds this.
_RECORD_MARK = b'"mplor_version"'
#: Beside the record of an image in another frame, this key holds the affine from that frame to the scanner's.
_TO_SCANNER = "to_scanner"


class Volume(NamedTuple):
    """An image, and its place in the scanner."""

    values: np.ndarray  # (x, y, z)
    affine: np.ndarray  # (4, 4), from voxel indices to the scanner's mm
    record: Record | None  # None unless mplor wrote the image
    unit: str | None = None  # known only of a CT in DICOM, and of an image that mplor wrote
    file: ImageFile | None = None  # None unless it was read from one

    def centres_mm(self) -> np.ndarray:
        """The centre of every voxel, as (x, y, z, 3)."""
        indices = np.moveaxis(np.indices(self.values.shape, np.float32), 0, -1)
        return np.asarray(indices @ self.affine[:3, :3].T + self.affine[:3, 3])

    @property
    def centre_mm(self) -> np.ndarray:
        """The middle of the whole image, as (3,)."""
        middle_index = (np.array(self.values.shape) - 1) / 2
        return np.asarray(self.affine[:3, :3] @ middle_index + self.affine[:3, 3])

    def placement(self) -> Placement:
        """Where the image's voxels stand, in the scanner and in a viewer. It must have been read from a file."""
        assert self.file is not None
        return Placement(self.values.shape, self.affine, self.file.affine_in_viewer(), self.file.dicom_slice)

    def on(self, grid: Grid | Placement) -> np.ndarray:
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


def is_own_image(path: Path) -> bool:
    """Whether a path is that of a NIfTI image with mplor's record. Only its header is read."""
    import nibabel
    from nibabel.filebasedimages import ImageFileError

    try:
        header = nibabel.load(path).header
    except (OSError, EOFError, ImageFileError):
        return False
    return any(_RECORD_MARK in comment for comment in comments_in(header))


def companion_path(path: Path, ending: str) -> Path:
    """The path of a file that goes with a NIfTI image: its name, with `ending` in place of .nii or .nii.gz."""
    if not is_nifti(path):
        raise ConfigError(f"{path}: an image's name must end in .nii or .nii.gz")
    stem_length = path.name.lower().rindex(".nii")
    return path.with_name(path.name[:stem_length] + ending)


def write_image(path: Path, values: np.ndarray, grid: Grid | Placement, record: Record, unit: str) -> None:
    """Write an image as float32 NIfTI, with the record and the unit in a comment extension of the header.

    `values` is (x, y, z), or (x, y, z, frames) with the frames of the record's config. On a `Grid`, the header gives
    the scanner's x, y, z. With another file's `Placement`, it makes a viewer lay the image on that file.
    """
    import nibabel

    affine = grid.affine
    further: dict[str, object] = {"unit": unit}
    if isinstance(grid, Placement):
        affine = NIFTI_TO_VIEWER @ grid.in_viewer
        further[_TO_SCANNER] = (grid.viewer_to_scanner @ NIFTI_TO_VIEWER).tolist()
    image = nibabel.Nifti1Image(values.astype(np.float32, copy=False), affine)
    image.set_qform(affine, code="scanner")
    image.set_sform(affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    if values.ndim == 4:
        edges_s = record.config["reconstruct"]["frames_s"]
        lengths_s = np.diff(edges_s)
        # NIfTI has room for one time step only, so that is zero if the frames differ in length.
        image.header["pixdim"][4] = lengths_s[0] if np.allclose(lengths_s, lengths_s[0]) else 0
        image.header["toffset"] = edges_s[0]
    image.header["descrip"] = f"mplor, {unit}"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record.to_json(**further).encode()))
    content = image.to_bytes()
    if path.suffix.lower() == ".gz":
        content = gzip.compress(content, _GZIP_LEVEL, mtime=0)
    path.write_bytes(content)


def read_image(path: Path, settings: Images) -> Volume:
    """Read an image in any of the formats as float32, and place it in the scanner."""
    volume = volume_of(read_stored(path, settings.series), settings, path)
    return volume._replace(values=volume.values.astype(np.float32, copy=False))


def volume_of(stored: Stored, settings: Images, path: Path) -> Volume:
    """Place a file's image in the scanner.

    `settings` say how a user's image stands there. An image that mplor wrote is placed by its own header.
    """
    file = ImageFile(path, np.diag([*stored.to_lps, 1.0]) @ stored.affine, stored.dicom_slice)
    record_texts = [text.decode() for text in stored.comments if _RECORD_MARK in text]
    if record_texts:
        record = Record.from_json(record_texts[0], path)
        further = json.loads(record_texts[0])
        to_scanner = np.array(further.get(_TO_SCANNER, np.eye(4)))
        return Volume(stored.values, to_scanner @ stored.affine, record, further.get("unit"), file)
    if stored.size_doubt and not settings.voxel_mm:
        warn(stored.size_doubt)
    return Volume(stored.values, placed(stored, settings, path), None, stored.unit, file)
