"""Labels lie where a viewer showed them, and keep their numbers and their names."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK
from ct import read_with_itk, write_ct
from support import config

from mplor_cli import ConfigError, InputError
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.io.labels.reading import read_labels
from mplor_cli.io.record import Record
from mplor_cli.io.volumes import read_image, write_image
from mplor_cli.tomography.grid import Grid

GRID = Grid((20, 20, 24), 1.0)
MAP_SHAPE = (14, 12, 16)
MAP_AFFINE = np.array([[1.5, 0, 0, -7], [0, 1.5, 0, -11], [0, 0, 1.5, -9], [0, 0, 0, 1]])
TILTED = MAP_AFFINE.copy()
TILTED[1:3, 1] = 1.2, -0.9
SPOT = (3, 8, 11)
FORMATS = ["nii.gz", "mha", "seg.nrrd"]


def save(name, values, affine=GRID.affine):
    nibabel.save(nibabel.Nifti1Image(values, affine), name)


def draw(image, name, is_cropped=False):
    """Label one voxel of an image, and save that as a program that is built on ITK does."""
    labels = SimpleITK.Image(image.GetSize(), SimpleITK.sitkUInt8)
    labels.CopyInformation(image)
    labels[SPOT] = 1
    SimpleITK.WriteImage(labels[2:6, 5:10, 8:13] if is_cropped else labels, name)


def write_map(kind):
    """Write a map in some format. Returns its path, and the image as ITK reads it."""
    values = np.zeros(MAP_SHAPE, np.float32)
    if kind in ("dicom", "tilted"):
        write_ct("ct", values, TILTED if kind == "tilted" else MAP_AFFINE, "FFP")
        return "ct", read_with_itk("ct")
    name = f"map.{kind}"
    if kind == "nii":
        save(name, values, MAP_AFFINE)
    else:
        image = SimpleITK.GetImageFromArray(values.T)
        image.SetSpacing([1.5] * 3)
        image.SetOrigin(MAP_AFFINE[:3, 3])
        SimpleITK.WriteImage(image, name)
    return name, SimpleITK.ReadImage(name)


def placed(name, map_name=None, *overrides):
    settings = config(*overrides).images
    on_map = read_image(Path(map_name), settings).placement() if map_name else None
    return read_labels(Path(name), settings).placed(on_map, GRID, settings)


def place_mm(segmentation):
    return segmentation.parts.centres_mm()[segmentation.parts.values == 1].mean(axis=0)


SETTINGS = ["frame=scanner", "frame=lps", "frame=gate10", "centre_mm=[1, 2, 3]", "shift_mm=[1, 2, 3]", "voxel_mm=1.2"]


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("kind", ["nii", "mhd", "nrrd", "dicom", "tilted"])
def test_labels_that_were_drawn_on_the_map_or_on_an_image_are_in_their_place(kind, setting, caplog):
    map_name, map_in_itk = write_map(kind)
    on_map_mm = read_image(Path(map_name), config(f"images.{setting}").images).centres_mm()[SPOT]
    write_image(Path("own.nii.gz"), np.zeros(GRID.shape), GRID, Record("image", {}), "Bq/mL")
    for image, expected_mm in ((map_in_itk, on_map_mm), (SimpleITK.ReadImage("own.nii.gz"), GRID.centres_mm()[SPOT])):
        for ending in FORMATS:
            for is_cropped in (False, True):
                draw(image, f"labels.{ending}", is_cropped)
                found_mm = place_mm(placed(f"labels.{ending}", map_name, f"images.{setting}"))
                np.testing.assert_allclose(found_mm, expected_mm, atol=1e-3, err_msg=f"{ending}, {is_cropped}")
    assert not caplog.text


def test_labels_in_the_scanners_own_numbers_stay_there():
    labels = SimpleITK.GetImageFromArray(np.ones((1, 1, 1), np.uint8))
    labels.SetOrigin((4, -2, 7))
    SimpleITK.WriteImage(labels, "labels.mhd")
    for map_name in (None, write_map("nii")[0], write_map("mhd")[0]):
        np.testing.assert_allclose(place_mm(placed("labels.mhd", map_name)), (4, -2, 7))


@pytest.mark.parametrize("setting", ["frame=scanner", "voxel_mm=1.2", "centre_mm=[1, 2, 3]"])
def test_labels_with_the_numbers_of_a_centred_map_in_another_format_stay_on_it(setting, caplog):
    grid = Grid(MAP_SHAPE, 1.0)
    values = np.zeros(MAP_SHAPE, np.uint8)
    values[SPOT] = 1
    save("labels.nii", values, grid.affine)
    image = SimpleITK.GetImageFromArray(values.T)
    image.SetOrigin(grid.affine[:3, 3])
    SimpleITK.WriteImage(image, "map.mha")
    expected_mm = read_image(Path("map.mha"), config(f"images.{setting}").images).centres_mm()[SPOT]
    np.testing.assert_allclose(place_mm(placed("labels.nii", "map.mha", f"images.{setting}")), expected_mm)
    assert not caplog.text


def test_labels_whose_header_has_no_place_stay_centred():
    nibabel.save(nibabel.AnalyzeImage(np.ones((3, 3, 3), np.uint8), None), "labels.hdr")
    nibabel.save(nibabel.AnalyzeImage(np.ones((9, 9, 9), np.uint8), None), "map.hdr")
    for map_name in (None, "map.hdr", write_map("mhd")[0]):
        np.testing.assert_allclose(place_mm(placed("labels.hdr", map_name)), 0, atol=1e-6)


@pytest.mark.parametrize("kind", ["nii", "mhd"])
def test_in_itks_frame_a_converter_may_flip_the_labels_axes(kind, caplog):
    map_name, map_in_itk = write_map(kind)
    draw(map_in_itk, "drawn.nii", is_cropped=True)
    SimpleITK.WriteImage(SimpleITK.DICOMOrient(SimpleITK.ReadImage("drawn.nii"), "RPI"), "labels.nii")
    found_mm = place_mm(placed("labels.nii", map_name, "images.frame=lps"))
    np.testing.assert_allclose(found_mm, map_in_itk.TransformIndexToPhysicalPoint(SPOT))
    assert not caplog.text


def test_labels_that_fit_both_get_a_warning_until_the_key_says_which(caplog):
    save("map.nii", np.zeros(GRID.shape, np.float32))
    draw(SimpleITK.ReadImage("map.nii"), "labels.nrrd")
    spot_mm = GRID.centres_mm()[SPOT]
    for drawn_on, expected_mm in (("map", spot_mm * (-1, -1, 1)), ("image", spot_mm)):
        found = placed("labels.nrrd", "map.nii", "images.frame=lps", f"images.labels_on={drawn_on}")
        np.testing.assert_allclose(place_mm(found), expected_mm)
    assert not caplog.text
    placed("labels.nrrd", "map.nii", "images.frame=lps")
    assert "images.labels_on" in caplog.text
    with pytest.raises(ConfigError, match="there is none"):
        placed("labels.nrrd", None, "images.labels_on=map")


@pytest.mark.parametrize(("code", "shift_mm"), [("aligned", 0), ("scanner", -14)])
def test_of_two_affines_the_one_that_itk_takes_is_used(code, shift_mm, caplog):
    values = np.zeros(GRID.shape, np.uint8)
    values[SPOT] = 1
    image = nibabel.Nifti1Image(values, None)
    image.set_qform(GRID.affine, "scanner")
    image.set_sform(nibabel.affines.from_matvec(np.eye(3), (-14, 0, 0)) @ GRID.affine, code)
    image.to_filename("labels.nii")
    expected_mm = GRID.centres_mm()[SPOT] + (shift_mm, 0, 0)
    np.testing.assert_allclose(place_mm(placed("labels.nii")), expected_mm)
    in_itk_mm = SimpleITK.ReadImage("labels.nii").TransformIndexToPhysicalPoint(SPOT)
    np.testing.assert_allclose(np.multiply(in_itk_mm, (-1, -1, 1)), expected_mm)
    assert "14 mm apart" in caplog.text


NUMBERS = np.arange(np.prod(GRID.shape)).reshape(GRID.shape) % 4


def test_large_labels_stay_apart_and_a_slope_is_rounded_away():
    save("large.nii", np.array([0, 484682470, 484682475, 8], np.int32)[NUMBERS])
    assert placed("large.nii").labels == ["8", "484682470", "484682475"]
    image = nibabel.Nifti1Image(NUMBERS.astype(float), GRID.affine)
    image.set_data_dtype(np.int16)
    image.to_filename("slope.nii")
    np.testing.assert_array_equal(placed("slope.nii").parts.values, NUMBERS)
    save("blend.nii", NUMBERS / np.float32(2))
    with pytest.raises(InputError, match="nearest neighbours"):
        placed("blend.nii")


def test_overlapping_segments_each_keep_their_name_their_volume_and_their_mean():
    x_mm = GRID.centres_mm()[..., 0]
    layers = [np.digitize(x_mm, [0, 5]), np.abs(x_mm) < 3]
    save("own.nii", np.zeros(GRID.shape, np.float32))
    image = SimpleITK.Compose([SimpleITK.GetImageFromArray(layer.T.astype(np.uint8)) for layer in layers])
    image.CopyInformation(SimpleITK.ReadImage("own.nii"))
    for number, (name, layer, value) in enumerate([("liver", 0, 1), ("kidney", 0, 2), ("tumour", 1, 1)]):
        for key, text in {"Name": name, "Layer": layer, "LabelValue": value}.items():
            image.SetMetaData(f"Segment{number}_{key}", str(text))
    SimpleITK.WriteImage(image, "layers.seg.nrrd")
    regions = RegionWeights(placed("layers.seg.nrrd"), GRID)
    assert regions.names == {"1": "liver", "2": "kidney", "2:1": "tumour"}
    np.testing.assert_allclose(regions.volumes_ml, np.array([5, 5, 6]) * 20 * 24 / 1000)
    np.testing.assert_allclose(regions.means(x_mm), [2.5, 7.5, 0], atol=1e-9)
    part_means = regions.shares_on(GRID) @ x_mm.ravel() / regions.shares_on(GRID).sum(axis=1)
    np.testing.assert_allclose(regions.part_shares @ part_means, [2.5, 7.5, 0], atol=1e-5)


@pytest.mark.parametrize(
    "table",
    [
        '# ITK-SnAP\n  0   0 0 0   0 0 0  "Clear"\n 1 255 0 0 1 1 1  "left lung"\n  3 0 0 9 0.5 1 1 "Rückgrat"\n',
        "# Color table file\r\n0 Background 0 0 0 0\r\n1 left lung 255 0 0 255\r\n3 Rückgrat 0 0 9 255\r\n",
    ],
)
def test_names_come_from_a_viewers_table_or_the_config(table):
    save("labels.nii", NUMBERS.astype(np.uint8))
    Path("names.txt").write_text(table, "utf-8")
    expected = {"1": "left lung", "3": "Rückgrat"}
    assert placed("labels.nii", None, "images.label_names=names.txt").names == expected
    assert placed("labels.nii", None, 'images.label_names={01: "left\\e\\nlung", 3: Rückgrat}').names == expected


def test_bad_names_are_refused_or_named(caplog):
    save("labels.nii", NUMBERS.astype(np.uint8))
    Path("names.txt").write_text("1 liver 1 2 3 4\nheart\n")
    with pytest.raises(InputError, match=r"names\.txt, line 2"):
        placed("labels.nii", None, "images.label_names=names.txt")
    with pytest.raises(ConfigError, match="number first"):
        config("images.label_names={liver: 1}")
    placed("labels.nii", None, "images.label_names={9: liver}")
    assert "names none of its labels" in caplog.text
