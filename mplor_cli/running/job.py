"""What the steps share: naming inputs and outputs, shards, and skipping finished work."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mplor_cli.config.loader import PathLike
from mplor_cli.config.schema import Config
from mplor_cli.errors import ConfigError, InputError, MplorError
from mplor_cli.io.atomic import Outputs
from mplor_cli.io.record import Record, sidecar_of
from mplor_cli.io.root_reader import RootFile
from mplor_cli.pipeline.options import Options, parse_shard
from mplor_cli.pipeline.workers import Workers
from mplor_cli.version import __version__

Inputs = PathLike | Iterable[PathLike]


def natural_key(path: Path) -> list[Any]:
    """Sorts a.root, a_1.root, a_2.root, a_10.root."""
    return [
        int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path.with_suffix(""))))
    ]


def expand(inputs: Inputs) -> list[Path]:
    """The files that names and patterns stand for. A name that exists is never a pattern."""
    paths: list[Path] = []
    for given in [inputs] if isinstance(inputs, str | os.PathLike) else inputs:
        name = os.fspath(given)
        matches = [name] if os.path.exists(name) else glob.glob(os.path.expanduser(name), recursive=True)
        if not matches:
            raise InputError(f"{name}: no such file; check the path")
        paths += sorted(map(Path, sorted(matches)), key=lambda path: natural_key(path.absolute()))
    seen: dict[tuple[int, int], Path] = {}
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: a link to a file that is gone; mend or remove it")
        status = path.stat()
        if (status.st_dev, status.st_ino) in seen:
            raise InputError(f"{path}: the same file as {seen[status.st_dev, status.st_ino]}; name each input once")
        seen[status.st_dev, status.st_ino] = path
    return paths


def results_config(config: dict[str, Any]) -> dict[str, Any]:
    """A dumped config without the keys that never change a result."""
    return config | {"cluster": None, "input": config["input"] | {"chunk_rows": None}}


def _plain(value: Any) -> Any:
    return value.model_dump(mode="json") if hasattr(value, "model_dump") else str(value)


def digest_of(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=_plain).encode()).hexdigest()[:16]


def stamp_of(path: Path) -> tuple[object, ...]:
    """Changes whenever the file does."""
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
    status = path.stat()
    return str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns


def record_in(path: Path) -> Record | None:
    try:
        if sidecar_of(path).exists():
            return Record.from_json(sidecar_of(path).read_text(), path)
        with RootFile(path) as file:
            return file.record()
    except (MplorError, OSError, UnicodeError):
        return None


def _is_whole(path: Path) -> bool:
    """Whether an output of several files still has them all, at the sizes that its JSON file lists."""
    if not sidecar_of(path).exists():
        return True
    try:
        sizes = json.loads(sidecar_of(path).read_text()).get("file_bytes", {})
        return all((path.parent / name).stat().st_size == size for name, size in sizes.items())
    except (OSError, ValueError):
        return False


class Job:
    """One call of a step."""

    def __init__(
        self, command: str, inputs: Inputs, config: Config | None, options: Options | None, *flags: object
    ) -> None:
        """`flags` are the arguments that change what the step writes."""
        self.config, self.options = config or Config(), options or Options()
        self.shard = parse_shard(self.options.shard)
        self.all_paths = self.paths = expand(inputs)
        self.first_input = 0
        if self.shard is not None and command != "simulate":
            self._take_share(command)
        settings = results_config(self.config.model_dump(mode="json"))
        given = results_config({"input": {}} | self.config.model_dump(mode="json", exclude_unset=True))
        stamps = [stamp_of(path) for path in (*self.paths, *self._named_files())]
        self.identity: dict[str, Any] = {
            "command": command,
            "shard": self.shard,
            "digest": digest_of(command, __version__, flags, settings, given, stamps, self.shard, self.first_input),
            "inputs_digest": digest_of([path.name for path in self.all_paths]),
        }
        self._force = self.options.force

    def _take_share(self, command: str) -> None:
        assert self.shard is not None
        if command not in ("blur", "coincide", "run"):
            raise ConfigError(f"--shard: {command} takes no shards")
        if self.config.input.combine != "separate":
            raise ConfigError(
                f"--shard needs input.combine: separate, since a {self.config.input.combine} is one acquisition"
            )
        if self.shard.of > len(self.all_paths):
            raise ConfigError(
                f"--shard: {self.shard.of} shards for {len(self.all_paths)} files; use no more shards than files"
            )
        share = self.shard.share(len(self.all_paths))
        self.paths, self.first_input = self.all_paths[share.start : share.stop], share.start

    def _named_files(self) -> list[Path]:
        config = self.config
        names = [config.assign.model, config.assign.prior, config.scanner and config.scanner.lut]
        names += [config.reconstruct.normalization, config.reconstruct.attenuation]
        return [Path(name) for name in names if name and os.path.isfile(name)]

    def named(self, output: PathLike) -> Path:
        """An output's path, with {shard} replaced by the shard's number."""
        name = os.fspath(output)
        if self.shard is not None:
            name = name.replace("{shard}", str(self.shard.number).zfill(len(str(self.shard.of))))
        elif "{shard}" in name:
            raise ConfigError(f"{name}: {{shard}} stands for the shard's number; add --shard, or choose another name")
        return Path(name)

    def finished(self, outputs: Sequence[Path], others: Sequence[Path] = ()) -> Record | None:
        """The first output's record, if a rerun may skip this work. `others` hold no record."""
        if self._force or not (self.options.resume or self.shard):
            return None
        records = [record_in(path) for path in outputs if path.exists() or sidecar_of(path).exists()]
        current = [record is not None and record.job.get("digest") == self.identity["digest"] for record in records]
        whole = all(path.exists() for path in (*outputs, *others))
        if whole and all(current) and all(map(_is_whole, outputs)):
            return records[0]
        ours = all(record is not None and record.job.get("command") == self.identity["command"] for record in records)
        if records and ours and not self.options.resume and not all(current):
            raise MplorError(
                f"{outputs[0]}: exists, but from other inputs or another config; pass --resume or --force to redo it"
            )
        self._force = bool(records) and ours
        return None

    @contextmanager
    def working(self, outputs: Sequence[Path]) -> Iterator[tuple[Outputs, Workers]]:
        """The workers stop before their scratch space goes."""
        protected = [*self.all_paths, *self._named_files()]
        with (
            Outputs(outputs, self._force, protected) as staged,
            Workers(self.options.cores, self.config.cluster) as pool,
        ):
            yield staged, pool

    def record(self, kind: str, config: Config, earlier: Record | None = None) -> Record:
        """A new record. One that follows `earlier` keeps its clocks, counts and blur."""
        record = Record(kind, config.model_dump(mode="json"), job=self.identity)
        if earlier is not None:
            record.inputs = [{"path": str(path), "inputs": earlier.inputs} for path in self.paths[:1]]
            record.acquisitions, record.counts = list(earlier.acquisitions), earlier.counts.copy()
            record.resolution_applied, record.model = earlier.resolution_applied, earlier.model
            record.model_parameters = earlier.model_parameters
            record.job = self.identity | {key: earlier.job.get(key) for key in ("shard", "inputs_digest")}
        return record

    @property
    def only_path(self) -> Path:
        if len(self.paths) != 1:
            raise ConfigError(f"this step reads one file, not {len(self.paths)}; join them first with `mplor merge`")
        return self.paths[0]
