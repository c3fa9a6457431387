"""Every report opens with its verdicts and its warnings."""

import json
from pathlib import Path

from support import SAMPLE, config

import mplor_cli
from mplor_cli.io.report.opening import Verdict, opening_html


def opening_of(folder):
    page = Path(folder, "report.html").read_text()
    assert page.index("</h1>") + len("</h1>") == page.index('<section id="verdicts"')
    return page[page.index("</h1>") : page.index("</section>")]


def test_a_doubt_stands_once_with_its_tracers_and_as_text():
    verdicts = [Verdict("A", ["<b>.root: cut.", "Noisy."], "Fitted."), Verdict("B", ["<b>.root: cut."], "Fitted.")]
    page = opening_html([*verdicts, Verdict("C", [], "Confirmed.")], ["<b>.root: cut", "another"], has_regions=True)
    assert all(words in page for words in ("A is doubtful", "C is sound", "<li>A: Noisy.", "<li>another", "#regions"))
    assert page.count("cut") == page.count("<li>A, B: &lt;b&gt;.root: cut.") == 1


def test_a_report_has_its_own_warnings_and_the_doubts_of_earlier_steps():
    mplor_cli.run(SAMPLE, "right.root", config("isotope=I-124"))
    mplor_cli.run(SAMPLE, "wrong.root", config("isotope=Na-22"))
    mplor_cli.merge("wrong.root", "merged.root")
    mplor_cli.evaluate("right.root", "right")
    mplor_cli.evaluate("merged.root", "wrong", {"coincide.window_ns": 1})
    assert "gave no warnings" in opening_of("right")
    assert "set isotope: I-124" in opening_of("wrong")
    assert "the value that you set is ignored" in opening_of("wrong")
    assert len(json.loads(Path("wrong/summary.json").read_text())["warnings"]) == 1
