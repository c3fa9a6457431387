"""The bulk reader of ROOT baskets, against uproot."""

import gc
import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import uproot
from singles_files import (
    rows_of,
)
from support import SAMPLES

from mplor_cli.io import inflating
from mplor_cli.io.root_reader import RootFile


def assert_equal_to_uproot(path, tree_name, ranges):
    with uproot.open(path) as plain, RootFile(Path(path)) as file:
        tree, generator = file.tree(tree_name), np.random.default_rng(1)
        expected = {name: one for name, one in plain[tree_name].arrays(library="np").items() if one.dtype != object}
        assert set(tree.dtypes) == set(expected)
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


def test_a_closed_file_holds_no_baskets_even_if_no_garbage_is_collected():
    values = np.arange(1_000_000.0)
    with uproot.recreate("a.root") as file:
        file.mktree("t", {"x": values.dtype}).extend({"x": values})

    def read_some():
        with RootFile(Path("a.root")) as file:
            file.tree("t").read(["x"], 0, 10)

    read_some()  # this loads the compiled loops
    gc.disable()
    tracemalloc.start()
    try:
        read_some()
        held_bytes, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held_bytes < values.nbytes / 4 < peak_bytes


@pytest.mark.parametrize("in_c", [True, False])
def test_bulk_reader_equals_uproot_on_a_gate10_file(in_c, monkeypatch):
    assert inflating.available()
    monkeypatch.setattr(inflating, "available", lambda: in_c)
    with RootFile(SAMPLES / "i124_x50_z0_delayed.root") as file:
        (tree,) = file.trees
    assert_equal_to_uproot(SAMPLES / "i124_x50_z0_delayed.root", tree, 15)


def geant4_basket(values, tail, level, claimed=None):
    """A key of 30 bytes and a zlib block. Its checksum is that of the `claimed` values."""
    content = values.astype(">f8").tobytes() + tail
    checksum = zlib.adler32(content if claimed is None else claimed.astype(">f8").tobytes() + tail)
    block = b"ZL" + bytes(7) + zlib.compress(content, level)[:-4] + struct.pack(">I", checksum)
    return struct.pack(">ihiIh9xix", 30 + len(block), 4, len(content), 0, 30, 30 + values.nbytes) + block


def inflated(baskets, rows):
    Path("baskets").write_bytes(b"".join(baskets))
    sizes, values = np.array([len(basket) for basket in baskets]), np.zeros((len(baskets), rows))
    ends, target = 8 * rows * np.arange(1, len(baskets) + 1), values.ravel().view(np.uint8)
    assert inflating.available()
    with open("baskets", "rb") as file:
        return values[: inflating.inflate_baskets(file.fileno(), np.cumsum(sizes) - sizes, sizes, ends, target, 8)]


@pytest.mark.parametrize("level", [0, 1])
def test_a_basket_s_table_of_places_may_change_and_its_checksum_still_counts(level):
    values, places = np.random.default_rng(1).random((5, 500)), (30 + 8 * np.arange(500)).astype(">i4").tobytes()
    tails = [places, places, places[::-1], places[::-1], places]
    baskets = [geant4_basket(one, tail, level) for one, tail in zip(values, tails, strict=True)]
    np.testing.assert_array_equal(inflated(baskets, 500), values)
    baskets[1] = geant4_basket(np.where(np.arange(500) == 499, 0.5, values[1]), places, level, claimed=values[1])
    np.testing.assert_array_equal(inflated(baskets, 500), values[:1])
