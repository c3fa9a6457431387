"""Start figures that need no display and touch none of matplotlib's global state."""

from typing import Any

from matplotlib.figure import Figure

#: The colours of curves, which are safe for colour-blind readers (Okabe and Ito).
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")


def figure(rows: int, columns: int, width: float = 4.2, height: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    """Make a figure and its (rows, columns) array of axes. The sizes are one panel's, in inches."""
    result = Figure(figsize=(width * columns, height * rows), dpi=110, layout="constrained")
    return result, result.subplots(rows, columns, squeeze=False, **options)


def escape_maths(text: str) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
