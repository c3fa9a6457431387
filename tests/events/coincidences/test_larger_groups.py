"""Triples from groups of four or more singles, and their randoms against the truth."""

import numpy as np
import pytest
from list_files import delayed_pairs, sorted_pairs, toy_scan, write_gate
from support import ONE_CORE, assert_same_trees, decay, joined, read_tree, write_root

import mplor_cli

LARGER = {"coincide.larger_groups": "triples", "resolution.time_fwhm_ps": 200}
PAIR_MM = [[167, 0, 10], [-167, 0, -10]]


def triples_of(singles, settings=LARGER):
    summary = mplor_cli.coincide(write_root("singles.root", singles), "groups.root", settings, options=ONE_CORE)
    return read_tree("groups.root", "Triples"), summary


def hits_in(triples, name):
    return np.sort(np.stack([triples[f"{name}{photon}"] for photon in "123"], axis=1), axis=1)


def test_a_group_gives_its_pair_and_its_highest_gamma_and_every_single_is_counted():
    gammas_mm = [[0, 167, 30], [118, 118, -40], [0, -167, 5]]
    four = decay([0, 0, 0], PAIR_MM + gammas_mm[:2], [511, 511, 1077, 628])
    five = decay([0, 0, 0], gammas_mm + PAIR_MM, [703, 1153, 480, 505, 516], start_ns=2000)
    nine = decay([0, 0, 0], (gammas_mm * 3), [600] * 9, start_ns=3000)
    triples, summary = triples_of(joined([four, five, nine]))
    np.testing.assert_allclose(hits_in(triples, "energy"), [[0.511, 0.511, 1.077], [0.505, 0.516, 1.153]], rtol=1e-6)
    counts = [summary[name] for name in ("triples", "triples_from_larger_groups", "multiples", "singles_in_multiples")]
    assert counts == [2, 2, 1, 1 + 2 + 9]
    assert triples_of(joined([four, five]), {})[1]["triples"] == 0


def test_the_timing_tells_the_pair_from_a_gamma_that_left_511_kev():
    source_mm = [80, 0, 0]
    hits_mm = [[167, 0, 0], [-167, 0, 0], [-60, 156, 0], [100, -134, 20]]
    triples, _ = triples_of(decay(source_mm, hits_mm, [520, 500, 511, 1077]), LARGER | {"resolution.time_fwhm_ps": 30})
    np.testing.assert_allclose(hits_in(triples, "energy"), [[0.5, 0.52, 1.077]], rtol=1e-6)


@pytest.mark.parametrize("as_list", [False, True])
def test_the_randoms_are_the_triples_whose_groups_hold_several_decays(as_list):
    singles = toy_scan(300_000, 0.04, gamma_share=0.3, detected=0.7)
    settings = {"scanner": "inveon", "coincide.window_ns": 4, "coincide.larger_groups": "triples"}
    path = write_root("singles.root", singles)
    if as_list:
        path = write_gate("list.root", singles, sorted_pairs(singles), delayed_pairs(singles))
    summary = mplor_cli.coincide(path, "groups.root", settings, options=ONE_CORE)
    assert summary["triples_from_larger_groups"] > 3000
    triples = read_tree("groups.root", "Triples")
    # A decay has at most three singles here, so only a group of three can be of one decay.
    plain = mplor_cli.coincide(path, "plain.root", settings | {"coincide.larger_groups": "drop"}, options=ONE_CORE)
    true_triples = np.count_nonzero(np.ptp(hits_in(read_tree("plain.root", "Triples"), "eventID"), axis=1) == 0)
    assert summary["doubles"] == plain["doubles"]
    assert summary["estimated_randoms"]["triples"] == pytest.approx(len(triples["time1"]) - true_triples, rel=0.06)


def test_no_chunk_size_changes_them():
    path = write_root("singles.root", toy_scan(20_000, 0.002))
    for name, rows in (("whole.root", 10**6), ("cut.root", 700)):
        mplor_cli.coincide(path, name, LARGER | {"input.chunk_rows": rows}, options=ONE_CORE)
    assert_same_trees("whole.root", "cut.root", "Triples", "DelayedTriples")
