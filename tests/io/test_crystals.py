"""Rings and users' tables of crystals in the formats that name them."""

import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from listmode_files import (
    SAMPLE,
    WIDE,
    WIDE_RING,
    WITH_CRYSTALS,
    assert_at_the_sources,
    in_every_order,
    run,
)

import mplor_cli
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.setup.scanners import Scanner


@pytest.mark.parametrize("suffix", WITH_CRYSTALS)
@pytest.mark.parametrize(
    "scanner",
    [
        "petcoil2",
        "{inner_radius_mm: 157.5, modules: 16, crystals: [16, 15], crystal_mm: [3.3, 3.3, 20], module_rings: 3, "
        "ring_gap_mm: 4, first_module_deg: 22.5}",
    ],
    ids=["petcoil2", "three rings"],
)
def test_hits_go_to_their_own_crystals(suffix, scanner):
    exact = run(SAMPLE, ".root", f"scanner={scanner}")[0]
    snapped = run(SAMPLE, suffix, f"scanner={scanner}")[0]
    assert len(snapped.first_mm) == len(exact.first_mm) > 1000
    for hit in (exact.first_mm, exact.second_mm):
        offsets = np.stack([snapped.first_mm - hit, snapped.second_mm - hit])
        assert np.linalg.norm(offsets, axis=2).min(axis=0).max() < 11
        assert np.abs(offsets[:, :, 2]).min(axis=0).max() < (1.67 if scanner == "petcoil2" else 3.7)


def user_table():
    angle = np.radians(np.arange(0, 360, 0.5))
    ring = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    return np.vstack([np.hstack([400 * ring + (0, 0, z_mm), ring]) for z_mm in (-4, 0, 4)])


TABLE_WRITERS = {
    "crystals.lut": lambda name, table: table.astype("<f4").tofile(name),
    "crystals.npy": lambda name, table: np.save(name, table[:, :3]),
    "crystals.csv": lambda name, table: np.savetxt(name, table, delimiter=",", header="x,y,z,u,v,w", comments=""),
    "crystals.txt": lambda name, table: np.savetxt(name, table[:, :3], newline="\r\n", encoding="utf-16"),
}


@pytest.mark.parametrize(
    ("name", "suffix"),
    [*itertools.product(TABLE_WRITERS, [".lmDat"]), ("crystals.lut", ".Cdh"), ("crystals.lut", ".petsird")],
)
def test_a_users_table_of_crystals(name, suffix):
    TABLE_WRITERS[name](name, user_table())
    assert_at_the_sources(*run(in_every_order(), suffix, f"scanner={{lut: {name}}}", *WIDE[1:]))
    if suffix == ".lmDat":
        written = np.fromfile("triples_scanner.lut", "<f4").reshape(-1, 6)
        np.testing.assert_allclose(written, user_table(), atol=1e-4)
        assert json.loads(Path("triples_scanner.json").read_text())["numRings"] == 3


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.lut", b""),
        ("a.lut", bytes(50)),
        ("a.lut", bytes(48)),
        ("a.npy", b"text"),
        ("a.txt", b"1 2\n3 4\n"),
        ("a.txt", b"1 2 3\n4\n"),
    ],
)
def test_a_bad_table_is_named(name, content):
    Path(name).write_bytes(content)
    with pytest.raises(mplor_cli.InputError, match=name):
        run(in_every_order(), ".Cdh", f"scanner={{lut: {name}}}")


@pytest.mark.parametrize("suffix", WITH_CRYSTALS)
def test_a_wrong_or_missing_scanner_is_refused_and_leaves_nothing(suffix):
    with pytest.raises(mplor_cli.MplorError, match="wrong scanner"):
        run(SAMPLE, suffix, WIDE_RING)
    with pytest.raises(mplor_cli.ConfigError, match="scanner=petcoil2"):
        run(SAMPLE, suffix)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(("dropped", "rings"), [(0, 3), (1, 1)])
def test_yrt_pet_gets_a_table_in_rings_if_it_has_any(dropped, rings):
    np.save("crystals.npy", np.random.default_rng(1).permutation(user_table()[dropped:]))
    assert_at_the_sources(*run(in_every_order(), ".lmDat", "scanner={lut: crystals.npy}", *WIDE[1:]))
    assert json.loads(Path("triples_scanner.json").read_text())["numRings"] == rings
    if rings > 1:
        assert (np.diff(np.fromfile("triples_scanner.lut", "<f4")[2::6]) >= 0).all()


def as_text(table, separator=","):
    return [separator.join(f"{value:.5f}" for value in row) for row in table]


ROWS, HEAD = as_text(user_table()), "x,y,z,ux,uy,uz"
TEXTS = {
    "first row quoted": [HEAD, '"' + ROWS[0].replace(",", '","') + '"', *ROWS[1:]],
    "decimal commas": [HEAD.replace(",", ";"), *(row.replace(".", ",") for row in as_text(user_table(), ";"))],
    "ids, backwards": [f"id,{HEAD}", *[f"{number + 1},{row}" for number, row in enumerate(ROWS)][::-1]],
    "ids and no header": [f"{number},{row}" for number, row in enumerate(ROWS)],
    "title, units and a footer": ["2026 crystal map", HEAD, "mm,mm,mm,,,", *ROWS, "end of table"],
    "cm, in another order": ["Pos Z (cm),Pos X (cm),Pos Y (cm)", *as_text(user_table()[:, [2, 0, 1]] / 10)],
    **{
        head: [head, *as_text(user_table()[:, :3] / 10, "," if "," in head else " ")]
        for head in ("x_cm,y_cm,z_cm", "x/cm,y/cm,z/cm", "x cm,y cm,z cm", "Xcm,Ycm,Zcm", "x (cm) y (cm) z (cm)")
    },
    **{
        head: [head, *as_text(user_table()[:, [2, 0, 1]])]
        for head in ("globalPosZ,globalPosX,globalPosY", "locZ,locX,locY", "Z0,X0,Y0")
    },
    "the vector first": ["axisX,axisY,axisZ,locX,locY,locZ", *as_text(user_table()[:, [3, 4, 5, 0, 1, 2]])],
    "a title of three words": ["my crystal table", "bore 80 cm wide", *as_text(user_table()[:, :3], " ")],
    "figures in titles": ["Pitch 3.2 3.2", "Size 4 4 20", "z x y", *as_text(user_table()[:, [2, 0, 1]], " ")],
    "a label on each row": [f"LYSO,{row}" for row in ROWS],
    "names that say nothing": ["V1,V2,V3", *as_text(user_table()[:, :3])],
    "headings between the rows": ["Ring 0", HEAD, *ROWS[:720], "Ring 1", HEAD, *ROWS[720:], ",,", "dead: none"],
    "whole numbers first": ["400,0,-4", *as_text(user_table()[1:, :3])],
    "mirrored vectors": [HEAD, *as_text(user_table() * (1, 1, 1, 1, -1, 1))],
}


@pytest.mark.parametrize("name", TEXTS)
def test_ordinary_ways_to_save_a_table(name, caplog):
    Path("a.csv").write_text("\n".join(TEXTS[name]) + "\n")
    crystals = load_crystals(Scanner(lut="a.csv"))
    np.testing.assert_allclose(np.hstack([crystals.centre_mm, crystals.outward]), user_table(), atol=1e-3)
    assert ("do not point outward" in caplog.text) == bool(caplog.text) == (name == "mirrored vectors")


PLACES = as_text(user_table()[:, :3])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([*PLACES[:5], "NA,NA,NA", *PLACES[6:]], "line 6: .* no place"),
        ([*PLACES[:5], "dead", *PLACES[6:]], "line 6: .* no place"),
        (["x,y,z", "#N/A,#N/A,#N/A", *PLACES[1:]], "line 2: .* a spreadsheet's error"),
        (["x,y,z", PLACES[0] + "x", *PLACES[1:]], "line 2: .* neither a title nor a row"),
        (["4OO.0,0.0,-4.0", *PLACES[1:]], "line 1: .* neither a title nor a row"),
        ([*PLACES[:5], "#VALUE!,3.5,-4.0", *PLACES[6:]], "line 6: .*#VALUE!, is a spreadsheet's error"),
        (["x,y,z", "#DIV/0!,0.0,-4.0", *PLACES[1:]], "line 2: .*#DIV/0!, is a spreadsheet's error"),
        (["first," + PLACES[0], *PLACES[1:]], "line 1: .* neither a title nor a row"),
        (["x,y,z", "TODO,0.0,-4.0", *PLACES[1:]], "line 2: .* neither a title nor a row"),
        (["2026,12,21", "x,y,z", *PLACES], "first row, 2026 12 21, lies far"),
        (["r,phi,z", *PLACES], "r, phi, z, not x, y, z"),
        (["z,a,b", *PLACES], "z, a, b, not x, y, z"),
    ],
)
def test_a_line_that_would_shift_or_misplace_the_crystals_is_refused(lines, message):
    Path("a.csv").write_text("\n".join(lines) + "\n")
    with pytest.raises(mplor_cli.InputError, match=message):
        load_crystals(Scanner(lut="a.csv"))


@pytest.mark.parametrize(
    ("row", "line", "message"),
    [(5, ",,", "is skipped"), (5, "to be measured", "is skipped"), (0, "# places in cm", "read as mm")],
)
def test_a_doubtful_line_is_named(row, line, message, caplog):
    Path("a.csv").write_text("\n".join([*PLACES[:row], line, *PLACES[row:]]) + "\n")
    assert len(load_crystals(Scanner(lut="a.csv")).centre_mm) == len(PLACES)
    assert f"line {row + 1}" in caplog.text and message in caplog.text
