"""The image-quality figures of either NEMA phantom, and their table in a report."""

from collections.abc import Mapping

from mplor_cli.base.tables import Summary
from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.volumes import Volume
from mplor_cli.setup import nema_nu4
from mplor_cli.setup.phantoms import Phantom
from mplor_cli.setup.tracers import TracerKey
from mplor_cli.tomography.merit import nu2, nu4

#: The regions that have only one figure, each with that figure's key.
_SINGLE_FIGURES = {"lung": "lung_error_percent", "uniform": "uniformity_percent"}


def image_quality(image: Volume, phantom: Phantom, tracer: TracerKey) -> Summary | None:
    """An image's figures by NEMA NU 4 or NU 2, as the phantom says. None if it does not show the phantom's body."""
    if phantom.body == nema_nu4.NAME:
        return nu4.image_quality(image.values, image.centres_mm(), phantom)
    return nu2.image_quality(image.values, image.affine, phantom, tracer)


def add_table(report: Report, summaries: Mapping[str, Summary]) -> None:
    """Add a table to a report, with the NEMA figures in each tracer's summary if it has any."""
    rows: list[Row] = []
    for name, summary in summaries.items():
        quality = summary.get("nema", {})
        regions = quality.get("spheres", {}) | quality.get("rods", {}) | quality.get("chambers", {})
        regions |= {region: {key: quality[key]} for region, key in _SINGLE_FIGURES.items() if key in quality}
        rows += [{"tracer": name, "region": region} | figures for region, figures in regions.items()]
    standard = "NU 4" if any("uniformity_percent" in row for row in rows) else "NU 2"
    report.table("nema", "Image quality", f"As NEMA {standard} defines it.", rows)
