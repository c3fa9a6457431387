"""The paper's Tables 1 to 3 with the study's own figures, for the terminal, the page and LaTeX."""

import math

from mplor_cli.io.report.page import Report, Row
from mplor_cli.io.report.text_tables import TextRows, latex_of
from mplor_cli.studies.sweep import grouped


def add_paper_tables(report: Report, counts: list[Row], single_terms: list[Row]) -> None:
    """Add a table of each isotope's counts, and then one of the accuracy of each term alone, if that was measured."""
    tables = [
        (f"Triples of {isotope}, and the shares that are possible and that the benchmark can assign", _counts(rows))
        for (isotope,), rows in grouped(counts, "isotope").items()
    ]
    if single_terms:
        caption = "Accuracy (%) by the energy alone and by the time alone, as mean ± standard deviation"
        tables.append((caption, _single_terms(single_terms)))
    report.headlines["paper_tables"] = {}
    for number, (caption, rows) in enumerate(tables, start=1):
        name = f"table_{number}"
        report.table(name, f"Table {number}", f"{caption}.", rows)
        report.further_files[f"{name}.tex"] = latex_of(rows, f"{caption}.", name)
        report.headlines["paper_tables"][name] = {"caption": caption, "rows": rows}


def _counts(rows: list[Row]) -> TextRows:
    """One isotope's table, with a row for each source. The paper's sources all have y = 0, and so no such column."""
    axes = "xyz" if any(row["y_mm"] for row in rows) else "xz"
    table = []
    for row in rows:
        place = {f"{axis} (mm)": "-" if row[f"{axis}_mm"] is None else str(row[f"{axis}_mm"]) for axis in axes}
        figures = {
            "Total": str(row["triples"]),
            "Possible": str(row["possible"]),
            "Possible (%)": f"{row['possible_percent']:.2f}",
            "Benchmark (%)": f"{row['benchmark_percent']:.2f}",
        }
        table.append(place | figures)
    return table


def _single_terms(rows: list[Row]) -> TextRows:
    """A row for each isotope, with a column for each energy resolution and each time resolution."""
    table = []
    for (isotope,), isotope_rows in grouped(rows, "isotope").items():
        cells = {"Isotope": isotope}
        for row in isotope_rows:
            is_energy = row["method"] == "mle-energy"
            heading = f"Energy, {row['energy_fwhm_percent']:g}%" if is_energy else f"Time, {row['time_fwhm_ps']:g} ps"
            cells[heading] = f"{row['accuracy_percent']:.2f}"
            if math.isfinite(row["deviation_percent"]):
                cells[heading] += f" ± {row['deviation_percent']:.2f}"
        table.append(cells)
    return table
