"""Time, energy and position are each blurred once, by the file or by mplor."""

import numpy as np
import pytest
from scans_of_other_scanners import CLINICAL, blurred, simulated, some
from support import ONE_CORE, assert_same_trees, config, read_record, read_tree, write_root

import mplor_cli
from mplor_cli.events.survey.sharpness import position_fwhm_mm

BRANCHES = {"time": "time", "energy": "energy", "position": "globalPosZ"}
WIDTHS = {"time": {"time_fwhm_ps": 300}, "energy": {"percent": 12}, "position": {"position_fwhm_mm": 3}}
RESOLUTION = "resolution={time_fwhm_ps: 300, energy_fwhm_percent: 12, position_fwhm_mm: 3}"


def written(**widths):
    return write_root("a.root", blurred(some(simulated(*CLINICAL), slice(30_000)), **widths))


def run(*overrides, **arguments):
    mplor_cli.run("a.root", "out.root", config("isotope=Sc-44", *overrides), options=ONE_CORE, **arguments)


@pytest.mark.parametrize("name", BRANCHES)
def test_a_listed_quantity_stays_and_the_others_get_their_usual_noise(name):
    before = read_tree(written(**WIDTHS[name]), "Singles")
    mplor_cli.blur("a.root", "all.root", config(RESOLUTION), options=ONE_CORE)
    mplor_cli.blur("a.root", "rest.root", config(RESOLUTION, f"blur.already={name}"), options=ONE_CORE)
    whole, rest = read_tree("all.root", "Singles"), read_tree("rest.root", "Singles")
    for quantity, branch in BRANCHES.items():
        np.testing.assert_array_equal(rest[branch], (before if quantity == name else whole)[branch])
    assert read_record("rest.root")["resolution_applied"] == config(RESOLUTION).resolution.model_dump(mode="json")


def test_run_equals_the_steps_which_assume_the_whole_resolution(caplog):
    settings = config("isotope=Sc-44", RESOLUTION, "blur.already=[time]")
    mplor_cli.blur(written(time_fwhm_ps=300), "b.root", settings, options=ONE_CORE)
    mplor_cli.coincide("b.root", "c.root", options=ONE_CORE)
    mplor_cli.assign("c.root", "steps.root", config("isotope=Sc-44"), options=ONE_CORE)
    run(RESOLUTION, "blur.already=[time]")
    assert_same_trees("out.root", "steps.root", "Coincidences")
    assert read_record("steps.root")["config"]["resolution"]["time_fwhm_ps"] == 300
    assert not caplog.text


def test_a_recorded_width_stands(caplog):
    mplor_cli.blur(written(), "b.root", config("resolution={energy_fwhm_percent: 0, position_fwhm_mm: 0}"))
    mplor_cli.blur("b.root", "c.root", config(RESOLUTION, "blur.already=[time]"))
    assert read_record("c.root")["resolution_applied"] == config().resolution.model_dump(mode="json")
    assert not caplog.text


@pytest.mark.parametrize("name", BRANCHES)
def test_a_second_blur_is_named_for_each_quantity(name, caplog):
    written(**WIDTHS[name])
    run(RESOLUTION)
    assert f"blurred again; set blur.already: [{name}]" in caplog.text


@pytest.mark.parametrize(
    ("overrides", "blur", "message"),
    [
        ([RESOLUTION], False, "set blur.already: [time] and have mplor blur the rest"),
        ([RESOLUTION, "blur.already=[time,energy]"], True, "its energies are exact"),
        (["blur.already=[time]"], True, "set resolution.time_fwhm_ps"),
        (["blur.already=[time]", "resolution.time_fwhm_ps=900"], True, "far sharper"),
    ],
)
def test_a_blur_that_is_only_claimed_is_named(overrides, blur, message, caplog):
    written(time_fwhm_ps=300)
    run(*overrides, blur=blur)
    assert len(caplog.messages) == 1 and message in caplog.text and "ideal" not in caplog.text


@pytest.mark.parametrize("taper_mm", [0.5, 1.5, 5])
def test_hits_that_thin_out_towards_a_sharp_end_are_not_blurred(taper_mm):
    z_mm, chance = np.random.default_rng(1).uniform([[-80], [0]], [[80], [1]], (2, 400_000))
    z_mm = z_mm[chance > 0.5 * np.exp((np.abs(z_mm) - 80) / taper_mm)]
    assert position_fwhm_mm(np.c_[z_mm, z_mm, z_mm]) is None


def test_gaps_between_crystals_are_no_blur():
    generator = np.random.default_rng(1)
    for pitch_mm in (2, 4, 6):
        crystal = generator.integers(0, 30, 200_000)
        z_mm = pitch_mm * (crystal - 14 + generator.uniform(0, 0.5, len(crystal))) + 5 * (crystal // 7 - 2)
        assert position_fwhm_mm(np.c_[z_mm, z_mm, z_mm]) is None


def test_only_the_three_quantities_can_be_listed():
    assert config("blur.already=[Position,time]").blur.already == ("time", "position")
    with pytest.raises(mplor_cli.ConfigError, match="time, energy and position"):
        config("blur.already=[times]")


def test_a_study_that_sweeps_the_blur_refuses_the_list():
    with pytest.raises(mplor_cli.ConfigError, match=r"blur\.already"):
        mplor_cli.study("points", "out", config("blur.already=[time]"), options=ONE_CORE)


@pytest.mark.parametrize("stated_kev", [0, 425, 450])
def test_a_late_threshold_that_the_config_lacks_is_named(stated_kev, caplog):
    table = blurred(simulated(*CLINICAL), 300, 18)
    write_root("a.root", some(table, table["energy"] > 0.45))
    run(RESOLUTION, "simulate.energy_window_kev=[450,5000]", f"detector.threshold_kev={stated_kev}", blur=False)
    assert ("set detector.threshold_kev: 450" in caplog.text) == bool(caplog.text) == (stated_kev != 450)
