"""A figure as PNG, as PDF, and as its numbers. Those are read off the figure, so they are what it shows."""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_COLOUR_BAR = "<colorbar>"  # matplotlib's label for its axes
Row = dict[str, Any]
#: One series: its name, its x and y, and further columns by name.
_Series = tuple[str, np.ndarray, np.ndarray, dict[str, np.ndarray]]


class Drawing(NamedTuple):
    png: bytes
    pdf: bytes
    numbers: list[Row]


def png_of(figure: Any) -> bytes:
    """The figure keeps this layout from then on."""
    import matplotlib

    if layout := figure.get_layout_engine():
        layout.execute(figure)
    with matplotlib.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)  # with any engine, even "none", each saving would draw twice
    figure.savefig(png := io.BytesIO(), format="png")
    return png.getvalue()


def drawing_of(figure: Any) -> Drawing:
    import matplotlib

    png = png_of(figure)
    pdf = io.BytesIO()
    for bar in (one for axis in figure.axes if axis.get_label() == _COLOUR_BAR for one in axis.collections):
        bar.set(rasterized=False, edgecolor="face")  # or each would take a raster of the whole page
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    return Drawing(png, pdf.getvalue(), [row for axis in panels_of(figure) for row in _rows(axis)])


def panels_of(figure: Any) -> list[Any]:
    return [axis for axis in figure.axes if axis.axison and axis.get_label() != _COLOUR_BAR]


def axis_labels(axis: Any) -> tuple[str, str]:
    """A panel may leave a label to another that shares its scale."""
    across = (one.get_xlabel() for one in (axis, *axis.get_shared_x_axes().get_siblings(axis)))
    up = (one.get_ylabel() for one in (axis, *axis.get_shared_y_axes().get_siblings(axis)))
    return next(filter(None, across), ""), next(filter(None, up), "")


def _rows(axis: Any) -> Iterator[Row]:
    """A histogram's bin, or a pixel, is given by its centre."""
    x_label, y_label = axis_labels(axis)
    panel = " ".join(axis.get_title().replace(r"\$", "$").split()) or f"{y_label} against {x_label}"
    for name, x, y, more in (*_curves(axis), *_maps(axis)):
        columns = {x_label: x, y_label: y} | more
        for values in np.column_stack([np.ravel(column) for column in columns.values()]).astype(float).tolist():
            numbers = {label: float(f"{value:.8g}") for label, value in zip(columns, values, strict=True)}
            yield {"panel": panel, "series": "" if name.startswith("_") else name.replace(r"\$", "$")} | numbers


def _middles(edges: np.ndarray) -> np.ndarray:
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def _curves(axis: Any) -> Iterator[_Series]:
    drawn_with_bars = []
    for bars in axis.containers:
        line, caps, spans = bars.lines
        drawn_with_bars += [line, *caps]
        halves = [np.ptp(ends[:, 1]) / 2 if len(ends) else np.nan for one in spans for ends in one.get_segments()]
        yield bars.get_label(), line.get_xdata(), line.get_ydata(), {"error": np.array(halves)} if halves else {}
    for line in axis.lines:
        if line not in drawn_with_bars and line.get_transform() == axis.transData:  # not a mere marker of a place
            yield line.get_gid() or line.get_label(), line.get_xdata(), line.get_ydata(), {}
    for patch in axis.patches:
        if hasattr(patch, "get_data"):
            yield patch.get_label(), _middles(patch.get_data().edges), patch.get_data().values, {}


def _maps(axis: Any) -> Iterator[_Series]:
    """A map's label names its values. An overlay of colours has none of its own."""
    for image in axis.images:
        if (values := image.get_array()).ndim == 2:
            left, right, bottom, top = image.get_extent()
            edges = np.linspace(left, right, values.shape[1] + 1), np.linspace(bottom, top, values.shape[0] + 1)
            x, y = np.meshgrid(*map(_middles, edges))
            yield "", x, y, {image.get_label(): np.ma.filled(values, np.nan)}
    for mesh in axis.collections:
        if hasattr(mesh, "get_coordinates"):
            corners = np.asarray(mesh.get_coordinates())
            x, y = np.moveaxis((corners[1:, 1:] + corners[:-1, :-1]) / 2, -1, 0)
            yield "", x, y, {mesh.get_label(): np.ma.filled(mesh.get_array(), 0)}
