"""Save a matplotlib figure as PNG, as PDF, and as a table of its numbers.

The numbers are read off the figure, so they are what it shows.
"""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.setup.config.files import Output

_COLOUR_BAR = "<colorbar>"  # matplotlib's label for its axes
#: One row of a report's table, by column name.
Row = dict[str, Any]


class _Series(NamedTuple):
    """The numbers of one curve or map in a panel."""

    name: str
    x: np.ndarray
    y: np.ndarray
    more_columns: dict[str, np.ndarray]  # a curve's errors, or a map's values


class Drawing(NamedTuple):
    """A figure as the contents of its PNG and PDF files, and the rows of numbers that it shows."""

    png: bytes
    pdf: bytes
    numbers: list[Row]


def png_of(figure: Any, settings: Output) -> bytes:
    """Render a figure as PNG, at its size in print. Its layout is worked out once, and stays fixed from then on."""
    import matplotlib

    from mplor_cli.io.report.style import fit_to_print

    fit_to_print(figure, settings)
    if layout := figure.get_layout_engine():
        layout.execute(figure)
    with matplotlib.rc_context({"figure.autolayout": False, "figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)  # with any engine, even "none", each saving would draw twice
    png = io.BytesIO()
    figure.savefig(png, format="png")
    return png.getvalue()


def drawing_of(figure: Any, settings: Output) -> Drawing:
    """Render a figure as PNG and PDF, and read off its numbers."""
    import matplotlib

    png = png_of(figure, settings)
    for axis in figure.axes:
        if axis.get_label() == _COLOUR_BAR:
            for colours in axis.collections:
                colours.set(rasterized=False, edgecolor="face")  # or each would take a raster of the whole page
    pdf = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse the default, Type 3
        figure.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    numbers = [row for axis in panels_of(figure) for row in _rows(axis)]
    return Drawing(png, pdf.getvalue(), numbers)


def panels_of(figure: Any) -> list[Any]:
    """A figure's axes, without colour bars and those that are switched off."""
    return [axis for axis in figure.axes if axis.axison and axis.get_label() != _COLOUR_BAR]


def axis_labels(axis: Any) -> tuple[str, str]:
    """A panel's x and y labels. One that it lacks is taken from a panel that shares that scale, or else is empty."""
    x_labels = (panel.get_xlabel() for panel in (axis, *axis.get_shared_x_axes().get_siblings(axis)))
    y_labels = (panel.get_ylabel() for panel in (axis, *axis.get_shared_y_axes().get_siblings(axis)))
    x_label = next((label for label in x_labels if label), "")
    y_label = next((label for label in y_labels if label), "")
    return x_label, y_label


def _rows(axis: Any) -> Iterator[Row]:
    """A row for each point that a panel shows, to eight digits. A histogram's bin, or a pixel, is at its centre."""
    x_label, y_label = axis_labels(axis)
    title = " ".join(axis.get_title().replace(r"\$", "$").split())
    panel = title or f"{y_label} against {x_label}"
    for series in (*_curves(axis), *_maps(axis)):
        columns = {x_label: series.x, y_label: series.y} | series.more_columns
        points = np.column_stack([np.ravel(column) for column in columns.values()]).astype(float)
        for point in points.tolist():
            # matplotlib's names for unlabelled series start with an underscore.
            name = "" if series.name.startswith("_") else series.name.replace(r"\$", "$")
            numbers = {label: float(f"{value:.8g}") for label, value in zip(columns, point, strict=True)}
            yield {"panel": panel, "series": name} | numbers


def _middles(edges: np.ndarray) -> np.ndarray:
    return np.asarray((edges[1:] + edges[:-1]) / 2)


def _curves(axis: Any) -> Iterator[_Series]:
    """A panel's curves with error bars, then its plain lines, then its histograms."""
    drawn_with_bars = []
    for container in axis.containers:
        line, caps, bar_collections = container.lines
        drawn_with_bars += [line, *caps]
        bars = [ends for collection in bar_collections for ends in collection.get_segments()]
        errors = [np.ptp(ends[:, 1]) / 2 if len(ends) else np.nan for ends in bars]
        more_columns = {"error": np.array(errors)} if errors else {}
        yield _Series(container.get_label(), line.get_xdata(), line.get_ydata(), more_columns)
    for line in axis.lines:
        if line not in drawn_with_bars and line.get_transform() == axis.transData:  # not a mere marker of a place
            yield _Series(line.get_gid() or line.get_label(), line.get_xdata(), line.get_ydata(), {})
    for patch in axis.patches:
        if hasattr(patch, "get_data"):
            histogram = patch.get_data()
            yield _Series(patch.get_label(), _middles(histogram.edges), histogram.values, {})


def _maps(axis: Any) -> Iterator[_Series]:
    """A panel's images and meshes, each with its values under its label. An overlay of colours has no values."""
    for image in axis.images:
        values = image.get_array()
        if values.ndim == 2:
            left, right, bottom, top = image.get_extent()
            x_edges = np.linspace(left, right, values.shape[1] + 1)
            y_edges = np.linspace(bottom, top, values.shape[0] + 1)
            x, y = np.meshgrid(_middles(x_edges), _middles(y_edges))
            yield _Series("", x, y, {image.get_label(): np.ma.filled(values, np.nan)})
    for mesh in axis.collections:
        if hasattr(mesh, "get_coordinates"):
            corners = np.asarray(mesh.get_coordinates())
            centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
            yield _Series("", centres[..., 0], centres[..., 1], {mesh.get_label(): np.ma.filled(mesh.get_array(), 0)})
