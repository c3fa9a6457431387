"""Layers, axes, readouts by crystal, noise, sector ids and high rates."""

import numpy as np
import pytest
from scans_of_other_scanners import CLINICAL, MOUSE, simulated, some, split, turned
from support import ONE_CORE, assert_same_trees, config, joined, read_tree, singles, write_root

import mplor_cli


def coincide(table, *overrides, output="c.root"):
    return mplor_cli.coincide(write_root("a.root", table), output, config(*overrides), options=ONE_CORE)


def test_layers_are_read_together():
    table = simulated(*MOUSE)
    deep = np.hypot(table["globalPosX"], table["globalPosY"]) > 85
    write_root("layers.root", Singles_LSO=some(table, ~deep), Singles_BGO=some(table, deep))
    with pytest.raises(mplor_cli.InputError, match=r"input.tree: \[Singles_LSO, Singles_BGO\]"):
        mplor_cli.coincide("layers.root", "both.root")
    mplor_cli.coincide("layers.root", "both.root", config("input.tree=[Singles_LSO, Singles_BGO]"))
    coincide(table)
    assert_same_trees("both.root", "c.root", "Doubles", "Triples")


@pytest.mark.parametrize(("axis", "order"), [("x", "ZXY"), ("y", "YZX")])
def test_another_axis_is_turned_back(axis, order):
    coincide(simulated(*MOUSE))
    coincide(turned(simulated(*MOUSE), order), f"input.axis={axis}", output="turned.root")
    assert_same_trees("turned.root", "c.root", "Doubles", "Triples")


@pytest.mark.parametrize("group_by", ["window", "event"])
def test_merging_gives_the_whole_photons_at_any_chunk_size(group_by):
    table = some(simulated(*CLINICAL), slice(6000))
    settings = (f"coincide={{group_by: {group_by}, merge_within_mm: 4.5, energy_window_kev: [450, 2000]}}",)
    whole, merged = coincide(table, *settings, output="whole.root"), coincide(split(table), *settings)
    assert [merged[key] for key in ("doubles", "triples")] == [whole[key] for key in ("doubles", "triples")]
    dropped = sum(count for key, count in merged.items() if key.startswith("singles_"))
    assert merged["singles"] == merged["lone"] + 2 * merged["doubles"] + 3 * merged["triples"] + dropped
    sums = [
        sum(read_tree(path, "Doubles")[f"energy{photon}"] for photon in (1, 2)) for path in ("whole.root", "c.root")
    ]
    np.testing.assert_allclose(*sums, rtol=1e-5)
    coincide(split(table), *settings, "input.chunk_rows=97", output="chunks.root")
    assert_same_trees("c.root", "chunks.root", "Doubles", "Triples")


def test_a_negative_id_is_no_decay():
    table = singles([0, 1, 2, 500, 501, 502], eventID=[-2, -2, 7, 8, 8, -2])
    summary = coincide(table, "coincide.group_by=event")
    assert (summary["lone"], summary["doubles"], summary["triples"]) == (4, 1, 0)
    noise = singles([0, 0.1, 0.2], eventID=[-2] * 3, energy=[0.511, 0.511, 1.27])
    mplor_cli.run(write_root("n.root", noise), "out.root", config())
    assert mplor_cli.evaluate("out.root", config=config("evaluate.source_mm=[0,0,0]"))["one_decay_fraction"] == 0


def test_sector_ids_are_trusted_only_if_they_follow_the_azimuth(caplog):
    table, cut = simulated(*MOUSE), "coincide={sectors: 16, min_sector_difference: 7}"
    sector = np.round(np.arctan2(table["globalPosY"], table["globalPosX"]) * 8 / np.pi).astype("i4") % 16
    expected = coincide(table, cut)["doubles"]
    for ids in (sector, (5 - sector) % 16, sector + 16 * (table["globalPosZ"] > 0)):
        assert coincide(table | {"rsectorID": ids}, cut)["doubles"] == expected
    assert not caplog.text
    assert coincide(table | {"rsectorID": sector * 3 % 16}, cut)["doubles"] == expected
    assert "does not count round a ring" in caplog.text


@pytest.mark.parametrize("rate_per_ns", [0.03, 0.08])
def test_among_unrelated_singles_every_coincidence_is_estimated_as_a_random(rate_per_ns):
    summary = coincide(
        singles(np.cumsum(np.random.default_rng(1).exponential(1 / rate_per_ns, 1_000_000))), "input.keep=none"
    )
    assert summary["estimated_randoms"]["doubles"] == pytest.approx(summary["doubles"], rel=0.02)
    assert summary["estimated_randoms"]["triples"] == pytest.approx(summary["triples"], rel=0.05)


def test_only_a_back_to_back_source_shows_the_pure_emitter():
    table = joined([simulated("simulate.seconds=1")])
    del table["sourceID"]
    for energies, known in (([0.0], False), ([0.0] * 9 + [0.3], False), ([0.0] * 9 + [0.511], True)):
        primary = np.array(energies)[table["eventID"] % len(energies)]
        mplor_cli.run(
            write_root("a.root", table | {"EventKineticEnergy": primary}), "out.root", config(), options=ONE_CORE
        )
        assert ("pure_emitter" in mplor_cli.evaluate("out.root")["lor_fractions"]) == known


def test_masked_source_positions_are_named(caplog):
    table = simulated(*CLINICAL)
    masked = table | {f"sourcePos{axis}": 0 * table["energy"] for axis in "XYZ"}
    mplor_cli.run(write_root("a.root", masked), "out.root", config("isotope=Sc-44"))
    mplor_cli.evaluate("out.root", config=config("isotope=Sc-44", "evaluate.source_mm=[150,-60,20]"))
    assert not caplog.text
    mplor_cli.evaluate("out.root")
    assert "every source position is (0, 0, 0)" in caplog.text
