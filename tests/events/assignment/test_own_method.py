"""A user's function as `assign.method`, and the table to train one on."""

import functools
import importlib
import json
import shutil
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from support import ONE_CORE, SAMPLE, assert_same_trees, config, decay, mplor, read_record, read_tree
from triples import HITS, NA22, SOURCE, assigned

import mplor_cli

BRIGHTEST = "def choose(position_mm, energy_kev, time_ps):\n    return energy_kev / 100\n"
#: It leaves a file behind as soon as it is loaded.
TELLING = "open('loaded', 'w').close()\n" + BRIGHTEST


def method(source, name="mine.py"):
    Path(name).write_text(source)
    return f"assign.method={name}:choose"


def test_the_function_gets_the_documented_arrays_and_its_weights_are_odds():
    seen = {}

    def choose(**arrays):
        seen.update({name: values.copy() for name, values in arrays.items()})
        is_gamma = arrays["energy_kev"] > 1000
        for values in arrays.values():
            values[...] = 0  # which must change nothing
        return np.log(1 + 7 * is_gamma)

    one = decay(SOURCE, HITS, (510, 512, 1274))
    assigned([one])
    mplor_cli.run("in.root", "out.root", {"isotope": "Na-22", "assign.method": choose}, blur=False, options=ONE_CORE)
    order = np.argsort(one["time"])
    assert seen["position_mm"].tolist() == [np.array(HITS)[order].tolist()]
    assert seen["energy_kev"][0] == pytest.approx(1000 * one["energy"][order])
    assert seen["time_ps"][0] == pytest.approx(1e12 * (one["time"][order] - one["time"].min()), abs=1e-3)
    accepted = read_tree("out.root", "Coincidences")
    assert accepted["energy3"] == pytest.approx([1.274])
    assert accepted["posterior"] == pytest.approx([1.0])  # the other two LORs miss the FOV
    mplor_cli.run(
        "in.root", "out.root", {"isotope": "Na-22", "assign.method": choose, "fov.radius_mm": 150}, options=ONE_CORE
    )
    assert read_tree("out.root", "Coincidences")["posterior"] == pytest.approx([8 / 10])


def test_minus_infinity_rules_out_a_photon_and_three_reject_the_triple():
    source = "import numpy as np\ndef choose(energy_kev, **_):\n    return np.where(energy_kev > 1000, 0, -np.inf)\n"
    decays = [
        decay(SOURCE, HITS, (511, 511, 1274), 1000),
        decay(SOURCE, HITS, (511, 511, 900), 2000),
        decay(SOURCE, HITS, (1274, 511, 511), 3000),  # only a LOR outside the FOV is left
    ]
    summary, accepted, _ = assigned(decays, method(source))
    assert (accepted["eventID1"].tolist(), summary["rejected"]) == ([1], {"ruled_out": 2})


def test_a_file_a_module_and_arrays_give_the_same_events(monkeypatch):
    settings = config(method(BRIGHTEST), "isotope=I-124")
    mplor_cli.run(SAMPLE, "file.root", settings)
    shutil.copy("mine.py", "installed_method.py")
    monkeypatch.syspath_prepend(".")
    mplor_cli.run(SAMPLE, "module.root", config("assign.method=installed_method:choose", "isotope=I-124"))
    del sys.modules["installed_method"]
    assert_same_trees("file.root", "module.root", "Coincidences", "Rejected", "Delayed")
    assert read_record("file.root")["model"]["digest"] == read_record("module.root")["model"]["digest"]
    groups = mplor_cli.group(mplor_cli.blur_singles(mplor_cli.read(SAMPLE), settings), settings)
    triples = mplor_cli.assign_triples(groups[ak.num(groups) == 3], settings)
    accepted = read_tree("file.root", "Coincidences")
    assert triples.posterior.tolist() == accepted["posterior"].tolist()
    assert (accepted["energy3"] >= accepted["energy1"]).mean() > 0.7


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 1 / 0", r"raised ZeroDivisionError in .*mine.py, line 3"),
        ("raise SystemExit", "raised SystemExit"),
        ("return energy_kev[:, 0]", r"returned the shape \(1,\) for 1 triples"),
        ("pass", "returned None"),
        ("return [[1, 2, 3], [1]]", "list that is no array"),
        ("return energy_kev > 600", "values of the type bool"),
        ("return energy_kev * np.nan", "returned NaN for 1 of 1"),
        ("return energy_kev * np.inf", "plus infinity"),
        ("return (", "could not be loaded, by SyntaxError"),
    ],
)
def test_a_faulty_function_gets_a_clear_error_and_leaves_no_output(body, message):
    source = f"import numpy as np\ndef choose(position_mm, energy_kev, time_ps):\n    {body}\n"
    with pytest.raises(mplor_cli.MplorError, match=f"mine.py:choose .*{message}"):
        assigned([decay(SOURCE, HITS, (511, 511, 1274))], method(source))
    assert not Path("out.root").exists()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("gone.py:choose", "cannot read"),
        ("mine.py:other", "has no function other"),
        ("no.such.module:choose", "there is no module no.such.module"),
        ("mine.py", "such as my_file.py:choose"),
        ("__main__:choose[999]", "another Python process"),
    ],
)
def test_a_name_that_leads_nowhere_is_refused(name, message):
    method(BRIGHTEST)
    with pytest.raises(mplor_cli.ConfigError, match=message):
        mplor_cli.run(NA22, "out.root", {"isotope": "Na-22", "assign.method": name})


def test_reruns_and_merges_go_by_the_source_and_not_by_the_path():
    resume = mplor_cli.Options(resume=True, jobs=1)
    settings = config(method(BRIGHTEST))
    mplor_cli.run(NA22, "first.root", settings, options=resume)
    assert mplor_cli.run(NA22, "first.root", settings, options=resume)["skipped"]
    mplor_cli.run(NA22, "moved.root", config(method(BRIGHTEST, "moved.py"), "seed=2"))
    assert mplor_cli.merge(["first.root", "moved.root"], "both.root")["triples"] > 3000
    method(BRIGHTEST.replace("100", "-100"))
    assert "skipped" not in mplor_cli.run(NA22, "first.root", settings, options=resume)
    assert mplor_cli.evaluate("first.root")["accuracy"] < 0.7  # so the new source ran
    with pytest.raises(mplor_cli.InputError, match="method's source differs"):
        mplor_cli.merge(["first.root", "moved.root"], "mixed.root")


def scaled(energy_kev, sign, **_):
    return sign * energy_kev / 100


def test_functions_that_differ_only_in_their_values_are_compared_and_never_merged():
    for name, sign in (("right.root", 1), ("wrong.root", -1)):
        mplor_cli.run(NA22, name, {"isotope": "Na-22", "assign.method": functools.partial(scaled, sign=sign)})
    right, wrong = mplor_cli.evaluate(["right.root", "wrong.root"])["methods"].values()
    assert right["accuracy"] > 0.9 > 0.7 > wrong["accuracy"]
    with pytest.raises(mplor_cli.InputError, match="method's source differs"):
        mplor_cli.merge(["right.root", "wrong.root"], "mixed.root")


def test_a_function_with_other_weights_is_compared_on_the_same_triples():
    source = "import numpy as np\ndef choose(energy_kev, **_):\n    return energy_kev / np.loadtxt('scale.txt')\n"
    for name, scale in (("right.root", "100"), ("wrong.root", "-100")):
        Path("scale.txt").write_text(scale)
        mplor_cli.run(NA22, name, config(method(source)))
    assert len(mplor_cli.evaluate(["right.root", "wrong.root"])["methods"]) == 2


def test_a_module_that_was_edited_after_its_import_is_refused_until_it_is_reloaded(monkeypatch):
    monkeypatch.syspath_prepend(".")
    settings = config("assign.method=edited_method:choose")
    Path("edited_method.py").write_text(BRIGHTEST)
    mplor_cli.run(NA22, "first.root", settings)
    Path("edited_method.py").write_text(BRIGHTEST.replace("100", "-100"))
    with pytest.raises(mplor_cli.ConfigError, match="edited after Python imported it"):
        mplor_cli.run(NA22, "second.root", settings)
    importlib.reload(sys.modules["edited_method"])
    mplor_cli.run(NA22, "second.root", settings)
    del sys.modules["edited_method"]
    assert mplor_cli.evaluate("second.root")["accuracy"] < 0.7


def test_two_methods_never_share_a_helper_of_the_same_name():
    source = "from sign_helper import SIGN\ndef choose(energy_kev, **_):\n    return SIGN * energy_kev\n"
    for folder, sign in (("first", 1), ("second", -1)):
        Path(folder).mkdir()
        Path(folder, "sign_helper.py").write_text(f"SIGN = {sign}")
    mplor_cli.run(NA22, "first.root", config(method(source, "first/mine.py")))
    with pytest.raises(mplor_cli.ConfigError, match="rename one"):
        mplor_cli.run(NA22, "second.root", config(method(source, "second/mine.py")))


def test_a_record_never_makes_mplor_run_code_and_what_a_function_prints_stays_out_of_the_json():
    flags = ["--set", "isotope=I-124", "--set", "scanner=petcoil2", "--set", method(TELLING + "print('hello')\n")]
    result = mplor("run", SAMPLE, "-o", "out.root", "--doubles", "doubles.root", "--json", *flags)
    assert (json.loads(result.stdout)["method"], result.stderr) == ("mine.py:choose", "hello\n")
    Path("loaded").unlink()
    mplor_cli.evaluate("out.root")
    mplor_cli.inspect("out.root")
    mplor_cli.merge("out.root", "merged.root")
    mplor_cli.export("out.root", "out.npy")
    mplor_cli.training_table("out.root")
    with pytest.raises(mplor_cli.ConfigError, match="runs no code because a file names it"):
        mplor_cli.unmix("out.root", "images", doubles="doubles.root")
    assert not Path("loaded").exists()


def test_the_images_refuse_a_function_that_has_changed():
    source = "import numpy as np\ndef choose(energy_kev, **_):\n    return energy_kev / np.loadtxt('scale.txt')\n"
    Path("scale.txt").write_text("100")
    settings = config(method(source), "scanner=petcoil2", "simulate.source_mm=[50,0,0]")
    mplor_cli.run(NA22, "out.root", settings)
    Path("scale.txt").write_text("300")
    with pytest.raises(mplor_cli.ConfigError, match="no longer gives the weights"):
        mplor_cli.reconstruct("out.root", "image.nii", settings)
    method(source + "# edited\n")
    with pytest.raises(mplor_cli.ConfigError, match="whose source differs"):
        mplor_cli.reconstruct("out.root", "image.nii", settings)


def test_the_training_table_has_the_true_gamma_whatever_was_chosen():
    right = decay(SOURCE, HITS, (511, 505, 1274), 1000)
    misleading = decay(SOURCE, [*HITS[:2], (100, 130, 0)], (511, 1274, 511), 2000)
    impossible = decay((0, 60, 0), HITS, (511, 511, 1274), 3000)
    right["eventID"][2] = 99
    assigned([right, misleading, impossible], "fov.radius_mm=150")
    table = mplor_cli.training_table("out.root")
    assert (np.diff(table["time_ps"]) >= 0).all()
    assert table["gamma"].tolist() == [1, 1, -1]  # the third hit is the second nearest to the source
    assert table["one_decay"].tolist() == [False, True, True]
    of_gamma = {name: values[0, 1] for name, values in table.items() if values.shape == (3, 3)}
    expected = {
        "gamma_energy_kev": 1274,
        "lower_pair_energy_kev": 505,
        "higher_pair_energy_kev": 511,
        "gamma_residual_ps": 0,
        "gamma_path_mm": np.linalg.norm(np.subtract(HITS[2], SOURCE)),
        "lor_length_mm": 320,
        "lor_axis_distance_mm": 0,
        "tof_x_mm": 50,
        "tof_y_mm": 0,
        "tof_z_mm": 0,
    }
    assert {name: of_gamma[name] for name in expected} == pytest.approx(expected, abs=1e-2)
