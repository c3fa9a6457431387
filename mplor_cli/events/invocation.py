"""One call of a step: a `Job` with a config, whose outputs each carry a record of how they were made."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.base.paths import Inputs
from mplor_cli.base.tables import Piece, rows
from mplor_cli.events.assignment.own_method import own_method_of
from mplor_cli.events.assignment.physical.model_file import is_model
from mplor_cli.events.checks.catalogue import HARMLESS
from mplor_cli.events.singles.channels.calibration_table import table_in
from mplor_cli.io.image_formats.choice import further_files_of
from mplor_cli.io.products import Product, automatic_keys, files_written_as, has_all_files, record_in
from mplor_cli.io.record import Record, sidecar_of
from mplor_cli.running.job import Job, Recipe
from mplor_cli.running.options import Options
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.common import WORDS_FOR_IMAGES
from mplor_cli.setup.config.loader import ConfigLike, as_config
from mplor_cli.setup.config.schema import Config

#: The commands that choose LORs by `assign.method`. No other loads the function that it names.
_ASSIGNING = ("assign", "run")


def _for_results(config: dict[str, Any]) -> dict[str, Any]:
    """A dumped config without the keys that never change a result."""
    return config | {"cluster": None, "input": config.get("input", {}) | {"chunk_rows": None}}


def _files_named_in(config: Config) -> list[Path]:
    """The existing files that a config names, and the further files of those that are images."""
    names = [config.assign.model, config.assign.prior]
    if config.scanner:
        names.append(config.scanner.lut)
    if isinstance(config.detector.efficiencies, str):
        names.append(config.detector.efficiencies)
    names.append(config.input.channels)
    if config.input.calibration:
        names.append(str(table_in(config.input.calibration)))
    names += [
        config.reconstruct.normalization,
        config.reconstruct.attenuation,
        config.images.materials,
        config.images.material_database,
        config.reconstruct.regions,
        config.lifetime.regions,
    ]
    if config.phantom:
        names += config.phantom.image_paths
    if isinstance(config.images.label_names, str):
        names.append(config.images.label_names)
    files = [Path(name) for name in names if name and os.path.isfile(name)]
    folders = [Path(name) for name in names if name and name not in WORDS_FOR_IMAGES and os.path.isdir(name)]
    return files + [file for path in (*files, *folders) for file in further_files_of(path)]


class Invocation(Job):
    """One call of a step, with its inputs, config and options.

    `flags` are the step's other arguments that change what it writes. With the config and the files that it names,
    they go into the job's digest, which tells a rerun whether an output is up to date.
    """

    def __init__(
        self, command: str, inputs: Inputs, config: ConfigLike, options: Options | None, *flags: object
    ) -> None:
        self.config = as_config(config)
        # Both count, since a key that was left out may be filled from the input's record or from the data.
        all_keys = _for_results(self.config.model_dump(mode="json", exclude_unset=False))
        given_keys = _for_results(self.config.model_dump(mode="json", exclude_unset=True))
        #: The user's function, if the step chooses LORs and `assign.method` names one.
        self.own_method = own_method_of(self.config.assign) if command in _ASSIGNING else None
        if self.own_method:
            flags += (self.own_method.digest,)
        recipe = Recipe(command, (flags, all_keys, given_keys), _files_named_in(self.config))
        super().__init__(recipe, inputs, options or Options(), self.config.cluster)
        self.findings: dict[str, str] = {}

    def warn_about_findings(self, findings: dict[str, str]) -> None:
        """Warn about what the checks of the input found, and add it to `findings`: each message by its check's name."""
        warn(*(message for name, message in findings.items() if name not in HARMLESS))
        warn(*(message for name, message in findings.items() if name in HARMLESS), casts_doubt=False)
        self.findings |= findings

    def _share(self, command: str) -> range:
        """Which of the inputs are this shard's. Refuses a step or a config that cannot be split into shards."""
        if command == "simulate":  # it shares out time, not files
            return range(0)
        if command not in ("blur", "coincide", "run"):
            raise ConfigError(f"--shard: {command} takes no shards")
        if self.config.input.combine != "separate":
            raise ConfigError(
                f"--shard needs input.combine: separate, since a {self.config.input.combine} is one acquisition"
            )
        return super()._share(command)

    def finished(self, outputs: Sequence[Path], models: Sequence[Path] = ()) -> Record | None:
        """The first output's record, if a rerun may skip this work, and else None.

        `models` are the files of --save-model.
        """
        if not self.is_rerun:
            return None
        records = [record_in(path) for path in outputs if path.exists() or sidecar_of(path).exists()]
        all_whole = all(path.exists() for path in (*outputs, *models)) and all(map(has_all_files, outputs))
        earlier_jobs = [record.job if record else {} for record in records]
        written = [file for path in outputs for file in files_written_as(path)]
        written += filter(is_model, models)
        return records[0] if self.can_skip(outputs[0], earlier_jobs, all_whole, written) else None

    def record(
        self, kind: str, config: Config, earlier: Record | None = None, automatic_by: Record | None = None
    ) -> Record:
        """A new record for an output of this kind. One that follows `earlier` keeps its clocks, counts and blur.

        Give the input's record as `automatic_by` in place of `earlier`, if all that carries over is which sizes of the
        FOV were automatic.
        """
        record = Record(kind, config.model_dump(mode="json"), job=self.identity)
        record.automatic_fov = automatic_keys(self.config, earlier or automatic_by)
        if earlier is not None:
            record.inputs = [{"path": str(path), "inputs": earlier.inputs} for path in self.paths[:1]]
            record.acquisitions = list(earlier.acquisitions)
            record.counts = earlier.counts.copy()
            record.resolution_applied = earlier.resolution_applied
            record.model = earlier.model
            record.model_parameters = earlier.model_parameters
            record.summaries = earlier.summaries
            record.skimmed = earlier.skimmed
            record.doubts = earlier.doubts
            record.job = self.identity | {key: earlier.job.get(key) for key in ("shard", "inputs_digest")}
        return record

    def pieces_of(self, source: Product, trees: tuple[str, ...]) -> Iterator[Piece]:
        """The events in these trees of an input, piece by piece and with a progress bar."""
        total = sum(source.tree(tree).rows for tree in trees if tree in source.trees)
        with progress_bar(self.options, self.identity["command"], total, "events") as bar:
            for piece in source.pieces(trees, self.config.input.chunk_rows):
                bar.update(rows(piece.table))
                yield piece
