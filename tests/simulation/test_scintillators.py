"""The crystals' materials, and their own Lu-176."""

from pathlib import Path

import numpy as np
import pytest
from scans_of_other_scanners import simulated
from support import ONE_CORE, assert_same_trees, config, read_tree

import mplor_cli
from mplor_cli.base import rng
from mplor_cli.setup.materials import coefficients
from mplor_cli.setup.scanners import Scanner
from mplor_cli.simulation.physics.lutetium import lutetium_activity_bq
from mplor_cli.simulation.scan import lutetium_singles

KEY = rng.key_of("lutetium")
SCAN = ("scanner=inveon", "simulate.seconds=0.5", "detector.lutetium=true")


def cubes(size_mm, material="lso"):
    """Four modules, too far apart to see each other."""
    return Scanner(inner_radius_mm=5000, modules=4, crystals=(1, 1), crystal_mm=(size_mm,) * 3, material=material)


@pytest.mark.parametrize(("material", "length_mm"), [("lso", 11.4), ("gso", 14.1), ("bgo", 10.4)])
def test_attenuation_lengths_are_the_published_ones(material, length_mm):
    """Melcher, J Nucl Med 41:1051 (2000). They include Rayleigh scatter, which is 5 to 6% of it."""
    assert coefficients(material)[0, 511] * length_mm == pytest.approx(0.94, abs=0.04)


def test_the_activity_follows_the_lutetiums_mass():
    assert lutetium_activity_bq(cubes(10)) == pytest.approx(4 * 7.4 * 2 * 174.97 / 458.02 * 51.6, rel=1e-3)
    assert lutetium_activity_bq(cubes(10, "gso")) == 0


def test_a_speck_keeps_the_electrons_and_a_boulder_all():
    """The beta's mean is 182 keV (ENSDF)."""
    speck, boulder = (lutetium_singles(cubes(size_mm), (0, 1500), 20_000, KEY) for size_mm in (0.01, 2000))
    assert speck["energy"].mean() * 1e3 == pytest.approx(182 + 0.064 * 307 + 0.22 * 202 + 0.855 * 88, rel=0.03)
    assert np.percentile(boulder["energy"], 2) > 0.5968
    assert 1.1 < boulder["energy"].max() < 1.19
    assert boulder["time"].max() == pytest.approx(20_000 / lutetium_activity_bq(cubes(2000)), rel=0.03)


def test_simulate_adds_them_at_their_rate_with_ids_of_their_own():
    settings = config(*SCAN, "simulate.energy_window_kev=[0,1500]")
    summary = mplor_cli.simulate("singles.root", settings, options=ONE_CORE)
    singles = read_tree("singles.root", "Singles")
    own, others = (np.unique(singles["eventID"][singles["sourceID"] == source]) for source in (2, 0))
    assert len(own) == pytest.approx(0.5 * lutetium_activity_bq(settings.scanner), rel=0.015)
    assert summary["decays"] == pytest.approx(0.5 * settings.simulate.activity_bq, rel=0.04)
    assert len(others) and not np.intersect1d(own, others).size
    assert np.diff(singles["time"]).min() > -1e-8
    radius_mm = np.hypot(singles["sourcePosX"], singles["sourcePosY"])[singles["sourceID"] == 2]
    assert (radius_mm.min(), radius_mm.max()) == pytest.approx((80.5, np.hypot(90.5, 15.9)), abs=0.1)


def test_cores_and_shards_give_the_same_singles():
    mplor_cli.simulate("one.root", config(*SCAN), options=ONE_CORE)
    mplor_cli.simulate("two.root", config(*SCAN), options=mplor_cli.Options(jobs=2))
    assert_same_trees("one.root", "two.root", "Singles")
    for index in (1, 2):
        mplor_cli.simulate("part_{shard}.root", config(*SCAN), options=mplor_cli.Options(jobs=1, shard=f"{index}/2"))
    parts = [read_tree(path, "Singles")["time"] for path in sorted(Path().glob("part*.root"))]
    np.testing.assert_array_equal(np.concatenate(parts), read_tree("one.root", "Singles")["time"])


def test_crystals_with_no_lutetium_are_refused():
    scanner = "scanner={inner_radius_mm: 50, modules: 4, crystals: [9, 9], crystal_mm: [4, 4, 9], material: bgo}"
    with pytest.raises(mplor_cli.ConfigError, match="lyso or lso"):
        mplor_cli.simulate("singles.root", config(scanner, "detector.lutetium=true"))


def test_a_cover_lets_pairs_through_as_its_attenuation_says():
    """In a short ring the photons cross it head on. PMMA attenuates 0.111/cm, and scattered photons are cut."""

    def singles(cover_mm):
        ring = "scanner={inner_radius_mm: 200, modules: 24, crystals: [13, 10], crystal_mm: [4, 4, 20]}"
        source = "phantom={name: pairs, sources: [{radius_mm: 1, isotope: 1}]}", "simulate.background_bq_per_ml=1e7"
        return len(
            simulated(
                ring, *source, "isotope=F-18", "simulate.energy_window_kev=[510, 512]", f"detector.cover_mm={cover_mm}"
            )["time"]
        )

    assert singles(20) / singles(0) == pytest.approx(np.exp(-0.111 * 2), rel=0.03)


def test_zirconium_gives_a_late_gamma_for_nearly_every_decay_and_none_with_its_pairs():
    tables = [
        simulated(f"isotope={name}", "simulate.energy_window_kev=[460, 3000]")
        for name in ("Zr-89", "{name: X, positron_fraction: 1, lines: [{energy_kev: 909.1}]}")
    ]
    in_line = [np.abs(table["energy"] - 0.9091) < 0.001 for table in tables]
    # In a few per cent of X's decays an annihilation photon strikes the same module, and takes the sum off the line.
    assert 0.99 < in_line[0].sum() / in_line[1].sum() < 1.08
    assert (np.bincount(tables[0]["eventID"])[tables[0]["eventID"][in_line[0]]] == 1).all()


def test_the_isomers_decays_are_not_counted_as_zirconiums():
    settings = ["isotope=Zr-89", "scanner=petcoil2", "phantom=point", "simulate={activity_bq: 2e4, seconds: 1}"]
    summary = mplor_cli.simulate("a.root", mplor_cli.load_config(overrides=settings))
    assert summary["decays"] == pytest.approx(2e4, rel=0.03)
