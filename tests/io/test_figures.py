"""A figure's CSV holds what was drawn."""

import csv
import re
from pathlib import Path

import numpy as np
import pytest

from mplor_cli.io.record import Record
from mplor_cli.io.report.figures import drawing_of
from mplor_cli.io.report.page import DATA, PAGE, Report
from mplor_cli.io.report.style import figure, method_style, variant_style
from mplor_cli.io.report.text_tables import latex_of
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.files import Output


def written(result, table=()):
    report = Report("A report", "")
    report.figure("plot", "A plot", "", result)
    report.table("plot", "A table", "", list(table))
    with Outputs([Path(PAGE), Path(DATA)], force=False) as outputs:
        report.write(Path(), outputs, Record("report", {}))


def rows_of(path):
    with open(path) as file:
        return [{name: cell for name, cell in row.items() if cell} for row in csv.DictReader(file)]


def test_curves_bars_and_histograms():
    result, ((left, right),) = figure(1, 2, sharey=True)
    left.errorbar([1, 2], [10, 20], [0.5, 1.5], capsize=2, label="=danger")
    left.axvline(1.5)
    left.set(xlabel="time (ps)", ylabel="counts", title="First")
    right.stairs([7], [2, 6], label="all")
    right.set(xlabel="energy (keV)")
    written(result)
    assert rows_of("plot.csv") == [
        {"panel": "First", "series": "'=danger", "time (ps)": "1.0", "counts": "10.0", "error": "0.5"},
        {"panel": "First", "series": "'=danger", "time (ps)": "2.0", "counts": "20.0", "error": "1.5"},
        {"panel": "counts against energy (keV)", "series": "all", "energy (keV)": "4.0", "counts": "7.0"},
    ]
    assert Path("plot.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("panels", "settings", "width_mm"), [(1, {}, 86), (3, {}, 178), (3, {"page_width_mm": 140, "font_size_pt": 9}, 140)]
)
def test_a_figure_has_a_journals_width_and_text_size(panels, settings, width_mm):
    result, axes = figure(1, panels)
    for axis in axes[0]:
        axis.plot([1, 2], [3, 4])
        axis.set(xlabel="x", ylabel="y")
    pdf = drawing_of(result, Output(**settings)).pdf
    width_pt = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1])
    assert width_pt / 72 * 25.4 == pytest.approx(width_mm)
    texts = [axis.xaxis.label, *axis.get_yticklabels()]
    assert [text.get_fontsize() for text in texts] == pytest.approx([settings.get("font_size_pt", 7)] * len(texts))


def test_each_method_has_one_colour_and_all_differ_in_grey():
    methods = ["benchmark", "a.py:f", "mle", "mle-energy", "mle-time", "physical", "physical-self", "b.py:f"]
    styles = [method_style(method, methods) for method in methods]
    assert len({style["color"] for style in styles}) == len(methods)
    assert len({(style["linestyle"], style["marker"]) for style in styles}) == len(methods)
    assert method_style("mle", methods[::-1]) == styles[2]
    assert variant_style("mle", 3)["color"] == styles[2]["color"]


def test_a_users_text_stays_text_in_latex():
    latex = latex_of([{"50%": r"\input{x}_$&#"}], "a ^ b", "label")
    assert r"\textbackslash{}input\{x\}\_\$\&\# \\" in latex
    assert r"50\% \\" in latex


@pytest.mark.parametrize("kind", ["image", "mesh"])
def test_each_pixel_stands_at_its_centre_and_a_table_keeps_its_name(kind):
    result, ((axis,),) = figure(1, 1)
    x, y = np.meshgrid([1, 3, 5], [-1, 1])
    if kind == "image":
        axis.imshow(10 * x + y, origin="lower", extent=(0, 6, -2, 2), label="Bq/mL")
    else:
        axis.pcolormesh([0, 2, 4, 6], [-2, 0, 2], 10 * x + y, label="Bq/mL")
    axis.set(xlabel="x (mm)", ylabel="y (mm)")
    written(result, [{"a": 1}])
    values = [[float(row[name]) for name in ("x (mm)", "y (mm)", "Bq/mL")] for row in rows_of("plot_figure.csv")]
    assert values == np.c_[x.ravel(), y.ravel(), (10 * x + y).ravel()].tolist()
    assert rows_of("plot.csv") == [{"a": "1"}]
