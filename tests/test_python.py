"""The package as a notebook sees it."""

import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, SAMPLE, assert_same_trees, config

import mplor_cli

CALLABLE = [name for name in mplor_cli.__all__ if inspect.isfunction(getattr(mplor_cli, name))] + ["Options"]


def test_dir_lists_the_public_names_and_the_types_ship():
    assert dir(mplor_cli) == sorted(mplor_cli.__all__)
    assert Path(mplor_cli.__file__).with_name("py.typed").exists()


@pytest.mark.parametrize("name", CALLABLE)
def test_each_argument_is_explained_and_each_name_is_in_the_manual(name):
    function = getattr(mplor_cli, name)
    assert [one for one in inspect.signature(function).parameters if f" {one}: " not in function.__doc__] == []
    assert f"`{name}`" in (ROOT / "docs" / "python.md").read_text()


def test_a_config_may_be_a_mapping_or_a_path():
    Path("scan.yaml").write_text("isotope: I-124\nseed: 3\nfov: {radius_mm: 90}\n")
    mplor_cli.run(SAMPLE, "first.root", config("isotope=I-124", "seed=3", "fov.radius_mm=90"))
    nested = {"isotope": "I-124", "seed": np.int64(3), "fov": {"radius_mm": 90}, "assign": None}
    for given in ("scan.yaml", Path("scan.yaml"), nested, {"isotope": "I-124", "seed": 3, "fov.radius_mm": 90}):
        mplor_cli.run(SAMPLE, "second.root", given, options=mplor_cli.Options(force=True))
        assert_same_trees("first.root", "second.root", "Coincidences")
    assert mplor_cli.inspect(SAMPLE, nested)["usable"]
    for wrong, message in (({"isotop": "I-124"}, "nearest valid key is isotope"), (3, "expected a Config")):
        with pytest.raises(mplor_cli.ConfigError, match=message):
            mplor_cli.run(SAMPLE, "third.root", wrong)


def test_importing_a_name_does_not_import_awkward():
    code = "import sys, mplor_cli; mplor_cli.load_config(); print('awkward' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
