"""The report that `calibrate` writes: what it found, spectra and times before and after, and maps of the channels."""

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.electronics.findings import CalibrationResult
from mplor_cli.electronics.plots import ResidualHistogram, maps_figure, spectra_figure, times_figure
from mplor_cli.electronics.scan import RawScan
from mplor_cli.io.report.page import Report, Row

#: The page lists at most this many dead and noisy channels.
_MOST_FAULTY = 200


def _result_rows(summary: Summary) -> list[Row]:
    """A row for each figure in the summary, with its key turned into words."""
    quantities = [(name, summary[name]) for name in ("singles", "channels", "dead", "noisy")]
    for key, value in (summary["energy"] | summary["time"]).items():
        name = key.replace("_", " ").replace(" percent", " (%)").replace(" ps", " (ps)").replace("kev", "keV")
        if isinstance(value, dict):
            quantities += [(f"{name}, {when}", number) for when, number in value.items()]
        else:
            quantities.append((name, value))
    return [{"quantity": name, "value": "unknown" if value is None else f"{value:,.10g}"} for name, value in quantities]


def _residual_histograms(findings: CalibrationResult) -> list[ResidualHistogram]:
    """The residuals of the pairs, and of the gammas if there are triples. A pair is shown from either photon's side."""
    residuals_ps = findings.residuals_ps
    classes = findings.times.classes
    both_sides_ps = {when: np.r_[values, -values] for when, values in residuals_ps[0].items()}
    both_sides_kev = classes[0].sample["energy_kev"].T.ravel()
    histograms = [ResidualHistogram("Annihilation pairs", "lateness", both_sides_ps, both_sides_kev)]
    if len(classes) > 1:
        gamma_kev = classes[1].sample["energy_kev"][:, 2]
        histograms.append(ResidualHistogram("Prompt gammas", "lateness", residuals_ps[1], gamma_kev))
    return histograms


def _faulty_rows(scan: RawScan) -> list[Row]:
    """A row for each noisy channel, and then for each dead one."""
    status = scan.status
    usual_counts = scan.usual_counts.astype(int)
    faulty = np.r_[np.flatnonzero(scan.noisy), np.flatnonzero(scan.dead)]
    return [
        {
            "channel": str(scan.channels.number[index]),
            "status": status[index],
            "singles": scan.charges.counts[index],
            "usual_nearby": usual_counts[index],
        }
        for index in faulty[:_MOST_FAULTY]
    ]


def _add_maps(report: Report, findings: CalibrationResult) -> None:
    """Add maps of the sound channels' counts, gains and offsets."""
    scan = findings.scan
    constants = findings.constants
    maps = {
        "singles": scan.charges.counts,
        "gain over the median": constants.gain_per_kev / np.median(constants.gain_per_kev),
        "offset (ps)": constants.offset_ps,
    }
    is_faulty = scan.dead | scan.noisy
    sound_maps = {name: np.where(is_faulty, np.nan, values) for name, values in maps.items()}
    figure = maps_figure(scan.channels.position_mm, sound_maps, {"dead": scan.dead, "noisy": scan.noisy})
    report.figure("maps", "The channels", "The scanner is unrolled. Each cell shows the mean of its channels.", figure)


def page(findings: CalibrationResult, summary: Summary) -> Report:
    """The report of a calibration, with `summary` as its headlines."""
    scan = findings.scan
    report = Report(
        "Calibration of the channels", f"From {scan.label}. Every channel's constants are in channels.csv.", summary
    )
    text = "Spreads and errors are standard deviations over the singles."
    report.table("results", "What was found", text, _result_rows(summary))

    limits = [{"kind": "warning", "text": warning} for warning in findings.warnings()]
    limits += [{"kind": "note", "text": note} for note in summary["notes"]]
    report.table("limits", "What this scan cannot fix", "", limits)

    lines_kev = [ANNIHILATION_KEV, *(emitter.main_line_kev for emitter in scan.config.emitters)]
    edges_kev, spectra = findings.spectra
    text = "Before the calibration, one factor turns all charges into keV. The peaks should stand on the dotted lines."
    report.figure("spectra", "Energies", text, spectra_figure(edges_kev, spectra, lines_kev))

    text = (
        "How much later a photon comes than its partners and the image say. The widths include the source's extent. "
        "A gamma stays early by the annihilation's delay. A walk shows as a slope against the energy, and so does "
        "scatter in a large object, which is not corrected."
    )
    report.figure("times", "Time differences", text, times_figure(_residual_histograms(findings)))

    _add_maps(report, findings)
    text = f"Their singles are dropped. At most {_MOST_FAULTY} are shown."
    report.table("faulty", "Dead and noisy channels", text, _faulty_rows(scan))
    return report
