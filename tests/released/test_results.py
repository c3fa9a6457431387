"""For the same input, seed and config, `run` gives the events that the first release gave. Never regenerate them."""

from pathlib import Path

import numpy as np
import pytest
from support import ONE_CORE, SAMPLES, config, read_tree

import mplor_cli

RUNS = {
    "window": ("i124_x50_z0_delayed.root", "isotope=I-124", "seed=7", "coincide.window_ns=2000"),
    "event": ("na22_x50_z0.root", "seed=8", "coincide.group_by=event", "assign.min_time_log_probability=19"),
}
#: A library's logarithm may differ in its last digit from one machine to another.
TOLERANCES = {"time": 1e-14, "energy": 1e-6, "globalPosX": 1e-4, "posterior": 1e-4, "timeLogProbability": 1e-2}


def events_of(name):
    """Every row's ids, and every tenth row's values."""
    sample, *overrides = RUNS[name]
    mplor_cli.run(SAMPLES / sample, "triples.root", config(*overrides), doubles="doubles.root", options=ONE_CORE)
    trees = [("triples", "Coincidences"), ("triples", "Rejected"), ("doubles", "Coincidences")]
    trees += [("triples", "Delayed"), ("doubles", "Delayed")] if name == "window" else []
    return {
        f"{name} {file} {tree} {branch}": values[:: 10 if branch.rstrip("123") in TOLERANCES else 1]
        for file, tree in trees
        for branch, values in read_tree(f"{file}.root", tree).items()
        if branch.rstrip("123") in (*TOLERANCES, "eventID", "reason")
    }


@pytest.mark.parametrize("name", RUNS)
def test_run_gives_the_released_events(name):
    found = events_of(name)
    with np.load(Path(__file__).with_name("events.npz")) as released:
        assert set(found) == {key for key in released if key.startswith(name)}
        for key, values in found.items():
            tolerance = TOLERANCES.get(key.split()[-1].rstrip("123"), 0)
            np.testing.assert_allclose(values, released[key], rtol=0, atol=tolerance, err_msg=key)
