"""Accuracy and images on the larger GATE files."""

import csv

import pytest
from support import SHARED, config, needs_shared, read_tree

import mplor_cli

pytestmark = needs_shared
GATE10 = SHARED / "gate10"
#: From an independent implementation of the paper's equations, at 100, 200, 500 and 1000 ps.
BOTH_TERMS = {
    ("Na-22", 12): (99.23, 98.76, 98.20, 97.99),
    ("Na-22", 18): (99.02, 98.42, 97.62, 97.26),
    ("I-124", 12): (98.99, 98.58, 98.12, 97.90),
    ("I-124", 18): (97.30, 96.17, 94.72, 94.01),
}
TIME_ONLY = {"Na-22": (90.99, 84.50, 74.38, 68.95), "I-124": (89.31, 82.80, 73.43, 68.14)}
ENERGY_ONLY = {("Na-22", 12): 97.97, ("Na-22", 18): 97.22, ("I-124", 12): 97.91, ("I-124", 18): 94.21}


def sweep(folder, methods, seeds):
    settings = f"study={{isotopes: [Na-22, I-124], methods: {methods}, seeds: {seeds}, position_fwhm_mm: [4]}}"
    mplor_cli.study("points", "report", config("isotope=null", settings), inputs=GATE10 / folder / "[ni]*.root")
    with open("report/resolutions.csv") as file:
        return [
            {key: value if key == "isotope" else float(value) for key, value in row.items()}
            for row in csv.DictReader(file)
        ]


@pytest.mark.slow
def test_the_reference_table():
    rows = sweep("points", "[mle, mle-energy, mle-time]", 5)
    assert len(rows) == 16
    for row in rows:
        key, column = (row["isotope"], row["energy_fwhm_percent"]), [100, 200, 500, 1000].index(row["time_fwhm_ps"])
        assert row["mle_percent"] == pytest.approx(BOTH_TERMS[key][column], abs=0.3)
        assert row["mle-energy_percent"] == pytest.approx(ENERGY_ONLY[key], abs=0.3)
        assert row["mle-time_percent"] == pytest.approx(TIME_ONLY[key[0]][column], abs=0.7)


@pytest.mark.slow
def test_physical_beats_both_on_delayed_files():
    rows = sweep("points-delayed", "[benchmark, mle, physical]", 1)
    assert len(rows) == 16
    for row in rows:
        assert row["physical_percent"] > max(row["mle_percent"], row["benchmark_percent"])


def test_the_randoms_estimate_on_gates_phantom():
    summary = mplor_cli.coincide(GATE10 / "raw" / "na22_phantom.root", "c.root")
    triples, doubles = read_tree("c.root", "Triples"), read_tree("c.root", "Doubles")
    random = ((triples["eventID1"] != triples["eventID2"]) | (triples["eventID1"] != triples["eventID3"])).sum()
    assert summary["estimated_randoms"]["triples"] == pytest.approx(random, abs=3.5 * random**0.5)
    assert summary["estimated_randoms"]["doubles"] == pytest.approx(
        (doubles["eventID1"] != doubles["eventID2"]).sum(), rel=0.1
    )


@pytest.mark.slow
def test_gates_phantom_is_flat_under_the_default_normalisation():
    settings = config(
        "assign.min_time_log_probability=19",
        "scanner=petcoil2",
        "phantom=heterogeneity",
        "reconstruct={voxel_mm: 4, subsets: 5, sensitivity_lines: 8e6, calibration_decays: 1.5e7}",
    )
    mplor_cli.run(GATE10 / "phantom" / "na22_triples.root", "triples.root", settings)
    summary = mplor_cli.reconstruct("triples.root", "image.nii", settings)
    assert list(summary["flatness"].values()) == [pytest.approx(1, abs=margin) for margin in (0.15, 0.15, 0.25)]
    assert summary["merit"]["CRC 1"] > 0.62
