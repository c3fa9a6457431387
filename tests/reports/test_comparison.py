"""`evaluate` on several methods, and on doubles."""

import numpy as np
import pytest
from support import ONE_CORE, SAMPLES, config, decay, joined, mplor, read_tree, write_root
from triples import HITS, SOURCE, assigned

import mplor_cli
from mplor_cli.reports.evaluation import comparison

I124 = SAMPLES / "i124_x50_z0.root"


def run(name, *overrides):
    mplor_cli.run(I124, f"{name}.root", config("isotope=I-124", "coincide.group_by=event", *overrides))
    return f"{name}.root"


def right_events(path):
    """The events whose chosen LOR passes within 10 mm of their source."""
    rows = read_tree(path, "Coincidences")
    first, second, source = (
        np.stack([rows[name.format(axis)] for axis in "XYZ"], axis=1).astype(float)
        for name in ("unblurredPos{}1", "unblurredPos{}2", "sourcePos{}1")
    )
    miss_mm = np.linalg.norm(np.cross(source - first, second - first), axis=1) / np.linalg.norm(second - first, axis=1)
    return rows["eventID1"][miss_mm <= 10]


def test_the_difference_of_two_methods_has_the_error_of_a_paired_mean(monkeypatch):
    paths = [run("mle"), run("time", "assign.method=mle-time"), run("cut", "assign.min_posterior=0.99")]
    summary = mplor_cli.evaluate(paths, "report")
    assert list(summary["methods"]) == ["mle in mle.root", "mle-time", "mle in cut.root"]
    first, second = (right_events(path) for path in paths[:2])
    by_triple = np.zeros(summary["possible"])
    events = np.union1d(first, second)
    by_triple[: len(events)] = np.isin(events, second).astype(int) - np.isin(events, first)
    expected = {"accuracy": by_triple.mean(), "accuracy_error": by_triple.std() / np.sqrt(len(by_triple))}
    assert summary["methods"]["mle-time"]["minus"]["mle in mle.root"] == pytest.approx(expected)
    assert summary["methods"]["mle in cut.root"]["minus"]["mle in mle.root"]["accuracy"] < 0

    monkeypatch.setattr(comparison, "_MOST_TRIPLES", 1500)
    sampled = mplor_cli.evaluate(paths)["methods"]["mle-time"]["minus"]["mle in mle.root"]
    assert sampled["accuracy"] == pytest.approx(expected["accuracy"])
    assert sampled["accuracy_error"] == pytest.approx(expected["accuracy_error"], rel=0.1)


def test_methods_on_other_triples_are_refused():
    with pytest.raises(mplor_cli.InputError, match="holds other triples"):
        mplor_cli.evaluate([run("mle"), run("time", "assign.method=mle-time", "seed=2")])


def test_doubles_are_true_scattered_or_random():
    decays = [decay(SOURCE, HITS[:2], (511, 511), 1000 * number) for number in range(1, 6)]
    decays[0]["eventID"][0] = 77
    decays.append(decay(SOURCE, HITS[1:], (511, 1274), 6000))
    decays.append(decay((0, 40, 0), HITS[:2], (511, 480), 7000))
    singles = joined(decays)
    write_root("in.root", singles | {"comptonPhantom": (singles["energy"] < 0.5).astype("i4")})
    mplor_cli.run("in.root", "out.root", config(), doubles="doubles.root", options=ONE_CORE)
    summary = mplor_cli.evaluate("doubles.root", "report")
    assert summary["doubles_fractions"] == {"true": 4 / 7, "scattered": 2 / 7, "random": 1 / 7}
    assert summary["doubles_with_gamma_fraction"] == summary["doubles_compton_in_object_fraction"] == 1 / 7
    mplor_cli.run("in.root", "out.root", config("input.keep=none"), doubles="doubles.root", options=ONE_CORE)
    with pytest.raises(mplor_cli.InputError, match="no event ids"):
        mplor_cli.evaluate("doubles.root", config={"evaluate.source_mm": SOURCE})


def test_mostly_wrong_lors_are_said_first():
    right = decay(SOURCE, HITS, (511, 511, 1274), 1000)
    impossible = [decay((0, 60, 0), HITS, (511, 511, 1274), start) for start in (2000, 3000, 4000)]
    assigned([right, *impossible])
    first, *others = mplor("evaluate", "out.root").stdout.splitlines()
    assert "Most accepted LORs are wrong: 75% of them" in first
    assert any("100.00%" in line for line in others)
    assigned([right, impossible[0]])
    assert "caution" not in mplor_cli.evaluate("out.root")
