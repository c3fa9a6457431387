"""Figures that need no display and touch none of matplotlib's global state."""

from typing import Any

from matplotlib.figure import Figure

#: Safe for colour-blind readers (Okabe and Ito).
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")


def figure(rows: int, columns: int, width: float = 4.2, height: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) axes. The sizes are one panel's, in inches."""
    result = Figure(figsize=(width * columns, height * rows), dpi=110, layout="constrained")
    return result, result.subplots(rows, columns, squeeze=False, **options)


def plain(text: str) -> str:
    """A user's text, kept from being read as mathematics."""
    return text.replace("$", r"\$")
