"""NIfTI images whose affine maps voxel indices to the scanner's x, y, z in mm."""

import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.io.record import Record
from mplor_cli.io.root_reader import damage_reported, open_input
from mplor_cli.tomography.grid import Grid

_MOST_VOXELS = 512**3


class Volume(NamedTuple):
    values: np.ndarray  # (x, y, z)
    affine: np.ndarray
    record: Record | None

    def centres_mm(self) -> np.ndarray:
        indices = np.moveaxis(np.indices(self.values.shape, np.float32), 0, -1)
        return np.asarray(indices @ self.affine[:3, :3].T + self.affine[:3, 3])

    def on(self, grid: Grid) -> np.ndarray:
        """The mean over each of the grid's voxels, roughly. It is zero outside this image."""
        from scipy.ndimage import affine_transform, uniform_filter

        mapping = np.linalg.inv(self.affine) @ grid.affine
        widths = np.maximum(np.rint(np.linalg.norm(mapping[:3, :3], axis=1)), 1).astype(int) | 1
        smooth = uniform_filter(self.values, widths, mode="nearest")
        return np.maximum(affine_transform(smooth, mapping, output_shape=grid.shape, order=1, mode="grid-constant"), 0)


def is_image(path: Path) -> bool:
    return path.name.lower().endswith((".nii", ".nii.gz"))


def picture_of(path: Path) -> Path:
    """The PNG that goes with an image."""
    if not is_image(path):
        raise ConfigError(f"{path}: an image's name must end in .nii or .nii.gz")
    return path.with_name(path.name[: path.name.lower().rindex(".nii")] + ".png")


def write_image(path: Path, values: np.ndarray, grid: Grid, record: Record, unit: str) -> None:
    """The record goes into a comment extension of the header."""
    import nibabel

    image = nibabel.Nifti1Image(values.astype(np.float32), grid.affine)
    image.set_qform(grid.affine, code="scanner")
    image.set_sform(grid.affine, code="scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.header["descrip"] = f"mplor, {unit}"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record.to_json(unit=unit).encode()))
    content = image.to_bytes()
    path.write_bytes(gzip.compress(content, 4, mtime=0) if path.suffix.lower() == ".gz" else content)


def read_image(path: Path) -> Volume:
    import nibabel

    open_input(path).close()
    if not is_image(path):
        raise InputError(f"{path}: expected a NIfTI image, ending in .nii or .nii.gz")
    with damage_reported(path):
        image = nibabel.load(path, mmap=False)
        if len(image.shape) < 3 or np.prod(image.shape[3:]) != 1 or np.prod(image.shape, dtype=float) > _MOST_VOXELS:
            raise InputError(
                f"{path}: its shape is {image.shape}; give one 3-D volume of at most {_MOST_VOXELS:,} voxels"
            )
        values = image.get_fdata(dtype=np.float32).reshape(image.shape[:3])
        np.linalg.inv(image.affine)
        comments = [extension.get_content() for extension in image.header.extensions if extension.get_code() == 6]
    if not np.isfinite(values).all():
        raise InputError(f"{path}: the image holds NaN or infinite values; replace them with zero")
    ours = [text.decode() for text in comments if b'"mplor_version"' in text]
    return Volume(values, np.array(image.affine), Record.from_json(ours[0], path) if ours else None)
