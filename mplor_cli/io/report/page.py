"""A report's tables and figures, written as CSV, JSON, PNG, PDF and one HTML page."""

import base64
import csv
import html
import io
import json
import math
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

PAGE = "report.html"
DATA = "summary.json"
#: A page with a viewer stays under 20 MB, which mail still takes. Only tables of many megabytes can push it over.
_MOST_PAGE_BYTES = 19_900_000
_LEAST_VIEWER_BYTES = 1_000_000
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
    name: str
    title: str
    text: str
    rows: list[Row] | None = None
    drawing: Drawing | None = None


@dataclass
class Report:
    title: str
    introduction: str
    headlines: Summary = field(default_factory=dict)
    sections: list[_Section] = field(default_factory=list)
    viewer: Viewer | None = None  # stands before the sections
    verdicts: list[Verdict] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)  # the page opens with these as with warnings

    def table(self, name: str, title: str, text: str, rows: list[Row]) -> None:
        """A table with no title goes into its CSV file only."""
        if rows:
            self.sections.append(_Section(name, title, text, _finite(rows)))

    def figure(self, name: str, title: str, text: str, figure: Any) -> None:
        self.drawn(name, title, text, drawing_of(figure))

    def drawn(self, name: str, title: str, text: str, drawing: Drawing) -> None:
        self.sections.append(_Section(name, title, text, drawing=drawing))

    def _files(self, section: _Section) -> dict[str, bytes]:
        name = section.name
        drawing = section.drawing
        if drawing is None:
            return {f"{name}.csv": csv_of(section.rows or [])}
        return {f"{name}.png": drawing.png, f"{name}.pdf": drawing.pdf, self._numbers(name): csv_of(drawing.numbers)}

    def _numbers(self, figure: str) -> str:
        is_taken = any(section.name == figure and section.rows for section in self.sections)
        return f"{figure}_figure.csv" if is_taken else f"{figure}.csv"

    def write(self, folder: Path, outputs: Outputs, record: Record, whole: bool = True) -> Summary:
        """`outputs` must already know PAGE and DATA. Unless `whole`, DATA holds the headlines alone."""
        files = {folder / name: data for section in self.sections for name, data in self._files(section).items()}
        outputs.announce(files)
        tables = {section.name: section.rows for section in self.sections if section.rows and section.title}
        headlines = _finite(self.headlines)
        data = headlines | {"tables": tables, "record": record.as_dict()} if whole else headlines
        files[folder / DATA] = json.dumps(data | {"warnings": warnings_so_far()}, indent=1).encode()
        files[folder / PAGE] = self._page(record).encode(errors="replace")
        for path, content in files.items():
            outputs.stage(path).write_bytes(content)
        return {**headlines, "report": str(folder / PAGE)}

    def _page(self, record: Record) -> str:
        has_regions = any(section.name == "regions" for section in self.sections)
        opening = opening_html(self.verdicts, [*self.problems, *record.doubts, *warnings_so_far()], has_regions)
        parts = [f"<h1>{html.escape(self.title)}</h1>{opening}<p>{html.escape(self.introduction)}</p>"]
        for name, title, text, rows, drawing in self.sections:
            if title:
                parts.append(f'<h2 id="{name}">{html.escape(title)}</h2><p>{html.escape(text)}</p>')
            if title and rows:
                parts += [_html_table(rows), f'<p class="files"><a href="{name}.csv">CSV</a></p>']
            if drawing:
                source = f"data:image/png;base64,{base64.b64encode(drawing.png).decode()}"
                links = f'<a href="{name}.pdf">PDF</a> &middot; <a href="{self._numbers(name)}">CSV</a>'
                parts += [f'<img alt="{html.escape(title)}" src="{source}">', f'<p class="files">{links}</p>']
        made = html.escape(json.dumps({"inputs": record.inputs, "config": record.config}, indent=1))
        parts.append(
            f"<h2>Made by mplor {record.mplor_version}</h2><details><summary>Inputs and "
            f"config</summary><pre>{made}</pre></details>"
        )
        if self.viewer:
            room = _MOST_PAGE_BYTES - sum(len(part.encode(errors="replace")) + 1 for part in parts)
            parts.insert(1, self.viewer.html(max(room, _LEAST_VIEWER_BYTES)))
        return _PAGE.format(title=html.escape(self.title), style=_STYLE + OPENING_STYLE, body="\n".join(parts))


def _finite(value: Any) -> Any:
    """Plain numbers, with None for what could not be measured."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _columns(rows: list[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def csv_of(rows: list[Row]) -> bytes:
    def cell(value: Any) -> Any:
        """A spreadsheet would run text that starts like a formula."""
        if isinstance(value, float) and not math.isfinite(value):
            return None
        return f"'{value}" if isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r") else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    names = _columns(rows)
    writer.writerow(map(cell, names))
    writer.writerows([cell(row.get(name)) for name in names] for row in rows)
    return text.getvalue().encode(errors="replace")


def _shown(name: str, value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "", True: "yes", False: "no"}[value]
    if isinstance(value, float):
        setting = name.endswith(("_mm", "_ps", "fwhm_percent", "weight", "threshold"))
        return (
            f"{value:g}"
            if setting
            else f"{value:,.0f}"
            if abs(value) >= 100
            else f"{value:.{2 if 'percent' in name else 3}f}"
        )
    return f"{value:,}" if isinstance(value, int) else html.escape(str(value))


def _html_table(rows: list[Row]) -> str:
    names = _columns(rows)
    style = {name: ' class="text"' * any(isinstance(row.get(name), str) for row in rows) for name in names}
    labels = {name: html.escape(name.replace("_percent", " %").replace("_", " ")) for name in names}
    head = "".join(f"<th{style[name]}>{labels[name]}</th>" for name in names)
    body = ("".join(f"<td{style[name]}>{_shown(name, row.get(name))}</td>" for name in names) for row in rows)
    lines = "".join(f"<tr>{row}</tr>" for row in body)
    return f"<div><table><thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table></div>"
