"""The steps from singles to list-mode: `blur`, `coincide` and `assign`, and `run`, which does all three in one pass.

A step on singles checks its files with `open_singles`, and settles its config with `planned`. It then writes the pieces
of a `stream`. For list-mode, `ListModeFiles` assigns the triples on the way.
"""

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
from mplor_cli.events.assignment.physical.model import Model
from mplor_cli.events.assignment.physical.model_file import model_json
from mplor_cli.events.checks.catalogue import ASSIGNING, BLURRING, GROUPING, READING, Check, run_checks
from mplor_cli.events.checks.electronics import uncalibrated
from mplor_cli.events.checks.sample import sample_of_coincidences, sample_of_singles
from mplor_cli.events.coincidences.grouper import pair_rules
from mplor_cli.events.fov import with_fov, with_model_fov
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.list_steps import list_stream
from mplor_cli.events.listmode.formats import Format, format_of
from mplor_cli.events.listmode.writing import doubles_format, root_format, write_pieces
from mplor_cli.events.lists.formats.choice import list_in
from mplor_cli.events.singles.acquisitions import Singles, first_hits_mm, open_singles
from mplor_cli.events.singles.blocks import Plan
from mplor_cli.events.singles.resolutions import applied_after_blur, warn_about_assumed
from mplor_cli.events.stream import stream
from mplor_cli.events.summary import summary_of
from mplor_cli.io.products import Product, config_from_record, warn_about_changes, warn_about_late_keys
from mplor_cli.io.record import Record, joined_doubts
from mplor_cli.running.options import Options, heeds_strict
from mplor_cli.running.outputs import Outputs
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.loader import ConfigLike
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.config.schema import Config

#: List-mode with no triple gets a warning only if it was made from more singles than this.
_MANY_SINGLES = 1000
#: The config's keys that say how to read singles. They do not apply to files that mplor wrote.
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
        trees: tuple[str, ...] = (TRIPLES, DELAYED_TRIPLES)
        if doubles:
            trees += (DOUBLES, DELAYED_DOUBLES)
        config = with_model_fov(source.config(job.config), job.config, source.info)
        check_assignable(config)
        sample = sample_of_coincidences(source, config)
        config = with_fov(config, lambda: sample.position_mm)
        job.warn_about_findings(run_checks(sample.with_config(config), ASSIGNING))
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
        inputs: Files of singles or of coincidences: a path, a pattern such as `"jobs/*.root"`, or a list of them.
        output: The list-mode file to write.
        config: A `Config`, a mapping of its keys, or the path of a YAML file.
        doubles: Where to write the doubles, if they are wanted.
        blur: False if the singles are blurred already, or measured. A list of coincidences is never blurred.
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
        pieces, record = _input_stream(job, outputs, workers, blurs=blur, groups=True, assigns=True)
        return summary_of(files.write(pieces, record, outputs))


def _from_singles(job: Invocation, output: PathLike, blurs: bool, groups: bool) -> Summary:
    """Carry out `blur` or `coincide`, unless the output is up to date. Returns the summary."""
    path = job.named(output)
    files = {path: root_format(path)}
    if done := job.finished([path]):
        return summary_of(done) | {"skipped": True}
    with job.working([path]) as (outputs, workers):
        pieces, record = _input_stream(job, outputs, workers, blurs, groups)
        write_pieces(pieces, files, outputs, job.config, record)
    return summary_of(record)


def _input_stream(
    job: Invocation, outputs: Outputs, workers: Workers, blurs: bool, groups: bool, assigns: bool = False
) -> tuple[Iterator[Piece], Record]:
    """The stream of a job's files, and the record that it will fill. A step that groups also takes lists."""
    first_list = list_in(job.all_paths[0], job.config, outputs.scratch) if groups and job.all_paths else None
    if first_list:
        return list_stream(job, first_list, outputs.scratch, workers, assigns)
    singles = open_singles(job, job.config, outputs.scratch, workers, groups, blurs)
    plan, record = planned(job, singles, outputs.scratch, blurs, groups, assigns)
    return stream(singles, plan, record, workers, job.options), record


def planned(
    job: Invocation, singles: Singles, scratch: Path, blurs: bool, groups: bool, assigns: bool = False
) -> tuple[Plan, Record]:
    """Settle a step's config with the input's record and the data, and check it against them.

    `blurs`, `groups` and `assigns` say what the step does. Returns its plan, and the record that it will fill.
    """
    earlier = singles.earlier
    given = job.config
    config = _completed_config(given, singles, blurs)
    applied = earlier.resolution_applied if earlier else None
    if blurs:
        config = _with_given_blur(config, given, is_simulated=not singles.parts)
        applied = applied_after_blur(config, earlier)
    if groups:
        pair_rules(config)  # refuses a sector cut that cannot be applied
    if assigns:
        config = with_model_fov(config, given, earlier)
    config = with_fov(config, partial(first_hits_mm, job, given, singles, scratch))

    record = job.record("coincidences" if groups else "singles", config, automatic_by=earlier)
    if singles.parts:
        sample = sample_of_singles(singles.parts, config, blurs)
        job.warn_about_findings(run_checks(sample, _checks_for(earlier, blurs, groups, assigns)))
        record.skimmed = groups and any(part_sample.is_skimmed for part_sample in sample.by_part())
        record.doubts = joined_doubts(*(part.source.record.doubts for part in singles.parts if part.source.record))
    record.inputs = singles.inputs
    record.resolution_applied = applied
    # What is made from one shard of `blur` is still that shard, so that `merge` can tell if one is missing.
    if earlier is not None and earlier.job.get("command") == "blur" and len(job.paths) == 1 and not job.shard:
        record.job = record.job | {key: earlier.job.get(key) for key in ("shard", "inputs_digest")}

    total_blur = Resolution(**applied) if applied else None
    return Plan(config, singles.columns, scratch, blurs, groups, total_blur, summarises=True), record


def _completed_config(given: Config, singles: Singles, blurs: bool) -> Config:
    """The user's config, completed from the input's record. Warns of keys that differ from it, or come too late."""
    earlier = singles.earlier
    if earlier is None:
        return given
    config = config_from_record(given, earlier)
    label = singles.parts[0].label
    warn_about_changes(config, earlier, label)
    if all(part.source.record for part in singles.parts):
        late_keys = _READING_KEYS if blurs else (*_READING_KEYS, "blur")
        warn_about_late_keys(given, earlier, label, late_keys)
    return config


def _with_given_blur(config: Config, given: Config, is_simulated: bool) -> Config:
    """The config with the user's own resolution, blur and seed, and none from the input's record.

    Singles that are simulated as they are read are exact, whatever `blur.already` says.
    """
    extra = given.blur.model_copy(update={"already": ()}) if is_simulated else given.blur
    return config.model_copy(update={"resolution": given.resolution, "blur": extra, "seed": given.seed})


def _checks_for(earlier: Record | None, blurs: bool, groups: bool, assigns: bool) -> list[Check]:
    """The checks of the singles that a step runs. Those of the reading are left out if mplor wrote the input."""
    checks: list[Check] = []
    if earlier is None:
        checks += READING
    if blurs:
        checks += BLURRING
    if groups:
        checks += GROUPING
    if assigns:
        checks += ASSIGNING
    return checks


class ListModeFiles:
    """The outputs of `assign` and `run`: the triples' list-mode and, if they are wanted, the doubles and the model.

    `paths` lists them all. Settings that rule them out are refused here, before any work.
    """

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
        triples_path = job.named(output)
        self._files: dict[Path, Format] = {triples_path: format_of(triples_path, format)}
        self._models = [job.named(save_model)] if save_model else []
        self.paths = [triples_path]
        if doubles:
            doubles_path = job.named(doubles)
            self._files[doubles_path] = doubles_format(doubles_path, format)
            self.paths.append(doubles_path)
        self.paths += self._models
        if save_model and settings.method != "physical":
            raise ConfigError(f"--save-model needs assign.method: physical, but the method is {settings.method}")
        if job.shard and settings.method == "physical" and settings.model is None:
            raise ConfigError(
                "the shards of one job must share one physical model; run a few files with --save-model model.json, "
                "then give every shard --set assign.model=model.json"
            )

    def finished(self) -> Record | None:
        """The list-mode's record, if all the outputs are up to date and a rerun may skip the work, and else None."""
        return self._job.finished(list(self._files), self._models)

    def write(self, pieces: Iterable[Piece], grouped: Record, outputs: Outputs) -> Record:
        """Assign and write the pieces, which the record `grouped` describes. Returns the list-mode's record."""
        config = config_from_record(self._job.config, grouped)
        assigner = Assigner(config, self._job.own_method)
        assigner.warn_about_idle_keys()
        warn_about_assumed(self._job.config, config.resolution, grouped.resolution_applied)
        # A shallow copy: the stream goes on adding to the spans and counts that the two share.
        record = replace(grouped, kind="listmode", config=config.model_dump(mode="json"))
        assigned = assigner.assigned(pieces, record, outputs.scratch, self._job.options.cores)
        write_pieces(assigned, self._files, outputs, config, record)
        if uncalibrated.__name__ not in self._job.findings:
            assigner.warn_about_delay()
        is_explained = config.coincide.sorter and not record.counts["triples"]  # by a warning about the list
        if record.counts["singles"] > _MANY_SINGLES and not record.counts["assigned"] and not is_explained:
            cause = (
                "the FOV, a cut or the method rejects all"
                if record.counts["triples"]
                else "there are none in the input"
            )
            warn(f"{self.paths[0]}: holds no triple, since {cause}; `mplor inspect` shows the input's energies")
        for path in self._models:
            assert isinstance(assigner.model, Model)
            provenance = replace(record, model_parameters=None).as_dict()
            outputs.stage(path).write_text(model_json(assigner.model, record=provenance))
        return record
