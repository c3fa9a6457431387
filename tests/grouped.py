"""Group small tables of singles, and read the groups back."""

import numpy as np
from support import (
    ONE_CORE,
    config,
    read_tree,
    singles,
    write_root,
)

import mplor_cli

WINDOW_NS = 4


def coincide(inputs, *overrides, output="out.root"):
    """Also checks that every single is counted once."""
    settings = config(f"coincide.window_ns={WINDOW_NS}", "output.compression=none", *overrides)
    summary = mplor_cli.coincide(inputs, output, settings, options=ONE_CORE)
    dropped = sum(count for name, count in summary.items() if name.startswith("singles_"))
    assert summary["singles"] == summary["lone"] + 2 * summary["doubles"] + 3 * summary["triples"] + dropped
    return summary


def saved(time_ns, name="in.root", **columns):
    """The branch `row` says which singles an event has."""
    return write_root(name, singles(time_ns, row=np.arange(len(time_ns)), **columns))


def events(tree, branch="row", path="out.root"):
    table = read_tree(path, tree)
    photons = [table[f"{branch}{photon}"].tolist() for photon in ("123" if "time3" in table else "12")]
    return list(zip(*photons, strict=True))
