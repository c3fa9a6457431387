"""Images whose affine maps voxel indices to the scanner's x, y, z in mm."""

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

_LEAST_TURN_RAD = 1e-3  # less moves no point of a torso by half a mm


class Volume(NamedTuple):
    values: np.ndarray  # (x, y, z)
    affine: np.ndarray
    record: Record | None
    unit: str | None = None  # known only of an image that mplor wrote

    def centres_mm(self) -> np.ndarray:
        indices = np.moveaxis(np.indices(self.values.shape, np.float32), 0, -1)
        return np.asarray(indices @ self.affine[:3, :3].T + self.affine[:3, 3])

    @property
    def centre_mm(self) -> np.ndarray:
        return np.asarray(self.affine[:3, :3] @ ((np.array(self.values.shape) - 1) / 2) + self.affine[:3, 3])

    def on(self, grid: Grid) -> np.ndarray:
        """The mean over each of the grid's voxels, roughly. It is zero outside this image."""
        from scipy.ndimage import affine_transform, uniform_filter

        mapping = np.linalg.inv(self.affine) @ grid.affine
        widths = np.maximum(np.rint(np.linalg.norm(mapping[:3, :3], axis=1)), 1).astype(int) | 1
        smooth = uniform_filter(self.values, widths, mode="nearest")
        return np.maximum(affine_transform(smooth, mapping, output_shape=grid.shape, order=1, mode="grid-constant"), 0)


def is_image(path: Path) -> bool:
    with open_input(path) as file:
        return reader_of(path, file.read(HEAD_BYTES)) is not None


def beside(path: Path, ending: str) -> Path:
    """The file with this ending that goes with an image."""
    if not is_nifti(path):
        raise ConfigError(f"{path}: an image's name must end in .nii or .nii.gz")
    return path.with_name(path.name[: path.name.lower().rindex(".nii")] + ending)


def write_image(path: Path, values: np.ndarray, grid: Grid, record: Record, unit: str) -> None:
    """The record goes into a comment extension of the header. A fourth axis has the frames of its config."""
    import nibabel

    image = nibabel.Nifti1Image(values.astype(np.float32), grid.affine)
    image.set_qform(grid.affine, code="scanner")
    image.set_sform(grid.affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    if values.ndim == 4:  # NIfTI has room for one step only, so that is zero if the frames differ
        lengths_s = np.diff(edges_s := record.config["reconstruct"]["frames_s"])
        image.header["pixdim"][4] = lengths_s[0] * np.allclose(lengths_s, lengths_s[0])
        image.header["toffset"] = edges_s[0]
    image.header["descrip"] = f"mplor, {unit}"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record.to_json(unit=unit).encode()))
    content = image.to_bytes()
    path.write_bytes(gzip.compress(content, 4, mtime=0) if path.suffix.lower() == ".gz" else content)


def read_image(path: Path, settings: Images) -> Volume:
    """`settings` say how a user's image stands in the scanner. One that mplor wrote knows that itself."""
    with open_input(path) as file:
        head = file.read(HEAD_BYTES)
    if not (reader := reader_of(path, head)):
        raise InputError(
            f"{path}: expected an image: NIfTI (.nii, .nii.gz), MetaImage (.mhd, .mha), NRRD, Analyze or Interfile"
        )
    with damage_reported(path):
        stored = reader(path)
        np.linalg.inv(stored.affine)
    if not np.isfinite(stored.values).all():
        raise InputError(f"{path}: the image holds NaN or infinite values; replace them with zero")
    if ours := [text.decode() for text in stored.comments if b'"mplor_version"' in text]:
        return Volume(stored.values, stored.affine, Record.from_json(ours[0], path), json.loads(ours[0]).get("unit"))
    if stored.size_doubt and not settings.voxel_mm:
        warn(stored.size_doubt)
    return Volume(stored.values, _placed(stored, settings, path), None)


def _placed(stored: Stored, settings: Images, path: Path) -> np.ndarray:
    """The affine that puts a user's image into the scanner."""
    affine = np.diag([*stored.to_lps, 1.0]) @ stored.affine if settings.frame == "lps" else stored.affine
    middle = (np.array(stored.values.shape) - 1) / 2
    sizes_mm = np.linalg.norm(affine[:3, :3], axis=0)
    directions = affine[:3, :3] / sizes_mm
    centre_mm = affine[:3, :3] @ middle + affine[:3, 3]
    if settings.frame in ("centred", "gate9", "gate10"):
        turn = directions if stored.is_turned_by_gate9 else np.eye(3)
        directions = _directions_in_gate(turn, settings.frame, path)
        centre_mm = np.zeros(3)
    placed = np.eye(4)
    placed[:3, :3] = directions * (settings.voxel_mm or sizes_mm)
    placed[:3, 3] = np.subtract(settings.centre_mm or centre_mm, placed[:3, :3] @ middle)
    return placed


def _directions_in_gate(turn: np.ndarray, frame: str, path: Path) -> np.ndarray:
    """The directions of an image's axes in GATE. `turn` is the header's, which GATE 9 applies and GATE 10 does not."""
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
