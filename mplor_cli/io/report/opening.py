"""The box that a report's page opens with: each tracer's verdict, and every warning."""

import html
from collections.abc import Sequence
from typing import NamedTuple

OPENING_STYLE = """
.opening { border-left: .4rem solid #2e7d32; background: #f3f9f3; padding: .1rem 1rem; margin: 1rem 0; }
.opening.warned { border-color: #b26a00; background: #fdf7ec; }
.opening.doubted { border-color: #c62828; background: #fdf1f0; }
.opening p, .opening ul { max-width: 62rem; margin: .5rem 0; overflow-wrap: anywhere; }
.sound { color: #1b5e20; } .doubtful { color: #b71c1c; }
"""


class Verdict(NamedTuple):
    """Whether one tracer's activities are sound or doubtful, and why."""

    tracer: str
    doubts: Sequence[str]  # empty if it is sound
    scale: str  # what the singles say of its scale, in words


def _verdict_html(verdict: Verdict) -> str:
    word = "doubtful" if verdict.doubts else "sound"
    return f'<p><b class="{word}">{html.escape(verdict.tracer)} is {word}.</b> {html.escape(verdict.scale)}</p>'


def _list_html(title: str, items: Sequence[str]) -> str:
    """A list under a title, or nothing if it has no items."""
    if not items:
        return ""
    entries = "".join(f"<li>{html.escape(item)}</li>" for item in items)
    return f"<p><b>{title}</b></p><ul>{entries}</ul>"


def opening_html(verdicts: Sequence[Verdict], warnings: Sequence[str], has_regions: bool) -> str:
    """A box with the verdicts, the reasons for them, the further warnings, and a link to the table of regions."""
    doubts = list(dict.fromkeys(doubt for verdict in verdicts for doubt in verdict.doubts))
    reasons = []
    for doubt in doubts:
        tracers = ", ".join(verdict.tracer for verdict in verdicts if doubt in verdict.doubts)
        reasons.append(f"{tracers}: {doubt}")
    other_warnings = [text for text in dict.fromkeys(warnings) if not any(doubt.startswith(text) for doubt in doubts)]

    parts = [_verdict_html(verdict) for verdict in verdicts]
    parts.append(_list_html("Doubts", reasons))
    parts.append(_list_html("Further warnings" if doubts else "Warnings", other_warnings))
    if not doubts and not warnings:
        parts.append("<p>This step gave no warnings.</p>")
    if has_regions:
        parts.append('<p><a href="#regions">Go to the regions</a></p>')

    if doubts:
        css_class = "doubted"
    elif other_warnings:
        css_class = "warned"
    else:
        css_class = ""
    return f'<section id="verdicts" class="opening {css_class}">{"".join(parts)}</section>'
