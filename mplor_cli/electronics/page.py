"""A calibration's report."""

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.electronics.findings import CalibrationResult
from mplor_cli.electronics.plots import ResidualHistogram, maps_figure, spectra_figure, times_figure
from mplor_cli.io.report.page import Report

_MOST_FAULTY = 200


def _rows(summary: Summary) -> list[Summary]:
    rows = [{"quantity": name, "value": summary[name]} for name in ("singles", "channels", "dead", "noisy")]
    for key, value in (summary["energy"] | summary["time"]).items():
        name = key.replace("_", " ").replace(" percent", " (%)").replace(" ps", " (ps)").replace("kev", "keV")
        own = {f"{name}, {when}": one for when, one in value.items()} if isinstance(value, dict) else {name: value}
        rows += [{"quantity": quantity, "value": one} for quantity, one in own.items()]
    return [row | {"value": "unknown" if row["value"] is None else f"{row['value']:,.10g}"} for row in rows]


def _residuals(findings: CalibrationResult) -> list[ResidualHistogram]:
    """A pair is shown from the side of either photon."""
    pairs, *triples = zip(
        findings.residuals_ps, (own.sample["energy_kev"] for own in findings.times.classes), strict=True
    )
    both = {when: np.r_[values, -values] for when, values in pairs[0].items()}
    return [
        ResidualHistogram("Annihilation pairs", "lateness", both, pairs[1].T.ravel()),
        *(ResidualHistogram("Prompt gammas", "lateness", values, energy_kev[:, 2]) for values, energy_kev in triples),
    ]


def page(findings: CalibrationResult, summary: Summary) -> Report:
    scan = findings.scan
    constants = findings.constants
    report = Report(
        "Calibration of the channels", f"From {scan.label}. Every channel's constants are in channels.csv.", summary
    )
    report.table(
        "results", "What was found", "Spreads and errors are standard deviations over the singles.", _rows(summary)
    )
    limits = [{"kind": "warning", "text": text} for text in findings.warnings()]
    report.table(
        "limits", "What this scan cannot fix", "", limits + [{"kind": "note", "text": one} for one in summary["notes"]]
    )
    lines_kev = [ANNIHILATION_KEV, *(one.main_line_kev for one in scan.config.emitters)]
    text = "Before the calibration, one factor turns all charges into keV. The peaks should stand on the dotted lines."
    report.figure("spectra", "Energies", text, spectra_figure(*findings.spectra, lines_kev))
    text = (
        "How much later a photon comes than its partners and the image say. The widths include the source's extent. "
        "A gamma stays early by the annihilation's delay. A walk shows as a slope against the energy, and so does "
        "scatter in a large object, which is not corrected."
    )
    report.figure("times", "Time differences", text, times_figure(_residuals(findings)))
    faulty = scan.dead | scan.noisy
    maps = {
        "singles": scan.charges.counts,
        "gain over the median": constants.gain_per_kev / np.median(constants.gain_per_kev),
        "offset (ps)": constants.offset_ps,
    }
    shown = {name: np.where(faulty, np.nan, values) for name, values in maps.items()}
    figure = maps_figure(scan.channels.position_mm, shown, {"dead": scan.dead, "noisy": scan.noisy})
    report.figure("maps", "The channels", "The scanner is unrolled. Each cell shows the mean of its channels.", figure)
    columns = {
        "channel": scan.channels.number,
        "status": scan.status,
        "singles": scan.charges.counts,
        "usual_nearby": scan.usual_counts.astype(int),
    }
    first = np.r_[np.flatnonzero(scan.noisy), np.flatnonzero(scan.dead)][:_MOST_FAULTY]
    rows = [
        {name: str(values[at]) if name == "channel" else values[at] for name, values in columns.items()} for at in first
    ]
    report.table(
        "faulty", "Dead and noisy channels", f"Their singles are dropped. At most {_MOST_FAULTY} are shown.", rows
    )
    return report
