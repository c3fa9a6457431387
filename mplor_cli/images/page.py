"""The page that `unmix` writes."""

from mplor_cli.base.tables import Summary
from mplor_cli.images.quality import nema
from mplor_cli.images.results import Results
from mplor_cli.io.report.page import Report
from mplor_cli.plots.slices import planes_figure, profiles_figure, two_tracer_figure

_COLUMNS = ("events", "estimated_randoms", "scatter_fraction", "closure")


def page(result: Results, summary: Summary) -> Report:
    names, framing = [tracer.name for tracer in result.tracers], result.framing()
    scatter = summary.get("no_scatter_because")
    start_s = summary["decay_corrected_to_s"]
    facts = (
        f"Scatter is not corrected, since {scatter}." if scatter else "Scatter and wrong LORs are corrected.",
        "The doubles guide the smoothing." * (summary["regularization"] == "guided"),
        *(summary["detector"]["notes"] or [f"The scale was {summary['detector']['scale']} by the singles."]),
        "Activities are means over the scan." if start_s is None else f"Activities are those at {start_s:.6g} s.",
    )
    report = Report(f"{' and '.join(names)} from one scan", " ".join(filter(None, facts)), summary)
    overlay = two_tracer_figure(result.activities, names, framing, summary["unit"])
    report.figure("tracers", "The two tracers", "Side by side, and overlaid.", overlay)
    report.figure(
        "planes",
        "Three planes",
        "Each tracer through its hottest spot.",
        planes_figure(dict(zip(names, result.activities, strict=True)), framing, summary["unit"]),
    )
    rows = [{"kind": kind} | {key: summary[kind].get(key) for key in _COLUMNS} for kind in result.classes]
    report.table("counts", "Counts", "Closure is the counts that the images predict over those measured.", rows)
    if result.closures:
        profiles = {kind: [profile[:4] for profile in one.values()] for kind, one in result.closures.items()}
        text = "The measured events, less their randoms, and a new simulation of the two images. They should agree."
        text += " The outer bins take all beyond them."
        report.figure("closure", "Does the model describe the data?", text, profiles_figure(profiles))
    detector = summary["detector"]
    values = [
        {"key": key} | {side: str(one) for side, one in sides.items()}
        for key, sides in detector.items()
        if isinstance(sides, dict)
    ]
    report.table("detector", "The detector", "What the singles show, beside the config.", values)
    notes = [{"term": term, "what stands in for it": note} for term, note in summary["approximations"].items()]
    report.table("approximations", "Approximations", "Terms of the model that could not be had in full.", notes)
    nema.add_table(report, {name: summary[name] for name in names})
    return report
