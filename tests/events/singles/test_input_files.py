"""Many inputs at once: their formats, names and copies."""

import os
import shutil

import numpy as np
import pytest
from singles_files import (
    TABLE,
    assert_holds,
    assert_refused,
    csv,
    gate_ascii,
    gate_binary,
    read,
    rows_of,
    saved,
    structured,
)
from support import joined, singles, write_root

import mplor_cli
from mplor_cli import InputError, MplorError
from mplor_cli.running.workers import Workers


def test_formats_mix_and_keep_their_common_branches(caplog):
    found = read([write_root("a.root", TABLE), saved("b.dat", gate_binary(rows_of(TABLE, 2)))])
    assert_holds(found, joined([TABLE, rows_of(TABLE, 2)]), TABLE)
    assert found["inputID"].tolist() == [0] * 6 + [1] * 4
    assert "only some inputs have" in caplog.text


def test_many_files_are_checked_in_worker_processes(monkeypatch):
    calls, original = [], Workers._process_map
    monkeypatch.setattr(Workers, "_process_map", lambda *given: calls.append(1) or original(*given))
    writers = (csv, gate_ascii, gate_binary)
    names = [saved(f"job{job}.dat", writers[job % 3](singles([job, job + 1]))) for job in range(9)]
    np.save("matrix.npy", structured(singles([20, 21])))
    summary = mplor_cli.coincide([*names, "matrix.npy"], "out.root", options=mplor_cli.Options(jobs=2))
    assert summary["doubles"] == 10 and calls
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
