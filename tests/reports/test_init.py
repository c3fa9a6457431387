"""The configs that `init` writes."""

import json
from pathlib import Path

import numpy as np
import pytest
from scans_of_other_scanners import CLINICAL, blurred, simulated, some, turned
from support import ONE_CORE, ROOT, SAMPLE, SAMPLES, SHARED, joined, mplor, needs_shared, write_root

import mplor_cli


def test_init_writes_configs_that_load_and_shows_the_true_defaults():
    paths = mplor_cli.init("configs")["files"]
    assert sorted(Path(path).name for path in paths) == sorted(path.name for path in (ROOT / "configs").iterdir())
    configs = {Path(path).name: mplor_cli.load_config(path) for path in paths}
    assert configs["mplor.yaml"].model_dump() == mplor_cli.load_config().model_dump()


def drafted(table, *overrides):
    summary = mplor_cli.init(
        inputs=write_root("a.root", table), config=mplor_cli.load_config(overrides=overrides), options=ONE_CORE
    )
    return summary, mplor_cli.load_config("scan.yaml")


def test_a_config_from_the_singles_works_as_it_stands():
    table = turned(simulated(*CLINICAL, "simulate.energy_window_kev=[0,5000]"), "YZX")
    _, settings = drafted(table)
    assert (settings.isotope.name, settings.scanner.name, settings.input.axis) == ("Sc-44", "vereos", "y")
    assert (settings.coincide.energy_window_kev[0], settings.simulate.energy_window_kev[0]) == (425, 0)
    assert settings.fov.open_keys
    mplor_cli.run("a.root", "out.root", settings, options=mplor_cli.Options(strict=True))
    assert mplor_cli.evaluate("out.root")["accuracy"] > 0.97


@pytest.mark.parametrize(("activity_bq", "method"), [(3e5, "mle"), (1e8, "physical")])
def test_the_method_follows_the_share_of_random_triples(activity_bq, method):
    scan = f"simulate={{activity_bq: {activity_bq}, seconds: {1e6 / activity_bq}, annihilation_delay_ps: 0}}"
    _, settings = drafted(simulated(*CLINICAL, scan))
    summary = mplor_cli.run("a.root", "out.root", settings, options=ONE_CORE)
    assert (summary["estimated_randoms"]["triples"] > 0.2 * summary["triples"]) == (method == "physical")
    assert settings.assign.method == method


def test_a_ring_of_its_own_is_worked_out_and_its_guesses_are_marked():
    ring = """scanner={inner_radius_mm: 120, modules: 11, crystals: [20, 12], crystal_mm: [3, 3, 15], module_rings: 3,
        ring_gap_mm: 4, first_module_deg: 7}"""
    summary, settings = drafted(
        simulated("isotope=As-72", ring, "simulate={energy_window_kev: [350, 1000], seconds: 20}")
    )
    found = settings.scanner
    assert (settings.isotope.name, found.modules, found.module_rings) == ("As-72", 11, 3)
    assert (found.inner_radius_mm, found.first_module_deg, found.length_mm, *found.module_mm) == pytest.approx(
        (120, 7, 116, 60, 36, 15), abs=0.7
    )
    assert settings.simulate.energy_window_kev == (350, 1000)
    assert settings.detector.guessed_depth_mm is None
    assert "scanner.crystals" in summary["to_check"] and "GUESS" in Path("scan.yaml").read_text()


def test_a_depth_that_hits_at_the_crystals_centres_cannot_show_is_recorded_as_a_guess():
    ring = "scanner={inner_radius_mm: 60, modules: 11, crystals: [10, 12], crystal_mm: [3, 3, 15], module_rings: 3}"
    settings = drafted(simulated("isotope=Na-22", ring, "detector.readout=crystal", "simulate.seconds=5"))[1]
    assert settings.detector.guessed_depth_mm == settings.scanner.crystal_mm[2]


def test_modules_that_touch_are_found_though_their_crystals_cannot_be():
    ring = """scanner={inner_radius_mm: 120, modules: 16, crystals: [14, 14], crystal_mm: [3.11, 3.11, 15],
        module_rings: 7}"""
    table = simulated("isotope=Sc-44", ring, "simulate={energy_window_kev: [350, 1500], activity_bq: 3e5, seconds: 1}")
    found = drafted(table)[1].scanner
    assert (found.module_rings, found.length_mm) == pytest.approx((7, 7 * 14 * 3.11), abs=0.3)


def test_a_detector_that_is_no_ring_gets_the_rest():
    table = simulated(*CLINICAL)
    summary, settings = drafted(some(table, np.abs(table["globalPosY"]) < 150))
    assert (settings.scanner, settings.isotope.name) == (None, "Sc-44")
    assert "not a centred ring of flat modules" in summary["scanner"]


def test_given_values_stand():
    given = ["resolution={position_fwhm_mm: [1, 2, 5], energy_scaling: sqrt, time_fwhm_ps: 220}", "seed=7"]
    given += ["fov.radius_mm=300", "coincide.window_ns=6", "phantom=uniform", "assign.method=mle-time"]
    summary, settings = drafted(simulated(*CLINICAL), *given)
    wanted = mplor_cli.load_config(overrides=given)
    for key in ("resolution", "seed", "fov", "coincide", "phantom", "assign"):
        assert getattr(settings, key) == getattr(wanted, key)
    assert settings.fov.open_keys == ["length_mm"]
    assert not {"resolution.time_fwhm_ps", "resolution.position_fwhm_mm", "phantom"} & set(summary["to_check"])


def test_layers_are_joined_but_not_the_stages_of_a_digitizer():
    table = some(simulated(*CLINICAL), slice(5000))
    deep = np.hypot(table["globalPosX"], table["globalPosY"]) > 392
    mplor_cli.init(inputs=write_root("a.root", Singles_A=some(table, deep), Singles_B=some(table, ~deep)))
    assert mplor_cli.load_config("scan.yaml").input.tree == ("Singles_A", "Singles_B")
    later = table | {"time": table["time"] + np.random.default_rng(1).normal(0, 2e-10, 5000)}
    with pytest.raises(mplor_cli.InputError, match="several trees"):
        mplor_cli.init("stages", inputs=write_root("b.root", Singles_A=table, Singles_B=later))


def short(*overrides):
    return some(simulated(*CLINICAL, *overrides), slice(30_000))


@pytest.mark.parametrize(
    ("widths", "name", "key"),
    [
        ({"time_fwhm_ps": 300}, "time", "time_fwhm_ps"),
        ({"percent": 15}, "energy", "energy_fwhm_percent"),
        ({"position_fwhm_mm": 4}, "position", "position_fwhm_mm"),
    ],
)
def test_the_files_own_blur_is_measured_for_each_quantity(widths, name, key, caplog):
    summary, settings = drafted(blurred(short(), **widths), "scanner=vereos")
    assert settings.blur.already == (name,) and not summary["needs_no_blur"]
    assert np.max(getattr(settings.resolution, key)) == pytest.approx(*widths.values(), rel=0.15)
    assert not settings.detector.threshold_kev and not caplog.text


@pytest.mark.parametrize(("power", "scaling", "cut_kev"), [(0.5, "sqrt", 452), (1, "proportional", 490)])
def test_a_threshold_after_the_blur_is_found(power, scaling, cut_kev, caplog):
    table = blurred(short("simulate.energy_window_kev=[250,5000]"), 250, 18, power=power)
    _, settings = drafted(some(table, table["energy"] > cut_kev / 1000))
    assert settings.detector.threshold_kev == cut_kev == pytest.approx(settings.simulate.energy_window_kev[0], abs=3)
    assert settings.resolution.energy_fwhm_percent == pytest.approx(18, rel=0.04)
    assert settings.resolution.energy_scaling == scaling and not caplog.text


def test_lutetium_and_a_dead_block_hide_neither_the_isotope_nor_the_scanner(caplog):
    table, generator = short("isotope=Na-22"), np.random.default_rng(1)
    own = {
        "eventID": table["eventID"] + 10**7,
        "time": generator.uniform(0, table["time"].max(), 30_000),
        "energy": (0.593 * generator.beta(1.3, 2.5, 30_000) + generator.choice([0.395, 0.597], 30_000)).astype("f4"),
    }
    table = joined([table, table | own])
    dead = (table["globalPosX"] > 0) & (np.abs(table["globalPosY"]) < 40) & (table["globalPosZ"] > 40)
    _, settings = drafted(some(table, ~dead & (table["energy"] > 0.46)))
    assert (settings.isotope.name, settings.scanner.name, settings.blur.already) == ("Na-22", "vereos", ())
    assert not caplog.text


def test_a_faint_source_is_not_named_after_the_continuum_of_lutetium():
    faint = "simulate={activity_bq: 3e4, seconds: 0.1, energy_window_kev: [385, 1500]}"
    table = simulated("isotope=Sc-44", "scanner=inveon", "detector.lutetium=true", faint)
    assert np.mean(table["sourceID"] > 0) > 0.7
    assert drafted(table)[1].isotope.name == "Sc-44"


def test_a_few_singles_name_no_preset():
    assert drafted(some(simulated(*CLINICAL), slice(1)))[1].scanner is None


def test_an_upper_threshold_is_named(caplog):
    table = simulated(*CLINICAL)
    drafted(some(table, table["energy"] < 0.65))
    assert "stop at 650 keV" in caplog.text and "stop at 650 keV" in Path("scan.yaml").read_text()


@pytest.mark.parametrize("top_kev", [1500, 5000])
def test_an_upper_threshold_before_the_blur_is_found_and_none_is_made_up(top_kev):
    """I-124 has a line at 1,691 keV, and hardly any singles near 1,500 keV to show an edge."""
    window = f"simulate.energy_window_kev=[400,{top_kev}]"
    table = blurred(simulated(*CLINICAL, "isotope=I-124", "simulate.activity_bq=1e6", window), 300, 12)
    assert drafted(table)[1].simulate.energy_window_kev[1] == top_kev


def test_from_takes_all_the_files_that_follow_it():
    result = mplor("init", "here", "--from", SAMPLES / "i124_x50_z0.root", SAMPLE, "--json")
    assert json.loads(result.stdout)["scanner"] == "petcoil2"
    assert "sampled with 1 more" in Path("here/scan.yaml").read_text()


@needs_shared
def test_opengates_biograph_needs_nothing_typed():
    path = SHARED / "gate10/clinical/biograph_point.root"
    assert mplor_cli.init(inputs=path)["scanner"] == "mct"
    mplor_cli.run(path, "out.root", mplor_cli.load_config("scan.yaml"), options=mplor_cli.Options(strict=True))
    assert (
        mplor_cli.evaluate("out.root", config=mplor_cli.load_config(overrides=["evaluate.source_mm=[170,-60,20]"]))[
            "accuracy"
        ]
        > 0.97
    )
