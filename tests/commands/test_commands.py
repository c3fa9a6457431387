"""The command line: help, output streams and exit codes."""

import json
import os
import pty
import re
import subprocess
import sys
import termios

import pytest
from support import COMMAND, SAMPLE, mplor

import mplor_cli
from mplor_cli.commands.main import cli, exit_code
from mplor_cli.commands.printing import lines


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


def test_a_region_and_a_finding_take_one_line_each():
    regions = {
        "1": {"fitted": 15000.0, "fitted_error": 412.0, "mean": 12345.6, "error": 231.4, "volume_ml": 0.5},
        "2": {"fitted": [0.6, -0.1], "fitted_error": [0.2, 0.2], "mean": [0.51234, 0.0], "error": [0.0123, 0.0]}
        | {"volume_ml": 2.0},
        "3": dict.fromkeys(("fitted", "fitted_error", "mean", "error")) | {"volume_ml": 0.0},
    }
    found = {"dead_blocks": {"config": [], "found": [17, 40]}, "depth_mm": {"config": 10, "found": 10}}
    found |= {"frames": [{"start_s": at_s, "triples": {"events": count}} for at_s, count in ((0, 5), (1, 7))]}
    assert [" ".join(line.split()) for line in lines({"regions": regions} | found)] == [
        "regions",
        "1 fitted 15,000 +/- 412, mean 12,346 +/- 231 (in 0.5 mL)",
        "2 fitted 0.60 +/- 0.20; -0.10 +/- 0.20, mean 0.512 +/- 0.012; 0 (in 2 mL)",
        "3 fitted unknown, mean unknown (in 0 mL)",
        "dead blocks 17, 40 (the config has none)",
        "depth mm 10",
        "frame 1 start_s 0, triples (events 5)",
        "frame 2 start_s 1, triples (events 7)",
    ]


def test_json_is_alone_on_standard_output_and_adds_up():
    result = mplor("run", SAMPLE, "-o", "out.root", "--set", "isotope=I-124", "--no-blur", "--json")
    summary = json.loads(result.stdout)
    assert (summary["singles"], summary["doubles"], summary["triples"]) == (43651, 5230, 350)
    dropped = sum(count for key, count in summary.items() if key.startswith("singles_"))
    assert summary["lone"] + 2 * 5230 + 3 * 350 + dropped == 43651
    assert summary["assigned"] + sum(summary["rejected"].values()) == 350
    assert result.stderr.splitlines() == [f"mplor: warning: {message}" for message in summary["warnings"]] != []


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
