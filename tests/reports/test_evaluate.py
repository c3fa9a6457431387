"""The accuracy that `evaluate` reports."""

import csv
import json

import numpy as np
import pytest
from support import SAMPLES, config, decay, mplor, read_tree, write_root
from triples import HITS, SOURCE, assigned

import mplor_cli
from mplor_cli.setup.config.loader import with_overrides


def test_evaluate_counts_as_defined(tmp_path):
    right = decay(SOURCE, HITS, (511, 511, 1274), 1000)
    wrong = decay(SOURCE, [*HITS[:2], (100, 130, 0)], (511, 1274, 511), 2000)
    impossible = decay((0, 60, 0), HITS, (511, 511, 1274), 3000)
    no_lor = decay((0, 0, 90), [(-160, 0, 90), (160, 0, 90), (0, 160, 95)], (511, 511, 1274), 4000)
    random, pure = (decay(SOURCE, HITS, (511, 511, 1274), start) for start in (5000, 6000))
    random["eventID"][0] = 77
    decays = [
        table | {"sourceID": np.full(3, table is pure, "i4")}
        for table in (right, wrong, impossible, no_lor, random, pure)
    ]
    assigned(decays)
    summary = mplor_cli.evaluate("out.root", "report")
    assert [summary[key] for key in ("triples", "possible", "assigned", "correct")] == [6, 5, 5, 3]
    assert (summary["accuracy"], summary["accuracy_of_assigned"]) == (3 / 5, 3 / 4)
    assert summary["benchmark_fraction"] == 5 / 6
    assert summary["lor_fractions"] == {"true": 3 / 5, "random": 1 / 5, "pure_emitter": 1 / 5}
    assert summary["accuracy_error"] == pytest.approx(np.sqrt(3 / 5 * 2 / 5 / 5))
    figures = {f"{name}.{kind}" for name in ("triple", "log_probability") for kind in ("png", "pdf", "csv")}
    others = {"summary.json", "report.html", "accuracy.csv"}
    assert {path.name for path in (tmp_path / "report").iterdir()} == figures | others
    assert mplor_cli.evaluate("out.root", config=config("evaluate.source_mm=[50,0,0]"))["correct"] == 4


def test_evaluate_refuses_a_file_without_truth():
    mplor_cli.run(SAMPLES / "na22_x50_z0.root", "out.root", config("input.keep=none"))
    with pytest.raises(mplor_cli.InputError, match="no source positions"):
        mplor_cli.evaluate("out.root")
    assert mplor_cli.evaluate("out.root", config=config("evaluate.source_mm=[50,0,0]"))["accuracy"] > 0.97


def test_a_wrong_guess_at_the_pure_emitter_gives_no_shares(caplog):
    table = read_tree(SAMPLES / "na22_x50_z0.root", "Singles")
    assigned([table | {"sourceID": table["sourceID"] + 1}])
    assert list(mplor_cli.evaluate("out.root")["lor_fractions"]) == ["random"]
    assert "pure_source_ids" in caplog.text
    assert mplor_cli.evaluate("out.root", config=config("evaluate.pure_source_ids=[0]"))["lor_fractions"]["true"] > 0.99


@pytest.fixture
def shards():
    """Three jobs' list-mode, and that of one run on all their singles."""
    table = read_tree(SAMPLES / "na22_x50_z0.root", "Singles")
    for job in range(3):
        write_root(f"job_{job}.root", {name: column[table["eventID"] % 3 == job] for name, column in table.items()})
    for shard in range(1, 4):
        mplor_cli.run("job_*.root", "part_{shard}.root", config(), options=mplor_cli.Options(shard=f"{shard}/3"))
    mplor_cli.run("job_*.root", "whole.root", config())


def test_pooled_shards_give_the_accuracy_of_one_run(shards, caplog):
    pooled, whole = mplor_cli.evaluate("part_*.root", "report"), mplor_cli.evaluate("whole.root")
    assert {key: pooled[key] for key in whole} == whole
    assert (pooled["files"], caplog.text) == (3, "")
    with open("report/files.csv") as file:
        assert sum(int(row["correct"]) for row in csv.DictReader(file)) == whole["correct"]
    assert json.loads(mplor("evaluate", "part_1.root", "part_2.root", "part_3.root", "--json").stdout)["files"] == 3


def test_a_pool_that_would_mislead_is_named(shards, caplog):
    mplor_cli.evaluate(["part_1.root", "part_3.root"])
    assert "of which 2 did not come" in caplog.text
    mplor_cli.evaluate(["part_1.root", "whole.root"])
    assert "come from the same singles" in caplog.text
    mplor_cli.run("job_2.root", "other.root", config("assign.method=benchmark"))
    with pytest.raises(mplor_cli.InputError, match=r"other\.root: its assign differs"):
        mplor_cli.evaluate(["part_1.root", "other.root"])


def test_no_mistake_in_a_few_triples_is_no_certainty():
    assigned([decay(SOURCE, HITS, (511, 511, 1274), start) for start in (1000, 2000, 3000)])
    summary = mplor_cli.evaluate("out.root")
    assert (summary["accuracy"], summary["accuracy_error"]) == (1, pytest.approx(0.25))


@pytest.mark.parametrize(
    ("scanner", "radius_mm", "reason"),
    [("petcoil2", 15, "30 mm wide"), ("inveon", 1, "so small a ring"), ("petcoil2", 1, None), ("petcoil2", 60, None)],
)
def test_it_says_where_the_radius_is_too_coarse(scanner, radius_mm, reason):
    source = f"{{radius_mm: {radius_mm}, length_mm: 40, isotope: 1}}"
    scan = config(f"scanner={scanner}", f"phantom={{sources: [{source}]}}", "simulate.seconds=1")
    scan = with_overrides(scan, {"simulate.background_bq_per_ml": 3e5 / scan.phantom.sources[0].volume_ml})
    mplor_cli.simulate("singles.root", scan)
    mplor_cli.run("singles.root", "listmode.root", scan)
    notes = mplor_cli.evaluate("listmode.root").get("notes", [])
    assert [reason in note for note in notes] == [True] * bool(reason)
