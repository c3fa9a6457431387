"""The cache's limit, and what it does with entries that it cannot trust."""

import os
from pathlib import Path

import numpy as np
import pytest

from mplor_cli import ConfigError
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


def test_old_kernels_go_too_but_never_the_users_files(is_new):
    for name in ("kernels/old/a/b.nbc", "thesis/chapter.tex"):
        Path("cache", name).parent.mkdir(parents=True)
        Path("cache", name).write_bytes(bytes(300_000))
    is_new("a")
    assert [path.name for path in Path("cache").rglob("*.*")] == ["chapter.tex"]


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
