"""A set-up that does not fit the data is named, and one that fits raises no alarm."""

import numpy as np
import pytest
from scans_of_other_scanners import CLINICAL, MOUSE, blurred, scaled, simulated, some, split, turned
from support import ONE_CORE, ROOT, SAMPLES, SHARED, config, mplor, needs_shared, read_record, singles, write_root

import mplor_cli
from mplor_cli.events.checks.electronics import uncalibrated
from mplor_cli.events.checks.sample import Sample
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.setup.isotopes import gamma_emitters

CENTRED = (*CLINICAL, "scanner=discovery-mi", "simulate.source_mm=[0,0,0]")


def run(table, *overrides, tree="Singles", **arguments):
    return mplor_cli.run(
        write_root("a.root", **{tree: table}),
        "out.root",
        config("isotope=Sc-44", *overrides),
        options=ONE_CORE,
        **arguments,
    )


def plastic(table):
    edge = table["energy"] / (1 + 0.511 / (2 * table["energy"]))
    return table | {"energy": (edge * np.random.default_rng(1).uniform(0.1, 1, len(edge))).astype("f4")}


def restarted(table, **ids):
    return table | {"time": table["time"] % 0.25} | ids


def same(table):
    return table


@pytest.mark.parametrize(
    ("change", "overrides", "message"),
    [
        (same, ["isotope=Na-22"], "set isotope: Sc-44"),
        (same, ["isotope=I-124"], "set isotope: Sc-44"),
        (same, ["fov={radius_mm: 105, length_mm: 160}"], "outside the FOV"),
        (same, ["scanner=mct"], "correct `scanner`"),
        (same, ["coincide.window_ns=0.5"], "raise coincide.window_ns"),
        (same, ["coincide.energy_window_kev=[400,650]"], "ends at 650 keV"),
        (lambda table: some(table, table["energy"] < 0.75), [], "stop at 750 keV"),
        (lambda _: simulated(*CLINICAL, "isotope=F-18"), [], "no prompt gamma"),
        (lambda _: simulated(*CLINICAL, "simulate.energy_window_kev=[0,5000]"), [], "no energy threshold"),
        (same, ["coincide.energy_window_kev=[250,1500]"], "was cut at about 460 keV"),
        (lambda table: table | {"globalPosZ": table["globalPosZ"] + 10}, ["scanner=vereos"], "input.centre_mm"),
        (plastic, [], "no photopeak"),
        (split, [], "coincide.merge_within_mm"),
        (lambda table: scaled(table, 0.1), [], "input.units.position: cm"),
        (lambda table: turned(table, "YZX"), [], "input.axis: y"),
        (lambda table: turned(table, "ZXY"), [], "input.axis: x"),
        (lambda table: table | {"globalPosY": table["globalPosY"] + 60}, [], "centred on x = -?0, y = 60"),
        (lambda table: table | {"Weight": np.where(table["globalPosZ"] > 0, 0.5, 1)}, [], "weights from 0.5 to 1"),
        (lambda table: table | {"TrackWeight": np.full(len(table["time"]), 0.5)}, [], "TrackWeight holds weights"),
        (lambda table: split(table, 0.03), [], "coincide.merge_within_mm: 20"),
        (lambda table: split(table, step_mm=25), [], "coincide.merge_within_mm: 30"),
        (lambda table: some(table, table["energy"] < 1.1), [], "stop at 1... keV"),
        (lambda table: table | {"time": table["time"] / 1000}, [], "far too short"),
        (lambda table: restarted(table, runID=(table["time"] // 0.25).astype("i4")), [], "clocks restart"),
        (lambda table: restarted(table, eventID=table["eventID"] % (table["eventID"].max() // 4)), [], "ids again"),
        (lambda _: scaled(simulated(*CENTRED), 0.1), [], "fit the scanner discovery-mi"),
        (lambda _: scaled(simulated(*CENTRED), 0.11), [], "mm deep; if the positions are in cm"),
    ],
)
def test_a_mismatch_is_named(change, overrides, message):
    """A strict run stops at its checks, before any work."""
    path = write_root("a.root", change(simulated(*CLINICAL)))
    with pytest.raises(mplor_cli.MplorError, match=message):
        mplor_cli.run(path, "out.root", config("isotope=Sc-44", *overrides), options=mplor_cli.Options(strict=True))


@pytest.mark.parametrize(
    ("change", "overrides"),
    [(lambda table: scaled(table, 0.1), []), (same, ["coincide.window_ns=0.5"]), (same, ["isotope=Na-22"])],
    ids=["reading", "grouping", "assigning"],
)
def test_inspect_gives_the_warnings_of_run(change, overrides, caplog):
    run(change(simulated(*CLINICAL)), *overrides)
    notes = mplor_cli.inspect("a.root", config("isotope=Sc-44", *overrides))["files"][0]["notes"]
    assert notes and all(caplog.messages.count(note) == 2 for note in notes)  # once from `run`, and once from `inspect`


def test_hits_and_ideal_data_are_named(caplog):
    run(simulated(*CLINICAL), tree="crystal_hits")
    assert "named like hits" in caplog.text
    run(simulated(*CLINICAL), "resolution.time_fwhm_ps=200", blur=False)
    assert "ideal data" in caplog.text


@pytest.mark.parametrize("tree", ["PETHitsCollection", "LYSOHit", "PETHITS", "crystalhits", "White", "SinglesOfHits"])
def test_a_lone_tree_of_hits_is_named(tree, caplog):
    run(some(simulated(*CLINICAL), slice(100)), tree=tree)
    assert ("named like hits" in caplog.text) == (tree not in ("White", "SinglesOfHits"))


@pytest.mark.parametrize("runs", [1, 2])
@pytest.mark.parametrize(
    ("jobs", "overlap"),
    [
        ([0, 9, 10, 11, 1, 2, 3, 4, 5, 6, 7, 8], False),
        (range(11, -1, -1), False),
        ([6, 7, 8, 0, 1, 2], False),
        ([0, 9, 10, 11, 1, 2, 3, 9, 10, 11], True),
        ([0, 1, 2, 3, 4, 5, 3, 4, 5, 6, 7, 8], True),
        ([0] * 12, True),
    ],
)
def test_slices_of_time_may_be_joined_in_any_order(jobs, overlap, runs, caplog):
    row = np.tile(np.arange(500), len(jobs))
    time_ns = 1e5 * (500 * np.repeat(jobs, 500) + row + np.random.default_rng(1).random(len(row)))
    mplor_cli.inspect(write_root("a.root", singles(time_ns, eventID=row, runID=row * runs // 500)))
    assert ("scan time is too short" in caplog.text) == bool(caplog.text) == overlap


@pytest.mark.parametrize("cut_kev", [550, 585, 1100])
def test_a_threshold_after_the_blur_is_named(cut_kev, caplog):
    table = blurred(simulated(*CLINICAL), 200, 12)
    run(some(table, table["energy"] < cut_kev / 1000), "resolution.time_fwhm_ps=200", blur=False)
    assert len(caplog.messages) == 1 and "energies stop at" in caplog.text


@pytest.mark.parametrize("time_fwhm_ps", [0, 200])
def test_exact_times_beside_blurred_energies_are_named(time_fwhm_ps, caplog):
    run(blurred(simulated(*CLINICAL), time_fwhm_ps, 12), "resolution.time_fwhm_ps=200", blur=False)
    assert ("times are exact" in caplog.text) == bool(caplog.text) == (time_fwhm_ps == 0)


@pytest.mark.parametrize(
    ("other", "message"), [("scanner=mct", "one scanner"), ("isotope=F-18", "in b.root, its spectrum shows no")]
)
def test_files_that_do_not_belong_together_are_named(other, message, caplog):
    files = [write_root("a.root", simulated(*CLINICAL)), write_root("b.root", simulated(*CLINICAL, other))]
    mplor_cli.run(files, "out.root", config("isotope=Sc-44"), options=ONE_CORE)
    assert message in caplog.text


@pytest.mark.parametrize("factor", [1, 0.1])
def test_a_table_of_crystals_is_compared_with_the_hits(factor, caplog):
    np.save("table.npy", factor * load_crystals(config("scanner=vereos").scanner).centre_mm)
    run(simulated(*CLINICAL), "scanner={lut: table.npy}")
    assert ("far from every crystal" in caplog.text) == bool(caplog.text) == (factor != 1)


def test_coincide_names_keys_that_blur_has_settled(caplog):
    mplor_cli.blur(write_root("a.root", simulated(*MOUSE)), "b.root")
    mplor_cli.coincide("b.root", "c.root", config("input.axis=y", "input.keep=none", "blur.time_walk_ps=30"))
    assert [message.split()[4] for message in caplog.messages] == ["blur.time_walk_ps:", "input.axis:"]


def test_threads_skims_and_low_thresholds_raise_no_false_alarm(caplog):
    table = simulated(*CLINICAL)
    run(some(table, np.argsort(table["eventID"] % 2, kind="stable")))
    run(table | {"runID": (table["time"] // 0.25).astype("i4")})
    table = simulated(*MOUSE, "isotope=Y-86", "simulate.energy_window_kev=[200,4000]")
    run(table, "isotope=Y-86")
    run(some(table, np.bincount(table["eventID"])[table["eventID"]] >= 3), "isotope=Y-86")
    assert not caplog.text


def test_assign_checks_its_coincidences_and_names_a_key_that_comes_too_late(caplog, tmp_path):
    mplor_cli.blur(write_root("a.root", simulated(*CLINICAL)), "b.root")
    mplor_cli.coincide("b.root", "c.root")
    (tmp_path / "all.yaml").write_text("isotope: Sc-44\ncoincide: {window_ns: 1}\n")
    mplor_cli.assign("c.root", "out.root", mplor_cli.load_config("all.yaml"))
    assert not caplog.text
    mplor_cli.assign("c.root", "out.root", config("coincide.window_ns=1", "fov.radius_mm=90"), options=ONE_CORE)
    for message in ("made with coincide.window_ns: 3.0", "set isotope: Sc-44", "outside the FOV"):
        assert message in caplog.text


def test_strict_leaves_no_output(tmp_path):
    result = mplor("run", SAMPLES / "na22_x50_z0.root", "-o", "out.root", "--set", "isotope=I-124", "--strict")
    assert (result.returncode, list(tmp_path.iterdir())) == (1, [])
    assert "error" in result.stderr and "set isotope: Na-22" in result.stderr


@pytest.mark.parametrize("isotope", [isotope.name for isotope in gamma_emitters()])
def test_no_isotope_raises_a_false_alarm(isotope, caplog):
    table = simulated(f"isotope={isotope}", "phantom=heterogeneity", "simulate.seconds=0.012")
    for count in (40, 900, None):
        mplor_cli.inspect(
            write_root("a.root", some(table, slice(count))), config(f"isotope={isotope}", "scanner=petcoil2")
        )
    mplor_cli.blur("a.root", "b.root", config("resolution.energy_fwhm_percent=18"))
    mplor_cli.inspect("b.root", config(f"isotope={isotope}"))
    assert not caplog.text


def test_other_scanners_raise_no_false_alarm(caplog):
    run(simulated(*CLINICAL), "scanner=vereos")
    run(simulated(*MOUSE), "isotope=Na-22", "scanner=inveon")
    assert not caplog.text


@needs_shared
def test_gates_files_raise_no_false_alarm(caplog):
    for path in [
        *SAMPLES.glob("*_x50_*.root"),
        *(SHARED / "gate10").glob("[pr]*/*_x[35]0_*.root"),
        *(SHARED / "gate10").glob("phantom/i*.root"),
    ]:
        isotope = path.name.split("_")[0]
        facts = mplor_cli.inspect(
            path, mplor_cli.load_config(ROOT / "configs/mplor.yaml", overrides=[f"isotope={isotope}"])
        )
        assert facts["files"][0]["fov"] == {"radius_mm": 105, "length_mm": 160}
    assert not caplog.text


@pytest.mark.parametrize("shift_mm", [(0, 0, 10), (40, -25, -300)])
def test_init_finds_the_scanners_centre_and_the_events_are_those_of_a_centred_one(shift_mm, caplog):
    table = simulated(*MOUSE, "isotope=Sc-44", "detector.readout=crystal")
    by_axis = dict(zip("XYZ", shift_mm, strict=True))
    write_root("off.root", table | {name: table[name] + by_axis[name[-1]] for name in table if "Pos" in name})
    assert mplor_cli.init(inputs="off.root")["scanner"] == "inveon"
    assert mplor_cli.load_config("scan.yaml").input.centre_mm == pytest.approx(shift_mm, abs=0.3)
    mplor_cli.run("off.root", "out.root", "scan.yaml")
    assert mplor_cli.evaluate("out.root")["accuracy"] > 0.95
    assert not caplog.text


def test_hits_at_the_centres_of_a_few_large_crystals_fit_their_scanner(caplog):
    ring = "scanner={inner_radius_mm: 157.5, modules: 16, crystals: [1, 3], crystal_mm: [53, 53, 20]}"
    run(simulated(ring, "isotope=Sc-44", "detector.readout=crystal"), ring, "resolution.position_fwhm_mm=0")
    assert "correct `scanner`" not in caplog.text


@pytest.mark.parametrize("tracers", [["Na-22", "F-18"], ["I-124", "Sc-44", "F-18"]])
def test_a_job_for_each_tracer_is_told_to_be_interleaved(tracers, caplog):
    jobs = [write_root(f"{name}.root", simulated(f"isotope={name}")) for name in tracers[:2]]
    mplor_cli.run(jobs, "out.root", {"tracers": tracers}, options=ONE_CORE)
    assert "input.combine: interleave" in caplog.text


@pytest.mark.parametrize(("emitter", "percent"), [("I-124", 0), ("I-124", 14), ("Sc-44", 12)])
def test_the_late_gamma_of_zirconium_is_no_prompt_gamma(emitter, percent, caplog):
    both = "phantom={water: [{radius_mm: 20}], sources: [{radius_mm: 10, isotope: 1, pure_isotope: 1}]}"
    table = simulated(both, f"isotope={emitter}", "pure_isotope=Zr-89", "simulate.background_bq_per_ml=4000")
    found = mplor_cli.init(inputs=write_root("zr.root", blurred(table, percent=percent)))
    assert (found["isotope"], found["pure_isotope"], found.get("tracers")) == (emitter, "Zr-89", None)
    mplor_cli.run("zr.root", "out.root", "scan.yaml")
    assert "spectrum" not in caplog.text
    mplor_cli.run("zr.root", "out.root", {"isotope": emitter}, options=ONE_CORE)
    assert "set pure_isotope: Zr-89" in caplog.text


def test_a_text_files_ten_digits_are_named_and_not_taken_for_a_blur(caplog):
    table, names = simulated("simulate.seconds=9"), ["time", "energy", "globalPosX", "globalPosY", "globalPosZ"]
    np.savetxt("a.txt", np.transpose([table[name] for name in names]), "%.10g", ",", header=",".join(names))
    mplor_cli.run("a.txt", "out.root", config(), options=ONE_CORE)
    assert "only 10 digits" in caplog.text and ".root or .npy" in caplog.text
    assert len(caplog.records) == 1 and "float64" not in caplog.text


def test_a_dead_ring_at_one_end_is_not_taken_for_a_shift(caplog):
    table = simulated(*MOUSE, "isotope=Sc-44", "detector.readout=crystal")
    name = write_root("a.root", some(table, table["globalPosZ"] < 31.8))
    assert "input.centre_mm" not in " ".join(mplor_cli.inspect(name, config(MOUSE[0]))["files"][0]["notes"])
    summary = mplor_cli.init(inputs=name)
    assert "input.centre_mm" in summary["to_check"] or summary["scanner"] == "inveon"
    assert "input.centre_mm" in summary["to_check"] or not any(mplor_cli.load_config("scan.yaml").input.centre_mm)


def test_the_doubles_of_a_pure_emitter_are_not_doubted_for_their_lack_of_a_gamma():
    name = write_root("a.root", simulated("isotope=F-18"))
    mplor_cli.run(name, "triples.root", config(), doubles="doubles.root", options=ONE_CORE)
    assert "no prompt gamma" in read_record("triples.root")["doubts"][0]
    assert read_record("doubles.root")["doubts"] == []


def test_singles_that_are_in_several_pairs_at_a_high_rate_do_not_pass_for_uncalibrated_ones():
    """Every crystal has the same gain and clock, and the energies are spread widely."""
    random = np.random.default_rng(1)
    count = 30_000
    angle = random.uniform(0, 2 * np.pi, count)
    table = singles(
        np.cumsum(random.exponential(15, count)),
        energy=random.uniform(0.36, 0.69, count),
        globalPosX=100 * np.cos(angle),
        globalPosY=100 * np.sin(angle),
        globalPosZ=random.uniform(-60, 60, count),
    )
    assert uncalibrated(Sample("scan", [table], config())) is None
