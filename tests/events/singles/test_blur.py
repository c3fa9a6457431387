import numpy as np
import pytest
from support import ONE_CORE, assert_same_trees, config, read_record, read_tree, singles, write_root

import mplor_cli
from mplor_cli.events.singles.blur import decay_number

FWHM = 2.3548
COUNT = 100_000


def blurred(table, *overrides, name="in.root"):
    mplor_cli.blur(write_root(name, table), "out.root", config(*overrides), options=ONE_CORE)
    return read_tree("out.root", "Singles")


def shift_ps(table):
    return (table["time"] - table["unblurredTime"]) * 1e12


def test_the_widths_are_those_asked_for_and_independent():
    table = singles(np.full(COUNT, 1000.0), energy=np.full(COUNT, 1.2745))
    out = blurred(table, "resolution.time_fwhm_ps=200", "resolution.position_fwhm_mm=[2,3,5]")
    noise = [shift_ps(out), out["energy"] - table["energy"]]
    noise += [out[f"globalPos{axis}"] - table[f"globalPos{axis}"] for axis in "XYZ"]
    expected = np.array([200, 0.12 * 1.2745, 2, 3, 5]) / FWHM
    np.testing.assert_allclose(np.std(noise, axis=1), expected, rtol=0.01)
    assert (np.abs(np.mean(noise, axis=1)) < 0.015 * expected).all()
    assert np.abs(np.corrcoef(noise) - np.eye(5)).max() < 0.015
    assert np.mean(np.abs(noise[0]) > 2 * expected[0]) == pytest.approx(0.0455, abs=0.003)
    assert FWHM * np.std(noise[0][::2] - noise[0][1::2]) == pytest.approx(283, rel=0.015)
    np.testing.assert_array_equal(out["unblurredPosX"], table["globalPosX"])


def test_noise_depends_on_seed_and_content_but_not_on_name_place_or_chunks():
    first, second = (write_root(f"{n}.root", singles(np.arange(500.0) * 100 + n)) for n in (1, 2))
    mplor_cli.blur([first, second], "both.root", config())
    mplor_cli.blur([first, second], "chunks.root", config("input.chunk_rows=7"), options=mplor_cli.Options(jobs=2))
    assert_same_trees("both.root", "chunks.root", "Singles")
    noise = shift_ps(read_tree("both.root", "Singles")).reshape(2, -1)
    assert abs(np.corrcoef(noise)[0, 1]) < 0.15
    alone = singles(np.arange(500.0) * 100 + 2)
    np.testing.assert_array_equal(shift_ps(blurred(alone, name="renamed.root")), noise[1])
    assert abs(np.corrcoef(shift_ps(blurred(alone, "seed=2")), noise[1])[0, 1]) < 0.15


def test_a_resolution_can_scale_with_the_root_of_energy():
    out = blurred(singles(np.arange(COUNT), energy=np.full(COUNT, 4 * 0.511)), "resolution.energy_scaling=sqrt")
    assert out["energy"].std() == pytest.approx(2 * 0.12 * 0.511 / FWHM, rel=0.01)


def test_each_module_can_have_its_own_time_resolution():
    out = blurred(singles(np.arange(COUNT)), "resolution.module_time_fwhm_ps=[100,400]")
    towards_x = out["unblurredPosX"] > 0
    assert FWHM * shift_ps(out)[towards_x].std() == pytest.approx(100, rel=0.02)
    assert FWHM * shift_ps(out)[~towards_x].std() == pytest.approx(400, rel=0.02)


def test_walk_follows_its_formula():
    table = singles([0, 10, 20], energy=[0.511 / 4, 0.511, 0.511 * 4])
    out = blurred(table, "resolution.time_fwhm_ps=0", "blur.time_walk_ps=300")
    np.testing.assert_allclose(shift_ps(out), [300, 0, -150], atol=0.01)


def test_an_added_delay_is_shared_by_the_pair_and_spares_the_gamma():
    decays = np.repeat(np.arange(30_000), 3)
    table = singles(decays * 100.0, eventID=decays, energy=np.tile([0.511, 1.27, 0.49], 30_000))
    out = blurred(table, "resolution.time_fwhm_ps=0", "blur.annihilation_delay_ps=tissue")
    first, gamma, second = shift_ps(out).reshape(-1, 3).T
    np.testing.assert_array_equal(first, second)
    assert not gamma.any()
    assert first.mean() == pytest.approx(0.1 * 125 + 0.6 * 400 + 0.3 * 2000, rel=0.03)


def test_a_delay_needs_event_ids():
    table = singles([0, 1])
    del table["eventID"]
    with pytest.raises(mplor_cli.InputError, match="no event ids"):
        blurred(table, "blur.annihilation_delay_ps=120")


def test_a_second_blur_warns_and_adds_in_quadrature(caplog):
    blurred(singles([0, 1]), "resolution.time_fwhm_ps=300")
    mplor_cli.blur("out.root", "twice.root", config("resolution.time_fwhm_ps=400"))
    assert "already blurred" in caplog.text
    assert read_record("twice.root")["resolution_applied"]["time_fwhm_ps"] == pytest.approx(500)


def test_later_steps_use_the_recorded_resolution_and_warn_otherwise(caplog):
    blurred(singles([0, 0.1, 0.2]), "resolution.time_fwhm_ps=200")
    mplor_cli.coincide("out.root", "c.root")
    mplor_cli.assign("c.root", "recorded.root", config())
    assert read_record("recorded.root")["config"]["resolution"]["time_fwhm_ps"] == 200
    assert not caplog.text
    mplor_cli.assign("c.root", "given.root", config("resolution.time_fwhm_ps=300"))
    assert "was blurred with 200 ps" in caplog.text
    mplor_cli.run("in.root", "default.root", config(), blur=False)
    assert "assuming the default" in caplog.text


def test_likely_slips_get_warnings(caplog):
    energy = np.random.default_rng(1).normal(0.511, 0.03, 2000)
    path = write_root("in.root", singles(np.arange(2000) * 100, energy=energy))
    mplor_cli.run(path, "out.root", config("resolution.time_fwhm_ps=0.2"))
    for words in ("look blurred already", "holds no triple", "time_fwhm_ps is only 0.2"):
        assert words in caplog.text


def test_decays_of_different_runs_are_told_apart():
    events, runs = np.meshgrid(np.arange(50), np.arange(50))
    assert len(np.unique(decay_number({"eventID": events.ravel(), "runID": runs.ravel()}))) == 2500
