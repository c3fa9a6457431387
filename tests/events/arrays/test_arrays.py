"""The steps on arrays give the events of the commands."""

import json
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from support import SAMPLE, SAMPLES, config, read_tree, singles, write_root

import mplor_cli
from mplor_cli import assign_triples, blur_singles, group, iterate, read


def assert_equal(array, table):
    assert sorted(array.fields) == sorted(table)
    for name, column in table.items():
        np.testing.assert_array_equal(array[name].to_numpy(), column, err_msg=name, strict=True)


@pytest.fixture
def jobs():
    """Two crowded files out of time order, on a large clock, with a broken single and some of no decay."""
    table = {name: read(SAMPLE)[name].to_numpy() for name in read(SAMPLE).fields if name != "inputID"}
    table["time"] += 40_000 - table["eventID"] * (9.995 / table["eventID"].max())
    table["energy"][5], table["eventID"][100:110] = np.nan, -1
    for job in range(2):
        write_root(f"job_{job}.root", {name: column[table["eventID"] % 2 == job] for name, column in table.items()})
    return "job_*.root"


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"assign.method": "physical", "seed": 7, "resolution": {"time_fwhm_ps": 200}},
        {"coincide": {"group_by": "event", "energy_window_kev": [480, 900]}, "input.keep": "none"},
        {"coincide": {"window_ns": 2000, "merge_within_mm": 30}, "input.combine": "interleave", "input.axis": "x"},
        {"coincide.window_ns": 2000, "input.combine": "sequence", "blur.annihilation_delay_ps": "tissue"},
    ],
    ids=json.dumps,
)
def test_the_arrays_hold_the_events_of_run(jobs, settings):
    settings = {"isotope": "I-124"} | settings
    summary = mplor_cli.run(jobs, "out.root", settings)
    groups = group(blur_singles(read(jobs, config=settings), settings), settings)
    sizes = np.bincount(np.minimum(ak.num(groups), 4), minlength=5).tolist()
    assert sizes == [0, *(summary[name] for name in ("lone", "doubles", "triples", "multiples"))]
    assert summary["assigned"] > 100
    assert_equal(assign_triples(groups[ak.num(groups) == 3], settings), read_tree("out.root", "Coincidences"))


def test_chunks_get_the_noise_of_their_file(jobs):
    mplor_cli.blur(jobs, "blurred.root")
    chunks = list(iterate(jobs, config={"input.chunk_rows": 9000}))
    assert [len(chunk) <= 9000 for chunk in chunks] == [True] * 6
    assert_equal(ak.concatenate([blur_singles(chunk) for chunk in chunks]), read_tree("blurred.root", "Singles"))


def test_two_selections_get_unrelated_noise():
    whole = read(SAMPLE)
    first, second = (blur_singles(whole[start : start + 5000]) for start in (0, 5000))
    assert abs(np.corrcoef(*(one.globalPosX - one.unblurredPosX for one in (first, second)))[0, 1]) < 0.05


def test_later_steps_take_the_resolution_from_the_array(caplog):
    sharp = {"resolution.time_fwhm_ps": 150}
    mplor_cli.run(SAMPLES / "na22_x50_z0.root", "out.root", sharp | {"isotope": "Na-22"})
    mplor_cli.blur(SAMPLES / "na22_x50_z0.root", "blurred.root", sharp)
    for blurred in (read("blurred.root"), blur_singles(read(SAMPLES / "na22_x50_z0.root"), sharp)):
        assert_equal(assign_triples(group(blurred), {"isotope": "Na-22"}), read_tree("out.root", "Coincidences"))
    assert {"groups hold 4 singles, and not three" in message for message in caplog.messages} == {True}
    blur_singles(blurred)
    assert "already blurred" in caplog.text
    with pytest.raises(mplor_cli.MplorError, match="Na-22"):
        assign_triples(group(blurred), {"isotope": "I-124"}, options=mplor_cli.Options(strict=True))


def test_groups_of_any_size_from_any_array():
    table = singles([21.0, 0.0, 1.0, 2.0, 2.5, 10.0, 20.0]) | {"mine": np.arange(7)}
    assert group(table).mine.tolist() == [[1, 2, 3, 4], [5], [6, 0]]
    assert len(assign_triples(group(table), config())) == len(group(ak.Array(table)[:0])) == 0
    with uproot.open(SAMPLE) as file:
        in_gates_names = file["Singles"].arrays()
    assert ak.sum(ak.num(group(in_gates_names, {"coincide.group_by": "event"})) == 3) == 350


def test_groups_that_are_not_three_are_refused_or_counted(caplog):
    groups = group(read(SAMPLE), {"coincide.group_by": "event"})
    sizes = ak.num(groups)
    with pytest.raises(mplor_cli.InputError, match="5,229 of the 5,229 groups hold 2 singles, and not three"):
        assign_triples(groups[sizes == 2], {"isotope": "I-124"})
    assert len(assign_triples(groups[(sizes == 2) | (sizes == 3)], {"isotope": "I-124"})) > 300
    assert "their 10,458 singles are left out" in caplog.text
    settings = {"isotope": "I-124", "coincide.group_by": "event"}
    groups = group(blur_singles(read(SAMPLE), settings), settings)
    with pytest.raises(mplor_cli.MplorError, match="not three"):
        assign_triples(groups, settings, options=mplor_cli.Options(strict=True))


def test_read_gives_any_tree_that_mplor_wrote():
    mplor_cli.coincide(SAMPLE, "grouped.root")
    mplor_cli.assign("grouped.root", "out.root", {"isotope": "I-124"}, doubles="doubles.root")
    for path, tree in (("grouped.root", "Triples"), ("out.root", "Coincidences"), ("doubles.root", "Coincidences")):
        assert_equal(read(path), read_tree(path, tree))
    assert_equal(ak.concatenate(list(iterate(["out.root"], "Rejected"))), read_tree("out.root", "Rejected"))
    with pytest.raises(mplor_cli.InputError, match="no tree Singles; choose one of Coincidences"):
        read("out.root", "Singles")
    assert sorted(path.name for path in Path().iterdir()) == ["doubles.root", "grouped.root", "out.root"]


@pytest.mark.parametrize(
    ("step", "given", "message"),
    [
        (group, "singles.root", "expected an array of singles"),
        (blur_singles, ak.Array([{"time": 1.0}]), "has no energy"),
        (blur_singles, ak.Array([{"time": 1.0}, {"time": None}]), "missing values"),
        (assign_triples, ak.Array(singles([0, 1, 2])), "expected lists of singles"),
    ],
)
def test_a_wrong_array_is_named(step, given, message):
    with pytest.raises(mplor_cli.InputError, match=message):
        step(given, config())


def test_arrays_that_must_not_be_joined_are_named(jobs, caplog):
    apart = [blur_singles(read(f"job_{job}.root")) for job in range(2)]
    group(ak.concatenate(list(iterate(jobs))))
    assign_triples(ak.concatenate([group(one) for one in apart]), {"isotope": "I-124"})
    assert "was joined" not in caplog.text
    group(ak.concatenate(apart))
    assert "files that were read apart" in caplog.text
    sharper = blur_singles(read("job_1.root"), {"resolution.time_fwhm_ps": 100})
    assign_triples(ak.concatenate([group(apart[0]), group(sharper)]), {"isotope": "I-124"})
    assert "differently blurred" in caplog.text
