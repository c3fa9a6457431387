"""The summary of the singles in a file's record, and the config's detector in `simulate`."""

from pathlib import Path

import numpy as np
import pytest
from support import SAMPLE, config, read_record, read_tree, singles, write_root

import mplor_cli
from mplor_cli.io.products import Product

I124 = "isotope=I-124"


def summary_in(path):
    with Product(Path(path), "listmode") as file:
        return file.info.singles_summary


def test_it_is_the_same_for_any_chunk_size_and_core_count():
    mplor_cli.run(SAMPLE, "a.root", config(I124), options=mplor_cli.Options(jobs=1))
    mplor_cli.run(SAMPLE, "b.root", config(I124, "input.chunk_rows=3001"), options=mplor_cli.Options(jobs=2))
    assert read_record("a.root")["singles_summary"] == read_record("b.root")["singles_summary"]
    assert summary_in("a.root").spectrum.sum() == summary_in("a.root").places.sum() == 16_384


def test_it_adds_up_across_shards_and_holds_the_spectrum():
    random = np.random.default_rng(1)
    energies = [random.uniform(0.4, 0.6, 3000).astype("f4") for _ in range(2)]
    paths = [write_root(f"{i}.root", singles(1e4 * np.arange(3000), energy=one)) for i, one in enumerate(energies)]
    settings = config("scanner=petcoil2", "blur.already=[energy]")
    mplor_cli.run(paths, "whole.root", settings)
    for shard in (1, 2):
        mplor_cli.run(paths, f"part{shard}.root", settings, options=mplor_cli.Options(shard=f"{shard}/2"))
    mplor_cli.merge(["part1.root", "part2.root"], "merged.root")
    assert read_record("merged.root")["singles_summary"] == read_record("whole.root")["singles_summary"]
    expected = np.histogram(1000 * np.concatenate(energies), np.arange(0, 3001, 2))[0]
    np.testing.assert_allclose(summary_in("merged.root").spectrum, expected, atol=1)


def test_simulate_loses_singles_as_the_config_states():
    scan = ("simulate.seconds=10", "scanner=inveon")
    mplor_cli.simulate("ideal.root", config(*scan))
    mplor_cli.simulate("real.root", config(*scan, "detector={efficiency: 0.7, dead_blocks: [16]}"))
    counts = []
    for name in ("ideal.root", "real.root"):
        table = read_tree(name, "Singles")
        in_block = (table["globalPosX"] > 80) & (abs(table["globalPosY"]) < 15) & (abs(table["globalPosZ"] + 16) < 15)
        counts.append((in_block.sum(), (~in_block).sum()))
    assert counts[0][0] > 300
    assert counts[1][0] == 0
    assert counts[1][1] / counts[0][1] == pytest.approx(0.7, abs=0.015)


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        ("{dead_blocks: [64]}", "has the blocks 0 to 63"),
        ("{efficiencies: [1, 0.5]}", "one for each of the 64 blocks"),
        ("{efficiencies: missing.npy}", "missing.npy"),
        ("{efficiencies: percent.npy}", "its values run from 90 to 90"),
    ],
)
def test_a_detector_that_does_not_fit_the_scanner_is_refused(detector, message):
    np.save("percent.npy", np.full(64, 90))
    with pytest.raises(mplor_cli.MplorError, match=message):
        mplor_cli.simulate("s.root", config("scanner=inveon", f"detector={detector}"))
