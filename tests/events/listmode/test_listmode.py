"""Each list-mode format, decoded by its own rule."""

import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import uproot
from listmode_files import (
    C_MM_PER_PS,
    HITS,
    SAMPLE,
    SOURCE,
    WIDE,
    WITH_CRYSTALS,
    Petsird,
    assert_at_the_sources,
    in_every_order,
    keys_of,
    read,
    run,
)
from support import ONE_CORE, config, decay, joined, mplor, singles, write_root

import mplor_cli

SUFFIXES = (".root", ".npy", ".lm", *WITH_CRYSTALS)
PETCOIL = ("scanner=petcoil2", "resolution.time_fwhm_ps=200")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_tof_points_at_the_source_in_any_order(suffix):
    assert_at_the_sources(*run(in_every_order(), suffix, *WIDE))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_photon_may_come_first(suffix):
    """The prompt gamma arrives first, between the pair and last, with either photon of the pair ahead."""
    tables, sources = [], []
    for index, (x_mm, early_ns) in enumerate(itertools.product((100, -100), (0.6, 0, -0.6))):
        tables.append(decay((x_mm, 0, 0), HITS, [511, 511, 1275], 1e6 * (index + 1)))
        tables[-1]["time"][2] -= early_ns / 1e9
        sources.append((x_mm, 0, 0))
    assert len({tuple(np.argsort(table["time"])) for table in tables}) == 6
    triples, _ = run(write_root("singles.root", joined(tables)), suffix, *WIDE, "assign.method=mle-energy")
    np.testing.assert_allclose(triples.points_mm, sources, atol=0.51)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_no_axis_is_flipped_or_swapped(suffix):
    settings = (
        *PETCOIL,
        "simulate.source_mm=[30,70,-20]",
        "simulate.seconds=1",
        "coincide.doubles_energy_window_kev=[425,600]",
    )
    mplor_cli.simulate("singles.root", config(*settings), options=ONE_CORE)
    for events in run("singles.root", suffix, *settings, blur=True):
        distance_mm = np.linalg.norm(events.points_mm - (30, 70, -20), axis=1)
        assert len(distance_mm) > 100
        assert np.median(distance_mm) < 20  # a Gaussian of 18 mm alone gives 12


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
def test_assign_run_and_export_write_the_same_bytes(suffix):
    settings, source = config(*WIDE), in_every_order()
    run(source, suffix, *WIDE)
    run(source, ".root", *WIDE)
    mplor_cli.coincide(source, "grouped.root", settings, options=ONE_CORE)
    mplor_cli.assign("grouped.root", f"a/triples{suffix}", settings, doubles=f"a/doubles{suffix}", options=ONE_CORE)
    for kind in ("triples", "doubles"):
        mplor_cli.export(f"{kind}.root", f"b/{kind}{suffix}", options=ONE_CORE)  # the file knows its scanner
        names = json.loads(Path(f"{kind}{suffix}.json").read_text())["file_bytes"]
        assert f"{kind}{suffix}" in names
        for name in names:
            assert Path(name).read_bytes() == Path("a", name).read_bytes() == Path("b", name).read_bytes(), name


@pytest.mark.parametrize(
    ("name", "suffix"),
    [("root", ".root"), ("npy", ".npy"), ("stanford", ".lm"), ("CASToR", ".Cdh"), ("yrt-pet", ".lmDat")],
)
def test_format_overrides_the_suffix(name, suffix):
    arguments = {"doubles": "doubles.bin", "format": name, "blur": False, "options": ONE_CORE}
    mplor_cli.run(in_every_order(), "triples.lm", config(*WIDE), **arguments)
    assert_at_the_sources(read("triples.lm", suffix), read("doubles.bin", suffix))


def test_the_command_takes_a_format_and_refuses_an_unknown_one():
    run(in_every_order(), ".root", *WIDE)
    done = mplor("export", "triples.root", "-o", "out.bin", "--format", "yrt-pet", "--json")
    assert json.loads(done.stdout)["events"] == len(read("out.bin", ".lmDat").first_mm) == 6
    refused = mplor("export", "triples.root", "-o", "out.txt")
    assert refused.returncode == 2
    assert ".Cdh (castor)" in refused.stderr


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
def test_headers_give_the_resolution_of_a_difference(suffix):
    run(in_every_order(), suffix, *WIDE)
    for name in (f"triples{suffix}", f"doubles{suffix}"):
        record = json.loads(Path(f"{name}.json").read_text())
        assert record["tof_fwhm_ps"] == pytest.approx(282.84, abs=0.01)
        assert {"format_version", "mplor_version", "config", "inputs", "counts", "acquisitions"} <= set(record)
        assert record["counts"]["triples"] == 6
        if suffix == ".Cdh":
            assert float(keys_of(name)["TOF resolution (ps)"]) == pytest.approx(282.84, abs=0.01)
        if suffix == ".petsird":
            assert Petsird(Path(name)).scanner.tof_resolution[0][0] == pytest.approx(282.84 * C_MM_PER_PS / 2, abs=0.01)


def test_petsird_holds_whole_triples():
    run(in_every_order(), ".petsird", *WIDE)
    file = Petsird(Path("triples.petsird"))
    triples = [event for block in file.blocks for event in block.triple_events[0][0][0]]
    hits, energy = file.hits(triples, 3)
    flight_mm = np.linalg.norm(hits - SOURCE, axis=2)
    tof_mm = file.tof_mm[np.array([event.tof_indices for event in triples])]
    assert len(triples) == 6
    np.testing.assert_allclose(tof_mm, (flight_mm[:, :1] - flight_mm[:, 1:]) / 2, atol=0.51)
    true_kev = np.where(hits[:, :, 1] > 300, 1275, 511)
    assert ((file.energy_edges[energy] <= true_kev) & (true_kev < file.energy_edges[energy + 1])).all()
    assert not any(block.triple_events for block in Petsird(Path("doubles.petsird")).blocks)
    command = [sys.executable, "-m", "petsird.helpers.analysis", "-i", "triples.petsird"]
    assert "Number of prompt events: 6" in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


@pytest.mark.parametrize("times_ns", [[], [1000]], ids=["no singles", "no coincidences"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_empty_input_gives_valid_empty_files(suffix, times_ns):
    source = write_root("singles.root", singles(times_ns))
    assert [len(events.first_mm) for events in run(source, suffix, *WIDE)] == [0, 0]
    run(source, ".root", *WIDE)
    mplor_cli.export("triples.root", f"again{suffix}", options=ONE_CORE)
    assert len(read(f"again{suffix}").first_mm) == 0


@pytest.mark.parametrize("suffix", WITH_CRYSTALS)
def test_acquisitions_follow_each_other_on_one_clock(suffix):
    sources = [in_every_order("a.root"), write_root("empty.root", singles([])), in_every_order("b.root")]
    triples, doubles = run(sources, suffix, *WIDE)
    np.testing.assert_allclose(triples.points_mm, [SOURCE] * 12, atol=0.51)
    assert (np.diff(triples.time_ms.astype(int)) > 0).all()
    assert triples.time_ms[5] < doubles.time_ms[0] < doubles.time_ms[3] <= triples.time_ms[6] < doubles.time_ms[4]


@pytest.mark.parametrize("suffix", WITH_CRYSTALS)
def test_chunks_change_no_byte(suffix):
    data = Path("triples.Cdf" if suffix == ".Cdh" else f"triples{suffix}")
    run(in_every_order(), suffix, *WIDE)
    whole = data.read_bytes()
    run("singles.root", suffix, *WIDE, "input.chunk_rows=2")
    assert data.read_bytes() == whole


def test_castor_needs_a_tof_resolution():
    run(in_every_order(), ".root", *WIDE)
    with pytest.raises(mplor_cli.ConfigError, match="TOF resolution of 0"):
        mplor_cli.export("doubles.root", "doubles.Cdh", config("resolution.time_fwhm_ps=0"))


def test_a_companion_that_exists_is_not_replaced():
    Path("out.Cdf").write_text("older")
    with pytest.raises(mplor_cli.MplorError, match=r"out\.Cdf.*--force"):
        mplor_cli.run(SAMPLE, "out.Cdh", config(*PETCOIL), options=mplor_cli.Options(jobs=1))
    assert [path.read_text() for path in Path().iterdir()] == ["older"]


def test_root_outputs_are_ttrees():
    settings = config(*WIDE)
    run(in_every_order(), ".root", *WIDE)
    mplor_cli.blur("singles.root", "blurred.root", settings, options=ONE_CORE)
    mplor_cli.coincide("blurred.root", "grouped.root", settings, options=ONE_CORE)
    mplor_cli.merge("triples.root", "merged.root", options=ONE_CORE)
    for path in Path().glob("*.root"):
        with path.open("rb") as handle, uproot.open(handle) as file:
            assert {kind for key, kind in file.classnames().items() if key != "mplor;1"} == {"TTree"}
