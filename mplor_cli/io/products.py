"""Open the files that mplor's own steps wrote, and complete the user's config from the record in each."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from mplor_cli.base.errors import ConfigError, InputError, MplorError, listed, warn
from mplor_cli.base.tables import COINCIDENCES, DOUBLES, REJECTED, SINGLES, TREES, TRIPLES, Piece, Table
from mplor_cli.io.record import RECORD_KEY, Record, sidecar_of
from mplor_cli.io.root_reader import RootFile
from mplor_cli.physics.lines import boundaries_kev
from mplor_cli.setup.config.loader import inherited, overruled
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import Scanner


class FileKind(NamedTuple):
    """One kind of file of events that mplor writes."""

    description: str  # what messages call it
    trees: tuple[str, ...]  # the trees that it must have
    sections: tuple[str, ...]  # the sections of the config that made it


#: The most rows that are read at a time.
CHUNK_ROWS = 32_768
#: The kinds of file, by their record's `kind`.
KINDS = {
    "singles": FileKind("singles, from `mplor blur` or `mplor simulate`", (SINGLES,), ("blur",)),
    "coincidences": FileKind("coincidences, from `mplor coincide`", (DOUBLES, TRIPLES), ("blur", "coincide")),
    "listmode": FileKind(
        "list-mode triples, from `mplor assign` or `mplor run`",
        (COINCIDENCES, REJECTED),
        ("blur", "coincide", "assign"),
    ),
    "doubles": FileKind("list-mode doubles, from --doubles", (COINCIDENCES,), ("blur", "coincide")),
}


def config_from_record(given: Config, record: Record) -> Config:
    """Complete the user's config from a record: with the sections that made its file, and defaults for shared keys."""
    recorded = record.config
    if record.kind in ("singles", "coincidences"):
        # In these files a resolution means something only if it was applied.
        recorded = recorded | {"resolution": record.resolution_applied}
        if given.isotope:
            # Until the LORs are chosen, `isotope` alone means two tracers, whatever list was recorded.
            recorded["tracers"] = []
    sections = KINDS[record.kind].sections if record.kind in KINDS else ()
    return inherited(given, recorded, sections)


def automatic_keys(given: Config, earlier: Record | None) -> list[str]:
    """The keys of the config's `fov` that the user has set neither in this step nor in an earlier one."""
    return [key for key in given.fov.open_keys if earlier is None or key in earlier.automatic_fov]


def _geometry_of(scanner: Scanner | None) -> dict[str, object] | None:
    """A scanner's settings without its material, which plays no part before the images."""
    return scanner.model_dump(exclude={"material"}) if scanner else None


def warn_about_changes(config: Config, record: Record, label: str) -> None:
    """Warn if the config's isotope or scanner differs from the one that a file was made for.

    The config wins over the record, but a wrong -c file should not pass in silence.
    """
    recorded = config_from_record(Config(), record)
    has_isotope = recorded.simulate.tracers != "pure_isotope"
    if has_isotope and recorded.isotope and config.isotope and recorded.emitter_names != config.emitter_names:
        warn(
            f"{label}: was made for {recorded.emitter_names}, but the config's {config.emitter_names} is used",
            casts_doubt=False,
        )
    if recorded.scanner and _geometry_of(recorded.scanner) != _geometry_of(config.scanner):
        warn(
            f"{label}: was made for the scanner {recorded.scanner.name}, but the config's, which differs, is used",
            casts_doubt=False,
        )


def warn_about_late_keys(given: Config, record: Record, label: str, settled: Sequence[str]) -> None:
    """Warn of each override that comes too late, because an earlier step has applied another value.

    `settled` names the sections, or the dotted keys, that the earlier steps have applied.
    """
    sections = [name.partition(".")[0] for name in settled]
    applied = inherited(Config(), record.config, sections)
    for key, value in overruled(given, applied, sections):
        if key == "assign.method" and applied.assign.family == given.assign.family == "own":
            continue  # a function may have moved, and is known by its source
        if key in settled or key.partition(".")[0] in settled:
            warn(
                f"{label}: was made with {key}: {json.dumps(value)}, so the value that you set is ignored; "
                "set it in the earlier step, and run that again",
                casts_doubt=False,
            )


def check_record(record: Record, path: Path) -> None:
    """Refuse a damaged record now, so that its fault does not surface later as one in the user's config."""
    try:
        if record.kind not in KINDS:
            raise ValueError(record.kind)
        needed_keys = {*KINDS[record.kind].sections, "seed"}
        if not needed_keys.issubset(record.config):
            raise ValueError(record.kind)
        config_from_record(Config(), record)
        for span in record.acquisitions:
            if not isinstance(span.singles, int) or span.singles < 0 or not math.isfinite(span.seconds + span.origin_s):
                raise ValueError(span)
    except (ConfigError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path}: its mplor record is damaged ({str(error)[:120]!a}); make the file again") from error


class Product(RootFile):
    """An open ROOT file that mplor wrote, which must be of one of the given `KINDS`.

    `info` is its record. Trees and branches that mplor does not know are ignored.
    """

    def __init__(self, path: Path, *kinds: str) -> None:
        super().__init__(path)
        try:
            self.info = self._checked_record(kinds)
            self._check_contents()
        except BaseException:
            self.close()
            raise

    def _checked_record(self, kinds: Sequence[str]) -> Record:
        """The file's record, which must be sound and of one of these kinds."""
        record = self.record()
        wanted = " or ".join(KINDS[kind].description for kind in kinds)
        if record is None or record.kind not in kinds:
            if record and record.kind in KINDS:
                contents = KINDS[record.kind].description
            else:
                contents = f"trees {listed(self.trees)}"
            raise InputError(f"{self.path}: this step reads {wanted}, but the file holds {contents}")
        check_record(record, self.path)
        return record

    def _check_contents(self) -> None:
        """Refuse a file that lacks a tree of its kind, or that has several records, as hadd leaves it."""
        if missing := [tree for tree in KINDS[self.info.kind].trees if tree not in self.trees]:
            raise InputError(f"{self.path}: the tree {missing[0]} is missing; make the file again")
        record_count = sum(key.startswith(f"{RECORD_KEY};") for key in self._directory.keys(recursive=False))
        if record_count > 1:
            raise InputError(f"{self.path}: joined with hadd, so its counts are wrong; join files with `mplor merge`")

    def config(self, given: Config) -> Config:
        """Complete the user's config from the file's record, and warn where the two disagree.

        List-mode triples are refused if their LORs were chosen for other isotopes.
        """
        config = config_from_record(given, self.info)
        recorded = config_from_record(Config(), self.info)
        if self.info.kind == "listmode" and config.emitter_names != recorded.emitter_names:
            # This call refuses some sets of isotopes. It comes first, since assigning again would not help with those.
            boundaries_kev(config.emitters, config.resolution)
            raise ConfigError(
                f"{self.path}: its LORs were chosen for {recorded.emitter_names}, but the config's isotope is "
                f"{config.emitter_names}; leave isotope and tracers out, or assign again"
            )
        warn_about_changes(config, self.info, str(self.path))
        warn_about_late_keys(given, self.info, str(self.path), ("input", *KINDS[self.info.kind].sections))
        return config

    def tables(self, tree: str, names: Sequence[str] | None = None, rows: int = CHUNK_ROWS) -> Iterator[Table]:
        """Read a tree in tables of at most `rows` rows, with the columns `names`, or else all the numeric ones."""
        return self.tree(tree).chunks(min(rows, CHUNK_ROWS), names)

    def pieces(self, trees: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[Piece]:
        """Read those of `trees` that the file has, one after another, in pieces of at most `rows` rows."""
        for tree in trees:
            if tree in self.trees:
                yield from (Piece(tree, table) for table in self.tables(tree, rows=rows))


def record_in(path: Path) -> Record | None:
    """Read the record of an output in any format. Returns None if it has none that can be read."""
    try:
        if sidecar_of(path).exists():
            return Record.from_json(sidecar_of(path).read_text(), path)
        with RootFile(path) as file:
            return file.record()
    except (MplorError, OSError, UnicodeError):
        return None


def _listed_sizes(path: Path) -> dict[Path, int]:
    """The size in bytes of each of an output's files, as the JSON file beside it lists them."""
    sizes = json.loads(sidecar_of(path).read_text()).get("file_bytes", {})
    return {path.parent / name: size for name, size in sizes.items()}


def has_all_files(path: Path) -> bool:
    """Whether an output of several files still has them all, at the sizes that its JSON file lists."""
    if not sidecar_of(path).exists():
        return True
    try:
        return all(file.stat().st_size == size for file, size in _listed_sizes(path).items())
    except (OSError, ValueError):
        return False


def files_written_as(path: Path) -> list[Path]:
    """List the files of an output that its record shows to be mplor's own.

    A file whose size has changed since is left out, and so is a ROOT file to which something was added.
    """
    if record_in(path) is None:
        return []
    if not sidecar_of(path).exists():
        with RootFile(path) as file:
            return [path] if set(file.names) <= {*TREES, RECORD_KEY} else []
    unchanged = [file for file, size in _listed_sizes(path).items() if file.exists() and file.stat().st_size == size]
    return [sidecar_of(path), *unchanged]
