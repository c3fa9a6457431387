"""The accuracy that `evaluate` reports."""

import numpy as np
import pytest
from support import SAMPLES, config, decay, read_tree
from triples import HITS, SOURCE, assigned

import mplor_cli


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
    assert {path.name for path in (tmp_path / "report").iterdir()} == {
        "summary.json",
        "triple.png",
        "log_probability.png",
    }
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
