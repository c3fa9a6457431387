"""The page that `unmix` writes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.images.checks import nema
from mplor_cli.images.pipeline.results import Results
from mplor_cli.images.plots.curves import MOST_CURVES, curves_figure
from mplor_cli.images.plots.slices import OVERLAY_COLOURS, planes_figure, profiles_figure, tracers_figure
from mplor_cli.io.report.figures import Drawing, drawing_of
from mplor_cli.io.report.opening import Verdict
from mplor_cli.io.report.page import Report
from mplor_cli.io.report.viewer.section import Layer, Viewer
from mplor_cli.running.workers import Workers
from mplor_cli.tomography.framing import Framing

_COLUMNS = ("events", "estimated_randoms", "scatter_fraction", "closure")


def _flat(frame: Summary) -> Summary:
    """A frame's summary as one row."""
    return {
        f"{name} {key}".strip(): value
        for name, part in frame.items()
        for key, value in (part if isinstance(part, dict) else {"": part}).items()
    }


def _spans_s(result: Results) -> list[tuple[float, float]]:
    """Each frame's start and stop. The last may stop early, with the scan."""
    return [(frame.summary["start_s"], min(frame.summary["stop_s"], result.end_s)) for frame in result.frames]


def _viewer(result: Results, framing: Framing, unit: str) -> Viewer:
    parts = [result.whole, *result.frames]
    colours = OVERLAY_COLOURS[len(result.tracers)].values()
    tracers = [
        Layer(tracer.name, unit, colour, [part.activities[index] for part in parts])
        for index, (tracer, colour) in enumerate(zip(result.tracers, colours, strict=True))
    ]
    return Viewer(framing, tracers, result.density, _spans_s(result))


def start_pictures(result: Results, workers: Workers) -> list[Callable[[], Drawing]]:
    """The tracers and their planes, which other cores can draw while the images are checked."""
    images = dict(zip((tracer.name for tracer in result.tracers), result.activities, strict=True))
    overlay = workers.start(drawing_of, tracers_figure(result.activities, list(images), result.framing, result.unit))
    return [overlay, workers.start(drawing_of, planes_figure(images, result.framing, result.unit))]


def _figures(result: Results) -> Iterator[tuple[str, str, str, Any]]:
    names = [tracer.name for tracer in result.tracers]
    unit = result.unit
    if result.closures:
        profiles = {kind: [profile[:4] for profile in one.values()] for kind, one in result.closures.items()}
        text = "The measured events, less their randoms, and a new simulation of the images. They should agree."
        text += " The outer bins take all beyond them."
        yield "closure", "Does the model describe the data?", text, profiles_figure(profiles)
    if result.regions and result.frames:
        regions = result.regions.names
        fitted, means = np.split(np.transpose([frame.regions for frame in result.frames], (1, 3, 2, 0)), 2, axis=2)
        values, what = (fitted, "fitted level") if np.isfinite(fitted).any() else (means, "mean")
        text = f"Each point is a frame's {what}, with one standard deviation."
        text += f" Only the first {MOST_CURVES} regions are drawn." * (len(regions) > MOST_CURVES)
        curves = curves_figure(np.array(_spans_s(result)), values, names, regions, unit)
        yield "curves", "Time-activity curves", text, curves


def _verdict(tracer: str, summary: Summary) -> Verdict:
    scale = summary["detector"]["scale"]
    error = summary[tracer]["scale_error"]
    if scale == "unchecked":
        words = "Its scale rests on the config's detector, which the singles could not check, so its error is unknown."
    elif scale == "contradicted":
        words = "The singles contradict its scale, so its error is unknown."
    else:
        words = f"Its scale was {scale} by the singles, and has an error of {error:.1%}."
    return Verdict(tracer, summary[tracer]["doubts"], words)


def _solver_words(solver: Summary) -> str:
    if "converged" not in solver:
        return "The images are plain OSEM's."
    how = "converged" if solver["converged"] else "stopped before it had converged,"
    return f"The solver {how} after {solver['passes']} passes over the events."


def page(result: Results, summary: Summary, pictures: Sequence[Callable[[], Drawing]]) -> Report:
    names = [tracer.name for tracer in result.tracers]
    scatter = summary.get("no_scatter_because")
    start_s = summary["decay_corrected_to_s"]
    facts = (
        f"Scatter is not corrected, since {scatter}." if scatter else "Scatter and wrong LORs are corrected.",
        _solver_words(summary["solver"]),
        *summary["detector"]["notes"],
        "Activities are not corrected for decay." if start_s is None else f"Decay is corrected to {start_s:.6g} s.",
        "The still pictures are of the whole scan." * bool(result.frames),
    )
    report = Report(f"{', '.join(names[:-1])} and {names[-1]} from one scan", " ".join(filter(None, facts)), summary)
    report.verdicts = [_verdict(name, summary) for name in names]
    report.viewer = _viewer(result, result.framing, result.unit)
    later = [(name, title, text, drawing_of(figure)) for name, title, text, figure in _figures(result)]
    report.drawn("tracers", "The tracers", "Side by side, and overlaid.", pictures[0]())
    report.drawn("planes", "Three planes", "Each tracer through its hottest spot.", pictures[1]())
    for section in later:
        report.drawn(*section)
    text = (
        "The fitted level is a label's mean activity, free of blur. Quote it if the label follows the organ's edge. "
        "The mean is that of the image, in which a small hot organ reads low and its neighbours read high. Each error "
        "is one standard deviation, from the counts, the randoms, the other tracers and the calibration. The mean's "
        "does not hold its blur. The scale's error is common to all of a tracer's values."
    )
    report.table("regions", "Regions", text, result.region_rows())
    rows = [{"kind": kind} | {key: summary[kind].get(key) for key in _COLUMNS} for kind in result.classes]
    report.table("counts", "Counts", "Closure is the counts that the images predict over those measured.", rows)
    frames = [_flat(frame) for frame in summary.get("frames", ())]
    text = "The rate is that of the singles over the scan's mean, as estimated from the randoms."
    report.table("frames", "Frames", text, frames)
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
