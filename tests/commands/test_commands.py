"""The command line, the shipped configs, and the package's shape."""

import ast
import json
import os
import pty
import re
import subprocess
import sys
import termios
from pathlib import Path

import pytest
from support import COMMAND, ROOT, SAMPLES, mplor

import mplor_cli
from mplor_cli.commands.main import cli, exit_code
from mplor_cli.config.values import Section

SAMPLE = SAMPLES / "i124_x50_z0_delayed.root"
#: A module may import from its own layer and those below.
LAYERS = [
    {"version", "errors", "units", "jit", "rng", "events", "config", "isotopes", "scanners", "phantoms", "materials"},
    {"physics", "imaging", "simulation"},
    {"io", "plots"},
    {"pipeline"},
    {"studies"},
    {"commands", "__init__", "__main__"},
]
ONLY_FROM_LAYER = {"uproot": 2, "nibabel": 2, "matplotlib": 2, "tqdm": 3, "distributed": 3, "click": 5}


def test_imports_point_one_way():
    layer_of = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "mplor_cli").rglob("*.py"):
        level = layer_of[path.relative_to(ROOT / "mplor_cli").parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                    needed = (
                        layer_of[[*parts, "__init__"][1]]
                        if parts[0] == "mplor_cli"
                        else ONLY_FROM_LAYER.get(parts[0], 0)
                    )
                    assert needed <= level, f"{path} imports {'.'.join(parts)}"


def test_help_imports_nothing_heavy():
    imported = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mplor_cli", "run", "--help"], capture_output=True, text=True
    )
    assert "Example:" in imported.stdout
    assert not re.search(r"\b(numpy|numba|uproot|pydantic|matplotlib)\b", imported.stderr)


@pytest.mark.parametrize("name", cli.commands)
def test_every_command_has_an_example_and_a_function(name, capsys):
    assert exit_code([name, "--help"]) == 0
    assert f"mplor {name} " in capsys.readouterr().out.split("Example:")[1]
    assert name in mplor_cli.__all__
    assert getattr(mplor_cli, name).__doc__


def test_json_is_alone_on_standard_output_and_adds_up():
    result = mplor("run", SAMPLE, "-o", "out.root", "--set", "isotope=I-124", "--no-blur", "--json")
    summary = json.loads(result.stdout)
    assert (summary["singles"], summary["doubles"], summary["triples"]) == (43651, 5230, 350)
    dropped = sum(count for key, count in summary.items() if key.startswith("singles_"))
    assert summary["lone"] + 2 * 5230 + 3 * 350 + dropped == 43651
    assert summary["assigned"] + sum(summary["rejected"].values()) == 350
    assert result.stderr.splitlines() == [f"mplor: warning: {message}" for message in summary["warnings"]]


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["blur", SAMPLE, "-o", "a.root", "--set", "resolution.time_fwhm=1"], 2, "resolution.time_fwhm_ps"),
        (["run", SAMPLE, "-o", "a.root"], 2, "needs the isotope"),
        (["run", SAMPLE, "-o", "a.csv"], 2, "not a list-mode format"),
        (["blur", SAMPLE], 2, "--output"),
        (["blur", "absent.root", "-o", "a.root"], 1, "absent.root: no such file"),
        (["assign", SAMPLE, "-o", "a.root"], 1, "mplor coincide"),
        (["blur", SAMPLE, "-o", SAMPLE, "--force"], 1, "also an input"),
    ],
)
def test_failures_give_one_message_and_their_status(arguments, status, message, capsys, tmp_path):
    assert exit_code(list(map(str, arguments))) == status
    out, err = capsys.readouterr()
    assert message in err
    assert not out
    assert not list(tmp_path.iterdir())


def test_an_output_is_replaced_only_with_force(tmp_path):
    (tmp_path / "a.root").write_text("older")
    assert exit_code(["blur", str(SAMPLE), "-o", "a.root"]) == 1
    assert (tmp_path / "a.root").read_text() == "older"
    assert exit_code(["blur", str(SAMPLE), "-o", "a.root", "--force"]) == 0
    assert (tmp_path / "a.root").read_bytes().startswith(b"root")


def test_debug_shows_the_exception():
    with pytest.raises(mplor_cli.InputError):
        exit_code(["blur", "absent.root", "-o", "a.root", "--debug"])


@pytest.mark.parametrize(("flags", "shown"), [([], True), (["--quiet"], False)])
def test_a_terminal_gets_a_bar(flags, shown):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    subprocess.run(
        [*COMMAND, "blur", SAMPLE, "-o", "a.root", *flags], stderr=theirs, stdout=subprocess.DEVNULL, check=True
    )
    os.write(theirs, b"end")
    assert (b"%|" in os.read(ours, 65536)) == shown
    os.close(ours)
    os.close(theirs)


def test_init_writes_configs_that_load_and_shows_the_true_defaults():
    paths = mplor_cli.init("configs")["files"]
    assert sorted(Path(path).name for path in paths) == sorted(path.name for path in (ROOT / "configs").iterdir())
    configs = {Path(path).name: mplor_cli.load_config(path) for path in paths}
    assert configs["mplor.yaml"].model_dump() == mplor_cli.load_config().model_dump()


def test_the_manual_names_every_key():
    manual = (ROOT / "docs" / "config.md").read_text()
    for name, field in mplor_cli.Config.model_fields.items():
        keys = type(field.default).model_fields if isinstance(field.default, Section) else []
        assert [key for key in (name, *keys) if f"`{key}`" not in manual] == []


def test_the_example_script_chains_the_four_steps():
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    script = [
        "bash",
        ROOT / "docs/examples/four_steps.sh",
        ROOT / "configs/na22-point.yaml",
        "out put",
        SAMPLES / "na22_x50_z0.root",
    ]
    printed = subprocess.run(script, env=environment, capture_output=True, text=True, check=True).stdout
    assert re.search(r"accuracy +9[789]\.\d\d%", printed)
    assert "paper accuracy" in printed
    assert (
        Path("out put/listmode.lm").stat().st_size
        == 40 * json.loads(Path("out put/report/summary.json").read_text())["assigned"]
    )


def test_a_damaged_kernel_cache_is_passed_over(tmp_path):
    environment = os.environ | {"MPLOR_CACHE": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_DIR", None)
    assert mplor("blur", SAMPLE, "-o", "a.root", env=environment).returncode == 0
    entries = list((tmp_path / "cache").rglob("*.nb?"))
    assert entries
    for entry in entries:
        entry.write_bytes(b"")
    assert mplor("blur", SAMPLE, "-o", "b.root", env=environment).returncode == 0
