"""Two gamma emitters and a pure one, from `simulate` to `evaluate`."""

from pathlib import Path

import numpy as np
import pytest
from support import ONE_CORE, SAMPLE, assert_same_trees, read_tree, write_root

import mplor_cli

THREE = {"tracers": ["I-124", "Na-22", "F-18"]}
SOURCE = {"radius_mm": 1, "centre_mm": [40, 0, 0], "isotope": 4, "second_isotope": 1, "pure_isotope": 1}
SCAN = {"phantom": {"water": [{"radius_mm": 55}], "sources": [SOURCE]}, "simulate.background_bq_per_ml": 1e7}


@pytest.fixture(scope="module")
def singles(tmp_path_factory):
    """With no record, as GATE's are."""
    folder = tmp_path_factory.mktemp("three")
    mplor_cli.simulate(folder / "own.root", THREE | SCAN | {"simulate.seconds": 3}, options=ONE_CORE)
    return write_root(folder / "singles.root", read_tree(folder / "own.root", "Singles"))


def test_the_sources_are_numbered_as_the_tracers_are_listed(singles):
    found = read_tree(singles, "Singles")
    at_line = [found["sourceID"][np.abs(found["energy"] - mev) < 1e-4] for mev in (0.6027, 1.2745)]
    assert [np.bincount(ids).argmax() for ids in at_line] == [0, 1]
    assert found["energy"][found["sourceID"] == 2].max() < 1.03


def test_init_finds_both_lines(singles):
    assert mplor_cli.init("found", inputs=singles)["tracers"] == THREE["tracers"]
    assert mplor_cli.load_config(Path("found/scan.yaml")).emitter_names == "Na-22 and I-124"


@pytest.mark.parametrize(
    ("config", "warning"),
    [
        ({"isotope": "Na-22"}, "a further line, which fits I-124 at 602.7 keV"),
        ({"isotope": "I-124"}, "set tracers: [Na-22, I-124, F-18]"),
        ({"tracers": ["I-124", "As-72", "F-18"]}, "put Na-22 in its place"),
    ],
)
def test_a_line_that_the_config_lacks_is_named(singles, config, warning, caplog):
    mplor_cli.run(singles, "triples.root", config, options=ONE_CORE)
    assert warning in caplog.text


def test_a_listed_tracer_that_is_absent_is_named(caplog):
    mplor_cli.run(SAMPLE, "triples.root", THREE, options=ONE_CORE)
    assert "no line at Na-22's 1274.5 keV" in caplog.text


@pytest.mark.parametrize("method", ["mle", "physical"])
def test_each_emitter_keeps_the_accuracy_that_it_has_alone(singles, method, caplog):
    settings, found = {"assign.method": method, "coincide.group_by": "event"}, read_tree(singles, "Singles")
    mplor_cli.run(singles, "triples.root", THREE | settings, options=ONE_CORE)
    together = mplor_cli.evaluate("triples.root")["emitters"]
    assert not caplog.text
    for number, name in enumerate(THREE["tracers"][:2]):
        own = write_root("own.root", {key: values[found["sourceID"] == number] for key, values in found.items()})
        mplor_cli.run(own, "alone.root", {"isotope": name} | settings, options=ONE_CORE)
        alone = mplor_cli.evaluate("alone.root")
        assert together[name]["possible"] == pytest.approx(alone["possible"], rel=0.01)
        assert together[name]["accuracy"] > alone["accuracy"] - 0.02


def test_two_listed_tracers_give_the_same_events():
    for name, config in (("keys", {"isotope": "I-124"}), ("list", {"tracers": ["F-18", "I-124"]})):
        mplor_cli.run(SAMPLE, f"{name}.root", config, options=ONE_CORE)
    assert_same_trees("keys.root", "list.root", "Coincidences", "Rejected", "Delayed")


def test_steps_refuse_what_they_cannot_tell_apart(singles):
    with pytest.raises(mplor_cli.ConfigError, match="cannot be told apart"):
        mplor_cli.run(singles, "close.root", {"tracers": ["Na-22", "Sc-44", "F-18"]})
    mplor_cli.run(singles, "three.root", THREE | {"scanner": "petcoil2"}, options=ONE_CORE)
    with pytest.raises(mplor_cli.ConfigError, match="use `unmix`"):
        mplor_cli.reconstruct("three.root", "image.nii")
    with pytest.raises(mplor_cli.ConfigError, match="chosen for Na-22 and I-124"):
        mplor_cli.evaluate("three.root", config={"tracers": ["Na-22", "F-18"]})
