"""The randoms estimate, and its place in an image."""

import numpy as np
import pytest
from scans import PLAIN
from support import ONE_CORE, SAMPLES, config, read_tree, singles, write_root

import mplor_cli


@pytest.mark.slow
def test_the_randoms_model_takes_out_the_excess(mixed):
    uncorrected = mplor_cli.reconstruct(mixed[0], "a.nii", config(*PLAIN, "reconstruct.randoms=false"))
    corrected = mplor_cli.reconstruct(mixed[0], "b.nii", config(*PLAIN))
    assert uncorrected["background_mean"] > 1.2 * corrected["background_mean"]
    assert uncorrected["merit"]["XR 2"] > corrected["merit"]["XR 2"]


def test_the_delayed_estimates_equal_the_true_randoms(mixed):
    triples, doubles = read_tree(mixed[0], "Coincidences"), read_tree(mixed[1], "Coincidences")
    random_triples = np.sum((triples["eventID1"] != triples["eventID2"]) | (triples["eventID1"] != triples["eventID3"]))
    estimates = mixed[2]["estimated_randoms"]
    assert estimates["assigned"] == pytest.approx(random_triples, rel=0.04)
    assert estimates["doubles"] == pytest.approx(np.sum(doubles["eventID1"] != doubles["eventID2"]), rel=0.03)


@pytest.mark.slow
def test_a_skimmed_file_goes_on_without_randoms(caplog):
    mplor_cli.run(SAMPLES / "na22_x50_z0.root", "skimmed.root", config("resolution.time_fwhm_ps=200"))
    assert not mplor_cli.reconstruct(
        "skimmed.root", "image.nii", config(*PLAIN, "phantom=point", "simulate.source_mm=[30,70,-20]")
    )["randoms_corrected"]
    assert "without a randoms estimate" in caplog.text


LISTED = "coincide={sorter: all_open, multiples: takeAllGoods, min_distance_mm: 220}"


@pytest.mark.parametrize(("count", "apart_ns", "overrides", "within"), [(6e5, 30, [], 0.1), (3e6, 100, [LISTED], 0.25)])
def test_among_wholly_unrelated_singles_every_triple_is_estimated_to_be_random(count, apart_ns, overrides, within):
    """A list's estimate is a difference of larger counts, and so is noisier."""
    random = np.random.default_rng(1)
    angle = random.uniform(0, 2 * np.pi, int(count))
    time_ns = np.cumsum(random.exponential(apart_ns, len(angle)))
    path = write_root("noise.root", singles(time_ns, globalPosX=165 * np.cos(angle), globalPosY=165 * np.sin(angle)))
    summary = mplor_cli.coincide(path, "groups.root", config("coincide.window_ns=3", *overrides), options=ONE_CORE)
    assert summary["triples"] > 1000
    assert summary["estimated_randoms"]["triples"] == pytest.approx(summary["triples"], rel=within)
