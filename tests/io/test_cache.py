"""The cache's limit, and what it does with entries that it cannot trust."""

import os
from pathlib import Path

import numpy as np
import pytest

from mplor_cli import ConfigError
from mplor_cli.base.jit import cache_folder
from mplor_cli.io import cache


@pytest.fixture
def is_new(monkeypatch):
    """Asks for an entry of 100 kB, in a cache with room for three."""
    Path("cache").mkdir()
    monkeypatch.setattr(cache, "cache_folder", lambda: Path("cache"))
    monkeypatch.setenv("MPLOR_CACHE_GB", "0.00035")

    def ask(setting):
        for path in Path("cache").glob("*/*"):  # a minute passes
            os.utime(path, (path.stat().st_mtime - 60,) * 2)
        calls = []
        assert cache.cached(lambda: calls.append(1) or bytes(100_000), "none", setting) == bytes(100_000)
        return bool(calls)

    return ask


def test_what_was_used_longest_ago_goes_first(is_new):
    assert [is_new(name) for name in "abcadacb"] == [True, True, True, False, True, False, False, True]
    assert len(list(Path("cache/results").iterdir())) == 3


DIGEST = "0123456789abcdef"
USERS_FILES = (
    "thesis/chapter.tex",
    "results/run_1.root",
    "results/scan/image.nii",
    f"results/{DIGEST}",
    f"results/{DIGEST[::-1]}/table.csv",
    "kernels/dose.npy",
    "kernels/mine/loops/fit.nbc",
    f"kernels/{DIGEST}/loops/notes.txt",
    "normalization/cylinder.npy",
)


def old_file(name):
    path = Path("cache", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(bytes(300_000))
    return path


def test_old_loops_and_partial_results_go_too(is_new):
    ours = [old_file(f"kernels/{DIGEST}/loops/fit.nbc"), old_file("results/.mplor-partial-x")]
    is_new("a")
    assert not any(path.exists() for path in ours)
    assert not list(Path("cache/kernels").iterdir())


def test_the_users_files_stay_whatever_their_names_and_places(is_new):
    theirs = [old_file(name) for name in USERS_FILES]
    Path("cache/results", "f" * 16).symlink_to(theirs[0].absolute())
    Path("cache/results", "e" * 16).touch()
    for name in "abcde":
        is_new(name)
    assert [path for path in theirs if not path.exists()] == []
    assert Path("cache/results", "f" * 16).is_symlink()
    assert Path("cache/results", "e" * 16).exists()
    assert is_new("a")


@pytest.mark.parametrize("value", ["", " "])
def test_an_empty_variable_is_an_unset_one(value, monkeypatch, tmp_path):
    monkeypatch.setenv("MPLOR_CACHE", value)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "usual"))
    assert cache_folder.__wrapped__() == tmp_path / "usual" / "mplor"


def test_a_changed_byte_is_noticed(is_new):
    is_new("a")
    with next(Path("cache/results").iterdir()).open("r+b") as file:
        file.seek(50_000)
        file.write(b"x")
    assert [is_new("a"), is_new("a")] == [True, False]


def test_arrays_that_differ_in_their_middle_are_told_apart(is_new):
    assert [is_new(np.arange(5000) == at) for at in (2000, 2001, 2000)] == [True, True, False]


def test_a_limit_of_zero_keeps_nothing_and_a_word_is_refused(is_new, monkeypatch):
    monkeypatch.setenv("MPLOR_CACHE_GB", "0")
    assert [is_new("a"), is_new("a")] == [True, True]
    monkeypatch.setenv("MPLOR_CACHE_GB", "lots")
    with pytest.raises(ConfigError, match="MPLOR_CACHE_GB is 'lots'"):
        is_new("a")
