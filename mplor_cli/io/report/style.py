"""How figures look: their size in print, and lines that can be told apart in colour and in grey.

A figure is laid out at a size that suits a screen, and `fit_to_print` then scales it to a journal's column or page.
Figures need no display, and touch none of matplotlib's global state.
"""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from mplor_cli.setup.config.files import Output

#: The colours of curves, which are safe for colour-blind readers (Okabe and Ito).
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
#: The dashes and the markers that go with those colours, so that print in grey loses nothing.
DASHES = ("-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 2)), (0, (1, 3)))
MARKERS = ("o", "s", "^", "D", "v", "P", "x")
#: Each method's place in those three.
_METHOD_PLACES = {"physical": 0, "mle": 1, "physical-self": 2, "mle-time": 3, "mle-energy": 4, "benchmark": 6}
#: The colours of users' own methods, which no other method has.
_OWN_COLOURS = ("#000000", COLOURS[5], "#882255", "#999933")
_MM_PER_INCH = 25.4
#: matplotlib's size of text, for which the figures are laid out.
_LAYOUT_FONT_PT = 10.0
#: A figure that is laid out no wider than this takes one column.
_MOST_COLUMN_INCHES = 6.5
_PNG_DPI = 200


def figure(rows: int, columns: int, width: float = 4.2, height: float = 3.4, **options: Any) -> tuple[Figure, Any]:
    """Make a figure and its (rows, columns) array of axes. The sizes are one panel's on a screen, in inches."""
    result = Figure(figsize=(width * columns, height * rows), dpi=_PNG_DPI, layout="constrained")
    return result, result.subplots(rows, columns, squeeze=False, **options)


def fit_to_print(result: Figure, settings: Output) -> None:
    """Give a finished figure the width of a column or of a page, with its text and lines at their size in print."""
    width, height = result.get_size_inches()
    width_mm = settings.column_width_mm if width <= _MOST_COLUMN_INCHES else settings.page_width_mm
    scale = width_mm / _MM_PER_INCH / width
    text_scale = settings.font_size_pt / _LAYOUT_FONT_PT
    # Text that shrinks less than the figure takes room from the panels, and some more height makes up for that.
    height_scale = max(scale, (2 * scale + text_scale) / 3)
    result.set_size_inches(scale * width, height_scale * height)
    for text in dict.fromkeys(result.findobj(Text)):
        text.set_fontsize(min(text_scale * float(text.get_fontsize()), 1.1 * settings.font_size_pt))
    for line in dict.fromkeys(result.findobj(Line2D)):
        line.set_linewidth(text_scale * line.get_linewidth())
        line.set_markersize(text_scale * line.get_markersize())
    for axis in result.axes:
        axis.tick_params(labelsize=settings.font_size_pt, pad=2)  # also for the ticks that are yet to be made
        axis.xaxis.labelpad = 2
        axis.yaxis.labelpad = 2


def line_style(index: int) -> dict[str, Any]:
    """The colour, dashes and marker of one of a panel's curves. Those of the first 49 curves all differ in grey."""
    later_round, place = divmod(index, len(COLOURS))
    marker = MARKERS[(place + later_round) % len(MARKERS)]
    return {"color": COLOURS[place], "linestyle": DASHES[place], "marker": marker}


def method_style(method: str, methods: Sequence[str] = ()) -> dict[str, Any]:
    """A method's colour, dashes and marker, which are the same in every figure.

    A user's function gets them by its place among the report's `methods`.
    """
    if method in _METHOD_PLACES:
        return line_style(_METHOD_PLACES[method])
    index = [name for name in methods if name not in _METHOD_PLACES].index(method)
    colour = _OWN_COLOURS[index % len(_OWN_COLOURS)]
    return {"color": colour, "linestyle": DASHES[5], "marker": MARKERS[index % len(MARKERS)], "fillstyle": "none"}


def variant_style(method: str, index: int) -> dict[str, Any]:
    """The style of one of several curves of a method: its colour, with dashes and a marker of their own."""
    return line_style(index) | {"color": method_style(method)["color"]}


def escape_maths(text: str) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")
