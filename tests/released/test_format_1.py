"""Files in format 1 must open, whole, in every later release. Never regenerate format_1."""

import nibabel
import numpy as np
import pytest
import uproot
from support import ROOT, assert_same_trees, config, read_record, read_tree

import mplor_cli

OLD = ROOT / "tests" / "released" / "format_1"


@pytest.mark.parametrize("name", ["singles", "coincidences", "listmode", "doubles"])
def test_every_row_and_count_comes_through(name):
    path = OLD / f"{name}.root"
    assert mplor_cli.inspect(path)["usable"]
    mplor_cli.merge(path, "copy.root")
    with uproot.open(path) as file:
        assert_same_trees(path, "copy.root", *file.keys(filter_classname="TTree", cycle=False))
    for key in ("counts", "acquisitions", "resolution_applied"):
        assert read_record("copy.root")[key] == read_record(path)[key]


def test_each_file_feeds_the_next_step():
    mplor_cli.coincide(OLD / "singles.root", "c.root")
    assert_same_trees(OLD / "coincidences.root", "c.root", "Doubles", "Triples")
    saved = config("assign.method=physical", f"assign.model={OLD / 'model.json'}")
    mplor_cli.assign(OLD / "coincidences.root", "l.root", saved)
    old, new = (read_tree(path, "Coincidences") for path in (OLD / "listmode.root", "l.root"))
    np.testing.assert_allclose(new["trueProbability"], old["trueProbability"], atol=1e-4)
    assert mplor_cli.evaluate(OLD / "listmode.root")["assigned"] == len(old["time1"])
    assert mplor_cli.export(OLD / "doubles.root", "d.Cdh")["events"] == len(read_tree("c.root", "Doubles")["time1"])


def test_the_image_keeps_its_phantom_and_tracer():
    summary = mplor_cli.evaluate(OLD / "image.nii.gz")
    assert summary["tracer"] == "pure_isotope"
    assert 0 < summary["background_mean"] < nibabel.load(OLD / "image.nii.gz").get_fdata().max()


def test_a_later_format_is_refused_by_name():
    with open(OLD / "listmode.root", "rb") as old, open("later.root", "wb") as copy:
        copy.write(old.read())
    with uproot.update("later.root") as file:
        file["mplor"] = '{"format_version": 99, "mplor_version": "9.0"}'
    with pytest.raises(mplor_cli.InputError, match="upgrade mplor"):
        mplor_cli.evaluate("later.root")
