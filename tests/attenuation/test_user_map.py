"""Users' attenuation maps, as the images and the simulation get them."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from support import ROOT, config

from mplor_cli import InputError
from mplor_cli.images.corrections.attenuation import attenuation_of
from mplor_cli.setup import nema
from mplor_cli.simulation.phantom_images import density_map, phantom_images
from mplor_cli.tomography.grid import Grid

GRID = Grid((56, 56, 20), 4.0)
X, Y, Z = np.moveaxis(GRID.centres_mm(), -1, 0)
RADIUS = np.hypot(X, Y)
BODY, CORE = ((radius_mm > RADIUS) & (abs(Z) < 28) for radius_mm in (50, 25))
BORE_MM = 80.5  # of the inveon
WATER_PER_CM = 0.096


def saved(values, *overrides, affine=GRID.affine):
    nibabel.Nifti1Image(np.asarray(values, "f4"), affine).to_filename("map.nii")
    return config("scanner=inveon", "phantom={attenuation: map.nii, sources: [{radius_mm: 1, isotope: 1}]}", *overrides)


def read(values, *overrides, **more):
    return density_map(saved(values, *overrides, **more)).values


@pytest.mark.parametrize(("noise_hu", "lowest_hu"), [(10, -2000), (50, -1024)])
def test_the_noise_in_a_cts_air_is_not_matter(noise_hu, lowest_hu, caplog):
    ct = np.maximum(1000.0 * BODY - 1000 + np.random.default_rng(1).normal(0, noise_hu, GRID.shape), lowest_hu)
    settings = saved(np.where(RADIUS > 110, -3024, ct), "images.attenuation_unit=HU")
    found = attenuation_of(settings)
    assert found.density.sum() * found.grid.voxel_mm**3 == pytest.approx(BODY.sum() * 4**3, rel=0.02)
    assert found.reach_mm[0] < 70
    cubes, voxel_mm = phantom_images(settings).density
    assert not cubes[~Grid(cubes.shape, voxel_mm).inside(70)].any()
    assert not caplog.text


def test_foam_a_thin_couch_and_a_lone_source_are_not_noise():
    density = BODY + 0.05 * ((abs(Y + 62) < 8) & (abs(X) < 24)) + 0.15 * ((Y == 62) & (abs(X) < 30))
    density[43, 28, 10] = 1
    np.testing.assert_allclose(read(WATER_PER_CM * density), density, rtol=0.01)


def test_the_scanner_in_a_map_is_not_the_object(caplog):
    crystals, cover = (RADIUS > BORE_MM) & (RADIUS < 92), (RADIUS > 92) & (RADIUS < 100)
    settings = saved(WATER_PER_CM * (BODY + cover) + 0.83 * crystals + 1e-4)
    np.testing.assert_allclose(density_map(settings).values, BODY, atol=0.01)
    assert phantom_images(settings).density[0].sum() == pytest.approx(BODY.sum(), rel=0.01)
    assert not attenuation_of(settings).is_cut
    assert not caplog.text


@pytest.mark.parametrize("has_cap", [False, True])
def test_a_table_of_crystals_gives_the_bore(has_cap):
    ring, cap = (RADIUS > 84) & (RADIUS < 88), has_cap & (Z == 38) & (RADIUS < 84)
    np.save("crystals.npy", GRID.centres_mm()[ring | cap])
    density = read(WATER_PER_CM * BODY + 0.83 * (ring | cap), "scanner={lut: crystals.npy, crystal_mm: [4, 4, 4]}")
    np.testing.assert_allclose(density, BODY, atol=0.01)


def test_an_object_that_does_not_fit_the_bore_is_named(caplog):
    found = attenuation_of(saved(WATER_PER_CM * (RADIUS < 100)))
    assert "of its object lies beyond the bore" in caplog.text
    assert found.reach_mm[0] <= BORE_MM
    with pytest.raises(InputError, match="far outside"):
        read(WATER_PER_CM * BODY, "images.centre_mm=[300, 0, 0]")


def test_a_map_is_cut_if_its_matter_reaches_an_end_along_z():
    lying = GRID.affine[[2, 1, 0, 3]]  # its first axis runs along z
    assert not attenuation_of(saved(WATER_PER_CM * BODY)).is_cut
    assert not attenuation_of(saved(WATER_PER_CM * (RADIUS < 30), affine=lying)).is_cut
    for half in (Z > 0, Z < 0):
        assert attenuation_of(saved(WATER_PER_CM * ((RADIUS < 30) & half))).is_cut
    assert not attenuation_of(config("phantom=point")).is_cut


WATER = {"1/cm": 0.096, "1/mm": 0.0096, "1/pixel": 0.0384, "g/mL": 1.0}


@pytest.mark.parametrize("unit", [*WATER, "HU"])
def test_a_unit_is_used_and_a_wrong_one_is_named(unit, caplog):
    values = 1000.0 * BODY - 1000 if unit == "HU" else WATER[unit] * BODY
    np.testing.assert_allclose(read(values, f"images.attenuation_unit={unit}"), BODY, atol=0.01)
    assert not caplog.text
    for other in {"1/cm", "1/mm", "HU"} - {unit}:
        if (unit, other) == ("1/pixel", "1/cm"):
            read(values)
            assert "not at 0.096/cm" in caplog.text and "images.attenuation_unit: 1/pixel" in caplog.text
            continue
        with pytest.raises(InputError, match=f"images.attenuation_unit .{unit} would fit"):
            read(values, f"images.attenuation_unit={other}")


@pytest.mark.parametrize(
    ("per_cm", "cause"), [(0.154, "140 keV"), (0.15, "140 keV"), (0.195, "of a CT"), (0.06, "check its energy")]
)
def test_soft_tissue_at_another_level_is_named(per_cm, cause, caplog):
    read(per_cm * (BODY - 0.7 * CORE))
    assert "not at 0.096/cm" in caplog.text and cause in caplog.text


@pytest.mark.parametrize(
    "density",
    [
        *(level * BODY for level in (0.92, 1.16, 1.36, 1.53, 1.79, 1.9)),
        0.4 * BODY + 0.76 * (BODY & (RADIUS > 46)),  # lung in a wall of PMMA
        1.6 * BODY - 0.6 * CORE,  # water in bone
        BODY + 16 * CORE,  # lead in water
        0.6 * ((X == 2) & (Y == 2)),  # a capillary, thinner than a voxel
    ],
)
def test_bone_plastic_metal_and_lung_in_a_body_pass_in_silence(density, caplog):
    np.testing.assert_allclose(read(WATER_PER_CM * density), density, rtol=0.01)
    assert not caplog.text


@pytest.mark.parametrize("level", [0.25, 0.5, 0.82])
def test_a_whole_body_that_is_far_lighter_than_tissue_is_named_unless_its_density_is_given(level, caplog):
    read(level * BODY, "images.attenuation_unit=g/mL")
    assert not caplog.text
    read(WATER_PER_CM * level * BODY)
    assert "its soft tissue is not at 0.096/cm" in caplog.text


def test_a_map_in_metres_is_refused_with_its_size():
    with pytest.raises(InputError, match=r"only 0\.22 x 0\.22 x 0\.08 mm in size"):
        read(WATER_PER_CM * BODY, affine=np.diag([1e-3, 1e-3, 1e-3, 1]) @ GRID.affine)


def test_the_nema_body_and_a_mouse_pass_in_silence(caplog):
    grid = Grid((100, 80, 20), 3.0)
    read(WATER_PER_CM * nema.density(grid.centres_mm()), "scanner=mct", affine=grid.affine)
    density_map(config("scanner=inveon"), str(ROOT / "sample_data/mouse_attenuation.nii.gz"))
    assert not caplog.text


def test_a_density_image_gives_bone_fewer_electrons_for_each_gram():
    density = read(np.where(CORE, 1.92, 0.3 * BODY), "images.attenuation_unit=g/cm3")
    np.testing.assert_allclose(density, np.where(CORE, 0.172 / WATER_PER_CM, 0.3 * BODY), rtol=0.01)


DATABASE = """[Elements]
Hydrogen: S= H ; Z= 1. ; A= 1.008 g/mole
Oxygen:   S= O ; Z= 8. ; A= 16.00 g/mole
Lead:     S= Pb; Z= 82.; A= 207.2 g/mole
[Materials]
Foam: d=250 mg/cm3; n=2  # of water
    +el: name=Hydrogen; n=2
    +el: name=Oxygen; n=1
Lead: d=11.35 g/cm3; n=1; state=solid
    +el: name=auto; n=1
Half: d=2 g/cm3; n=2
    +mat: name=Foam; f=0.5
    +el: name=Lead; f=0.5
Bone: d=1.92 g/cm3; n=1
    +el: name=Elsewhere; f=1
Alloy: d=8 g/cm3; n=1
    +el: name=Elsewhere; f=1
"""
LEAD_PER_GRAM = 0.1452 / WATER_PER_CM  # without Rayleigh scatter


def labelled(table, labels=1 * BODY + 4 * CORE, database=DATABASE):
    Path("ranges.dat").write_text(table)
    Path("materials.db").write_text(database)
    return read(labels, "images={materials: ranges.dat, material_database: materials.db}")


@pytest.mark.parametrize(
    ("material", "density"),
    [
        ("Foam", 0.25),
        ("Lead", 11.35 * LEAD_PER_GRAM),
        ("Half", 1 + LEAD_PER_GRAM),
        ("Bone", 1.79),
        ("G4_PLEXIGLASS", 1.157),
    ],
)
def test_labels_take_their_materials_attenuation(material, density):
    found = labelled(f"4\n0 0 Air false 0 0 0 1\n1 4 Water true 0 0 1 1\n5 5 {material}\n6 9 Unused\n")
    np.testing.assert_allclose(found, np.where(CORE, density, BODY), rtol=0.01)


@pytest.mark.parametrize(
    "table",
    [
        "# from a CT\n-1050 1 Air\n1 5 Water\n5 3000 Foam\n",
        "label,material\n5,Foam\n0,G4_AIR\n1,Water\n",
        "0;1.5;Air\r\n1.5;5.9;Water\r\n5.9;7;Foam",  # GATE cuts the bounds to 1 and 5
        "-9 -5 Air\n1 1 Water\n3 4 Foam\n8 9 Unused",  # a value in a gap belongs to the range below
    ],
)
def test_a_table_in_other_forms(table):
    np.testing.assert_allclose(labelled(table), BODY - 0.75 * CORE, rtol=0.01)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("0 0 Air\n1 4 Water", "value 5, which is in no range"),
        ("1 5 Water", "value 0, which is in no range"),
        ("0 0 Air\n1 5 Watter", "line 2: the material Watter .*closest is Water"),
        ("0 3 Air\n1 5 Water", "line 2: .*overlaps"),
        ("0 0 Air\n0,5 5,5 Water", "line 2: cannot read"),
        ("3\n0 0 Air\n1 5 Water", "announces 3 rows"),
        ("0 0 Air\n1 5 Alloy", "all that Alloy is made of"),
        ("0 5 Air", "only air"),
        ("nothing", "holds no range"),
    ],
)
def test_a_wrong_table_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        labelled(table)


def test_a_density_with_a_decimal_comma_is_refused():
    with pytest.raises(InputError, match=r"materials\.db, line 1: cannot read"):
        labelled("0 5 Foam", database="Foam: d=0,25 g/cm3; n=1")
