"""Sorting a stream equals sorting it whole."""

from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from mplor_cli.base.tables import ROW, concat, take
from mplor_cli.io.sorting import disk, streams
from mplor_cli.io.sorting.runs import Run, sorting_order


@pytest.mark.parametrize("held_bytes", [10**9, 3000], ids=["in memory", "on disk"])
@pytest.mark.parametrize("keys", [5, 10**6], ids=["ties", "distinct"])
@pytest.mark.parametrize("threads", [1, 3])
def test_columns_of_every_type_keep_their_rows(held_bytes, keys, threads):
    generator, count = np.random.default_rng(1), 6000
    table = {kind: generator.integers(0, 120, count).astype(kind) for kind in ("i1", "f4", "u8", "i2", "?", "i4")}
    table |= {"key": generator.integers(0, keys, count) / 7, ROW: np.arange(count)}
    blocks = [take(table, rows) for rows in np.split(table[ROW], np.sort(generator.integers(0, count, 80)))]
    floors = [*(table["key"][block[ROW].max(initial=0) :].min() for block in blocks[:-1]), None]
    with (
        mock.patch.multiple(streams, HELD_BYTES=held_bytes, TABLE_ROWS=200),
        mock.patch.multiple(disk, RUN_BYTES=3000, TABLE_ROWS=100, PAGE_ROWS=4, FAN_IN=5, _LONGER_PAGES=2),
    ):
        runs = zip((Run.of(block, "key") for block in blocks), floors, strict=True)
        tables = list(streams.merge_stream(runs, "key", Path(), threads))
    expected, result = take(table, np.argsort(table["key"], kind="stable")), concat(tables)
    assert list(result) == list(table)
    for name in table:
        np.testing.assert_array_equal(result[name], expected[name], strict=True)
    assert len(tables) >= 5
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    "extremes",
    [[], [-1.7e308, 1.7e308], [1e9], np.array([-(2**63), 2**63 - 1])],
    ids=["plain", "widest", "one far off", "integers"],
)
def test_keys_that_rounding_would_join_are_still_put_in_order(extremes):
    generator = np.random.default_rng(2)
    steps = generator.integers(0, 3000, 9000)
    keys = np.concatenate([extremes, steps + 2**60 if isinstance(extremes, np.ndarray) else 1 + steps * 2.0**-52])
    numbers = generator.permutation(len(keys))
    np.testing.assert_array_equal(sorting_order(keys, numbers), np.lexsort([numbers, keys]))
