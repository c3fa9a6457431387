"""Lists of coincidences: their formats, their triples and randoms against the truth, and what they cannot show."""

from collections import Counter

import numpy as np
import pytest
from list_files import (
    MMR_HEADER,
    OFFSET_NS,
    WINDOW_NS,
    delayed_pairs,
    gate_tree,
    groups_of,
    mmr_addresses,
    sorted_pairs,
    toy_scan,
    write_gate,
    write_inveon,
    write_petlink,
    write_petsird,
)
from support import (
    ONE_CORE,
    SAMPLES,
    SHARED,
    assert_same_trees,
    joined,
    needs_shared,
    read_record,
    read_tree,
    write_root,
)

import mplor_cli
from mplor_cli.events.coincidences import list_rates, randoms
from mplor_cli.events.lists import reading
from mplor_cli.events.lists.formats import gate, tagged

TREES = ("Doubles", "Triples", "DelayedDoubles", "DelayedTriples")
SETTINGS = {
    "isotope": "Sc-44",
    "scanner": "inveon",
    "resolution.time_fwhm_ps": 700,
    "resolution.energy_fwhm_percent": 12,
}
INVEON = {"isotope": "Sc-44", "resolution.energy_fwhm_percent": 12, "coincide.energy_window_kev": [350, 1500]}


def coincide(path, settings=SETTINGS, output="groups.root", **more):
    return mplor_cli.coincide(path, output, settings | more, options=ONE_CORE)


def of_size(pairs, size):
    return [group for group in groups_of(pairs) if len(group) == size]


def random_count(singles, groups):
    return sum(len(set(singles["eventID"][list(group)])) > 1 for group in groups)


def hits_of_events(table, photons):
    """Each event as the set of its hits' places, with how often it comes."""
    places = [zip(*(table[f"globalPos{axis}{n + 1}"].tolist() for axis in "XYZ"), strict=True) for n in range(photons)]
    return Counter(map(frozenset, zip(*places, strict=True)))


def hits_of_groups(singles, groups):
    places = list(zip(*(singles[f"globalPos{axis}"].tolist() for axis in "XYZ"), strict=True))
    return Counter(frozenset(places[single] for single in group) for group in groups)


@pytest.fixture(scope="module")
def small():
    singles = toy_scan(20_000, 0.01)
    return singles, sorted_pairs(singles), delayed_pairs(singles)


@pytest.fixture(scope="module")
def busy():
    """About one event in ten has an unrelated single beside it."""
    singles = toy_scan(400_000, 0.03, gamma_share=0.2, detected=0.45)
    return singles, sorted_pairs(singles), delayed_pairs(singles)


def test_gates_trees_give_exactly_the_groups_behind_their_rows(small):
    singles, prompts, delayeds = small
    summary = coincide(write_gate("list.root", *small))
    for tree, photons in (("Doubles", 2), ("Triples", 3)):
        events = read_tree("groups.root", tree)
        assert hits_of_events(events, photons) == hits_of_groups(singles, of_size(prompts, photons))
        assert (np.diff(events["time1"]) >= 0).all() and (events["time2"] >= events["time1"]).all()
    counted = summary["rows"]
    assert (counted["all"], counted["prompts"]) == (len(prompts) + len(delayeds), len(prompts))
    assert counted["in_doubles"] + counted["in_triples"] + counted["in_larger_groups"] == len(prompts)
    assert summary["singles"] == len(np.unique(prompts))
    assert summary["multiples"] == sum(len(group) > 3 for group in groups_of(prompts))
    learned = read_record("groups.root")["config"]["coincide"]
    assert (learned["min_sector_difference"], learned["window_ns"]) == (3, WINDOW_NS)
    assert learned["delayed_offset_ns"] == OFFSET_NS


def test_gate_10s_names_and_any_order_of_the_rows_give_the_same(small):
    singles, prompts, _ = small
    coincide(write_gate("nine.root", singles, prompts), output="from_nine.root")
    named = {"GlobalTime": singles["time"] * 1e9, "TotalEnergyDeposit": singles["energy"].astype("f8")}
    tree = gate_tree(named, prompts)
    for axis in "XYZ":
        tree |= {f"PostPosition{end + 1}_{axis}": singles[f"globalPos{axis}"][prompts[:, end]] for end in range(2)}
    order = np.random.default_rng(1).permutation(len(prompts))
    coincide(write_root("ten.root", coincidences={name: values[order] for name, values in tree.items()}))
    nine, ten = (read_tree(name, "Triples") for name in ("from_nine.root", "groups.root"))
    np.testing.assert_array_equal(nine["globalPosX3"], ten["globalPosX3"])


def test_how_a_list_is_cut_into_tables_changes_no_event(small, monkeypatch):
    path = write_gate("list.root", *small)
    packets = write_inveon("scan.lst", *small)
    whole = coincide(path, output="whole.root"), coincide(packets, INVEON, output="whole_packets.root")
    monkeypatch.setattr(gate, "TABLE_ROWS", 500)
    monkeypatch.setattr(tagged, "TABLE_ROWS", 301)
    cut = coincide(path), coincide(packets, INVEON, output="packets.root")
    assert_same_trees("whole.root", "groups.root", *TREES)
    assert_same_trees("whole_packets.root", "packets.root", *TREES[:3])
    assert [summary["rows"] for summary in whole] == [summary["rows"] for summary in cut]


@pytest.mark.parametrize(
    ("sorter", "policy"),
    [
        ("all_open", "takeAllGoods"),
        ("all_open", "takeWinnerOfGoods"),
        ("one_window", "takeAllGoods"),
        ("one_window_opener", "takeAllGoods"),
        ("sequential", "takeAllGoods"),
    ],
)
def test_the_sorter_is_found_and_singles_that_go_through_it_give_the_lists_events(small, sorter, policy):
    singles, _, delayeds = small
    coincide(
        write_gate("list.root", singles, sorted_pairs(singles, sorter, policy), delayeds), output="list_groups.root"
    )
    learned = read_record("list_groups.root")["config"]["coincide"]
    assert (learned["sorter"], learned["multiples"]) == (sorter, policy)
    loose = {"min_transaxial_mm": 0, "max_axial_mm": None, "energy_window_kev": None}
    summary = coincide(write_root("singles.root", singles), coincide=learned | loose, **{"input.chunk_rows": 3000})
    assert_same_trees("list_groups.root", "groups.root", *TREES[:3])
    assert summary["singles"] == summary["lone"] + len(np.unique(sorted_pairs(singles, sorter, policy)))


@pytest.mark.parametrize("write", [write_gate, write_inveon, pytest.param(write_petsird, marks=pytest.mark.slow)])
def test_the_randoms_and_the_pile_up_are_those_of_the_truth(busy, write):
    singles, prompts, _ = busy
    is_inveon = write is write_inveon
    summary = coincide(write("scan.lst" if is_inveon else "list.dat", *busy), INVEON if is_inveon else SETTINGS)
    doubles, triples = of_size(prompts, 2), of_size(prompts, 3)
    true_doubles = len(doubles) - random_count(singles, doubles)
    true_triples = len(triples) - random_count(singles, triples)
    estimated = summary["estimated_randoms"]
    assert estimated["doubles"] == pytest.approx(random_count(singles, doubles), rel=0.08)  # its noise is 2.6%
    assert estimated["triples"] == pytest.approx(summary["triples"] - true_triples, rel=0.06)

    counts = Counter(read_record("groups.root")["counts"])
    is_true = np.diff(singles["eventID"][prompts])[:, 0] == 0
    unspoiled_doubles = len(of_size(prompts[is_true], 2))
    assert randoms.pile_up_survival(counts) == pytest.approx(true_doubles / unspoiled_doubles, abs=0.01)
    assert list_rates.recorded_singles(counts) == pytest.approx(len(singles["time"]), rel=0.06)


def test_a_delayed_sorter_that_drops_multiples_is_allowed_for(busy):
    singles, prompts, _ = busy
    summary = coincide(write_gate("list.root", singles, prompts, delayed_pairs(singles, "killAll")))
    assert read_record("groups.root")["config"]["coincide"]["delayed_multiples"] == "killAll"
    true_randoms = random_count(singles, of_size(prompts, 3))
    assert summary["estimated_randoms"]["triples"] == pytest.approx(true_randoms, rel=0.08)


def test_doubles_that_share_a_crystal_by_chance_count_as_random_triples(caplog):
    singles = toy_scan(600_000, 3.0, gamma_share=0, detected=1)
    pairs = np.argsort(singles["eventID"], kind="stable").reshape(-1, 2)
    pairs = pairs[np.argsort(pairs[:, 0])]
    summary = coincide(write_inveon("scan.lst", singles, pairs, np.array([[0, 1001]])), INVEON)
    assert summary["triples"] > 300
    assert summary["estimated_randoms"]["triples"] == pytest.approx(summary["triples"], rel=0.25)
    assert "holds no triples" in caplog.text


def test_the_inveons_packets_give_the_crystals_the_time_and_nominal_energies(small):
    singles, prompts, _ = small
    coincide(write_inveon("scan.lst", *small), INVEON)
    triples = read_tree("groups.root", "Triples")
    found, true = hits_of_events(triples, 3), hits_of_groups(singles, of_size(prompts, 3))
    assert (found & true).total() > 0.99 * max(found.total(), true.total())
    assert set(triples["energy3"]) == {np.float32(0.511)} and (triples["time1"] == triples["time3"]).all()
    assert len(np.unique(triples["time1"])) == len(triples["time1"])
    record = read_record("groups.root")
    assert record["acquisitions"][0]["stop_s"] == pytest.approx(0.01, rel=0.03)
    assert (record["config"]["scanner"]["name"], record["config"]["resolution"]["time_fwhm_ps"]) == ("inveon", "none")


@pytest.fixture(scope="module")
def mmr():
    singles = toy_scan(6000, 0.01, scanner="mmr")
    lists = [sorted_pairs(singles), delayed_pairs(singles)]
    return singles, *(pairs[mmr_addresses(singles["crystal"][pairs]) >= 0] for pairs in lists)


@pytest.mark.parametrize("given", ["scan.l", "scan.l.hdr"])
def test_petlink_is_read_from_either_of_its_files(mmr, given):
    singles, prompts, delayeds = mmr
    write_petlink("scan.l", *mmr)
    summary = coincide(given, {"resolution.energy_fwhm_percent": 14})
    assert (summary["rows"]["prompts"], summary["rows"]["delayeds"]) == (len(prompts), len(delayeds))
    found, true = hits_of_events(read_tree("groups.root", "Triples"), 3), hits_of_groups(singles, of_size(prompts, 3))
    assert (found & true).total() > 0.98 * true.total() > 200
    assert read_record("groups.root")["config"]["coincide"]["energy_window_kev"] == [430, 610]


def test_petsird_gives_each_triple_its_energies_and_its_times(small):
    pytest.importorskip("petsird")
    coincide(write_gate("list.root", *small), output="exact.root")
    coincide(write_petsird("list.petsird", *small), {"isotope": "Sc-44", "scanner": "inveon"})
    assert read_record("groups.root")["config"]["resolution"]["time_fwhm_ps"] == pytest.approx(700, abs=1)
    assert read_record("groups.root")["config"]["coincide"]["energy_window_kev"] == [400, 1500]  # its bins' edges

    def by_hits(path):
        triples = read_tree(path, "Triples")
        columns = [np.stack([triples[f"{name}{n}"] for n in "123"], 1) for name in ("globalPosX", "time", "energy")]
        order = np.argsort(columns[2], axis=1)[:, 2:]
        gamma_s = np.take_along_axis(columns[1], order, 1)[:, 0] - columns[1].mean(axis=1)
        keys = np.round(columns[0].sum(axis=1), 2)
        return dict(zip(keys.tolist(), np.c_[gamma_s * 1e12, columns[2].max(axis=1) * 1e3], strict=True))

    exact, binned = by_hits("exact.root"), by_hits("groups.root")
    differences = np.abs([exact[key] - binned[key] for key in exact if key in binned])
    assert len(differences) > 0.9 * len(exact)
    assert (np.percentile(differences, 80, axis=0) < [10, 13]).all()  # within half a bin, in ps and keV


@pytest.mark.parametrize("sorter", ["one_window", "all_open"])
def test_a_list_whose_sorter_drops_multiples_is_named_as_such(small, sorter, caplog):
    singles, _, delayeds = small
    path = write_gate("list.root", singles, sorted_pairs(singles, sorter, "killAll"), delayeds)
    summary = mplor_cli.run(path, "triples.root", SETTINGS, doubles="doubles.root", options=ONE_CORE)
    assert summary["triples"] < 0.002 * summary["doubles"]
    assert "holds no triples: its sorter drops" in caplog.text
    assert mplor_cli.inspect(path, SETTINGS)["files"][0]["holds"].startswith("no triples")


def test_the_users_cuts_narrow_the_scanners_and_every_dropped_row_is_counted(small):
    singles, prompts, delayeds = small
    damaged = singles | {"globalPosX": singles["globalPosX"].copy()}
    damaged["globalPosX"][prompts[0, 0]] = np.nan
    cuts = {"coincide.energy_window_kev": [400, 700], "coincide.window_ns": 1.0}
    counted = coincide(write_gate("list.root", damaged, prompts, delayeds), **cuts)["rows"]
    energy_kev = singles["energy"][prompts] * 1e3
    passes = ((energy_kev >= 400) & (energy_kev <= 700)).all(axis=1) & (prompts != prompts[0, 0]).all(axis=1)
    passes &= np.diff(singles["time"][prompts])[:, 0] < 1e-9
    assert counted["prompts"] == passes.sum() and counted["invalid"] >= 1
    assert counted["all"] == sum(counted[name] for name in ("invalid", "outside_cuts", "prompts", "delayeds"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("compression:=1", "compression:=11"), "a binned list.*span of 11"),
        (("views:=252", "views:=126"), "a binned list.*126 views"),
        (("(bits):=32", "(bits):=64"), "64 bits"),
        (("system:=2008", "system:=1208"), "not from an mMR"),
        (("rings:=64", "rings:=sixty"), "no whole number"),
        (("rings:=64", "rings:=55"), "do not fit the scanner"),
        (("%number of views:=252", ""), "has no `%number of views`"),
    ],
)
def test_a_petlink_header_that_cannot_give_crystals_is_refused(mmr, change, message):
    with pytest.raises(mplor_cli.MplorError, match=message):
        coincide(write_petlink("scan.l", *mmr, header=MMR_HEADER.replace(*change)), {})


@pytest.mark.parametrize("name", ["scan.l", "scan.lst"])
@pytest.mark.parametrize("damage", ["cut", "noise", "no tags"])
def test_a_cut_or_foreign_file_is_refused(mmr, small, name, damage, tmp_path):
    path = write_petlink(name, *mmr) if name == "scan.l" else write_inveon(name, *small)
    content = path.read_bytes()
    first_event = content[12:24]
    damaged = {"cut": content[:-1], "noise": np.random.default_rng(1).bytes(12_000), "no tags": first_event * 100}
    path.write_bytes(damaged[damage])
    with pytest.raises(mplor_cli.InputError, match=f"{name}: cut short, damaged or not"):
        coincide(path, {})
    assert not (tmp_path / "groups.root").exists()


def test_what_a_list_cannot_serve_is_refused(small):
    singles, prompts, _ = small
    path = write_gate("list.root", *small)
    with pytest.raises(mplor_cli.InputError, match="needs its header"):
        coincide(write_inveon("bare.l", *small))
    with pytest.raises(mplor_cli.InputError, match="not a list like"):
        coincide([path, write_root("singles.root", singles)])
    with pytest.raises(mplor_cli.InputError, match="only `run`, `coincide`"):
        mplor_cli.blur(path, "blurred.root", SETTINGS)
    with pytest.raises(mplor_cli.ConfigError, match="cannot be interleaved"):
        coincide(path, **{"input.combine": "interleave"})
    two = write_root("two.root", first=gate_tree(singles, prompts), second=gate_tree(singles, prompts[:9]))
    with pytest.raises(mplor_cli.InputError, match="cannot tell which"):
        coincide(two)
    assert coincide(two, **{"input.tree": "second"})["rows"]["all"] == 9


def test_a_tracer_that_comes_late_is_in_the_sample(small, monkeypatch, caplog):
    monkeypatch.setattr(reading, "_SAMPLE_ROWS", 6000)
    monkeypatch.setattr(gate, "TABLE_ROWS", 2000)
    early = toy_scan(30_000, 10.0, gamma_share=0)
    late = small[0] | {"time": small[0]["time"] + 10}
    singles = joined([early, late])
    summary = coincide(write_gate("list.root", singles, sorted_pairs(singles), delayed_pairs(singles)))
    learned = read_record("groups.root")["config"]["coincide"]
    assert (learned["multiples"], learned["min_sector_difference"]) == ("takeAllGoods", 3)
    assert summary["estimated_randoms"]["triples"] > 0 and "unlike" not in caplog.text


def test_a_file_that_is_unlike_the_sampled_ones_casts_doubt(small):
    pure = [toy_scan(5000, 10.0, gamma_share=0, seed=seed) for seed in (2, 3, 4)]
    paths = [write_gate(f"{n}.root", singles, sorted_pairs(singles)) for n, singles in enumerate(pure)]
    coincide([*paths[:2], write_gate("other.root", *small[:2]), paths[2]])
    assert any("unlike the rows that were sampled" in doubt for doubt in read_record("groups.root")["doubts"])
    with pytest.raises(mplor_cli.InputError, match="not a list like"):
        coincide([paths[0], write_gate("with_delayeds.root", *small)])


def test_a_headers_energy_window_stands_if_there_are_no_energies_to_cut_by(mmr, caplog):
    coincide(write_petlink("scan.l", *mmr), INVEON)
    assert read_record("groups.root")["config"]["coincide"]["energy_window_kev"] == [430, 610]
    assert "430 to 610 keV is used" in caplog.text


def test_shards_of_lists_merge_into_the_whole_run(small):
    other = toy_scan(5000, 0.01, seed=2)
    paths = [write_gate("a.root", *small), write_gate("b.root", other, sorted_pairs(other), delayed_pairs(other))]
    whole = mplor_cli.run(paths, "whole.root", SETTINGS, options=ONE_CORE)
    for shard in ("1/2", "2/2"):
        mplor_cli.run(paths, "part{shard}.root", SETTINGS, options=mplor_cli.Options(jobs=1, shard=shard))
    merged = mplor_cli.merge("part*.root", "merged.root")
    assert_same_trees("whole.root", "merged.root", "Coincidences", "Delayed")
    assert (merged["rows"], merged["estimated_randoms"]) == (whole["rows"], whole["estimated_randoms"])


@pytest.mark.parametrize("method", ["mle", "physical"])
def test_with_neither_energies_nor_tof_the_lors_in_the_fov_share_a_triple(small, method):
    path = write_inveon("scan.lst", *small)
    mplor_cli.run(path, "triples.root", INVEON | {"assign.method": method}, options=ONE_CORE)
    triples = read_tree("triples.root", "Coincidences")
    weights = np.stack([triples[f"lor{pair}Weight"] for pair in ("12", "13", "23")], axis=1)
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-5)
    assert 0.3 < np.mean((weights > 0.05).sum(axis=1) > 1) < 0.95
    if method == "mle":
        np.testing.assert_allclose(weights[:, 0], 1 / (weights > 0).sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("method", ["mle", "mle-energy", "benchmark", "physical"])
def test_with_no_tof_the_energies_choose_and_the_times_play_no_part(small, method):
    singles, prompts, delayeds = small
    settings = SETTINGS | {"resolution.time_fwhm_ps": "none", "assign.method": method}
    mplor_cli.run(write_gate("list.root", singles, prompts, delayeds), "triples.root", settings, options=ONE_CORE)
    triples = read_tree("triples.root", "Coincidences")
    is_true = (triples["eventID1"] == triples["eventID2"]) & (triples["eventID1"] == triples["eventID3"])
    assert is_true.sum() > 1000 and (triples["energy3"][is_true] > 0.9).all()
    assert not triples["timeLogProbability"].any()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"assign.method": "benchmark"}, "needs energies"),
        ({"assign.method": "mle-time"}, "needs TOF"),
        ({"assign.max_time_residual_sigma": 3}, "needs TOF"),
        ({"tracers": ["Sc-44", "I-124", "F-18"]}, "only energies tell"),
        ({"coincide.larger_groups": "triples"}, "has neither"),
    ],
)
def test_a_method_that_needs_what_the_list_lacks_is_refused(small, settings, message):
    with pytest.raises(mplor_cli.ConfigError, match=message):
        mplor_cli.run(write_inveon("scan.lst", *small), "triples.root", INVEON | settings, options=ONE_CORE)


def test_an_export_with_no_tof_says_so_and_has_no_such_field(small, tmp_path):
    summary = mplor_cli.run(write_inveon("scan.lst", *small), "triples.Cdh", INVEON, options=ONE_CORE)
    assert "TOF information flag: 0" in (tmp_path / "triples.Cdh").read_text()
    assert (tmp_path / "triples.Cdf").stat().st_size == 12 * summary["assigned"]


def test_init_says_what_has_to_be_typed_and_its_config_then_runs(small, caplog):
    path = write_inveon("scan.lst", *small)
    found = mplor_cli.init("blank", inputs=path)
    assert found["scanner"] == "inveon"
    assert set(found["to_type"]) == {"isotope", "resolution.energy_fwhm_percent", "coincide.energy_window_kev"}
    caplog.clear()
    assert not mplor_cli.init("typed", inputs=path, config=INVEON)["to_type"]
    assert mplor_cli.run(path, "triples.root", "typed/scan.yaml", options=ONE_CORE)["assigned"] > 1000
    assert not caplog.text


def test_init_finds_the_isotope_and_the_scanner_in_gates_trees(small):
    found = mplor_cli.init(".", inputs=write_gate("list.root", *small))
    assert (found["isotope"], found["scanner"], found["window_ns"]) == ("Sc-44", "a ring of 16 modules", WINDOW_NS)


@pytest.mark.parametrize("write", [write_gate, write_inveon])
def test_inspect_counts_what_a_run_does(small, write, tmp_path):
    path = write("list.root" if write is write_gate else "scan.lst", *small)
    (facts,) = mplor_cli.inspect(path, SETTINGS | INVEON, output="check")["files"]
    assert facts["counts"] == coincide(path, SETTINGS | INVEON)
    assert ("no energies" in facts["holds"]) == (write is write_inveon)
    assert ("Rows that share a crystal" in (tmp_path / "check/report.html").read_text()) == (write is write_inveon)


def test_a_list_from_gate_10s_own_sorter_has_the_events_that_its_singles_give():
    settings = {"scanner": "petcoil2", "resolution": {"time_fwhm_ps": 0, "energy_fwhm_percent": 0}}
    summary = coincide(SAMPLES / "na22_coincidences.root", settings, output="from_list.root")
    sorter = {"sorter": "all_open", "window_ns": 3, "min_transaxial_mm": 150}
    coincide(SAMPLES / "na22_coincidences_singles.root", settings, coincide=sorter)
    assert summary["triples"] > 30
    for tree in TREES:
        from_list, from_singles = (read_tree(name, tree) for name in ("from_list.root", "groups.root"))
        np.testing.assert_array_equal(np.sort(from_list["energy2"]), np.sort(from_singles["energy2"]))


@needs_shared
def test_the_measured_mmr_holds_only_random_triples(caplog):
    summary = coincide(SHARED / "public" / "mmr.l", {"resolution.energy_fwhm_percent": 14.5})
    assert (summary["rows"]["prompts"], summary["rows"]["delayeds"], summary["rows"]["invalid"]) == (218_881, 35_320, 0)
    assert summary["triples"] == pytest.approx(5240, rel=0.04)  # that count leaves out those with a delayed row
    assert summary["estimated_randoms"]["triples"] == pytest.approx(summary["triples"], rel=0.08)
    assert read_record("groups.root")["acquisitions"][0]["stop_s"] == pytest.approx(0.613, abs=1e-3)
    assert "shows no gamma emitter" in caplog.text
