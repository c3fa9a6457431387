"""Corrected exports, read back byte by byte and reconstructed by each program's own equation."""

import json
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scans import COARSE
from support import C_MM_PER_NS, config, read_tree

import mplor_cli
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import lines_of, lor_rows
from mplor_cli.tomography.projector import Projector

MM_PER_PS = C_MM_PER_NS / 2000
TERMS = [(name, "<f4") for name in ("acf", "scatter", "randoms", "norm")]
CASTOR = np.dtype([("ms", "<u4"), *TERMS, ("tof_ps", "<f4"), ("ids", "<u4", 2)])
YRT = np.dtype([("ms", "<u4"), ("ids", "<u4", 2), ("tof_ps", "<f4"), ("randoms", "<f4")])


def header(path, separator=":"):
    return dict(map(str.strip, line.split(separator, 1)) for line in Path(path).read_text().splitlines())


def ends_mm(name, events):
    scanner, lut = header(f"{name}_castor/scanner/petcoil2.hscan"), f"{name}_castor/scanner/petcoil2.lut"
    centre_mm, outward = np.fromfile(lut, "<f4").reshape(-1, 2, 3).transpose(1, 0, 2)
    deeper_mm = float(scanner["mean depth of interaction"]) - float(scanner["crystals size depth"]) / 2
    return (centre_mm + deeper_mm * outward)[events["ids"].T]


def mlem(ends, tof_ps, added, sensitivity, voxel_mm, fwhm_ps):
    """The image, and its voxels' centres."""
    grid, lines = Grid(sensitivity.shape, voxel_mm), lines_of(lor_rows(*ends, tof_ps))._replace(background=added)
    projector, values = Projector(grid, 200, fwhm_ps / 2.355 * MM_PER_PS), 1000.0 * (sensitivity > 0)
    for _ in range(25):
        projector.ratios(lines, projector.pad(values), back := projector.zeros())
        values = values * projector.crop(back) / np.maximum(sensitivity, 1e-30)
    return values, grid.centres_mm()


def as_yrt_pet_would(name):
    events, image = np.fromfile(f"{name}.lmDat", YRT), nibabel.load(f"{name}_sensitivity.nii")
    ends = np.fromfile(f"{name}_scanner.lut", "<f4").reshape(-1, 6)[events["ids"].T, :3]
    fwhm_ps = json.loads(Path(f"{name}.lmDat.json").read_text())["tof_fwhm_ps"]
    return mlem(ends, events["tof_ps"], events["randoms"].copy(), image.get_fdata(), image.affine[0, 0], fwhm_ps)


def as_castor_would(name):
    keys, events, image = (
        header(f"{name}.Cdh"),
        np.fromfile(f"{name}.Cdf", CASTOR),
        header(f"{name}_sensitivity.hdr", ":="),
    )
    assert len(events) == int(keys["Number of events"])
    shape = tuple(int(image[f"!matrix size [{axis}]"]) for axis in (1, 2, 3))
    sensitivity = np.fromfile(image["!name of data file"], "<f4").reshape(shape, order="F")
    added = events["scatter"] + events["randoms"] / (float(keys["List TOF measurement range (ps)"]) * MM_PER_PS)
    how = float(image["scaling factor (mm/pixel) [1]"]), float(keys["TOF resolution (ps)"])
    return mlem(ends_mm(name, events), events["tof_ps"], added * events["acf"] * events["norm"], sensitivity, *how)


def levels(image, at_mm):
    """Of the background, of the first tracer's sphere and of the second's."""
    apart_mm = [np.linalg.norm(at_mm - centre, axis=-1) for centre in ([-35, 10, 0], [35, -10, 0])]
    body = (np.hypot(at_mm[..., 0], at_mm[..., 1]) < 68) & (np.abs(at_mm[..., 2]) < 55)
    return [
        image[mask].mean() / 4000 for mask in (body & (np.minimum(*apart_mm) > 36), *(one < 16 for one in apart_mm))
    ]


@pytest.mark.slow
def test_the_triples_give_the_gamma_emitter(mixed):
    mplor_cli.export(mixed[0], "triples.lmDat", config(*COARSE), corrections=True)
    background, own, other = levels(*as_yrt_pet_would("triples"))
    assert background == pytest.approx(1, abs=0.06)
    assert (own, other) == pytest.approx((4, 1), rel=0.2)  # a sphere's core holds a few hundred triples


@pytest.mark.slow
def test_the_doubles_with_their_triples_give_the_pure_emitter_alone(mixed):
    summary = mplor_cli.export(mixed[1], "pure.Cdh", config(*COARSE), corrections=True, triples=mixed[0])
    assert (summary["tracer"], summary["sensitivity"]) == ("F-18", "pure_sensitivity.hdr")
    assert summary["events"] + summary["left_out"] == mixed[2]["doubles"]
    background, other, own = levels(*as_castor_would("pure"))
    assert background == pytest.approx(1, abs=0.1)
    assert (own, other) == pytest.approx((4, 1), abs=0.45)

    events = np.fromfile("pure.Cdf", CASTOR)
    first, second = ends_mm("pure", events)
    miss_mm = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / np.hypot(*(second - first).T[:2])
    through = (miss_mm < 5) & (np.abs(first[:, 2]) < 20) & (np.abs(second[:, 2]) < 20)
    assert np.median(events["acf"][through]) == pytest.approx(np.exp(0.0096 * 160), rel=0.03)

    # Unrelated singles are independent, so a pair's share of the randoms is twice the product of its crystals'.
    delayed = read_tree(mixed[1], "Delayed")
    z_mm = delayed["globalPosZ2"][np.maximum(delayed["energy1"], delayed["energy2"]) < 0.65]
    shares = np.histogram(z_mm, 48, (-80, 80))[0] / len(z_mm) / 256  # of one crystal in each ring
    expected_per_s = 2 * shares[events["ids"] // 256].prod(axis=1) * len(z_mm) / 1.2
    assert np.median(events["randoms"] / expected_per_s) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("which", "output", "arguments", "words"),
    [
        (0, "a.npy", {"corrections": True}, ".npy has no room for corrections"),
        (1, "a.Cdh", {"triples": 0}, "add --corrections"),
        (0, "a.Cdh", {"corrections": True, "triples": 1}, "--triples is for an export of doubles"),
    ],
)
def test_what_cannot_be_corrected_is_refused(point, which, output, arguments, words):
    arguments = {key: point[value] if key == "triples" else value for key, value in arguments.items()}
    with pytest.raises(mplor_cli.ConfigError, match=re.escape(words)):
        mplor_cli.export(point[which], output, config(*COARSE), **arguments)
    assert not list(Path().iterdir())


def test_each_programs_grid_is_the_sensitivitys_where_a_division_is_inexact(point):
    """84 / 1.4 is a little over 60 in floating point."""
    settings = config("fov={radius_mm: 42, length_mm: 84}", "reconstruct.voxel_mm=1.4")
    for name in ("a.Cdh", "a.lmDat"):
        mplor_cli.export(point[1], name, settings)
    scanner, (image,) = header("a_castor/scanner/petcoil2.hscan"), Path().glob("a_image*.json")
    assert scanner["voxels number axial"] == scanner["voxels number transaxial"] == "60"
    assert [json.loads(image.read_text())[key] for key in ("nx", "nz")] == [60, 60]
