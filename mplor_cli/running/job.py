"""One call of a command: its share of the inputs, its outputs and workers, and whether it can be skipped."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import ConfigError, MplorError
from mplor_cli.base.paths import Inputs, PathLike, expand, stamp_of
from mplor_cli.base.version import __version__
from mplor_cli.running.options import Options, parse_shard
from mplor_cli.running.outputs import Outputs
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.cluster import Cluster


class Recipe(NamedTuple):
    """All that decides what a command writes, beside its inputs."""

    command: str
    settings: Sequence[object]
    other_files: Sequence[Path] = ()  # those that the settings name


class Job:
    """One call of a command, on all of its inputs or on one shard of them.

    Attributes:
        all_paths: Every input file.
        paths: The input files of this shard.
        first_input: The place of the first of `paths` in `all_paths`.
        identity: What the outputs record of this job, so that a rerun can tell whether they are up to date.
    """

    def __init__(self, recipe: Recipe, inputs: Inputs, options: Options, cluster: Cluster) -> None:
        self.options = options
        self._cluster = cluster
        self._replaceable: Sequence[Path] = ()
        self.shard = parse_shard(options.shard)
        self.all_paths = expand(inputs)
        self.paths = self.all_paths
        self.first_input = 0
        if self.shard is not None:
            share = self._share(recipe.command)
            self.paths = self.all_paths[share.start : share.stop]
            self.first_input = share.start
        self._protected = [*self.all_paths, *recipe.other_files]
        stamps = [stamp_of(path) for path in (*self.paths, *recipe.other_files)]
        self.identity: dict[str, Any] = {
            "command": recipe.command,
            "shard": self.shard,
            "digest": digest_of(recipe.command, __version__, *recipe.settings, stamps, self.shard, self.first_input),
            "inputs_digest": digest_of([path.name for path in self.all_paths]),
        }

    def _share(self, command: str) -> range:
        """Which of the inputs are this shard's."""
        assert self.shard is not None
        if self.shard.of > len(self.all_paths):
            raise ConfigError(
                f"--shard: {self.shard.of} shards for {len(self.all_paths)} files; use no more shards than files"
            )
        return self.shard.share(len(self.all_paths))

    @property
    def only_path(self) -> Path:
        """The input file of a step that reads just one. Raises `ConfigError` for any other number."""
        if len(self.paths) != 1:
            raise ConfigError(f"this step reads one file, not {len(self.paths)}; join them first with `mplor merge`")
        return self.paths[0]

    def named(self, output: PathLike) -> Path:
        """An output's path, with {shard} replaced by the shard's number."""
        name = os.fspath(output)
        if self.shard is not None:
            name = self.shard.named(name)
        elif "{shard}" in name:
            raise ConfigError(f"{name}: {{shard}} stands for the shard's number; add --shard, or choose another name")
        return Path(name)

    @property
    def is_rerun(self) -> bool:
        """Whether outputs that exist may be up to date: with --resume or --shard, but not with --force."""
        return not self.options.force and bool(self.options.resume or self.shard)

    def can_skip(self, output: Path, makers: Sequence[dict[str, Any]], whole: bool, written: Sequence[Path]) -> bool:
        """Whether the outputs are complete and up to date. If not, it notes which files may be replaced.

        Args:
            output: The output that an error names.
            makers: The identities of the jobs that wrote the outputs which exist.
            whole: Whether every output exists and is complete.
            written: The files that are known to be those jobs'. If they ran this command, these may be replaced.

        Raises:
            MplorError: If this command made the outputs from other inputs or settings, and there is no --resume.
        """
        is_current = all(maker.get("digest") == self.identity["digest"] for maker in makers)
        if whole and is_current:
            return True
        same_command = bool(makers) and all(maker.get("command") == self.identity["command"] for maker in makers)
        self._replaceable = written if same_command else ()
        if same_command and not self.options.resume and not is_current:
            raise MplorError(
                f"{output}: exists, but from other inputs or another config; pass --resume or --force to redo it"
            )
        return False

    @contextmanager
    def working(self, outputs: Sequence[Path]) -> Iterator[tuple[Outputs, Workers]]:
        """Open the staged outputs and the workers for a block. The workers stop before their scratch space goes."""
        with (
            Outputs(outputs, self.options.force, self._protected, self._replaceable) as staged,
            Workers(self.options.cores, self._cluster) as pool,
        ):
            yield staged, pool
