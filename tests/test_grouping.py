"""Grouping, cuts, delayed windows and clocks, against slow and plain references."""

import itertools
import math
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    ONE_CORE,
    SAMPLES,
    assert_same_trees,
    config,
    decay,
    joined,
    read_record,
    read_tree,
    singles,
    write_root,
)

import mplor_cli
from mplor_cli import ConfigError, InputError
from mplor_cli.io import sorting

WINDOW_NS = 4
TREES = ("Doubles", "Triples", "DelayedDoubles", "DelayedTriples")
TINY_SORT = {"HELD_ROWS": 3, "PAGE_ROWS": 2, "FAN_IN": 2}
POLICIES = (
    "killAll",
    "takeAllGoods",
    "takeWinnerOfGoods",
    "takeWinnerIfIsGood",
    "takeWinnerIfAllAreGoods",
    "killAllIfMultipleGoods",
)


def coincide(inputs, *overrides, output="out.root"):
    """Also checks that every single is counted once."""
    settings = config(f"coincide.window_ns={WINDOW_NS}", "output.compression=none", *overrides)
    summary = mplor_cli.coincide(inputs, output, settings, options=ONE_CORE)
    dropped = sum(count for name, count in summary.items() if name.startswith("singles_"))
    assert summary["singles"] == summary["lone"] + 2 * summary["doubles"] + 3 * summary["triples"] + dropped
    return summary


def saved(time_ns, name="in.root", **columns):
    """The branch `row` says which singles an event has."""
    return write_root(name, singles(time_ns, row=np.arange(len(time_ns)), **columns))


def events(tree, branch="row", path="out.root"):
    table = read_tree(path, tree)
    photons = [table[f"{branch}{photon}"].tolist() for photon in ("123" if "time3" in table else "12")]
    return list(zip(*photons, strict=True))


def plain_windows(time_ns, rows=None, window_ns=WINDOW_NS):
    groups = []
    for row in sorted(range(len(time_ns)) if rows is None else rows, key=lambda row: (time_ns[row], row)):
        if groups and time_ns[row] < time_ns[groups[-1][0]] + window_ns:
            groups[-1].append(row)
        else:
            groups.append([row])
    return [tuple(group) for group in groups]


def plain_delayed_windows(time_ns, offset_ns):
    """Each opener's pairs. A single that lies in a delayed window opens none."""
    windows = {}
    for row in sorted(range(len(time_ns)), key=lambda row: (time_ns[row], row)):
        holder = next((o for o in windows if 0 <= time_ns[row] - time_ns[o] - offset_ns < WINDOW_NS), None)
        if holder is None:
            windows[row] = []
        for opener in windows:
            if 0 <= time_ns[row] - time_ns[opener] - offset_ns < WINDOW_NS:
                windows[opener].append((opener, row))
    return [pairs for pairs in windows.values() if pairs]


def plain_policy(policy, pairs, is_good, energy):
    goods = [pair for pair in pairs if is_good(pair)]

    def winner(among):
        return [max(among, key=lambda pair: energy[pair[0]] + energy[pair[1]])] if among else []

    choices = {
        "killAll": goods if len(pairs) == 1 else [],
        "takeAllGoods": goods,
        "takeWinnerOfGoods": winner(goods),
        "takeWinnerIfIsGood": [pair for pair in winner(pairs) if is_good(pair)],
        "takeWinnerIfAllAreGoods": winner(pairs) if goods == pairs else [],
        "killAllIfMultipleGoods": goods if len(goods) == 1 else [],
    }
    return choices[policy]


def assert_groups(summary, groups):
    assert events("Doubles") == [group for group in groups if len(group) == 2]
    assert events("Triples") == [group for group in groups if len(group) == 3]
    assert summary["lone"] == sum(len(group) == 1 for group in groups)
    assert summary["multiples"] == sum(len(group) > 3 for group in groups)


def test_later_singles_do_not_extend_a_window():
    coincide(saved([0, 3, 6, 9]))
    assert events("Doubles") == [(0, 1), (2, 3)]


@pytest.mark.parametrize("start_ns", [0, 1e3, 1e9, 7e11])
def test_a_window_excludes_its_end(start_ns):
    coincide(saved(start_ns + np.array([0, 4, 100, 103.99])))
    assert events("Doubles") == [(2, 3)]


@pytest.mark.parametrize("chunk_rows", range(1, 7))
def test_one_triple_at_every_chunk_size(chunk_rows):
    for time_ns in ([0, 100, 101, 102, 200], [0, 100, 100, 100, 200]):
        assert_groups(coincide(saved(time_ns), f"input.chunk_rows={chunk_rows}"), [(0,), (1, 2, 3), (4,)])
    emptied = saved([0, 100, 100.5, 100.6, 101, 102, 200], energy=[0.5, 0.5, 0.1, 0.1, 0.5, 0.5, 0.5])
    summary = coincide(emptied, f"input.chunk_rows={chunk_rows}", "coincide.energy_window_kev=[400, 600]")
    assert_groups(summary, [(0,), (1, 4, 5), (6,)])


def test_rows_written_in_blocks():
    coincide(saved([0, 1000, 2000, 1, 1001, 2001]), "input.chunk_rows=2")
    assert events("Doubles") == [(0, 3), (1, 4), (2, 5)]


def test_the_last_row_pairs_with_the_first_without_holding_the_rest():
    path = saved([*(1000.0 * np.arange(20_000)), 1])
    with mock.patch.object(sorting, "sort_table", wraps=sorting.sort_table) as sort:
        coincide(path, "input.chunk_rows=500")
    assert events("Doubles") == [(0, 20_000)]
    assert max(len(call.args[0]["time"]) for call in sort.call_args_list) <= 1500


def test_shuffled_rows_are_sorted_on_disk(tmp_path):
    time_ns = np.random.default_rng(1).permutation(np.add.outer(1000 * np.arange(3000), [0, 1]).ravel())
    with (
        mock.patch.multiple(sorting, HELD_ROWS=200, PAGE_ROWS=50, FAN_IN=4),
        mock.patch.object(sorting, "sort_table", wraps=sorting.sort_table) as sort,
    ):
        summary = coincide(saved(time_ns), "input.chunk_rows=100")
    assert_groups(summary, plain_windows(time_ns))
    assert max(len(call.args[0]["time"]) for call in sort.call_args_list) <= 500
    assert {path.name for path in tmp_path.iterdir()} == {"in.root", "out.root"}


def test_a_blur_swaps_pairs_on_chunk_edges_and_loses_none():
    path = saved(np.add.outer(1000 * np.arange(1, 101), [0, 0.01]).ravel())
    settings = config("input.chunk_rows=3", "resolution.time_fwhm_ps=1000", "coincide.window_ns=4")
    mplor_cli.run(path, "lm.root", settings, doubles="d.root", options=ONE_CORE)
    pairs = events("Coincidences", path="d.root")
    assert [sorted(pair) for pair in pairs] == np.arange(200).reshape(-1, 2).tolist()
    assert 30 < sum(first > second for first, second in pairs) < 70
    assert all(0 <= second - first < 4e-9 for first, second in events("Coincidences", "time", "d.root"))


@settings(max_examples=30)
@given(st.lists(st.integers(-20, 130), max_size=40), st.integers(1, 12), st.sampled_from([0, 10**9]), st.booleans())
def test_windows_equal_the_reference(time_ns, chunk_rows, start_ns, on_disk):
    with mock.patch.multiple(sorting, **(TINY_SORT if on_disk else {"FAN_IN": 64})):
        summary = coincide(saved(np.add(time_ns, start_ns)), f"input.chunk_rows={chunk_rows}")
    assert_groups(summary, plain_windows(time_ns))


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.integers(0, 60), st.integers(0, 1), st.sampled_from([0, 1, 2, 7, 2**31 - 1])), max_size=40),
    st.integers(1, 12),
    st.booleans(),
)
def test_decays_equal_the_reference(rows, chunk_rows, on_disk):
    time_ns, runs, ids = np.reshape(rows, (-1, 3)).T
    decays = defaultdict(list)
    for row, key in enumerate(zip(runs, ids, strict=True)):
        decays[key].append(row)
    groups = [group for members in decays.values() for group in plain_windows(time_ns, members, 40)]
    overrides = "coincide.group_by=event", "coincide.event_span_ns=40", f"input.chunk_rows={chunk_rows}"
    with mock.patch.multiple(sorting, **(TINY_SORT if on_disk else {"FAN_IN": 64})):
        summary = coincide(saved(time_ns, runID=runs, eventID=ids), *overrides)
    assert_groups(summary, sorted(groups, key=lambda group: (time_ns[group[0]], group[0])))


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("cut", ["branch", "angle", "distance"])
def test_policies_cuts_and_energy_windows_equal_the_reference(policy, cut):
    generator, count = np.random.default_rng(3), 400
    time_ns, sector = generator.integers(0, 1200, count), generator.integers(0, 8, count)
    energy_kev = generator.choice([250, 375, 500, 625, 750, 1250], count)
    angle = (sector + generator.uniform(-0.4, 0.4, count)) * math.pi / 4
    hits = np.column_stack([160 * np.cos(angle), 160 * np.sin(angle), generator.uniform(-80, 80, count)])
    columns = dict(zip(("globalPosX", "globalPosY", "globalPosZ"), hits.T, strict=True))
    if cut == "branch":
        columns["rsectorID"] = sector = generator.permutation(sector)

    def is_good(pair):
        steps = abs(sector[pair[0]] - sector[pair[1]])
        return math.dist(*hits[list(pair)]) >= 200 if cut == "distance" else min(steps, 8 - steps) >= 2

    def doubles_of(windows):
        chosen = [pair for pairs in windows for pair in plain_policy(policy, pairs, is_good, energy_kev)]
        return [pair for pair in chosen if all(375 <= energy_kev[row] <= 625 for row in pair)]

    summary = coincide(
        saved(time_ns, energy=energy_kev / 1000, **columns),
        "coincide={energy_window_kev: [375, 750], doubles_energy_window_kev: [375, 625], delayed_offset_ns: 20}",
        "coincide.min_distance_mm=200" if cut == "distance" else "coincide={sectors: 8, min_sector_difference: 2}",
        f"coincide.multiples={policy}",
        "input.chunk_rows=97",
    )
    inside = np.flatnonzero((energy_kev >= 375) & (energy_kev <= 750)).tolist()
    groups = plain_windows(time_ns, inside)
    assert events("Doubles") == doubles_of(list(itertools.combinations(group, 2)) for group in groups)
    assert events("Triples") == [group for group in groups if len(group) == 3]
    delayed = [[(inside[a], inside[b]) for a, b in pairs] for pairs in plain_delayed_windows(time_ns[inside], 20)]
    assert events("DelayedDoubles") == doubles_of(delayed) != []
    assert summary["singles_outside_energy_window"] == count - len(inside)
    assert summary["doubles"] + summary["doubles_from_multiples"] == len(events("Doubles"))


@pytest.mark.parametrize("whole_ns", [True, False])
def test_delayed_events_do_not_depend_on_the_chunk_size(whole_ns):
    time_ns = np.random.default_rng(4).uniform(0, 2500, 250)
    path = saved(np.sort(np.rint(time_ns)) if whole_ns else time_ns)
    whole = coincide(path, "coincide.delayed_offset_ns=30", output="whole.root")
    assert all(len(events(tree, path="whole.root")) > 3 for tree in TREES)
    for chunk_rows in (1, 7, 60):
        assert coincide(path, "coincide.delayed_offset_ns=30", f"input.chunk_rows={chunk_rows}") == whole
        assert_same_trees("out.root", "whole.root", *TREES)


def test_sector_settings_that_cannot_be_right():
    path = saved([0, 1], rsectorID=[0, 11])
    with pytest.raises(ConfigError, match="needs the number of sectors"):
        coincide(path, "coincide.min_sector_difference=2")
    with pytest.raises(ConfigError, match="no two of 16 sectors differ by 9"):
        coincide(path, "scanner=petcoil2", "coincide.min_sector_difference=9")
    for key in ("min_sector_difference", "delayed_min_sector_difference"):
        with pytest.raises(InputError, match="rsectorID 11 is not one of 8 sectors"):
            coincide(path, "coincide.sectors=8", f"coincide.{key}=2", "input.keep=none")


def test_equal_ids_of_other_runs_files_or_times_are_other_decays():
    by_event = "coincide.group_by=event"
    assert coincide(saved([0, 1], runID=[0, 1], eventID=[7, 7]), by_event, "input.keep=none")["lone"] == 2
    restarted = saved([0, 1, 5e3, 5e3, 1e9, 1e9 + 1], eventID=[7, 7, 2**31 - 1, -(2**31), 7, 7])
    assert_groups(coincide(restarted, by_event), [(0, 1), (2,), (3,), (4, 5)])
    jobs = [saved([0], "a.root"), saved([1], "b.root")]
    assert coincide(jobs, by_event)["lone"] == coincide(jobs, by_event, "input.combine=interleave")["lone"] == 2


def test_ids_beyond_32_bits_stay_distinct():
    table = singles([0, 1, 2, 3], runID=[0, 1, 0, 1]) | {"eventID": np.array([2**32, 0, 2**32, 0])}
    coincide(write_root("in.root", table), "coincide.group_by=event", "input.chunk_rows=1")
    assert events("Doubles", "eventID") == [(2**32, 2**32), (0, 0)]


def test_separate_jobs_never_pair():
    summary = coincide([saved([0, 500, 501], "a.root"), saved([1, 100, 101], "b.root")])
    assert (summary["lone"], read_tree("out.root", "Doubles")["inputID"].tolist()) == (2, [0, 1])


def test_a_sequence_is_read_in_numeric_order_across_seams(caplog):
    names = ["a.root", *(f"a_{number}.root" for number in range(1, 11))]
    for number, name in enumerate(names):
        saved([1e6 * number, 1e6 * (number + 1) - 1], name, eventID=[number, number + 1])
    for group_by in ("window", "event"):
        coincide(sorted(names), "input.combine=sequence", f"coincide.group_by={group_by}")
        assert events("Doubles", "eventID") == [(number, number) for number in range(1, 11)]
    assert [entry["path"] for entry in read_record("out.root")["inputs"]] == names
    assert not caplog.text


def test_interleaved_sources_pair_and_keep_their_identity(caplog):
    files = [saved([0, 500, 501], "na22.root", sourceID=[0] * 3), saved([1, 100, 101], "f18.root", sourceID=[0] * 3)]
    coincide(files, "input.combine=interleave")
    assert events("Doubles", "fileID") == [(0, 1), (1, 1), (0, 0)]
    assert events("Doubles", "sourceID") == [(0, 0)] * 3
    assert not caplog.text
    mplor_cli.blur(files, "both.root", config("input.combine=interleave"), options=ONE_CORE)
    with pytest.raises(InputError, match="already interleaved"):
        coincide(["both.root", "f18.root"], "input.combine=interleave")


@pytest.mark.parametrize(
    ("combine", "other_ns", "warning"),
    [("sequence", [5, 9e8], "overlap in time"), ("interleave", [5, 3e8], "cover different times")],
)
def test_clocks_that_do_not_fit_the_combination(combine, other_ns, warning, caplog):
    coincide([saved([0, 1e9], "a.root"), saved(other_ns, "b.root")], f"input.combine={combine}")
    assert warning in caplog.text


def test_a_clocks_step_is_fine_then_a_warning_then_a_refusal(caplog):
    coincide(saved([1e9, 1e9 + 0.3]))
    assert np.diff(events("Doubles", "time")[0]) == pytest.approx(300e-12, abs=1e-15)
    assert not caplog.text
    assert coincide(saved([1e15, 1e15 + 0.3]))["doubles"] == 1
    assert "the clock's step is 116 ps" in caplog.text
    assert read_record("out.root")["acquisitions"][0]["origin_s"] == 1e6
    with pytest.raises(InputError, match=r"step is 1\.49e\+04 ps.*too coarse"):
        coincide(saved([1e17, 1e17 + 0.3]))
    with pytest.raises(InputError, match=r"step is 1\.19e\+05 ps.*float64"):
        coincide(write_root("in.root", singles([0, 0]) | {"time": np.ones(2, "f4")}))


def test_text_with_too_few_digits_for_the_window():
    rows = "".join(f"{1 + row / 7:.6e} 0.511 100 0 0\n" for row in range(200))
    Path("in.txt").write_text("time energy globalPosX globalPosY globalPosZ\n" + rows)
    with pytest.raises(InputError, match=r"step is 1e\+07 ps"):
        coincide("in.txt")


def test_a_clock_that_never_ran_allows_only_grouping_by_event():
    path = saved(np.random.default_rng(5).uniform(0, 2, 600), eventID=np.arange(600) // 2)
    with pytest.raises(InputError, match=r"never advanced.*group_by: event"):
        coincide(path)
    assert coincide(path, "coincide.group_by=event")["doubles"] == 300


@pytest.mark.parametrize(("policy", "limit"), [("killAll", 1000), ("takeAllGoods", 64)])
@pytest.mark.parametrize("group_by", ["window", "event"])
def test_the_limit_on_singles_in_one_group(policy, limit, group_by):
    overrides = f"coincide.multiples={policy}", f"coincide.group_by={group_by}"
    assert coincide(saved([0] * limit + [1e9], eventID=[0] * limit + [1]), *overrides)["multiples"] == 1
    with pytest.raises(InputError, match=f"more than {limit} singles in one group"):
        coincide(saved([0] * (limit + 1) + [1e9], eventID=[0] * (limit + 1) + [1]), *overrides)


def test_the_limit_on_singles_with_one_event_id():
    with pytest.raises(InputError, match="100,000 singles share one event id"):
        coincide(saved(1e4 * np.arange(100_001), eventID=np.zeros(100_001)), "coincide.group_by=event")


@pytest.mark.parametrize("group_by", ["window", "event"])
def test_values_that_are_not_finite_are_counted_and_never_written(group_by, caplog):
    path = saved(
        [0, np.nan, 1, np.inf, 2, 2, 2],
        energy=[0.5, 0.5, 0.5, 0.5, np.nan, -1, 0.5],
        globalPosZ=[0, 0, 0, 0, 0, 0, -np.inf],
        eventID=[0] * 7,
    )
    summary = coincide(path, f"coincide.group_by={group_by}", "input.chunk_rows=1")
    assert (summary["singles_invalid"], events("Doubles")) == (5, [(0, 2)])
    assert "5 singles with a NaN" in caplog.text
    with pytest.raises(InputError, match=r"axialPos is NaN or infinite in row 1.*input\.keep"):
        coincide(saved([0, 1], axialPos=[0, np.nan]))
    assert coincide("in.root", "input.keep=none")["doubles"] == 1


def test_two_hits_at_one_point_and_a_lor_along_the_axis_give_no_nan():
    same = decay((0, 0, 0), [(160, 0, 0), (160, 0, 0), (-160, 0, 0)], [511, 511, 1275], 1000)
    axial = decay((0, 0, 0), [(0, 0, 80), (0, 0, -80), (160, 0, 0)], [511, 511, 1275], 2000)
    path = write_root("in.root", joined([same, axial]))
    summary = mplor_cli.run(path, "lm.root", config(), blur=False, options=ONE_CORE)
    assert summary["assigned"] + sum(summary["rejected"].values()) == 2
    for tree in ("Coincidences", "Rejected"):
        assert all(np.isfinite(column).all() for column in read_tree("lm.root", tree).values())


def busy_sources(combine, start_s):
    """Two files of real triples, squeezed in time until some overlap."""
    table = {name: column[:900] for name, column in read_tree(SAMPLES / "na22_x50_z0.root", "Singles").items()}
    _, first, decay_of = np.unique(table["eventID"], return_index=True, return_inverse=True)
    starts_s = np.sort(np.random.default_rng(6).uniform(0, 1e-5, len(first)))
    table["time"] = table["time"] - table["time"][first][decay_of] + starts_s[decay_of] + start_s
    kept = np.arange(900) % 4 > 0
    kept[::8] = True
    second = np.arange(900) >= 451 if combine == "sequence" else decay_of % 2 == 1
    return [
        write_root(name, {key: column[kept & rows] for key, column in table.items()})
        for name, rows in (("a.root", ~second), ("a_1.root", second))
    ]


@pytest.mark.parametrize(
    ("combine", "start_s", "more"),
    [
        *itertools.product(["separate", "sequence", "interleave"], [0], ["input.keep=all", "coincide.group_by=event"]),
        ("interleave", 0, "input.keep=none"),
        ("sequence", 0, "coincide.energy_window_kev=[480, 1300]"),
        ("separate", 40_000, "input.keep=truth"),
        ("interleave", 40_000, "input.keep=[sourceID]"),
    ],
)
def test_run_equals_the_three_steps(combine, start_s, more):
    files, settings = busy_sources(combine, start_s), config(f"input.combine={combine}", more)
    mplor_cli.blur(files, "blurred.root", settings, options=ONE_CORE)
    grouped = mplor_cli.coincide("blurred.root", "grouped.root", settings, options=ONE_CORE)
    assigned = mplor_cli.assign("grouped.root", "steps.root", settings, doubles="steps_d.root", options=ONE_CORE)
    in_chunks = config(f"input.combine={combine}", more, "input.chunk_rows=77")
    summary = mplor_cli.run(files, "run.root", in_chunks, doubles="run_d.root", options=mplor_cli.Options(jobs=2))
    assert summary == grouped | assigned
    assert min(summary["assigned"], summary["doubles"]) > 20
    delayed = [] if "event" in more else ["Delayed"]
    assert_same_trees("run.root", "steps.root", "Coincidences", "Rejected", *delayed)
    assert_same_trees("run_d.root", "steps_d.root", "Coincidences", *delayed)
