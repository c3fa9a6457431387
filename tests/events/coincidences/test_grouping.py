"""Windows, decays and policies, against a plain reference at every chunk size."""

import itertools
import math
from collections import defaultdict
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import numpy as np
import pytest
from grouped import WINDOW_NS, coincide, events, saved
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    ONE_CORE,
    assert_same_trees,
    config,
    read_tree,
    singles,
    write_root,
)

import mplor_cli
from mplor_cli import ConfigError, InputError
from mplor_cli.events.singles import blocks
from mplor_cli.io.sorting import disk, runs, streams

TREES = ("Doubles", "Triples", "DelayedDoubles", "DelayedTriples")
POLICIES = (
    "killAll",
    "takeAllGoods",
    "takeWinnerOfGoods",
    "takeWinnerIfIsGood",
    "takeWinnerIfAllAreGoods",
    "killAllIfMultipleGoods",
)


@contextmanager
def small_sort(rows):
    """Sort on disk if more than about this many rows wait. None leaves the limits alone."""
    with ExitStack() as stack:
        if rows:
            stack.enter_context(mock.patch.multiple(streams, HELD_BYTES=60 * rows, TABLE_ROWS=rows // 2))
            sizes = {"RUN_BYTES": 60 * rows, "TABLE_ROWS": rows // 2, "PAGE_ROWS": 2 + rows // 100, "_LONGER_PAGES": 2}
            stack.enter_context(mock.patch.multiple(disk, FAN_IN=2 + rows // 20, **sizes))
            stack.enter_context(mock.patch.object(blocks, "_MOST_WAITING_ROWS", 2 * rows))
        yield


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
    with mock.patch.object(runs, "sorting_order", wraps=runs.sorting_order) as sort:
        coincide(path, "input.chunk_rows=500")
    assert events("Doubles") == [(0, 20_000)]
    assert max(len(call.args[0]) for call in sort.call_args_list) <= 1500


def test_shuffled_rows_are_sorted_on_disk(tmp_path):
    time_ns = np.random.default_rng(1).permutation(np.add.outer(1000 * np.arange(3000), [0, 1]).ravel())
    with (
        small_sort(200),
        mock.patch.object(disk._Packing, "empty", autospec=True, side_effect=disk._Packing.empty) as sort,
    ):
        summary = coincide(saved(time_ns), "input.chunk_rows=100")
    assert_groups(summary, plain_windows(time_ns))
    assert max(call.args[1] for call in sort.call_args_list) <= 700
    assert {path.name for path in tmp_path.iterdir()} == {"in.root", "out.root"}


@pytest.mark.parametrize(
    "blur",
    ["seed=1", "blur={time_walk_ps: 9000, annihilation_delay_ps: 3000}", "resolution.module_time_fwhm_ps=[50, 4000]"],
)
def test_a_shuffled_file_is_sieved_by_its_times_first_and_gives_the_same_events(blur):
    random, count = np.random.default_rng(5), 6000
    energy, place = random.uniform(0.2, 1.3, count), random.choice([-160.0, 160.0], count)
    table = singles(1e12 + random.uniform(0, 4e5, count), energy=energy, globalPosX=place)
    table["time"][::97] = np.nan
    settings = config(blur, "isotope=Na-22", "input.chunk_rows=200", "coincide.energy_window_kev=[300, 2000]")
    run = partial(mplor_cli.run, write_root("in.root", table), config=settings, options=ONE_CORE)
    plain = run("a.root", doubles="a2.root")
    with small_sort(300), mock.patch.object(blocks, "passing_rows", side_effect=blocks.passing_rows) as sieved:
        assert run("b.root", doubles="b2.root") == plain
    assert sieved.called
    assert plain["doubles"] > 100
    assert_same_trees("a.root", "b.root", "Coincidences", "Rejected", "Delayed")
    assert_same_trees("a2.root", "b2.root", "Coincidences", "Delayed")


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
    with small_sort(3 if on_disk else None):
        summary = coincide(saved(np.add(time_ns, start_ns)), f"input.chunk_rows={chunk_rows}")
    assert_groups(summary, plain_windows(time_ns))


@settings(max_examples=30)
@given(
    st.lists(st.tuples(st.integers(0, 60), st.integers(0, 1), st.sampled_from([0, 1, 2, 7, 2**31 - 1])), max_size=40),
    st.integers(1, 12),
    st.booleans(),
)
def test_decays_equal_the_reference(rows, chunk_rows, on_disk):
    time_ns, run_ids, ids = np.reshape(rows, (-1, 3)).T
    decays = defaultdict(list)
    for row, key in enumerate(zip(run_ids, ids, strict=True)):
        decays[key].append(row)
    groups = [group for members in decays.values() for group in plain_windows(time_ns, members, 40)]
    overrides = "coincide.group_by=event", "coincide.event_span_ns=40", f"input.chunk_rows={chunk_rows}"
    with small_sort(3 if on_disk else None):
        summary = coincide(saved(time_ns, runID=run_ids, eventID=ids), *overrides)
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
    if policy != "killAll":
        sizes = {single: len(group) for group in groups for single in group}
        assert read_tree("out.root", "Doubles")["multiplicity"].tolist() == [sizes[a] for a, _ in events("Doubles")]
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
