"""Every form in which singles arrive, read back through a blur of zero width."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import uproot
from support import ONE_CORE, SAMPLES, config, joined, read_tree, singles, write_root

import mplor_cli
from mplor_cli import ConfigError, InputError, MplorError
from mplor_cli.io.root_reader import RootFile

NO_BLUR = [f"resolution.{key}=0" for key in ("time_fwhm_ps", "energy_fwhm_percent", "position_fwhm_mm")]
MEASURED = ("time", "energy", "globalPosX", "globalPosY", "globalPosZ")
TABLE = singles(
    1e6 + 1234.567 * np.arange(6), energy=[0.511, 0.511, 1.275, 0.5, 0.603, 0.47], globalPosZ=np.arange(6) - 2.5
)
MAPPED = "input.columns={time: t, energy: e, x: px, y: py, z: pz}"
LAB_UNITS = "input.units={time: ps, energy: keV, position: cm}"


def read(inputs, *overrides):
    mplor_cli.blur(inputs, "out.root", config(*NO_BLUR, *overrides), options=ONE_CORE)
    return read_tree("out.root", "Singles")


def assert_holds(found, expected=TABLE, names=MEASURED, rtol=2e-7):
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-15 if name == "time" else rtol, err_msg=name)
    assert [found[name].dtype for name in MEASURED] == ["f8", "f4", "f4", "f4", "f4"]


def assert_refused(inputs, pattern, *overrides, error=InputError):
    before = set(Path().iterdir())
    with pytest.raises(error, match=pattern):
        read(inputs, *overrides)
    assert set(Path().iterdir()) == before


def rows_of(table, start, stop=None):
    return {name: column[start:stop] for name, column in table.items()}


def as_gate10(table):
    names = {"RunID": table["runID"], "EventID": table["eventID"], "GlobalTime": table["time"] * 1e9}
    positions = {f"PostPosition_{axis}": table[f"globalPos{axis}"].astype("f8") for axis in "XYZ"}
    return names | {"TotalEnergyDeposit": table["energy"].astype("f8")} | positions


def in_lab_units(table):
    positions = {f"p{axis.lower()}": table[f"globalPos{axis}"].astype("f8") / 10 for axis in "XYZ"}
    return {"t": np.rint(table["time"] * 1e12).astype("i8"), "e": table["energy"].astype("f8") * 1000} | positions


def structured(table, order="<"):
    records = np.zeros(len(next(iter(table.values()))), [(k, v.dtype.newbyteorder(order)) for k, v in table.items()])
    for name, column in table.items():
        records[name] = column
    return records


def gate_rows(table, levels):
    """The fields of GATE's ASCII and binary singles."""
    for row, (run, event) in enumerate(zip(table["runID"], table["eventID"], strict=True)):
        yield [run, event, 1], [1.5, -2.5, 3.5], [row] * levels, [table[name][row] for name in MEASURED], [0, 1, 0, 0]


def gate_ascii(table, levels=6):
    lines = []
    for ids, source, volumes, (time, *measured), counts in gate_rows(table, levels):
        fields = [*(f"{n:7d}" for n in ids), *(f"{x:10.3e}" for x in source), *(f"{n:5d}" for n in volumes)]
        fields += [f"{time:30.23e}", *(f"{x:10.3e}" for x in measured), *(f"{n:4d}" for n in counts)]
        lines.append(" ".join([*fields, "NULL", "water_phys"]) + "\n")
    return "".join(lines)


def gate_binary(table, levels=6):
    return b"".join(
        b"".join(
            np.array(part, kind).tobytes() for part, kind in zip(row, ("<i4", "<f8", "<i4", "<f8", "<i4"), strict=True)
        )
        + b"NULL\0\0\0\0water_ph"
        for row in gate_rows(table, levels)
    )


def csv(table, separator=","):
    rows = [list(table), *zip(*(map(repr, column.tolist()) for column in table.values()), strict=True)]
    return "".join(separator.join(row) + "\n" for row in rows)


def saved(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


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


def test_only_time_energy_and_position_are_required():
    write_root("a.root", {name: TABLE[name] for name in MEASURED})
    assert_holds(read("a.root"))
    assert mplor_cli.run("a.root", "lm.root", config(), options=ONE_CORE)["lone"] == 6
    with pytest.raises(InputError, match="has no event ids"):
        mplor_cli.coincide("a.root", "c.root", config("coincide.group_by=event"), options=ONE_CORE)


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


@pytest.mark.parametrize("order", "<>")
def test_npy(order):
    extras = {"comptVolName": np.full(6, b"NULL", "S32"), "half": np.arange(6, dtype="f2")}
    np.save("a.Singles.npy", structured(TABLE | extras, order))
    assert_holds(read("a.Singles.npy", "input.chunk_rows=4"), TABLE | extras, [*TABLE, "half"])


@pytest.mark.parametrize("memory_order", "CF")
def test_a_plain_npy_matrix_by_column_numbers(memory_order):
    np.save("a.npy", np.array(np.column_stack(list(in_lab_units(TABLE).values())), order=memory_order))
    numbered = "input.columns={time: 1, energy: 2, x: 3, y: 4, z: 5}"
    assert_holds(read("a.npy", numbered, LAB_UNITS, "input.chunk_rows=4"))
    assert_refused("a.npy", "only 1, 2, 3, 4, 5.*input.columns")


def test_npy_that_holds_no_table():
    for array in (np.arange(6.0), np.array([{"time": 1}]), np.zeros((2, 2, 2)), np.zeros((0, 0))):
        np.save("a.npy", array)
        assert_refused("a.npy", "structured array")


@pytest.mark.parametrize("levels", [6, 3, 4, 5])
@pytest.mark.parametrize(("writer", "rtol"), [(gate_ascii, 5e-4), (gate_binary, 0)])
def test_gates_ascii_and_binary(writer, rtol, levels):
    found = read(saved("aSingles.dat", writer(TABLE, levels)), "input.chunk_rows=4")
    assert_holds(found, names=TABLE, rtol=rtol)
    assert (found["sourcePosY"][0], found["sourceID"][0], found["comptonCrystal"][0]) == (-2.5, 1, 1)
    assert found["rsectorID" if levels == 6 else "level1ID"].tolist() == list(range(6))


def test_columns_and_units():
    lab = in_lab_units(TABLE)
    np.save("a.npy", structured(lab))
    for path in (write_root("a.root", events=lab), "a.npy", saved("a.csv", csv(lab))):
        assert_holds(read(path, MAPPED, LAB_UNITS))
        assert_refused(path, "give its unit in input.units.time", MAPPED, error=ConfigError)
        assert_refused(path, "has no when, only t, e, px", MAPPED, LAB_UNITS, "input.columns.time=when")
    assert_refused("a.root", "input.columns.tme: not a column", "input.columns.tme=t", error=ConfigError)


def test_one_config_serves_every_step():
    settings = config(MAPPED, LAB_UNITS, "input.tree=events", "input.keep=[e]")
    mplor_cli.blur(write_root("a.root", events=in_lab_units(TABLE)), "b.root", settings, options=ONE_CORE)
    assert mplor_cli.coincide("b.root", "c.root", settings, options=ONE_CORE)["lone"] == 6


def test_ids_stored_as_floats():
    assert read(write_root("a.root", TABLE | {"eventID": np.arange(6.0)}))["eventID"].tolist() == list(range(6))
    for bad in (np.nan, 0.5):
        write_root("a.root", TABLE | {"eventID": np.array([0, 1, bad, 3, 4, 5])})
        assert_refused("a.root", f"eventID is {bad} in row 2")


def test_wrong_units_are_refused_with_the_cure():
    write_root("a.root", TABLE | {"energy": TABLE["energy"] * 1000})
    assert_refused("a.root", r"input\.units\.energy: keV")
    assert_holds(read("a.root", "input.units.energy=keV"))
    assert_refused(write_root("a.root", TABLE), "no energy reaches 5 keV", "input.units.energy=keV")
    in_m = singles(1000 * np.arange(100))
    write_root("a.root", in_m | {name: in_m[name] / 1000 for name in MEASURED[2:]})
    assert_refused("a.root", r"input\.units\.position: m")


@pytest.mark.parametrize(
    ("keep", "kept"),
    [
        ("all", {"runID", "eventID", "sourceID", "crystalID"}),
        ("truth", {"runID", "eventID", "sourceID"}),
        ("none", set()),
        ("[crystalID, EventID]", {"crystalID", "eventID"}),
    ],
)
def test_keep(keep, kept):
    write_root("a.root", as_gate10(TABLE) | {"sourceID": np.arange(6), "crystalID": np.arange(6)})
    names = {name for name in read("a.root", f"input.keep={keep}") if not name.startswith("unblurred")}
    assert names == {"inputID", *MEASURED, *kept}


def test_keep_names_a_branch_that_is_not_there():
    assert_refused(write_root("a.root", TABLE), "no numeric branch crystal, .* it has runID", "input.keep=[crystal]")


def test_formats_mix_and_keep_their_common_branches(caplog):
    found = read([write_root("a.root", TABLE), saved("b.dat", gate_binary(rows_of(TABLE, 2)))])
    assert_holds(found, joined([TABLE, rows_of(TABLE, 2)]), TABLE)
    assert found["inputID"].tolist() == [0] * 6 + [1] * 4
    assert "only some inputs have" in caplog.text


def test_many_files_are_checked_in_worker_processes():
    writers = (csv, gate_ascii, gate_binary)
    names = [saved(f"job{job}.dat", writers[job % 3](singles([job, job + 1]))) for job in range(9)]
    np.save("matrix.npy", structured(singles([20, 21])))
    summary = mplor_cli.coincide([*names, "matrix.npy"], "out.root", options=mplor_cli.Options(jobs=2))
    assert summary["doubles"] == 10
    saved("job7.dat", "")
    with pytest.raises(InputError, match=r"^job7\.dat: the file is empty"):
        mplor_cli.coincide("job*.dat", "other.root", options=mplor_cli.Options(jobs=2))


@pytest.mark.parametrize(
    "name",
    ["my run.root", "a:b.root", "a.root:Singles", "<b>.root", "=1.root", "a[1].root", "é%20.ROOT", "file::x", "~a"],
)
def test_odd_file_names_are_local_paths(name):
    write_root(name, TABLE)
    assert_holds(read(name))
    assert mplor_cli.inspect(name)["files"][0]["path"] == name


def test_one_bad_file_among_good_ones_is_refused():
    whole = write_root("good.root", singles(1000 * np.arange(5000))).read_bytes()
    write_root("bad.root")
    assert_refused(["good.root", "bad.root"], "bad.root: .*no keys.*killed")
    for content, cause in (
        (b"", "0 bytes.*killed"),
        (whole[: len(whole) * 6 // 10], "cut short.*killed"),
        (b"<html>", "not a ROOT"),
    ):
        assert_refused(["good.root", saved("bad.root", content)], f"bad.root: .*{cause}")
    assert_refused(["good.root", "absent*.root"], "no such file")
    os.mkdir("folder")
    assert_refused(["good.root", "folder"], "folder: not a plain file")


def test_one_file_twice_is_refused_and_a_copy_gets_a_warning(caplog):
    write_root("a.root", TABLE)
    os.link("a.root", "hard.root")
    os.symlink("a.root", "soft.root")
    for other in ("a.root", "hard.root", "soft.root"):
        assert_refused(["a.root", other], "the same file as a.root")
    assert len(read(["a.root", shutil.copy("a.root", "copy.root")])["time"]) == 12
    assert "copy.root has the same content as a.root" in caplog.text
    assert_refused("out.root", "also an input", error=MplorError)


def assert_equal_to_uproot(path, tree_name, ranges):
    with uproot.open(path) as plain, RootFile(Path(path)) as file:
        tree, generator = file.tree(tree_name), np.random.default_rng(1)
        expected = {name: plain[tree_name][name].array(library="np") for name in tree.dtypes}
        spans = [
            (0, tree.rows),
            (tree.rows - 1, tree.rows),
            *np.sort(generator.integers(0, tree.rows, (ranges, 2))).tolist(),
        ]
        for start, stop in spans:
            for name, column in tree.read(list(expected), start, stop).items():
                assert column.dtype == expected[name].dtype
                assert column.tobytes() == expected[name][start:stop].tobytes(), name


@pytest.mark.parametrize("compression", [uproot.ZLIB(1), uproot.ZSTD(1), uproot.LZ4(1), uproot.LZMA(1), None], ids=repr)
def test_bulk_reader_equals_uproot(compression):
    generator = np.random.default_rng(2)
    table = {kind: generator.integers(0, 3, 3000).astype(kind) for kind in ("?", "i1", "u2", "i4", "i8", "f4", "f8")}
    table["noise"] = generator.integers(0, 2**63, 3000)
    with uproot.recreate("a.root", compression=compression) as file:
        tree = file.mktree("t", {name: column.dtype for name, column in table.items()})
        for start, stop in ((0, 1), (1, 700), (700, 702), (702, 3000)):
            tree.extend(rows_of(table, start, stop))
    assert_equal_to_uproot("a.root", "t", 30)


def test_bulk_reader_equals_uproot_on_a_gate10_file():
    with RootFile(SAMPLES / "i124_x50_z0_delayed.root") as file:
        (tree,) = file.trees
    assert_equal_to_uproot(SAMPLES / "i124_x50_z0_delayed.root", tree, 15)
