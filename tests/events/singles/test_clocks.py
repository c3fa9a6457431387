"""Several files, odd clocks, limits, and `run` against the three steps."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from grouped import coincide, events, saved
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
from mplor_cli import InputError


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
