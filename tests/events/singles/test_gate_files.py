"""Real GATE output: the known group counts, and GATE's own sorter as the reference."""

import numpy as np
import pytest
import uproot
from support import ONE_CORE, SHARED, config, needs_shared, read_tree

import mplor_cli
from mplor_cli import InputError

pytestmark = needs_shared
PUBLIC, GATE10 = SHARED / "public", SHARED / "gate10"
#: GATE never flushes its presort buffer.
UNSORTED_SINGLES = 256
GATE9_SORTER = ("coincide.window_ns=10", "coincide.sectors=30", "coincide.min_sector_difference=2")
GATE82_SORTER = (
    "coincide.window_ns=12",
    "coincide.sectors=8",
    "coincide.min_sector_difference=1",
    "coincide.multiples=takeWinnerOfGoods",
    "coincide.delayed_offset_ns=100",
    "coincide.delayed_min_sector_difference=2",
)
SORTED_BY_GATE = [
    ("gate9_unblurred.root", GATE9_SORTER, 221),
    ("gate82_100runs.root", GATE82_SORTER, 794),
    ("gate82_job.root", GATE82_SORTER, 793),
]


def coincide(path, *overrides, output="out.root"):
    return mplor_cli.coincide(path, output, config(*overrides), options=ONE_CORE)


def columns(path, tree, names):
    with uproot.open(path) as file:
        return file[tree].arrays(names, library="np")


def pairs(path, tree, before_s=np.inf):
    """Each pair as the time, event and energy of its two singles."""
    table = columns(path, tree, [f"{name}{photon}" for name in ("time", "eventID", "energy") for photon in "12"])
    photons = [
        zip(*(table[name + photon].tolist() for name in ("time", "eventID", "energy")), strict=True) for photon in "12"
    ]
    return sorted(tuple(sorted(pair)) for pair in zip(*photons, strict=True) if max(pair)[0] < before_s)


def end_of_sorting_s(path):
    return np.sort(columns(path, "Singles", ["time"])["time"])[-UNSORTED_SINGLES]


@pytest.mark.parametrize(
    ("place", "na22", "i124"),
    [
        ("x0_z0", 2032, 3797),
        ("x0_z40", 1092, 2126),
        ("x50_z0", 1657, 3305),
        ("x50_z40", 975, 2159),
        ("x100_z0", 2351, 4742),
        ("x100_z40", 1711, 3544),
    ],
)
def test_triples_of_the_point_sources(place, na22, i124):
    for isotope, triples in (("na22", na22), ("i124", i124)):
        summary = coincide(GATE10 / "points" / f"{isotope}_{place}.root", "coincide.group_by=event", "input.keep=none")
        assert summary["triples"] == triples


@pytest.mark.parametrize(
    ("name", "singles", "by_event", "by_window"),
    [
        ("na22_x50_z40", 84368, (12894, 975), (12896, 975)),
        ("i124_x50_z0_delayed", 43651, (5229, 350), (5230, 350)),
        ("na22_f18_two_threads", 82831, (7715, 300), (7908, 359)),
        ("na22_phantom", 306652, (24632, 826), (26179, 1183)),
    ],
)
def test_groups_of_raw_gate10_files(name, singles, by_event, by_window):
    for group_by, expected in (("event", by_event), ("window", by_window)):
        summary = coincide(GATE10 / "raw" / f"{name}.root", f"coincide.group_by={group_by}", "input.keep=none")
        assert (summary["singles"], summary["doubles"], summary["triples"]) == (singles, *expected)


@pytest.mark.parametrize(
    ("name", "window_ns", "expected"),
    [
        ("gate9_unblurred.root", 10, {"singles": 11584, "doubles": 1919, "triples": 310}),
        ("gate82_100runs.root", 12, {"singles": 15916, "doubles": 810}),
        ("gate82_job.root", 12, {"doubles": 805, "triples": 1}),
        ("gate93_Singles_pixel.root", 3, {"singles": 28}),
    ],
)
def test_plain_windows_of_public_files(name, window_ns, expected):
    summary = coincide(PUBLIC / name, f"coincide.window_ns={window_ns}")
    assert {key: summary[key] for key in expected} == expected


@pytest.mark.parametrize(("name", "sorter", "stored"), SORTED_BY_GATE)
def test_doubles_equal_gates_coincidences(name, sorter, stored):
    coincide(PUBLIC / name, *sorter)
    theirs = pairs(PUBLIC / name, "Coincidences")
    assert len(theirs) == stored
    assert pairs("out.root", "Doubles", end_of_sorting_s(PUBLIC / name)) == theirs


@pytest.mark.parametrize(("name", "stored"), [("gate82_100runs.root", 6), ("gate82_job.root", 0)])
def test_delayed_doubles_equal_gates_delay_tree(name, stored):
    coincide(PUBLIC / name, *GATE82_SORTER)
    theirs = pairs(PUBLIC / name, "delay")
    assert len(theirs) == stored
    assert pairs("out.root", "DelayedDoubles", end_of_sorting_s(PUBLIC / name)) == theirs


@pytest.mark.parametrize(("name", "sorter", "stored"), SORTED_BY_GATE[:2])
def test_every_gate_pair_is_a_plain_double(name, sorter, stored):
    coincide(PUBLIC / name, sorter[0])
    assert set(pairs(PUBLIC / name, "Coincidences")) <= set(pairs("out.root", "Doubles"))


@pytest.mark.parametrize(
    ("root", "twin", "sorter", "tolerance"),
    [
        ("gate9_unblurred.root", "gate9_unblurred_Singles.dat", GATE9_SORTER[:1], 6e-4),
        ("gate9_unblurred.root", "gate9_unblurred_Singles.dat", GATE9_SORTER, 6e-4),
        ("gate82_job.root", "gate82_job_binary_Singles.dat", GATE82_SORTER, 1e-7),
    ],
)
def test_twins_give_the_same_groups(root, twin, sorter, tolerance):
    assert coincide(PUBLIC / twin, *sorter, output="twin.root") == coincide(PUBLIC / root, *sorter)
    for tree in ("Doubles", "Triples"):
        ours, expected = read_tree("twin.root", tree), read_tree("out.root", tree)
        assert {"time1", "energy2", "globalPosZ1", "sourcePosX1", "rsectorID2", "comptonPhantom1"} <= set(ours)
        for name in set(ours) & set(expected):
            exact = name.startswith("time") or ours[name].dtype.kind == "i"
            np.testing.assert_allclose(ours[name], expected[name], rtol=0 if exact else tolerance, err_msg=name)


def test_jobs_on_one_clock_stay_apart():
    summary = coincide([PUBLIC / "gate82_100runs.root", PUBLIC / "gate82_job.root"], "coincide.window_ns=12")
    assert np.bincount(read_tree("out.root", "Doubles")["inputID"]).tolist() == [810, 805]
    assert summary["doubles"] == 810 + 805


@pytest.mark.parametrize(
    ("name", "group_by", "message"),
    [
        ("gate10_no_clock.root", "window", "clock probably never advanced"),
        ("gate10_no_clock.root", "event", "no event ids"),
        ("masked_no_time.root", "window", "has no time.*setSingleMask"),
    ],
)
def test_refusals(name, group_by, message, tmp_path):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        coincide(PUBLIC / name, f"coincide.group_by={group_by}")
    assert not list(tmp_path.iterdir())
    facts = mplor_cli.inspect(PUBLIC / name, config(f"coincide.group_by={group_by}"))
    assert not facts["usable"]


def test_a_file_of_coincidences_alone_gives_its_doubles_and_says_that_it_has_no_triples(caplog):
    path = PUBLIC / "tree_Coincidences_only.root"
    with uproot.open(path) as file:
        rows = file["tree"].num_entries
    summary = coincide(path)
    assert (summary["doubles"], summary["triples"]) == (rows, 0)
    assert "it holds no triples" in caplog.text


def test_inspect_tells_blurred_from_unblurred():
    names = [PUBLIC / "gate9_unblurred.root", PUBLIC / "gate82_job.root", GATE10 / "raw" / "na22_f18_two_threads.root"]
    unblurred, blurred, threads = mplor_cli.inspect(names)["files"]
    assert (unblurred["looks_blurred"], blurred["looks_blurred"]) == (False, True)
    assert threads["layout"] == "GATE 10"
    assert threads["largest_step_back_ns"] > 1e6
