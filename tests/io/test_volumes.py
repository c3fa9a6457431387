"""Users' images, in each format and frame. The files are written here by hand, or by ITK."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from support import config

from mplor_cli import InputError
from mplor_cli.io.image_formats.choice import further_files_of
from mplor_cli.io.volumes import read_image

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


def interfile(lines, stored=VALUES, name="a.h33", data="a.i33"):
    """A header with no opening line, and pixels of 2 mm."""
    stored.T.astype(">i2").tofile(data)
    sizes = "".join(f"matrix size [{axis}] := {axis + 2}\nscaling factor (mm/pixel) [{axis}] := 2\n" for axis in (1, 2))
    Path(name).write_text(
        f"{sizes}!name of data file := {data}\n!number of images := 5\nnumber format := signed integer\n{lines}\n"
    )
    return name


def test_interfile_finds_its_data_from_the_working_folder_and_after_a_move(caplog):
    Path("data").mkdir()
    name = interfile("scaling factor (mm/pixel) [3] := 4", name="data/a.hdr", data="a.i33")
    read(name)
    assert further_files_of(Path(name)) == [Path("a.i33")]
    interfile("scaling factor (mm/pixel) [3] := 4", name="data/b.h33", data="data/b.i33")
    read("data/b.h33")
    Path("data").rename("moved")
    read("moved/b.h33")
    assert not caplog.text
    Path("a.i33").rename("moved/a.i33")
    Path("a.i33").write_bytes(bytes(120))
    read("moved/a.hdr")
    assert "could be moved/a.i33 or a.i33" in caplog.text


@pytest.mark.parametrize(
    ("lines", "stored"),
    [
        ("quantification units := +2.5e-01", 4 * VALUES),
        ("quantification units := 0.25\nNUD/rescale slope := 0.25\nNUD/rescale intercept := -3", 4 * (VALUES + 3)),
        ("image scaling factor[1] := 0.25\nquantification units := 1", 4 * VALUES),
        ("quantification units := 1/cm", VALUES),
    ],
)
def test_an_interfile_scale_is_applied_once(lines, stored):
    read(interfile(f"scaling factor (mm/pixel) [3] := 4\n{lines}", stored))


@pytest.mark.parametrize(
    ("lines", "slice_mm"),
    [
        ("slice thickness (pixels) := 3", 3),
        ("slice thickness (pixels) := 1\nNUD/rescale slope := 1", 2),
        ("slice thickness (pixels) := 2\nNUD/rescale slope := 1", 2),  # a standard header, edited for GATE
        ("slice thickness (pixels) := 0.5\ncentre-centre slice separation (pixels) := 1.5", 3),
    ],
)
def test_a_slice_in_pixels_or_mm_is_named_until_the_size_is_given(lines, slice_mm, caplog):
    assert read(interfile(lines), "images.voxel_mm=[2, 2, 5]").affine[2, 2] == 5
    assert not caplog.text
    assert read("a.h33").affine[2, 2] == slice_mm
    assert f"images.voxel_mm: [2, 2, {slice_mm}]" in caplog.text


@pytest.mark.parametrize("order", "<>")
def test_analyze_is_centred_and_not_mirrored(order):
    nibabel.AnalyzeImage(VALUES, AFFINE, nibabel.AnalyzeHeader(endianness=order)).to_filename("a.hdr")
    for name, frame in (("a.hdr", "scanner"), ("a.img", "lps")):
        np.testing.assert_allclose(
            read(name, f"images.frame={frame}").affine[:3], np.c_[np.diag(SIZES_MM), (-2, -4.5, -8)]
        )
    assert further_files_of(Path("a.hdr")) == [Path("a.img")]
    Path("a.img").unlink()
    with pytest.raises(InputError, match=r"a\.img is missing"):
        read("a.hdr")


def test_a_nifti_in_two_files_keeps_its_frame():
    nibabel.Nifti1Pair(VALUES, AFFINE).to_filename("a.hdr")
    np.testing.assert_allclose(read("a.hdr").affine, AFFINE)


def nrrd(space, unit="mm", mm=1):
    axes = " ".join(f"({x:g},{y:g},{z:g})" for x, y, z in np.diag(SIZES_MM) / mm)
    header = (
        f"NRRD0004\ntype: float\ndimension: 3\nsizes: 3 4 5\nendian: little\nencoding: raw\nspace: {space}\n"
        f"space directions: {axes}\nspace origin: ({10 / mm},{-20 / mm},{30 / mm})\n"
        f'space units: "{unit}" "{unit}" "{unit}"\n\n'
    )
    Path("a.nrrd").write_bytes(header.encode() + VALUES.T.astype("<f4").tobytes())
    return "a.nrrd"


@pytest.mark.parametrize("space", ["right-anterior-superior", "RAS", "LAS", "LPS", "scanner-xyz"])
@pytest.mark.parametrize(("unit", "mm"), [("mm", 1), ("cm", 10), ("m", 1000), ("microns", 0.001)])
def test_an_nrrd_stands_where_its_numbers_say(space, unit, mm):
    np.testing.assert_allclose(read(nrrd(space, unit, mm)).affine, AFFINE)


def test_an_nrrd_in_ras_follows_the_frame_as_a_nifti_does():
    nibabel.Nifti1Image(VALUES, AFFINE).to_filename("a.nii")
    np.testing.assert_allclose(*(read(name, "images.frame=lps").affine for name in (nrrd("RAS"), "a.nii")))
    with pytest.raises(InputError, match="'furlong', is unknown"):
        read(nrrd("RAS", "furlong"))


def turned(matrix):
    header = Path(by_itk("a.mhd"))
    header.write_text(header.read_text().replace("1 0 0 0 1 0 0 0 1", matrix))
    return header


def test_gate_9_turns_a_metaimage_and_gate_10_does_not(caplog):
    name = turned("0 1 0 -1 0 0 0 0 1")  # its first axis runs along y
    nine, ten = read(name, "images.frame=gate9"), read(name, "images.frame=gate10")
    np.testing.assert_allclose(nine.affine[:3], [[0, -3, 0, 4.5], [2, 0, 0, -2], [0, 0, 4, -8]])
    np.testing.assert_allclose(ten.affine, read(by_itk("plain.mha"), "images.frame=centred").affine)
    np.testing.assert_allclose(ten.affine, read(by_itk("a.nii"), "images.frame=gate9").affine)
    assert not caplog.text
    np.testing.assert_allclose(read(name, "images.frame=centred").affine, ten.affine)
    assert "gate9 or gate10" in caplog.text
    with pytest.raises(InputError, match="mirror"):
        read(turned("-1 0 0 0 1 0 0 0 1"), "images.frame=gate9")


@pytest.mark.parametrize("name", ["a.mha", "a.mhd", "a.nrrd", "a.nhdr", "a.nii.gz"])
def test_damaged_compressed_data_are_refused(name):
    noise = np.random.default_rng(1).integers(0, 2**15, (12, 12, 12), np.int16)
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(noise.T), name, useCompression=True)
    np.testing.assert_array_equal(read_image(Path(name), config().images).values, noise)
    (data,) = further_files_of(Path(name)) or [Path(name)]
    whole = data.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :] for at in range(1000, len(whole), 400)]
    for content in (*flipped, whole[:-3], whole[:-500]):
        data.write_bytes(content)
        with pytest.raises(InputError, match=name):
            read_image(Path(name), config().images)


def test_compressed_data_of_another_size_than_the_header_says_are_refused():
    SimpleITK.WriteImage(SimpleITK.GetImageFromArray(VALUES.T), "a.mhd", useCompression=True)
    Path("a.mhd").write_text(Path("a.mhd").read_text().replace("3 4 5", "3 4 6"))
    with pytest.raises(InputError, match=r"a\.mhd"):
        read("a.mhd")
