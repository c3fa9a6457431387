"""calibrate, on simulated scans whose channels have known faults."""

import json
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import yaml
from raw_files import Faults, raw_of
from support import config, read_tree, write_root

import mplor_cli

RING = "scanner={inner_radius_mm: 70, modules: 12, crystals: [8, 16], crystal_mm: [4.4, 4.4, 15]}"
BODY = "{radius_mm: 20, length_mm: 50, centre_mm: [8, -5, 3]"
SCAN = (
    RING,
    f"phantom={{water: [{BODY}}}], sources: [{BODY}, isotope: 1, pure_isotope: 1}}]}}",
    "simulate={background_bq_per_ml: 4000, seconds: 2, annihilation_delay_ps: tissue, energy_window_kev: [300, 1500]}",
)
FAULTS = Faults(gain_spread=0.2, saturation_kev=1800, chip_offset_ps=900, walk_ps=700)
DEAD, NOISY = 100, 900


def exact_singles(folder, *overrides):
    mplor_cli.simulate(folder / "exact.root", config(*SCAN, *overrides))
    return read_tree(folder / "exact.root", "Singles")


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """One channel is dead, and another fires at random."""
    folder = tmp_path_factory.mktemp("raw")
    raw = raw_of(exact_singles(folder), config(RING).scanner, FAULTS)
    crystal, records = raw.crystal.copy(), raw.records.copy()
    crystal[::150], records["channel"][::150] = NOISY, raw.number[NOISY]
    kept = crystal != DEAD
    raw = raw._replace(
        records=records[kept], crystal=crystal[kept], energy_kev=raw.energy_kev[kept], time_s=raw.time_s[kept]
    )
    keys = raw.write(folder) | {"isotope": "Na-22"}
    summary = mplor_cli.calibrate(folder / "singles.ldat", folder / "found", keys)
    return folder, raw, keys | {"input.calibration": str(folder / "found")}, summary


def errors(path, raw, keys):
    """Of the singles that are not masked: their true energies, the energies' ratios, and their lateness."""
    found = ak.to_numpy(mplor_cli.read(path, config=keys))
    used = np.isfinite(found["energy"])
    late_ps = 1e12 * (found["time"] - raw.time_s)[used]
    return raw.energy_kev[used], 1000 * found["energy"][used] / raw.energy_kev[used], late_ps - late_ps.mean()


def test_energies_and_times_come_out_as_they_went_in(scan):
    folder, raw, keys, summary = scan
    true_kev, ratio, late_ps = errors(folder / "singles.ldat", raw, keys)
    assert len(true_kev) == np.count_nonzero(raw.crystal != NOISY)
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.01
    assert np.median(ratio[true_kev > 1100]) == pytest.approx(1, abs=0.01)
    assert late_ps.std() < 35
    # The walk is 260 ps there, and the delay 900.
    assert abs(late_ps[true_kev > 1100].mean()) < 2 * summary["time"]["gamma_error_ps"] < 70
    assert summary["energy"]["saturation_per_kev"] == pytest.approx(1 / FAULTS.saturation_kev, rel=0.05)
    assert summary["time"]["offset_error_ps"] == pytest.approx(late_ps.std(), rel=0.5)


def test_the_report_names_the_faulty_channels_and_what_is_left_open(scan):
    folder, raw, _, summary = scan
    assert (summary["dead_channels"], summary["noisy_channels"]) == ([raw.number[DEAD]], [raw.number[NOISY]])
    page = (folder / "found" / "report.html").read_text()
    assert page.count("<img") == 3
    assert "only shift the source" in page
    assert json.loads((folder / "found" / "summary.json").read_text())["time"] == summary["time"]


@pytest.mark.slow
def test_no_constant_depends_on_the_chunks_or_the_cores(scan):
    folder, _, keys, _ = scan
    mplor_cli.calibrate(
        folder / "singles.ldat", "again", keys | {"input.chunk_rows": 37_001}, options=mplor_cli.Options(jobs=1)
    )
    assert Path("again/channels.csv").read_text() == (folder / "found" / "channels.csv").read_text()


def test_init_and_run_then_work_as_on_gates_files(scan, caplog):
    folder, raw, keys, _ = scan
    given = {key: value for key, value in keys.items() if key != "isotope"}
    assert mplor_cli.init(".", inputs=folder / "singles.ldat", config=given)["isotope"] == "Na-22"
    resolution = yaml.safe_load(Path("scan.yaml").read_text())["resolution"]
    assert resolution["energy_fwhm_percent"] == pytest.approx(FAULTS.fwhm_percent, rel=0.1)
    assert resolution["time_fwhm_ps"] == pytest.approx(FAULTS.fwhm_ps, rel=0.25)
    ours = mplor_cli.run(folder / "singles.ldat", "ours.root", "scan.yaml", blur=False)
    assert not caplog.text
    assert ours["singles_masked"] == np.count_nonzero(raw.crystal == NOISY)
    used = raw.crystal != NOISY
    places = {f"globalPos{axis}": raw.position_mm[raw.crystal[used], i] for i, axis in enumerate("XYZ")}
    write_root("true.root", {"time": raw.time_s[used], "energy": raw.energy_kev[used] / 1000} | places)
    assert ours["triples"] == pytest.approx(mplor_cli.coincide("true.root", "c.root")["triples"], rel=0.01)


def test_charges_that_pass_for_energies_are_named_and_blame_nothing_else(scan, caplog):
    """With one factor for all channels, this saturation puts Na-22's line near As-72's."""
    _, raw, keys, _ = scan
    records = raw.records.copy()
    records["energy"] *= 511 / np.median(records["energy"][np.abs(raw.energy_kev - 511) < 5])
    records.tofile("scaled.ldat")
    given = {"input.channels": keys["input.channels"], "input.units.energy": "keV"}
    mplor_cli.run("scaled.ldat", "a.root", given | {"isotope": "Na-22"}, blur=False)
    assert "look uncalibrated" in caplog.text
    assert not any(words in caplog.text for words in ("spectrum fits", "comes about", "will mislead"))
    assert mplor_cli.init(".", inputs="scaled.ldat", config=given)["isotope"] is None


def test_with_no_gamma_line_it_calibrates_at_511_kev(tmp_path):
    singles = exact_singles(tmp_path, "simulate.tracers=pure_isotope")
    raw = raw_of(singles, config(RING).scanner, FAULTS)
    keys = raw.write() | {"isotope": "F-18"}
    summary = mplor_cli.calibrate("singles.ldat", "found", keys)
    true_kev, ratio, late_ps = errors("singles.ldat", raw, keys | {"input.calibration": "found"})
    assert np.sqrt(np.mean((ratio[np.abs(true_kev - 511) < 20] - 1) ** 2)) < 0.01
    assert late_ps.std() < 50
    assert summary["energy"]["saturation_per_kev"] is None
    assert "the saturation is left open" in summary["notes"][0]


def test_what_cannot_be_calibrated_is_refused(scan):
    folder, raw, keys, _ = scan
    with pytest.raises(mplor_cli.ConfigError, match="needs singles with a channel"):
        mplor_cli.calibrate(folder / "exact.root", "found", {"isotope": "Na-22"})
    raw.records[:500].tofile("short.ldat")
    np.repeat(raw.records[:20_000], 4).tofile("shared.ldat")
    for name, message in (("short.ldat", "a longer scan"), ("shared.ldat", "lights about 4 channels")):
        with pytest.raises(mplor_cli.InputError, match=message):
            mplor_cli.calibrate(name, "found", keys)
    assert not Path("found/channels.csv").exists()
