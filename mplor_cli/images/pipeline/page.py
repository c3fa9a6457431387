"""The page that `unmix` writes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.images.checks import nema
from mplor_cli.images.doses import PERCENT_ID_PER_ML, SUV, UNITS
from mplor_cli.images.pipeline.results import Results
from mplor_cli.images.plots.curves import MOST_CURVES, curves_figure
from mplor_cli.images.plots.slices import profiles_figure
from mplor_cli.images.plots.tracers import OVERLAY_COLOURS, planes_figure, projections_figure, tracers_figure
from mplor_cli.io.report.figures import Drawing, drawing_of
from mplor_cli.io.report.opening import Verdict
from mplor_cli.io.report.page import Report
from mplor_cli.io.report.viewer.section import Layer, Viewer
from mplor_cli.running.workers import Workers

#: The keys of each class's summary that the table of counts shows.
_COUNT_COLUMNS = ("events", "estimated_randoms", "scatter_fraction", "closure")
#: The columns of regions.csv that the page shows, as far as it has them.
_REGION_COLUMNS = (
    *("tracer", "region", "name", "subject", "start_s"),
    *(PERCENT_ID_PER_ML, f"{PERCENT_ID_PER_ML}_error", SUV, f"{SUV}_error"),
    *("fitted", "fitted_error", "mean", "error", "unit", "volume_ml", "total_bq", "percent_id", "scale_error_percent"),
)
_ON_PICTURES = (
    "In these pictures and the next, any map is grey. A colour scale is bent so that the body shows beside a hot "
    "organ, and one with a pointed top ends below the hottest."
)


class Pictures(NamedTuple):
    """The pictures of the images that are being drawn. Each is a function that gives the finished drawing."""

    projections: Callable[[], Drawing]
    tracers: Callable[[], Drawing]
    planes: Callable[[], Drawing]


def start_pictures(results: Results, workers: Workers) -> Pictures:
    """Start the pictures of the tracers and their planes, which other cores can draw while the images are checked."""
    images = dict(zip((tracer.name for tracer in results.tracers), results.activities, strict=True))
    setting = (results.framing, results.unit, results.density)
    centres_mm = results.subjects.centres_mm if results.subjects else {}
    draw = partial(drawing_of, settings=results.output)
    return Pictures(
        projections=workers.start(draw, projections_figure(images, *setting, centres_mm)),
        tracers=workers.start(draw, tracers_figure(results.activities, list(images), *setting)),
        planes=workers.start(draw, planes_figure(images, *setting)),
    )


def page(results: Results, summary: Summary, pictures: Pictures) -> Report:
    """The report on the tracers' images: their verdicts, a viewer, the figures and the tables."""
    names = [tracer.name for tracer in results.tracers]
    title = f"{', '.join(names[:-1])} and {names[-1]} from one scan"
    report = Report(title, _opening(results, summary), summary)
    report.verdicts = [_verdict(name, summary) for name in names]
    report.viewer = _viewer(results)
    # These are drawn here before waiting for the pictures, though they come later on the page.
    later = [
        (name, heading, text, drawing_of(figure, results.output)) for name, heading, text, figure in _figures(results)
    ]
    report.drawn("projections", "Maximum-intensity projections", _ON_PICTURES, pictures.projections())
    report.drawn("tracers", "The tracers", "Side by side, and overlaid.", pictures.tracers())
    report.drawn("planes", "Three planes", "Each tracer through its hottest spot.", pictures.planes())
    for name, heading, text, drawing in later:
        report.drawn(name, heading, text, drawing)
    _add_tables(report, results, summary)
    nema.add_table(report, {name: summary[name] for name in names})
    return report


def _opening(results: Results, summary: Summary) -> str:
    """The page's first paragraph, on what was corrected and checked."""
    reason = summary.get("no_scatter_because")
    is_corrected = results.is_decay_corrected
    facts = [
        f"Scatter is not corrected, since {reason}." if reason else "Scatter and wrong LORs are corrected.",
        _solver_sentence(summary["solver"]),
        *summary["detector"]["notes"],
        "Decay is corrected to the scan's start." if is_corrected else "Activities are not corrected for decay.",
    ]
    if results.frames:
        facts.append("The still pictures are of the whole scan.")
    return " ".join(facts)


def _solver_sentence(solver: Summary) -> str:
    """Which solver made the images, and whether it converged."""
    if "converged" not in solver:
        return "The images are plain OSEM's."
    outcome = "converged" if solver["converged"] else "stopped before it had converged,"
    return f"The solver {outcome} after {solver['passes']} passes over the events."


def _verdict(tracer: str, summary: Summary) -> Verdict:
    """One tracer's doubts, with a sentence on its scale."""
    scale = summary["detector"]["scale"]
    error = summary[tracer]["scale_error"]
    if scale == "unchecked":
        words = "Its scale rests on the config's detector, which the singles could not check, so its error is unknown."
    elif scale == "calibrated":
        words = f"Its scale was calibrated with a known source, to {error:.1%} beside the error of that one's activity."
    elif scale == "contradicted":
        words = "The singles contradict its scale, so its error is unknown."
    else:
        words = f"Its scale was {scale} by the singles, and has an error of {error:.1%}."
    return Verdict(tracer, summary[tracer]["doubts"], words)


def _viewer(results: Results) -> Viewer:
    """The page's viewer, with a layer for each tracer that holds the whole scan and then each frame."""
    parts = [results.whole, *results.frames]
    colours = OVERLAY_COLOURS[len(results.tracers)].values()
    layers = [
        Layer(tracer.name, results.unit, colour, [part.activities[index] for part in parts])
        for index, (tracer, colour) in enumerate(zip(results.tracers, colours, strict=True))
    ]
    return Viewer(results.framing, layers, results.density, results.spans_s)


def _figures(results: Results) -> Iterator[tuple[str, str, str, Any]]:
    """The name, title, text and figure of the closure and of the time-activity curves, if the scan has them."""
    if results.closures:
        profiles = {
            name: [(profile.label, profile.edges, profile.measured, profile.predicted) for profile in closure.values()]
            for name, closure in results.closures.items()
        }
        text = "The measured events, less their randoms, and a new simulation of the images. They should agree."
        text += " The outer bins take all beyond them."
        yield "closure", "Does the model describe the data?", text, profiles_figure(profiles)
    if results.regions and results.region_tables and results.frames:
        tracers = [tracer.name for tracer in results.tracers]
        regions = results.regions.titles
        # (tracers, regions, figures, frames), with the figures of `RegionValues`: two values, each before its error
        figures = np.transpose([frame.regions for frame in results.frames], (1, 3, 2, 0))
        fitted, means = np.split(figures, 2, axis=2)
        has_fitted = np.isfinite(fitted).any()
        quantity = "fitted level" if has_fitted else "mean"
        text = f"Each point is a frame's {quantity}, with one standard deviation."
        if len(regions) > MOST_CURVES:
            text += f" Only the first {MOST_CURVES} regions are drawn."
        values = fitted if has_fitted else means
        unit = results.unit
        to_doses = [results.region_tables.factors(index).get(PERCENT_ID_PER_ML) for index in range(len(tracers))]
        if all(factors is not None and np.isfinite(factors).all() for factors in to_doses):
            values = values * np.array(to_doses)[..., None, None]
            unit = UNITS[PERCENT_ID_PER_ML]
        curves = curves_figure(np.array(results.spans_s), values, tracers, regions, unit)
        yield "curves", "Time-activity curves", text, curves


def _add_tables(report: Report, results: Results, summary: Summary) -> None:
    """Add the tables of the regions, the counts, the frames, the detector and the approximations."""
    text = (
        "The fitted level is a label's mean activity, free of blur. Quote it if the label follows the organ's edge. "
        "The mean is that of the image, in which a small hot organ reads low and its neighbours read high. Each error "
        "is one standard deviation, from the counts, the randoms, the other tracers and the simulation. The mean's "
        "does not hold its blur. The scale's error is common to all of a tracer's values. The total, and any %ID and "
        "SUV, are of the fitted level. The CSV file also has those of the mean."
    )
    report.table("regions", "Regions", text, results.region_rows(), _REGION_COLUMNS)

    subjects = [
        {"tracer": tracer.name, "subject": name} | figures
        for tracer in results.tracers
        for name, figures in summary[tracer.name].get("subjects", {}).items()
    ]
    report.table(
        "subjects", "Subjects", "The activity in each one's part of the images, at the scan's start.", subjects
    )

    counts = [{"kind": name} | {key: summary[name].get(key) for key in _COUNT_COLUMNS} for name in results.classes]
    report.table("counts", "Counts", "Closure is the counts that the images predict over those measured.", counts)

    frames = [
        _frame_row(frame.summary | {"stop_s": stop_s})
        for frame, (_, stop_s) in zip(results.frames, results.spans_s, strict=True)
    ]
    text = "The rate is that of the singles over the scan's mean, as estimated from the randoms."
    report.table("frames", "Frames", text, frames)

    detector = [
        {"key": key} | {side: _in_words(value) for side, value in sides.items()}
        for key, sides in summary["detector"].items()
        if isinstance(sides, dict)  # the config's value and the one that was found
    ]
    report.table("detector", "The detector", "What the singles show, beside the config.", detector)

    notes = [{"term": term, "what stands in for it": note} for term, note in summary["approximations"].items()]
    report.table("approximations", "Approximations", "Terms of the model that could not be had in full.", notes)


def _in_words(value: object) -> str:
    """A value of the detector's summary as a reader would write it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(_in_words, value)) or "none"
    if isinstance(value, dict):
        return ", ".join(f"{key} {_in_words(item)}" for key, item in value.items())
    if isinstance(value, float):
        return f"{value:.4g}"
    return "none" if value is None else str(value)


def _frame_row(frame: Summary) -> Summary:
    """A frame's summary as one row. Each class's figures get its name before their own."""
    row: Summary = {}
    for name, entry in frame.items():
        if isinstance(entry, dict):
            row |= {f"{name} {key}".strip(): value for key, value in entry.items()}
        else:
            row[name] = entry
    return row
