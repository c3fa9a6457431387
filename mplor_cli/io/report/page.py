"""Collect a report's tables and figures, and write them as CSV, JSON, PNG, PDF and one HTML page."""

import base64
import csv
import html
import io
import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mplor_cli.base.errors import warnings_so_far
from mplor_cli.base.tables import Summary
from mplor_cli.io.record import Record
from mplor_cli.io.report.figures import Drawing, Row, drawing_of
from mplor_cli.io.report.opening import OPENING_STYLE, Verdict, opening_html
from mplor_cli.io.report.viewer.section import Viewer
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.files import Output

PAGE = "report.html"
DATA = "summary.json"
#: A page with a viewer stays under 20 MB, which mail still takes. Only tables of many megabytes can push it over.
_MOST_PAGE_BYTES = 19_900_000
#: The viewer gets this much room, however long the rest of the page is.
_LEAST_VIEWER_BYTES = 1_000_000
#: A spreadsheet would run a text that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
#: Columns whose names end so are taken for settings, and shown with no fixed number of decimals.
_SETTING_ENDINGS = ("_mm", "_ps", "fwhm_percent", "weight", "threshold")
#: How a heading writes these parts of a column's name.
_HEADINGS = {
    "percent_id_per_ml": "%ID/mL",
    "percent_id": "%ID",
    "(?<=_)percent": "%",
    "suv": "SUV",
    "bq": "Bq",
    "ml": "mL",
}
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title><style>{style}</style></head><body>
{body}
</body></html>
"""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 84rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { margin-top: 2.2rem; font-size: 1.2rem; } p { max-width: 50rem; } img { max-width: 100%; }
div { overflow-x: auto; } table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .9rem; }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #ddd; text-align: right; } td { white-space: nowrap; }
th { border-bottom: 2px solid #555; vertical-align: bottom; } .text { text-align: left; }
td.text { white-space: normal; } .files { font-size: .85rem; margin: .2rem 0; }
tbody tr:nth-child(even) { background: #f6f6f6; } pre { overflow-x: auto; font-size: .8rem; }
"""


class _Section(NamedTuple):
    """One table or one figure of a report."""

    name: str  # the stem of its files, and its anchor in the page
    title: str
    text: str
    rows: list[Row] | None = None
    figure: Any = None  # matplotlib's, until the report is written
    drawing: Drawing | None = None
    shown: Sequence[str] = ()  # the columns that the page shows, if not all


@dataclass
class Report:
    """A report in the making. Tables and figures appear on its page in the order in which they are added."""

    title: str
    introduction: str
    headlines: Summary = field(default_factory=dict)
    sections: list[_Section] = field(default_factory=list)
    viewer: Viewer | None = None  # stands before the sections
    verdicts: list[Verdict] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # the page opens with these as with warnings
    further_files: dict[str, str] = field(default_factory=dict)  # texts by their names, such as a config

    def table(self, name: str, title: str, text: str, rows: list[Row], shown: Sequence[str] = ()) -> None:
        """Add a table, unless it has no rows. One with no title goes into its CSV file only.

        The page shows the columns in `shown`, in that order, or else all.
        """
        if rows:
            self.sections.append(_Section(name, title, text, _finite(rows), shown=shown))

    def figure(self, name: str, title: str, text: str, figure: Any) -> None:
        """Add a matplotlib figure."""
        self.sections.append(_Section(name, title, text, figure=figure))

    def drawn(self, name: str, title: str, text: str, drawing: Drawing) -> None:
        """Add a figure that has already been rendered."""
        self.sections.append(_Section(name, title, text, drawing=drawing))

    def _files(self, section: _Section) -> dict[str, bytes]:
        """The contents of a section's files, by their names."""
        name = section.name
        drawing = section.drawing
        if drawing is None:
            return {f"{name}.csv": csv_of(section.rows or [])}
        return {
            f"{name}.png": drawing.png,
            f"{name}.pdf": drawing.pdf,
            self._figure_csv_name(name): csv_of(drawing.numbers),
        }

    def _figure_csv_name(self, figure: str) -> str:
        """The name of the file with a figure's numbers. It gives way to a table of the same name."""
        is_taken = any(section.name == figure and section.rows for section in self.sections)
        return f"{figure}_figure.csv" if is_taken else f"{figure}.csv"

    def write(self, folder: Path, outputs: Outputs, record: Record, whole: bool = True) -> Summary:
        """Write all the report's files into a folder. Returns the headlines, and the page's path under "report".

        PAGE and DATA must already have been announced to `outputs`. DATA holds the headlines and the warnings, and with
        `whole` also the tables and the record.
        """
        settings = Output(**record.config.get("output", {}))
        for index, section in enumerate(self.sections):
            if section.figure is not None:
                self.sections[index] = section._replace(figure=None, drawing=drawing_of(section.figure, settings))
        files = {folder / name: data for section in self.sections for name, data in self._files(section).items()}
        files |= {folder / name: text.encode(errors="replace") for name, text in self.further_files.items()}
        outputs.announce(files)
        tables = {section.name: section.rows for section in self.sections if section.rows and section.title}
        headlines = _finite(self.headlines)
        data = dict(headlines)
        if whole:
            data["tables"] = tables
            data["record"] = record.as_dict()
        data["warnings"] = warnings_so_far()
        files[folder / DATA] = json.dumps(data, indent=1).encode()
        files[folder / PAGE] = self._page(record).encode(errors="replace")
        for path, content in files.items():
            outputs.stage(path).write_bytes(content)
        return {**headlines, "report": str(folder / PAGE)}

    def _page(self, record: Record) -> str:
        """The whole HTML page. The viewer comes second, and gets the room that the other parts leave."""
        has_regions = any(section.name == "regions" for section in self.sections)
        opening = opening_html(self.verdicts, [*self.problems, *record.doubts, *warnings_so_far()], has_regions)
        parts = [f"<h1>{html.escape(self.title)}</h1>{opening}<p>{html.escape(self.introduction)}</p>"]
        for section in self.sections:
            parts += self._section_parts(section)
        provenance = html.escape(json.dumps({"inputs": record.inputs, "config": record.config}, indent=1))
        parts.append(
            f"<h2>Made by mplor {record.mplor_version}</h2><details><summary>Inputs and "
            f"config</summary><pre>{provenance}</pre></details>"
        )
        if self.viewer:
            used_bytes = sum(len(part.encode(errors="replace")) + 1 for part in parts)
            viewer_bytes = max(_MOST_PAGE_BYTES - used_bytes, _LEAST_VIEWER_BYTES)
            parts.insert(1, self.viewer.html(viewer_bytes))
        return _PAGE.format(title=html.escape(self.title), style=_STYLE + OPENING_STYLE, body="\n".join(parts))

    def _section_parts(self, section: _Section) -> list[str]:
        """A section's HTML: its heading, its table or figure, and the links to its files."""
        name = section.name
        title = html.escape(section.title)
        parts = []
        if title:
            parts.append(f'<h2 id="{name}">{title}</h2><p>{html.escape(section.text)}</p>')
        if title and section.rows:
            parts += [_html_table(section.rows, section.shown), f'<p class="files"><a href="{name}.csv">CSV</a></p>']
        if f"{name}.tex" in self.further_files:
            parts.append(f'<p class="files"><a href="{name}.tex">LaTeX</a></p>')
        if section.drawing:
            source = f"data:image/png;base64,{base64.b64encode(section.drawing.png).decode()}"
            links = f'<a href="{name}.pdf">PDF</a> &middot; <a href="{self._figure_csv_name(name)}">CSV</a>'
            parts += [f'<img alt="{title}" src="{source}">', f'<p class="files">{links}</p>']
        return parts


def _finite(value: Any) -> Any:
    """Make the numbers in nested dicts and lists plain Python ones, with None for what could not be measured."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _columns(rows: list[Row]) -> list[str]:
    """The names of all the rows' columns, in the order in which they first appear."""
    return list(dict.fromkeys(name for row in rows for name in row))


def _csv_cell(value: Any) -> Any:
    """A value as a CSV file gets it: empty if not finite, and after an apostrophe if it would pass for a formula."""
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def csv_of(rows: list[Row]) -> bytes:
    """The contents of a CSV file with these rows under a header. A row may lack some columns."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    names = _columns(rows)
    writer.writerow(map(_csv_cell, names))
    for row in rows:
        writer.writerow([_csv_cell(row.get(name)) for name in names])
    return text.getvalue().encode(errors="replace")


def _html_cell(name: str, value: Any) -> str:
    """A value as the page shows it in the column of this name."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return html.escape(str(value))
    if name.endswith(_SETTING_ENDINGS):
        return f"{value:g}"
    if abs(value) >= 100:
        return f"{value:,.0f}"
    decimals = 2 if "percent" in name and "percent_id" not in name else 3
    return f"{value:.{decimals}f}"


def _heading(name: str) -> str:
    """A column's name as the page shows it."""
    for key, words in _HEADINGS.items():
        name = re.sub(rf"(?<![a-z]){key}(?![a-z])", words, name)
    return name.replace("_", " ")


def _html_table(rows: list[Row], shown: Sequence[str]) -> str:
    """The rows as an HTML table. Columns that hold any text are aligned left."""
    names = _columns(rows)
    if shown:
        names = [name for name in shown if name in names]
    attributes = {}
    head = ""
    for name in names:
        has_text = any(isinstance(row.get(name), str) for row in rows)
        attributes[name] = ' class="text"' if has_text else ""
        label = html.escape(_heading(name))
        head += f"<th{attributes[name]}>{label}</th>"
    lines = []
    for row in rows:
        cells = "".join(f"<td{attributes[name]}>{_html_cell(name, row.get(name))}</td>" for name in names)
        lines.append(f"<tr>{cells}</tr>")
    return f"<div><table><thead><tr>{head}</tr></thead><tbody>{''.join(lines)}</tbody></table></div>"
