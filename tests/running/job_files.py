"""Job files, and what one core makes of them."""

from support import (
    ROOT,
    assert_same_trees,
    config,
    read_record,
    read_tree,
)

import mplor_cli
from mplor_cli import Options

TREES = ("Coincidences", "Rejected", "Delayed")
FILES = 5
SCAN = ("simulate.seconds=0.5",)
EXAMPLES = ROOT / "docs" / "examples"


def run_shards(jobs, numbers, total, *settings, output="part_{shard}.root", **options):
    return [
        mplor_cli.run(
            jobs,
            output,
            config(*settings),
            doubles=f"pairs_{output}",
            options=Options(jobs=1, shard=f"{number}/{total}", **options),
        )
        for number in numbers
    ]


def assert_as_one_core(whole, triples="all.root", doubles="pairs.root"):
    assert len(read_tree(triples, "Coincidences")["time1"]) > 100
    assert_same_trees(whole / "all.root", triples, *TREES)
    assert_same_trees(whole / "pairs.root", doubles, "Coincidences", "Delayed")
    for key in ("counts", "acquisitions"):
        assert read_record(triples)[key] == read_record(whole / "all.root")[key]
