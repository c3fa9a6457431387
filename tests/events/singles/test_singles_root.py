"""Singles in ROOT files: which tree, its runs, and its branches."""

import numpy as np
import pytest
import uproot
from singles_files import (
    TABLE,
    as_gate10,
    assert_holds,
    assert_refused,
    read,
    rows_of,
)
from support import ONE_CORE, config, read_tree, singles, write_root

import mplor_cli
from mplor_cli.events.singles.formats import root
from mplor_cli.io.root_reader import RootFile


@pytest.mark.parametrize("tree", ["Singles", "Singles_crystal", "tree", "HighCut", "scan/detector/Singles"])
def test_a_lone_candidate_is_found_beside_hits_and_coincidences(tree):
    pairs = {f"{name}1": column for name, column in TABLE.items()}
    write_root("a.root", **{"Hits": rows_of(TABLE, 1), "Coincidences": pairs, tree: TABLE})
    assert_holds(read("a.root"), names=TABLE)


def test_gate10_names_and_units():
    write_root("a.root", Readout=as_gate10(TABLE) | {f"EventPosition_{axis}": np.full(6, 2.0) for axis in "XYZ"})
    found = read("a.root")
    assert_holds(found, names=TABLE)
    assert found["sourcePosY"].tolist() == [2.0] * 6


def test_only_the_highest_cycle_is_read():
    with uproot.recreate("a.root") as file:
        for rows in (4, 6):
            file.mktree("Singles", {name: column.dtype for name, column in TABLE.items()}).extend(
                rows_of(TABLE, 0, rows)
            )
    with uproot.open("a.root") as file:
        assert file.keys() == ["Singles;1", "Singles;2"]
    assert_holds(read("a.root"))


@pytest.mark.parametrize("chunk_rows", [1, 4, 100])
def test_runs_are_read_in_numeric_order(chunk_rows):
    cuts = {"Singles_run10": (5, 6), "Singles_run2": (3, 5), "Singles_run1": (3, 3), "Singles": (0, 3)}
    write_root("a.root", **{name: rows_of(TABLE, *cut) for name, cut in cuts.items()})
    assert_holds(read("a.root", f"input.chunk_rows={chunk_rows}"))


def test_runs_with_different_branches_are_refused():
    write_root("a.root", TABLE, Singles_run1=TABLE | {"extra": np.arange(6)})
    assert_refused("a.root", "runs of Singles have different branches")


def test_two_candidates_need_input_tree():
    write_root("a.root", Singles_inner=rows_of(TABLE, 4), Singles_outer=TABLE)
    assert_refused("a.root", r"Singles_inner, Singles_outer.*input\.tree")
    assert_refused("a.root", "names Inner, but the trees are Singles_inner, Singles_outer", "input.tree=Inner")
    assert_holds(read("a.root", "input.tree=Singles_outer"))


def test_singles_wins_over_another_candidate_with_a_warning(caplog):
    write_root("a.root", TABLE, LowCut=rows_of(TABLE, 4))
    assert_holds(read("a.root"))
    assert "reading Singles and not LowCut" in caplog.text


def test_a_tree_with_no_rows_gives_empty_outputs():
    write_root("a.root", rows_of(TABLE, 0, 0))
    assert len(read("a.root")["time"]) == 0
    for group_by in ("window", "event"):
        summary = mplor_cli.run("a.root", "lm.root", config(f"coincide.group_by={group_by}"), options=ONE_CORE)
        assert (summary["singles"], len(read_tree("lm.root", "Coincidences")["time3"])) == (0, 0)


def test_missing_content_says_what_is_there_and_what_to_do():
    pairs = {f"{name}1": column for name, column in TABLE.items()}
    assert_refused(
        write_root("a.root", Coincidences=pairs), "no tree of singles, only Coincidences.*setRootSinglesFlag"
    )
    assert_refused(write_root("a.root", tree=pairs), "holds coincidences.*addCollection")
    timeless = {name: column for name, column in TABLE.items() if name != "time"}
    assert_refused(write_root("a.root", timeless), "has no time, only runID, eventID, energy.*setSingleMask")


def test_odd_branches_are_read_or_left_out_on_purpose():
    odd = {"a/b": np.arange(6), "volumeID[0]": np.arange(6), "e*": np.arange(6), "volumeID": np.ones((6, 10), "i4")}
    numbers = TABLE | odd | {"flag": np.arange(6) > 2, "small": np.arange(6, dtype="u1")}
    with uproot.recreate("a.root") as file:
        kinds = {name: np.dtype((column.dtype, column.shape[1:])) for name, column in numbers.items()}
        file.mktree("Singles", kinds | {"comptVolName": "string"}).extend(numbers | {"comptVolName": ["NULL"] * 6})
    assert_holds(read("a.root"), numbers, [*TABLE, "flag", "small"])
    assert set(mplor_cli.inspect("a.root")["files"][0]["left_out"]) == {*odd, "comptVolName"}
    for name in ("a/b", "volumeID[0]", "e*"):
        assert read("a.root", f"input.columns.sourceID='{name}'")["sourceID"].tolist() == list(range(6))


@pytest.mark.parametrize("chunk_rows", [4, 100])
def test_an_rntuple_is_read_and_a_ttree_written(chunk_rows):
    with uproot.recreate("a.root") as file:
        file.mkrntuple("Singles", rows_of(TABLE, 0, 3) | {"name": np.array(["NULL"] * 3)})
        file["Singles"].extend(rows_of(TABLE, 3) | {"name": np.array(["NULL"] * 3)})
    assert_holds(read("a.root", f"input.chunk_rows={chunk_rows}"), names=TABLE)
    with uproot.open("out.root") as file:
        assert file.classname_of("Singles") == "TTree"


@pytest.mark.parametrize("compression", [uproot.ZLIB(1), uproot.LZMA(1)], ids=repr)
def test_many_runs_need_uproot_only_for_baskets_that_are_not_plain(compression, monkeypatch):
    table, opened = singles(1000.0 * np.arange(40 * 300)), []
    with uproot.recreate("a.root", compression=compression) as file:
        for run in range(41):  # the last has no rows
            tree = file.mktree(f"Singles_run{run}", {name: column.dtype for name, column in table.items()})
            if run < 40:
                tree.extend(rows_of(table, 300 * run, 300 * run + 300))
    monkeypatch.setattr(root, "RootFile", lambda path: opened.append(path) or RootFile(path))
    assert_holds(read("a.root", "input.chunk_rows=777"), table)
    assert (len(opened) == 1) == isinstance(compression, uproot.ZLIB)
