"""Users' images, in each format and frame. The files are written here by hand, or by ITK."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from support import config

from mplor_cli import InputError
from mplor_cli.io.volumes import Volume, density_of, read_image

VALUES = np.arange(60, dtype="f4").reshape(3, 4, 5)
SIZES_MM, ORIGIN_MM = (2.0, 3.0, 4.0), (10.0, -20.0, 30.0)
AFFINE = nibabel.affines.from_matvec(np.diag(SIZES_MM), ORIGIN_MM)
CENTRE_MM = (12, -15.5, 38)


def read(name, *overrides):
    volume = read_image(Path(name), config(*overrides).images)
    np.testing.assert_array_equal(volume.values, VALUES)
    return volume


def by_itk(name):
    image = SimpleITK.GetImageFromArray(VALUES.T)
    image.SetSpacing(SIZES_MM)
    image.SetOrigin(ORIGIN_MM)
    SimpleITK.WriteImage(image, name)
    return name


@pytest.mark.parametrize("name", ["a.mhd", "a.mha", "a.nrrd", "a.nhdr", "a.nii.gz"])
def test_what_itk_writes(name):
    np.testing.assert_allclose(read(by_itk(name), "images.frame=lps").affine, AFFINE)
    assert np.allclose(read(name).affine, AFFINE) != name.endswith(".nii.gz")
    centred = read(name, "images.frame=centred")
    np.testing.assert_allclose(centred.affine[:3], np.c_[np.diag(SIZES_MM), (-2, -4.5, -8)])


def test_nifti_in_metres_or_with_no_frame():
    image = nibabel.Nifti1Image(VALUES, np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE)
    image.header.set_xyzt_units("meter")
    image.to_filename("metres.nii")
    np.testing.assert_array_equal(read("metres.nii").affine, AFFINE)
    nibabel.Nifti1Image(VALUES, None).to_filename("bare.nii")
    np.testing.assert_allclose(
        read("bare.nii", f"images={{centre_mm: {list(CENTRE_MM)}, voxel_mm: [2, 3, 4]}}").affine, AFFINE
    )


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        (">u2", "!number format := unsigned integer\n!total number of images := 5\nslice thickness (pixels) := 4"),
        (
            "<f4",
            "imagedata byte order := LITTLEENDIAN\n!number format := float\n!matrix size [3] := 5\nscaling factor "
            "(mm/pixel) [3] := 4",
        ),
    ],
)
def test_interfile_as_gate_and_stir_write_it(kind, lines):
    VALUES.T.astype(kind).tofile("a.i33")
    sizes = "".join(
        f"!matrix size [{axis}] := {axis + 2}\nscaling factor (mm/pixel) [{axis}] := +{axis + 1}.0e+00\n"
        for axis in (1, 2)
    )
    Path("a.h33").write_text(
        f"!INTERFILE :=\n; a comment\n!name of data file := a.i33\n{sizes}{lines}\n!END OF INTERFILE :=\n"
    )
    np.testing.assert_allclose(read("a.h33", f"images.centre_mm={list(CENTRE_MM)}").affine, AFFINE)
    Path("a.i33").write_bytes(bytes(10))
    with pytest.raises(InputError, match=r"a\.h33.*a.i33"):
        read("a.h33")


def test_a_cut_data_file_is_refused():
    by_itk("a.mhd")
    Path("a.raw").write_bytes(bytes(100))
    with pytest.raises(InputError, match=r"a\.mhd"):
        read("a.mhd")


@pytest.mark.parametrize(("unit", "air", "water"), [("1/cm", 0, 0.096), ("1/mm", 0, 0.0096), ("HU", -1000, 0)])
def test_an_attenuation_unit_is_used_or_named(unit, air, water):
    volume = Volume(np.where(VALUES > 20, water, air).astype("f4"), AFFINE, None)
    np.testing.assert_allclose(density_of(volume, unit, "map"), VALUES > 20, atol=0.01)
    for other in {"1/cm", "1/mm", "HU"} - {unit}:
        with pytest.raises(InputError, match=f"images.attenuation_unit .{unit} would fit"):
            density_of(volume, other, "map")
