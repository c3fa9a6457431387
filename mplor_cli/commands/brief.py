"""What each command prints by default: its main figures, its verdicts, the files that it wrote, and the next step.

`BRIEFS`, at the end, gives each command's function. Most of these have their command's name.
"""

import shlex
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mplor_cli.base.units import BQ_PER_MBQ
from mplor_cli.commands.printing import labelled, lines, rounded, with_errors
from mplor_cli.io.report.text_tables import aligned_lines
from mplor_cli.running.options import parse_shard

Summary = Mapping[str, Any]
#: A longer list of files or regions is cut short, and the report or --full has the rest.
_MOST_LISTED = 4
#: The most named regions that are listed for each image.
_MOST_ORGANS = 4 * _MOST_LISTED
#: The most regions that `lifetime` lists.
_MOST_LIFETIME_REGIONS = 2 * _MOST_LISTED
#: The most lines of a study's results.
_MOST_STUDY_LINES = 3 * _MOST_LISTED
#: A doubt that repeats a warning is cut to this many characters.
_DOUBT_WIDTH = 110


class CommandCall(NamedTuple):
    """How a command was called."""

    arguments: Mapping[str, Any]  # those of its function
    config_flags: Sequence[str]  # -c and --set, as they were typed
    shard: str | None

    def output(self, name: str = "output") -> str:
        """The path of an output, with any shard's number in it."""
        shard = parse_shard(self.shard)
        return shard.named(self.arguments[name]) if shard else str(self.arguments[name])

    def beside(self, name: str) -> str:
        """A path in the folder of the main output."""
        return str(Path(self.output()).parent / name)

    def next(self, command: str, *words: str) -> str:
        """The line that suggests a further command, with this one's config. The images take all the shards.

        For any other command a shard's output has to be merged first.
        """
        if self.shard and command == "unmix":
            triples, doubles = (str(self.arguments[name]).replace("{shard}", "*") for name in ("output", "doubles"))
            line = _next(command, triples, "--doubles", doubles, "-o", self.beside("images"), *self.config_flags)
            return f"{line}  # once every shard is done"
        if self.shard:
            merges = [self._merge("output", "merged")]
            if self.arguments.get("doubles"):
                merges.append(self._merge("doubles", "merged_doubles"))
            return "\n".join(f"{line}  # once every shard is done" for line in merges)
        return _next(command, *words, *self.config_flags)

    def _merge(self, name: str, stem: str) -> str:
        """The line that suggests joining the shards of one output."""
        pattern = str(self.arguments[name])
        return _next("merge", pattern.replace("{shard}", "*"), "-o", self.beside(stem + Path(pattern).suffix))


def _next(command: str, *words: str) -> str:
    """The line that suggests a further command, quoted for a shell."""
    return labelled("next", shlex.join(["mplor", command, *words]))


def _picked(summary: Summary, *keys: str) -> Iterator[str]:
    """The lines for these keys of a summary. A key that it lacks is passed over."""
    return lines({key: summary[key] for key in keys if key in summary})


def _wrote(summary: Summary, *paths: str | None) -> str:
    """The line that lists a command's outputs. A path of None is an output that was not made."""
    label = "up to date" if summary.get("skipped") else "wrote"
    return labelled(label, ", ".join(path for path in paths if path))


def _inputs(names: Sequence[str]) -> list[str]:
    """The input files to name in a suggested command. If they are many, a placeholder stands for them."""
    return list(names) if len(names) <= _MOST_LISTED else ["SINGLES..."]


def _init(summary: Summary, call: CommandCall) -> Iterator[str]:
    files = summary["files"]
    inputs = _inputs(call.arguments["inputs"])
    if not inputs:
        yield labelled("wrote", f"{len(files)} configs in {call.arguments['folder']}; mplor.yaml explains every key")
        yield _next("init", call.arguments["folder"], "--from", "SINGLES...")
        return
    yield from _picked(summary, "isotope", "tracers", "pure_isotope", "scanner", "window_ns", "to_check")
    if summary.get("to_type"):
        yield from _picked(summary, "to_type")
    yield _wrote(summary, *files)
    config_file = files[0]
    triples = str(Path(config_file).with_name("listmode.root"))
    doubles = str(Path(config_file).with_name("doubles.root"))
    no_blur = ["--no-blur"] if summary["needs_no_blur"] else []
    yield _next("run", *inputs, "-c", config_file, "-o", triples, "--doubles", doubles, *no_blur)


def _inspected_files(files: Sequence[Summary]) -> Iterator[str]:
    """The totals of several inspected files, and their first few problems and notes."""
    yield labelled("files", len(files))
    totals = {key: sum(file.get(key, 0) for file in files) for key in ("singles", "rows", "seconds")}
    totals = {key: total for key, total in totals.items() if total or key != "rows"}
    yield from lines(totals)
    yield labelled("files with notes", sum(bool(file["notes"]) for file in files))
    yield labelled("files with problems", sum(bool(file["problems"]) for file in files))
    for kind in ("problems", "notes"):
        messages = [text for file in files for text in file[kind]]
        yield from lines({kind: messages[:_MOST_LISTED]})


def _inspect(summary: Summary, call: CommandCall) -> Iterator[str]:
    files = summary["files"]
    if len(files) == 1:
        yield from _picked(files[0], "kind", "format", "singles", "rows", "trees", "seconds", "energy_range_kev")
        yield from _picked(files[0], "doubles", "triples", "holds")
        yield from _picked(files[0], "looks_blurred", "problems", "notes")
    else:
        yield from _inspected_files(files)
    yield from _picked(summary, "usable")
    if "report" in summary:
        yield _wrote(summary, summary["report"])
    if summary["usable"] and all(file.get("kind") in ("singles", "list") for file in files):
        inputs = _inputs(call.arguments["inputs"])
        if call.config_flags:
            yield call.next("run", *inputs, "-o", "listmode.root", "--doubles", "doubles.root")
        else:
            yield _next("init", ".", "--from", *inputs)


def _calibrate(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _picked(summary, "singles", "channels")
    yield from _picked(summary["energy"], "gain_spread_percent", "gain_error_percent")
    yield from _picked(summary["time"], "offset_spread_ps", "offset_error_ps", "pair_fwhm_ps")
    yield _wrote(summary, summary["table"], summary["report"])
    calibration = f"input.calibration={call.output()}"
    yield call.next("init", ".", "--from", *_inputs(call.arguments["inputs"]), "--set", calibration)


def _counts(summary: Summary) -> Iterator[str]:
    """The lines that count the singles, the events that they gave, and the randoms among those."""
    if rows := summary.get("rows"):
        yield labelled("rows", f"{rows['prompts']:,} prompts and {rows['delayeds']:,} delayeds")
        if dropped_rows := rows["invalid"] + rows["outside_cuts"]:
            yield labelled("rows dropped", f"{dropped_rows:,} (--full says why)")
    else:
        yield from _picked(summary, "singles")
    yield from _picked(summary, "doubles", "triples")
    dropped = sum(count for key, count in summary.items() if key.startswith("singles_"))
    if dropped:
        yield labelled("singles dropped", f"{dropped:,} (--full says why)")
    if "assigned" in summary:
        yield labelled("assigned", f"{summary['assigned']:,} triples got a LOR, by {summary['method']}")
    if randoms := summary.get("estimated_randoms"):
        shares = (f"{randoms[name] / max(summary[name], 1):.1%} of the {name}" for name in ("doubles", "triples"))
        yield labelled("estimated randoms", ", ".join(shares))
    elif summary.get("skimmed"):
        yield labelled("estimated randoms", "none, since the input was skimmed and lacks the lone singles")


def _simulate(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _picked(summary, "decays", "singles")
    yield _wrote(summary, call.output())
    yield call.next("run", call.output(), "-o", call.beside("listmode.root"), "--doubles", call.beside("doubles.root"))


def _blur(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _counts(summary)
    yield _wrote(summary, call.output())
    yield call.next("coincide", call.output(), "-o", call.beside("coincidences.root"))


def _coincide(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _counts(summary)
    yield _wrote(summary, call.output())
    triples = call.beside("listmode.root")
    doubles = call.beside("doubles.root")
    yield call.next("assign", call.output(), "-o", triples, "--doubles", doubles)


def _listmode(summary: Summary, call: CommandCall) -> Iterator[str]:
    """What `run` and `assign` print. They suggest a further step only for ROOT list-mode, since no other feeds one."""
    yield from _counts(summary)
    yield from _picked(summary, "tracers" if "tracers" in summary else "isotope", "resolution")
    doubles = call.output("doubles") if call.arguments["doubles"] else None
    model = call.output("save_model") if call.arguments["save_model"] else None
    yield _wrote(summary, call.output(), doubles, model)
    if call.output().lower().endswith(".root") and call.arguments["format"] in (None, "root"):
        if doubles and doubles.lower().endswith(".root") and not summary.get("skimmed"):
            yield call.next("unmix", call.output(), "--doubles", doubles, "-o", call.beside("images"))
        else:
            yield call.next("evaluate", call.output(), "-o", call.beside("report"))


def _merge(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _picked(summary, "files")
    yield from _counts(summary)
    yield _wrote(summary, call.output())


def _export(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _picked(summary, "events", "left_out", "format", "tracer", "unit", "scatter_fraction")
    if "detector" in summary:
        yield _scale(summary["detector"])
    yield _wrote(summary, call.output(), summary.get("sensitivity"))


def _evaluate(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _picked(summary, "caution", "triples", "possible", "correct", "accuracy", "accuracy_error")
    yield from _picked(summary, "paper_accuracy", "good_fraction", "method", "notes")
    yield from _methods(summary.get("methods", {}))
    yield from _picked(summary, "doubles", "doubles_fractions")
    yield from _picked(summary, "doubles_with_gamma_fraction", "doubles_compton_in_object_fraction")
    yield from _picked(summary, "tracer", "background_mean")
    yield from _merit(summary)
    if "report" in summary:
        yield _wrote(summary, summary["report"])


def _methods(methods: Summary) -> Iterator[str]:
    """The lines that compare methods: each one's accuracy, and its difference from each earlier one."""
    for name, figures in methods.items():
        if figures["accuracy"] is None:
            continue
        right_share = figures["correct_of_assigned_fraction"]
        accepted = "it accepts no LOR" if right_share is None else f"{right_share:.0%} of its accepted LORs are right"
        yield labelled(name, f"accuracy {figures['accuracy']:.2%}; {accepted}")
        for other, difference in figures["minus"].items():
            points = 100 * difference["accuracy"]
            error = 100 * difference["accuracy_error"]
            yield labelled(f"  minus {other}", f"{points:+.2f} +/- {error:.2f} points")


def _merit(part: Summary, indent: str = "") -> Iterator[str]:
    """The lines for an image's figures of merit against its phantom, one line for each kind."""
    for kind in ("merit", "flatness"):
        if part.get(kind):
            figures = ", ".join(f"{name} {rounded(value, 2)}" for name, value in part[kind].items())
            yield labelled(indent + kind, figures)
    if "nema" in part:
        yield labelled(f"{indent}nema", "--full has the figures")


def _scale(detector: Summary) -> str:
    """The line that says what the singles showed of the images' scale, or why they could not check it."""
    if detector["scale"] == "calibrated":
        return labelled("scale", "calibrated with a known source")
    if detector["scale"] != "unchecked":
        return labelled("scale", f"{detector['scale']} by the singles")
    note = next((note for note in detector["notes"] if note.startswith("The scale")), "")
    _, _, after_since = note.partition(", since ")
    reason, _, _ = after_since.partition(". ")  # up to the end of that sentence
    return labelled("scale", "unchecked, since " + reason.rstrip("."))


def _calibration(summary: Summary) -> Iterator[str]:
    """The line for the calibration that a known source gave, if there was one."""
    if calibration := summary.get("calibration"):
        factors = [f"{name} {calibration[name]:.3f}" for name in ("doubles", "triples") if calibration[name]]
        yield labelled(
            "calibration", f"{', '.join(factors)}; give -c {shlex.quote(calibration['file'])} to later scans"
        )


def _tracer(name: str, part: Summary) -> Iterator[str]:
    """The lines for one image: its verdict, its total activity, its figures of merit and its regions."""
    total = "" if part["total_bq"] is None else f", {rounded(part['total_bq'] / BQ_PER_MBQ, 3)} MBq in all"
    error = f", with a scale error of {part['scale_error']:.1%}" if part["scale_error"] else ""
    yield labelled(name, part["verdict"] + total + error)
    if "background_mean" in part:
        yield from lines({"background_mean": part["background_mean"]}, indent="  ")
    yield from _merit(part, "  ")
    for subject, figures in part.get("subjects", {}).items():
        if "percent_id" in figures:
            yield labelled(f"  {subject}", f"{rounded(figures['percent_id'], 3)}% of its dose is in the image")
    yield from _regions(part.get("regions", {}))


def _regions(regions: Summary) -> Iterator[str]:
    """A line for each of an image's regions, if they are few and there are no frames. Named ones may be more."""
    has_frames = any(isinstance(region["mean"], list) for region in regions.values())
    are_organs = any("name" in region or "percent_id_per_ml" in region for region in regions.values())
    if len(regions) > (_MOST_ORGANS if are_organs else _MOST_LISTED) or has_frames:
        yield labelled("  regions", f"{len(regions)}; their CSV file has the values")
    elif are_organs:
        yield from (_organ(label, region) for label, region in regions.items())
    else:
        yield from lines({f"region {label}": values for label, values in regions.items()}, indent="  ")


def _organ(label: str, region: Summary) -> str:
    """The line for one named region: its fitted level in the most useful unit, any SUV, and its total."""
    if region["fitted"] is None:
        figures = [f"mean {with_errors(region['mean'], region['error'])}"]
    elif region.get("percent_id_per_ml") is not None:
        figures = [f"{with_errors(region['percent_id_per_ml'], region['percent_id_per_ml_error'])} %ID/mL"]
    else:
        unit = " Bq/mL" if "total_bq" in region else ""
        figures = [with_errors(region["fitted"], region["fitted_error"]) + unit]
    if region.get("suv") is not None:
        figures.append(f"SUV {rounded(region['suv'], 3)}")
    if region.get("total_bq") is not None:
        figures.append(f"{rounded(region['total_bq'] / 1e3, 3)} kBq in all")
    return labelled(f"  {label} {region.get('name') or ''}", ", ".join(figures))


def _doubts(parts: Mapping[str, Summary], warnings: Sequence[str]) -> Iterator[str]:
    """One line for each doubt, with the images that it is about. One that was printed as a warning is cut short."""
    distinct_doubts = dict.fromkeys(doubt for part in parts.values() for doubt in part["doubts"])
    for doubt in distinct_doubts:
        names = ", ".join(name for name, part in parts.items() if doubt in part["doubts"])
        was_printed = any(doubt.startswith(warning) for warning in warnings)
        text = textwrap.shorten(doubt, _DOUBT_WIDTH, placeholder=" ... (see the warning)") if was_printed else doubt
        yield labelled(f"doubt about {names}", text)


def _reconstruct(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _picked(summary, "events", "estimated_randoms", "unit")
    yield _scale(summary["detector"])
    yield from _tracer("verdict", summary)
    yield from _doubts({"the image": summary}, summary["warnings"])
    yield from _calibration(summary)
    stem = summary["image"].removesuffix(".gz").removesuffix(".nii")
    regions_file = f"{stem}_regions.csv" if "regions" in summary else None
    yield _wrote(summary, summary["image"], f"{stem}.png", regions_file)


def _unmix(summary: Summary, call: CommandCall) -> Iterator[str]:
    tracers = {name: part for name, part in summary.items() if isinstance(part, dict) and "verdict" in part}
    for name in ("triples", "doubles"):
        events = summary[name]["events"]
        randoms = summary[name].get("estimated_randoms")
        randoms_text = f", of which {randoms / events:.0%} are randoms" if randoms else ""
        yield labelled(name, f"{events:,}{randoms_text}")
    yield from _picked(summary, "unit")
    yield _scale(summary["detector"])
    for name, part in tracers.items():
        yield from _tracer(name, part)
    yield from _doubts(tracers, summary["warnings"])
    yield from _calibration(summary)
    copies = [folder for folder in ("on_map", "dicom") if any(folder in part for part in tracers.values())]
    folders = [f"{Path(call.output(), folder)}/" for folder in copies]
    yield _wrote(summary, *(part["image"] for part in tracers.values()), *folders)
    yield labelled("next", f"open {summary['report']}")


def _region_lifetimes(region: Summary) -> str:
    """One region's events, with its mean delay and its ortho-positronium lifetime where those are known."""
    parts = [f"{region['events']:,} events"]
    for key in ("mean_delay", "ortho_lifetime"):
        value_ps = region[f"{key}_ps"]
        if value_ps is not None:
            error_ps = region[f"{key}_error_ps"]
            parts.append(f"{key.replace('_', ' ')} {value_ps:,.0f} +/- {error_ps:.0f} ps")
    return ", ".join(parts)


def _lifetime(summary: Summary, call: CommandCall) -> Iterator[str]:
    yield from _picked(summary, "singles")
    regions = list(summary["regions"].items())
    for name, region in regions[:_MOST_LIFETIME_REGIONS]:
        yield labelled(f"region {name} {region.get('name', '')}", _region_lifetimes(region))
    if len(regions) > _MOST_LIFETIME_REGIONS:
        yield labelled("further regions", len(regions) - _MOST_LIFETIME_REGIONS)
    yield _wrote(summary, *summary["images"])
    yield labelled("next", f"open {summary['report']}")


def _best_point(summary: Summary) -> Iterator[str]:
    """The lines for a sweep's best point: its settings, and each tracer's noise-equivalent count rate."""
    best = summary["best"]
    yield labelled("best point", f"{best['point']} of {len(summary['points'])}")
    for key, value in best["settings"].items():
        yield labelled(f"  {key}", value)
    for name, rates in best["tracers"].items():
        unmixed = with_errors(rates["necr_per_s"], rates["necr_error_per_s"])
        alone = with_errors(rates["alone_necr_per_s"], rates["alone_necr_error_per_s"])
        yield labelled(name, f"{unmixed} noise-equivalent counts per s; alone {alone}")
    yield labelled("its config", best["config"])


def _study(summary: Summary, call: CommandCall) -> Iterator[str]:
    for name, table in summary.get("paper_tables", {}).items():
        yield f"{name.replace('_', ' ').capitalize()}. {table['caption']}"
        yield from aligned_lines(table["rows"])
        yield ""
    for isotope, cut in summary.get("recommended", {}).items():
        figures = cut.get("true_probability", cut)
        kept = f"it keeps {figures['kept_of_triples_percent']:.0f}% of the triples"
        yield labelled(isotope, f"{shlex.join(word for key in cut['set'] for word in ('--set', key))}")
        yield labelled("", f"{kept}, of which {figures['good_percent']:.0f}% are good")
    if "best" in summary:
        yield from _best_point(summary)
    shown_already = ("report", "warnings", "paper_tables", "recommended", "best", "points")
    headlines = list(lines({key: value for key, value in summary.items() if key not in shown_already}))
    yield from headlines[:_MOST_STUDY_LINES]
    if len(headlines) > _MOST_STUDY_LINES:
        yield "... (--full has the rest)"
    yield _wrote(summary, f"the tables and figures in {call.output()}")
    yield labelled("next", f"open {summary['report']}")


#: For each command's name, the function that gives its lines. It takes the summary, with its `warnings`.
BRIEFS: dict[str, Callable[[Summary, CommandCall], Iterator[str]]] = {
    "init": _init,
    "inspect": _inspect,
    "calibrate": _calibrate,
    "simulate": _simulate,
    "blur": _blur,
    "coincide": _coincide,
    "assign": _listmode,
    "run": _listmode,
    "merge": _merge,
    "export": _export,
    "evaluate": _evaluate,
    "reconstruct": _reconstruct,
    "unmix": _unmix,
    "lifetime": _lifetime,
    "study": _study,
}
