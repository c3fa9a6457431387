"""What the commands print by default."""

import shlex
import shutil

from support import SAMPLE

import mplor_cli
from mplor_cli.commands.main import exit_code


def printed(capsys, *arguments):
    assert exit_code(list(map(str, arguments))) == 0
    return capsys.readouterr().out.splitlines()


def next_of(lines):
    label, program, *arguments = shlex.split(lines[-1], comments=True)
    assert (label, program) == ("next", "mplor")
    return arguments


def test_each_step_prints_a_dozen_lines_and_a_next_command_that_works(capsys):
    shutil.copy(SAMPLE, "it's a $scan.root")
    lines, steps = printed(capsys, "blur", "it's a $scan.root", "-o", "a b/c.root", "--set", "isotope=I-124"), []
    while (arguments := next_of(lines))[0] != "unmix":
        lines = printed(capsys, *arguments)
        assert len(lines) <= 12 and lines[-2].startswith("wrote")
        steps.append(arguments[0])
    assert steps == ["coincide", "assign"]
    assert arguments[:6] == ["unmix", "a b/listmode.root", "--doubles", "a b/doubles.root", "-o", "a b/images"]
    assert ["triples", "350"] in [line.split() for line in lines]


def test_inspect_leads_to_init_and_that_to_run(capsys):
    lines = printed(capsys, *next_of(printed(capsys, *next_of(printed(capsys, "inspect", SAMPLE)))))
    assert lines[-2].split() == ["wrote", "listmode.root,", "doubles.root"]


def test_a_shard_names_its_own_file_and_leads_to_merge(capsys):
    arguments = "run", SAMPLE, "-o", "part_{shard}.root", "--shard", "1/1", "--set", "isotope=I-124"
    assert printed(capsys, *arguments)[-2].split() == ["wrote", "part_1.root"]
    lines = printed(capsys, *arguments)
    assert lines[-2].split() == ["up", "to", "date", "part_1.root"]
    assert printed(capsys, *next_of(lines))[-1].split() == ["wrote", "merged.root"]


def test_full_gives_every_count(capsys):
    arguments = "coincide", SAMPLE, "-o", "a.root", "--force"
    assert not any(line.startswith("lone") for line in printed(capsys, *arguments))
    lone = mplor_cli.coincide(SAMPLE, "b.root")["lone"]
    assert ["lone", f"{lone:,}"] in [line.split() for line in printed(capsys, *arguments, "--full")]
