"""`study rates`: its formula, its counts against `run` and `evaluate`, and its best config."""

from pathlib import Path

import numpy as np
import pytest
from support import ONE_CORE, SAMPLES, config, read_tree, write_root

import mplor_cli
from mplor_cli.studies.rates.noise import BinnedCounts, noise_equivalent_counts, with_errors

SMALL = """phantom={water: [{radius_mm: 30, length_mm: 40}],
    sources: [{radius_mm: 30, length_mm: 40, isotope: 1, pure_isotope: 1}]}"""
ACTIVITIES = "simulate={isotope_activity_bq: 6e6, pure_isotope_activity_bq: 3e6, seconds: 0.05}"


def test_one_tracer_in_one_bin_has_nemas_nec_and_a_bin_of_background_adds_no_noise():
    trues, scatter, randoms = 900.0, 300.0, 200.0
    nema = trues**2 / (trues + scatter + 2 * randoms)
    assert noise_equivalent_counts(np.array([[[trues]]]), np.array([[1600.0]])) == pytest.approx([nema])
    assert noise_equivalent_counts(np.array([[[trues], [0]]]), np.array([[1600.0, 5e4]])) == pytest.approx([nema])


def test_the_nec_after_unmixing_gives_the_spread_of_unmixed_poisson_counts():
    signal = np.array([[5000.0, 4000], [600, 0]])  # the doubles and the triples, of the emitter and the pure tracer
    background = np.array([2000.0, 300])
    expected = signal.sum(axis=1) + background
    draws = np.random.default_rng(1).poisson(expected, (20_000, 2))
    amounts = np.linalg.solve(signal, (draws - background).T)
    counts = noise_equivalent_counts(signal[:, None], expected[:, None])
    assert counts**-0.5 == pytest.approx(amounts.std(axis=1), rel=0.02)
    assert not noise_equivalent_counts(signal[:1, None], expected[:1, None]).any()  # with no triples


def test_the_error_of_a_pure_count_is_its_root():
    events = np.random.default_rng(2).poisson(25, 400).astype(float)
    counts, errors = with_errors(BinnedCounts(events.reshape(-1, 1, 1, 1), events.reshape(-1, 1, 1)))
    assert (counts[0], errors[0]) == (pytest.approx(events.sum()), pytest.approx(100, rel=0.1))


def test_each_tracers_activity_has_its_key():
    mplor_cli.simulate("singles.root", config(SMALL, ACTIVITIES, "simulate.pure_isotope_activity_bq=0"))
    assert not read_tree("singles.root", "Singles")["sourceID"].any()
    decays = mplor_cli.simulate("singles.root", config(SMALL, ACTIVITIES), options=ONE_CORE)["decays"]
    assert decays == pytest.approx(9e6 * 0.05, rel=0.01)
    with pytest.raises(mplor_cli.ConfigError, match="holds no pure_isotope"):
        mplor_cli.simulate("point.root", config(ACTIVITIES))


def test_rates_of_a_file_are_those_of_run_and_evaluate_and_alone_is_a_scan_without_the_other():
    mplor_cli.simulate("singles.root", config(SMALL, ACTIVITIES))
    exact = ("blur.already=[time, energy, position]", "reconstruct.doubles_energy_window_kev=[0, 2000]")
    sweep = "study.sweep={coincide.window_ns: [1, 4]}"
    narrow, wide = mplor_cli.study("rates", "report", config(*exact, sweep), inputs="singles.root")["points"]
    mplor_cli.run("singles.root", "out.root", config(*exact, "coincide.window_ns=4"), doubles="doubles.root")
    direct = mplor_cli.evaluate(["out.root", "doubles.root"])
    for kind, share in direct["doubles_fractions"].items():
        assert wide["doubles_per_s"][kind] * 0.05 == pytest.approx(share * direct["doubles"])
    assert wide["triples_per_s"]["true"] * 0.05 == pytest.approx(direct["good_fraction"] * direct["assigned"])
    assert wide["doubles_per_s"]["random"] / narrow["doubles_per_s"]["random"] == pytest.approx(4, rel=0.2)

    singles = read_tree("singles.root", "Singles")
    write_root("pure.root", {name: values[singles["sourceID"] == 1] for name, values in singles.items()})
    settings = config(*exact, "coincide.window_ns=4", "study.best_for=pure_isotope", "scanner=petcoil2")
    alone = mplor_cli.study("rates", "alone", settings, inputs="pure.root")["best"]["tracers"]["F-18"]
    mixed = wide["tracers"]["F-18"]
    assert mixed["alone_necr_per_s"] == pytest.approx(alone["necr_per_s"], rel=0.01)
    assert mixed["necr_per_s"] < alone["necr_per_s"] / 3


def test_the_best_point_becomes_a_config_and_no_result_depends_on_the_cores():
    sweep = (
        "study={decays: 300000, sweep: {simulate.pure_isotope_activity_bq: [1e5, 5e6], detector.dead_time_ns: 2000}}"
    )
    settings = config(SMALL, ACTIVITIES, sweep)
    summary = mplor_cli.study("rates", "report", settings, options=mplor_cli.Options(jobs=2))
    assert mplor_cli.study("rates", "report", settings, options=ONE_CORE) == summary
    low, high = summary["points"]
    assert summary["best"]["point"] == 2
    assert "highest simulate.pure_isotope_activity_bq" in summary["notes"][0]
    assert 0 < low["dead_time_loss_percent"] < high["dead_time_loss_percent"]
    assert "scanner: petcoil2\n" in Path("report/best.yaml").read_text()
    singles = mplor_cli.simulate("best.root", "report/best.yaml")["singles"]
    assert singles / 0.05 == pytest.approx(high["singles_per_s"], rel=0.02)


def test_a_later_sweep_replaces_an_earlier_one():
    settings = config("study.sweep={seed: [1, 2]}", "study.sweep={coincide.window_ns: [1]}")
    assert [list(grid) for grid in settings.study.sweep] == [["coincide.window_ns"]]


@pytest.mark.parametrize(
    ("sweep", "inputs", "message"),
    [
        ("{coincide.window: [1]}", (), "at coincide.window=1: unknown key"),
        ("{coincide.window_ns: [1, -1]}", (), "at coincide.window_ns=-1: "),
        ("{coincide.window_ns: []}", (), "has no values"),
        ("{reconstruct.voxel_mm: [1, 2]}", (), "changes no count rate"),
        ("{coincide.group_by: event}", (), "no randoms"),
        ("{coincide.energy_window_kev: [[150, 1500]]}", (), "beyond the singles that are simulated"),
        ("{scanner: [inveon]}", SAMPLES / "mouse.root", "in a file already"),
        ("{coincide.window_ns: [1]}", SAMPLES / "na22_x50_z0.root", "was skimmed"),
        (f"{{seed: {list(range(40))}, coincide.window_ns: {list(range(1, 40))}}}", (), "the limit is 1,000"),
    ],
    ids=range(9),
)
def test_a_sweep_that_cannot_work_is_refused(sweep, inputs, message):
    with pytest.raises(mplor_cli.MplorError, match=message):
        mplor_cli.study("rates", "report", config(f"study.sweep={sweep}"), inputs=inputs)
