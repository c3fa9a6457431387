"""Images whose affine maps voxel indices to the scanner's x, y, z in mm."""

import gzip
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.units import MM_PER_CM
from mplor_cli.io import image_formats
from mplor_cli.io.image_formats import is_nifti
from mplor_cli.io.record import Record
from mplor_cli.io.root_reader import damage_reported, open_input
from mplor_cli.setup.config.schema import Images
from mplor_cli.setup.materials import density_from_hounsfield, water_per_mm
from mplor_cli.tomography.grid import Grid

_TISSUE_RANGE = (0.15, 3.0)  # of the median density of a map's matter, relative to water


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
        return image_formats.reader_of(path, file.read(512)) is not None


def picture_of(path: Path) -> Path:
    """The PNG that goes with an image."""
    if not is_nifti(path):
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


def read_image(path: Path, settings: Images) -> Volume:
    """`settings` say how a user's image stands in the scanner. One that mplor wrote knows that itself."""
    with open_input(path) as file:
        head = file.read(512)
    if not (reader := image_formats.reader_of(path, head)):
        raise InputError(f"{path}: expected an image: NIfTI (.nii, .nii.gz), MetaImage (.mhd, .mha), NRRD or Interfile")
    with damage_reported(path):
        values, affine, comments = reader(path)
        np.linalg.inv(affine)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: the image holds NaN or infinite values; replace them with zero")
    if ours := [text.decode() for text in comments if b'"mplor_version"' in text]:
        return Volume(values, affine, Record.from_json(ours[0], path), json.loads(ours[0]).get("unit"))
    return Volume(values, _placed(affine, values.shape, settings, is_nifti(path)), None)


def _placed(affine: np.ndarray, shape: tuple[int, ...], settings: Images, from_nifti: bool) -> np.ndarray:
    middle, sizes_mm = (np.array(shape) - 1) / 2, np.linalg.norm(affine[:3, :3], axis=0)
    if settings.frame == "lps" and from_nifti:  # in the other formats ITK negates nothing
        affine = np.diag([-1.0, -1, 1, 1]) @ affine
    directions, centre_mm = affine[:3, :3] / sizes_mm, affine[:3, :3] @ middle + affine[:3, 3]
    if settings.frame == "centred":
        directions, centre_mm = np.eye(3), np.zeros(3)
    placed = np.eye(4)
    placed[:3, :3] = directions * (settings.voxel_mm or sizes_mm)
    placed[:3, 3] = np.subtract(settings.centre_mm or centre_mm, placed[:3, :3] @ middle)
    return placed


def density_of(volume: Volume, unit: str, label: str) -> np.ndarray:
    """An attenuation map, relative to water. One that is plainly in another unit is refused."""
    if unit == "HU":
        density = density_from_hounsfield(volume.values)
    else:
        density = volume.values / np.float32(water_per_mm() * (MM_PER_CM if unit == "1/cm" else 1))
    typical = float(np.median(density[density > density.max() / 10])) if density.max() > 0 else 0.0
    looks_like_hu = unit != "HU" and volume.values.min() < -200
    no_air = unit == "HU" and volume.values.min() >= 0 and volume.values.max() < 10
    if looks_like_hu or no_air or not _TISSUE_RANGE[0] <= typical <= _TISSUE_RANGE[1]:
        likely = "HU" if volume.values.min() < -200 else "1/mm" if volume.values.max() < 0.03 else "1/cm"
        raise InputError(
            f"{label}: its values run from {volume.values.min():.3g} to {volume.values.max():.3g}, which is no body's "
            f"attenuation at 511 keV in {unit}; give it in 1/cm, where water is {MM_PER_CM * water_per_mm():.3f}, or "
            "name its unit in images.attenuation_unit "
            f"({likely + ' would fit' if likely != unit else '1/cm, 1/mm or HU'})"
        )
    return np.maximum(density, 0)
