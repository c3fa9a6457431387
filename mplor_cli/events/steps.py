"""blur, coincide, assign, run and export."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.paths import Inputs, PathLike
from mplor_cli.base.tables import (
    DELAYED_DOUBLES,
    DELAYED_TRIPLES,
    DOUBLES,
    TRIPLES,
    Piece,
    Summary,
)
from mplor_cli.events.assignment.assigner import Assigner
from mplor_cli.events.assignment.methods import check_assignable
from mplor_cli.events.assignment.physical.model_file import model_json
from mplor_cli.events.checks.catalogue import ASSIGNING, BLURRING, GROUPING, READING, run_checks
from mplor_cli.events.checks.electronics import uncalibrated
from mplor_cli.events.checks.sample import sample_of_coincidences, sample_of_singles
from mplor_cli.events.coincidences.grouper import pair_rules
from mplor_cli.events.fov import with_fov, with_model_fov
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.listmode.formats import Format, format_of
from mplor_cli.events.listmode.writing import doubles_format, root_format, write_pieces
from mplor_cli.events.singles.acquisitions import Singles, first_hits_mm, open_singles
from mplor_cli.events.singles.blocks import Plan
from mplor_cli.events.singles.resolutions import applied_after_blur, warn_about_assumed
from mplor_cli.events.stream import stream
from mplor_cli.events.summary import summary_of
from mplor_cli.io.products import Product, completed, warn_about_changes, warn_about_late_keys
from mplor_cli.io.record import Record, joined_doubts
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.loader import ConfigLike
from mplor_cli.setup.config.schema import Resolution

_MANY_SINGLES = 1000
#: These do not apply to files that mplor wrote.
_READING_KEYS = (
    "input.tree",
    "input.axis",
    "input.centre_mm",
    "input.columns",
    "input.units",
    "input.channels",
    "input.calibration",
)


@heeds_strict
def blur(inputs: Inputs, output: PathLike, config: ConfigLike = None, *, options: Options | None = None) -> Summary:
    """Blur the time, energy and position of singles, and write them as `Singles` in the inputs' order.

    Args:
        inputs: Files of singles: a path, a pattern such as `"jobs/*.root"`, or a list of them.
        output: The `.root` file to write.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    return _from_singles(Invocation("blur", inputs, config, options), output, blurs=True, groups=False)


@heeds_strict
def coincide(inputs: Inputs, output: PathLike, config: ConfigLike = None, *, options: Options | None = None) -> Summary:
    """Group singles into `Doubles` and `Triples`, with the delayed events that estimate their randoms.

    Args:
        inputs: Files of singles: a path, a pattern such as `"jobs/*.root"`, or a list of them.
        output: The `.root` file to write.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    return _from_singles(Invocation("coincide", inputs, config, options), output, blurs=False, groups=True)


@heeds_strict
def assign(
    coincidences: PathLike,
    output: PathLike,
    config: ConfigLike = None,
    *,
    doubles: PathLike | None = None,
    format: str | None = None,
    save_model: PathLike | None = None,
    options: Options | None = None,
) -> Summary:
    """Choose each triple's LOR, and write list-mode.

    Args:
        coincidences: The file that `coincide` wrote.
        output: The list-mode file to write.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        doubles: Where to write the doubles, if they are wanted.
        format: `root`, `npy`, `stanford`, `castor`, `yrt-pet` or `petsird`. By default the suffix of `output` decides.
        save_model: Where to save the `physical` method's model, for `assign.model`.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    job = Invocation("assign", coincidences, config, options, format, doubles, save_model)
    files = ListModeFiles(job, output, doubles, format, save_model)
    if done := files.finished():
        return summary_of(done) | {"skipped": True}
    with job.working(files.paths) as (outputs, _), Product(job.only_path, "coincidences") as source:
        trees = (TRIPLES, DELAYED_TRIPLES) + ((DOUBLES, DELAYED_DOUBLES) if doubles else ())
        config = with_model_fov(source.config(job.config), job.config, source.info)
        check_assignable(config)
        sample = sample_of_coincidences(source, config)
        config = with_fov(config, lambda: sample.position_mm)
        job.heed(run_checks(sample.under(config), ASSIGNING))
        record = job.record("coincidences", config, source.info)
        return summary_of(files.write(job.pieces_of(source, trees), record, outputs))


@heeds_strict
def run(
    inputs: Inputs,
    output: PathLike,
    config: ConfigLike = None,
    *,
    doubles: PathLike | None = None,
    blur: bool = True,
    format: str | None = None,
    save_model: PathLike | None = None,
    options: Options | None = None,
) -> Summary:
    """Blur, coincide and assign in one pass. It gives the same events as the three.

    Args:
        inputs: Files of singles: a path, a pattern such as `"jobs/*.root"`, or a list of them.
        output: The list-mode file to write.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        doubles: Where to write the doubles, if they are wanted.
        blur: False if the singles are blurred already, or measured.
        format: `root`, `npy`, `stanford`, `castor`, `yrt-pet` or `petsird`. By default the suffix of `output` decides.
        save_model: Where to save the `physical` method's model, for `assign.model`.
        options: How to run it: see `Options`.

    Returns:
        The summary that the command prints with `--json`.
    """
    job = Invocation("run", inputs, config, options, blur, format, doubles, save_model)
    files = ListModeFiles(job, output, doubles, format, save_model)
    if done := files.finished():
        return summary_of(done) | {"skipped": True}
    with job.working(files.paths) as (outputs, workers):
        singles = open_singles(job, job.config, outputs.scratch, workers, groups=True, blurs=blur)
        pieces, record = singles_stream(job, singles, outputs, workers, blurs=blur, groups=True, assigns=True)
        return summary_of(files.write(pieces, record, outputs))


def _from_singles(job: Invocation, output: PathLike, blurs: bool, groups: bool) -> Summary:
    path = job.named(output)
    files = {path: root_format(path)}
    if done := job.finished([path]):
        return summary_of(done) | {"skipped": True}
    with job.working([path]) as (outputs, workers):
        singles = open_singles(job, job.config, outputs.scratch, workers, groups, blurs)
        pieces, record = singles_stream(job, singles, outputs, workers, blurs, groups)
        write_pieces(pieces, files, outputs, job.config, record)
    return summary_of(record)


def singles_stream(
    job: Invocation,
    singles: Singles,
    outputs: Outputs,
    workers: Workers,
    blurs: bool,
    groups: bool,
    assigns: bool = False,
) -> tuple[Iterator[Piece], Record]:
    """A stream that has been checked but has not started, and the record that it will fill."""
    plan, record = planned(job, singles, outputs.scratch, blurs, groups, assigns)
    return stream(singles, plan, record, workers, job.options), record


def planned(
    job: Invocation, singles: Singles, scratch: Path, blurs: bool, groups: bool, assigns: bool = False
) -> tuple[Plan, Record]:
    """Settle the config with the input's record and the data, and check it against them."""
    earlier = singles.earlier
    own = job.config
    config = own if earlier is None else completed(own, earlier)
    if earlier is not None:
        warn_about_changes(config, earlier, singles.parts[0].label)
        if all(part.source.record for part in singles.parts):
            warn_about_late_keys(own, earlier, singles.parts[0].label, _READING_KEYS + ("blur",) * (not blurs))
    applied = earlier.resolution_applied if earlier else None
    if blurs:
        extra = own.blur if singles.parts else own.blur.model_copy(update={"already": ()})  # simulated ones are exact
        config = config.model_copy(update={"resolution": own.resolution, "blur": extra, "seed": own.seed})
        applied = applied_after_blur(config, earlier)
    if groups:
        pair_rules(config)
    config = with_fov(
        with_model_fov(config, own, earlier) if assigns else config,
        partial(first_hits_mm, job, own, singles, scratch),
    )
    record = job.record("coincidences" if groups else "singles", config, automatic_by=earlier)
    if singles.parts:
        sample = sample_of_singles(singles.parts, config, blurs)
        checks = READING * (earlier is None) + BLURRING * blurs + GROUPING * groups + ASSIGNING * assigns
        job.heed(run_checks(sample, checks))
        record.skimmed = groups and any(own.is_skimmed for own in sample.by_part())
        record.doubts = joined_doubts(*(part.source.record.doubts for part in singles.parts if part.source.record))
    record.inputs = singles.inputs
    record.resolution_applied = applied
    if earlier is not None and earlier.job.get("command") == "blur" and len(job.paths) == 1 and not job.shard:
        record.job = record.job | {key: earlier.job.get(key) for key in ("shard", "inputs_digest")}
    whole = Resolution(**applied) if applied else None
    return Plan(config, singles.columns, scratch, blurs, groups, whole, summarises=True), record


class ListModeFiles:
    """The outputs of `assign` and `run`."""

    def __init__(
        self,
        job: Invocation,
        output: PathLike,
        doubles: PathLike | None,
        format: str | None = None,
        save_model: PathLike | None = None,
    ) -> None:
        self._job = job
        settings = job.config.assign
        self._files: dict[Path, Format] = {job.named(output): format_of(job.named(output), format)}
        self._models = [job.named(save_model)] if save_model else []
        self.paths = [job.named(output), *([job.named(doubles)] if doubles else []), *self._models]
        if doubles:
            self._files[job.named(doubles)] = doubles_format(job.named(doubles), format)
        if save_model and settings.method != "physical":
            raise ConfigError(f"--save-model needs assign.method: physical, but the method is {settings.method}")
        if job.shard and settings.method == "physical" and settings.model is None:
            raise ConfigError(
                "the shards of one job must share one physical model; run a few files with --save-model model.json, "
                "then give every shard --set assign.model=model.json"
            )

    def finished(self) -> Record | None:
        return self._job.finished(list(self._files), self._models)

    def write(self, pieces: Iterable[Piece], grouped: Record, outputs: Outputs) -> Record:
        """Assign and write the pieces, which `grouped` describes."""
        config = completed(self._job.config, grouped)
        assigner = Assigner(config)
        assigner.warn_about_idle_keys()
        warn_about_assumed(self._job.config, config.resolution, grouped.resolution_applied)
        # A shallow copy: the stream goes on adding to the spans and counts that the two share.
        record = replace(grouped, kind="listmode", config=config.model_dump(mode="json"))
        assigned = assigner.assigned(pieces, record, outputs.scratch, self._job.options.cores)
        write_pieces(assigned, self._files, outputs, config, record)
        if uncalibrated.__name__ not in self._job.findings:
            assigner.warn_about_delay()
        if record.counts["singles"] > _MANY_SINGLES and not record.counts["assigned"]:
            cause = "the FOV or a cut rejects all" if record.counts["triples"] else "there are none in the input"
            warn(f"{self.paths[0]}: holds no triple, since {cause}; `mplor inspect` shows the input's energies")
        for path in self._models:
            assert assigner.model is not None
            outputs.stage(path).write_text(
                model_json(assigner.model, record=replace(record, model_parameters=None).as_dict())
            )
        return record
