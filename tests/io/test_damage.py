"""Cut and corrupted inputs give a right result or a clear error, and never a partial output.

Where a format has no checksum a changed value cannot be known, so there the rows that were not
touched must be right.
"""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import uproot
from singles_files import MEASURED, csv, gate_ascii, gate_binary, structured
from support import ONE_CORE, config, mplor, read_tree, singles, write_root

import mplor_cli
from mplor_cli import MplorError

PAIRS = 40
TRIALS = 16
TABLE = singles(np.add.outer(1e6 + 1234.567 * np.arange(PAIRS), [0, 0.3]).ravel(), eventID=np.arange(2 * PAIRS) // 2)
SETTINGS = config("coincide.delayed_windows=0", "output.compression=none", "input.keep=truth")


def ttree(path, compression):
    with uproot.recreate(path, compression=compression) as file:
        file.mktree("Singles", {name: column.dtype for name, column in TABLE.items()}).extend(TABLE)


def rntuple(path):
    with uproot.recreate(path) as file:
        file.mkrntuple("Singles", TABLE)


def blurred(path):
    mplor_cli.blur(write_root("source.root", TABLE), path, SETTINGS)
    os.unlink("source.root")


WRITERS = {
    "zlib.root": lambda path: ttree(path, uproot.ZLIB(1)),
    "zstd.root": lambda path: ttree(path, uproot.ZSTD(1)),
    "plain.root": lambda path: ttree(path, None),
    "rntuple.root": rntuple,
    "blurred.root": blurred,
    "a.npy": lambda path: np.save(path, structured(TABLE)),
    "binary.dat": lambda path: path.write_bytes(gate_binary(TABLE)),
    "ascii.dat": lambda path: path.write_text(gate_ascii(TABLE)),
    "a.csv": lambda path: path.write_text(csv(TABLE)),
}
ROW_BY_ROW = ("binary.dat", "ascii.dat", "a.csv")


def outcome(path):
    """The doubles as rows, or None after a proper refusal."""
    try:
        mplor_cli.coincide(path, "out.root", SETTINGS, options=ONE_CORE)
    except MplorError as error:
        assert path.name in str(error) and "\n" not in str(error)
        assert os.listdir() == [path.name]
        return None
    doubles = read_tree("out.root", "Doubles")
    os.unlink("out.root")
    assert os.listdir() == [path.name]
    assert all(np.isfinite(column).all() for column in doubles.values())
    return list(zip(*(doubles[name + photon].tolist() for photon in "12" for name in MEASURED), strict=True))


@pytest.fixture(params=WRITERS)
def sound(request):
    path = Path(request.param)
    WRITERS[path.name](path)
    expected = outcome(path)
    assert len(expected) == PAIRS
    return path, path.read_bytes(), expected


def test_truncation(sound, caplog):
    path, content, expected = sound
    cuts = np.random.default_rng(1).integers(0, len(content), TRIALS).tolist()
    for size in (0, 1, 5, 70, len(content) - 1, len(content) - 2, *cuts):
        caplog.clear()
        path.write_bytes(content[:size])
        if (found := outcome(path)) is not None:
            assert path.name in ROW_BY_ROW, size
            whole = len(found) - ("no line end" in caplog.text)
            assert found[: max(whole, 0)] == expected[: max(whole, 0)], size


def test_one_changed_byte(sound):
    path, content, expected = sound
    generator = np.random.default_rng(2)
    for trial in range(TRIALS):
        damaged = bytearray(content)
        place = int(generator.integers(0, min(len(content), 400) if trial % 3 == 0 else len(content)))
        damaged[place] ^= int(generator.integers(1, 256))
        path.write_bytes(damaged)
        found = outcome(path)
        # Even in zlib.root a basket that would not shrink is stored plain.
        if found is not None and path.name not in ("zstd.root", "rntuple.root"):
            assert len(set(expected) - set(found)) <= 1, place
        if trial % 4 == 0:
            json.dumps(mplor_cli.inspect(path, SETTINGS), allow_nan=False)


@pytest.mark.parametrize("harm", ["zeros", "noise", "hole"])
def test_a_damaged_stretch(sound, harm):
    path, content, expected = sound
    generator = np.random.default_rng(3)
    for _ in range(TRIALS // 4):
        place, size = int(generator.integers(0, len(content))), int(generator.integers(2, 200))
        filling = {"zeros": bytes(size), "noise": generator.bytes(size), "hole": b""}[harm]
        path.write_bytes(content[:place] + filling[: len(content) - place] + content[place + size :])
        if (found := outcome(path)) is not None and path.name in (*ROW_BY_ROW, "a.npy"):
            assert len(set(expected) - set(found)) <= 4, (place, size)


@pytest.mark.parametrize(
    ("sound_text", "damaged_text"),
    [
        (b'"kind": "singles"', b'"kind": "sinXles"'),
        (b"proportional", b"procortional"),
        (b'"origin_s": 0.0', b'"origin_s": "0"'),
    ],
)
def test_a_damaged_record_blames_its_file(sound_text, damaged_text):
    path = Path("blurred.root")
    blurred(path)
    path.write_bytes(path.read_bytes().replace(sound_text, damaged_text))
    with pytest.raises(mplor_cli.InputError, match=r"^blurred\.root: its mplor record is damaged"):
        mplor_cli.coincide(path, "out.root")


def test_damage_found_in_mid_run_leaves_the_older_output():
    table = singles(1000 * np.arange(9000))
    with uproot.recreate("in.root", compression=uproot.ZLIB(1)) as file:
        tree = file.mktree("Singles", {name: column.dtype for name, column in table.items()})
        for start in (0, 3000, 6000):
            tree.extend({name: column[start : start + 3000] for name, column in table.items()})
    with uproot.open("in.root") as file:
        middle = int(file["Singles"]["globalPosX"].member("fBasketSeek")[1]) + 2000
    with open("in.root", "r+b") as handle:
        handle.seek(middle)
        handle.write(bytes(8))
    Path("out.root").write_text("older")
    result = mplor("blur", "in.root", "-o", "out.root", "--force", "--json", "--set", "input.chunk_rows=1000")
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (1, "", 1)
    assert "in.root: the file is damaged" in result.stderr
    assert (sorted(os.listdir()), Path("out.root").read_text()) == (["in.root", "out.root"], "older")
