"""Open the ROOT files that mplor wrote."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from mplor_cli.base.errors import ConfigError, InputError, MplorError, listed, warn
from mplor_cli.base.tables import COINCIDENCES, DOUBLES, REJECTED, SINGLES, TREES, TRIPLES, Piece, Table
from mplor_cli.io.record import RECORD_KEY, Record, sidecar_of
from mplor_cli.io.root_reader import RootFile
from mplor_cli.physics.lines import boundaries_kev
from mplor_cli.setup.config.loader import inherited, overruled
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import Scanner

CHUNK_ROWS = 32_768
#: For each kind of file: what it is called, the trees that it must have, and the sections that made it.
KINDS = {
    "singles": ("singles, from `mplor blur` or `mplor simulate`", (SINGLES,), ("blur",)),
    "coincidences": ("coincidences, from `mplor coincide`", (DOUBLES, TRIPLES), ("blur", "coincide")),
    "listmode": (
        "list-mode triples, from `mplor assign` or `mplor run`",
        (COINCIDENCES, REJECTED),
        ("blur", "coincide", "assign"),
    ),
    "doubles": ("list-mode doubles, from --doubles", (COINCIDENCES,), ("blur", "coincide")),
}


def completed(given: Config, record: Record) -> Config:
    """`given` with what a record adds: the sections that made its file, and defaults for shared keys."""
    recorded = record.config
    if record.kind in ("singles", "coincidences"):  # here only a resolution that was applied means anything
        recorded = recorded | {"resolution": record.resolution_applied}
        recorded |= {"tracers": []} if given.isotope else {}  # until the LORs are chosen, `isotope` alone means two
    return inherited(given, recorded, KINDS[record.kind][2] if record.kind in KINDS else ())


def automatic_keys(given: Config, earlier: Record | None) -> list[str]:
    """The FOV's keys that neither this step's user nor an earlier one's has set."""
    return [key for key in given.fov.open_keys if earlier is None or key in earlier.automatic_fov]


def _geometry_of(scanner: Scanner | None) -> dict[str, object] | None:
    """A scanner without its material, which plays no part before the images."""
    return scanner.model_dump(exclude={"material"}) if scanner else None


def warn_about_changes(config: Config, record: Record, label: str) -> None:
    """The config wins over the record, but a wrong -c file should not pass in silence."""
    recorded = completed(Config(), record)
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
    """`settled` are the sections, or the dotted keys, that an earlier step has applied."""
    sections = [name.partition(".")[0] for name in settled]
    for key, value in overruled(given, inherited(Config(), record.config, sections), sections):
        if key in settled or key.partition(".")[0] in settled:
            warn(
                f"{label}: was made with {key}: {json.dumps(value)}, so the value that you set is ignored; "
                "set it in the earlier step, and run that again",
                casts_doubt=False,
            )


def check_record(record: Record, path: Path) -> None:
    """A fault in the record must not surface later as one in the user's config."""
    try:
        if record.kind not in KINDS or not {*KINDS[record.kind][2], "seed"} <= set(record.config):
            raise ValueError(record.kind)
        completed(Config(), record)
        for span in record.acquisitions:
            if not isinstance(span.singles, int) or span.singles < 0 or not math.isfinite(span.seconds + span.origin_s):
                raise ValueError(span)
    except (ConfigError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path}: its mplor record is damaged ({str(error)[:120]!a}); make the file again") from error


class Product(RootFile):
    """A file of one of the given kinds. Trees and branches that it does not know are ignored."""

    def __init__(self, path: Path, *kinds: str) -> None:
        super().__init__(path)
        try:
            record = self.record()
            wanted = " or ".join(KINDS[kind][0] for kind in kinds)
            if record is None or record.kind not in kinds:
                found = KINDS[record.kind][0] if record and record.kind in KINDS else f"trees {listed(self.trees)}"
                raise InputError(f"{path}: this step reads {wanted}, but the file holds {found}")
            check_record(record, path)
            self.info = record
            if missing := [tree for tree in KINDS[record.kind][1] if tree not in self.trees]:
                raise InputError(f"{path}: the tree {missing[0]} is missing; make the file again")
            if sum(key.startswith("mplor;") for key in self._directory.keys(recursive=False)) > 1:
                raise InputError(f"{path}: joined with hadd, so its counts are wrong; join files with `mplor merge`")
        except BaseException:
            self.close()
            raise

    def config(self, given: Config) -> Config:
        """`given`, completed by what the file says about itself."""
        config = completed(given, self.info)
        recorded = completed(Config(), self.info)
        if self.info.kind == "listmode" and config.emitter_names != recorded.emitter_names:
            boundaries_kev(config.emitters, config.resolution)  # assigning again would not help those that it refuses
            raise ConfigError(
                f"{self.path}: its LORs were chosen for {recorded.emitter_names}, but the config's isotope is "
                f"{config.emitter_names}; leave isotope and tracers out, or assign again"
            )
        warn_about_changes(config, self.info, str(self.path))
        warn_about_late_keys(given, self.info, str(self.path), ("input", *KINDS[self.info.kind][2]))
        return config

    def tables(self, tree: str, names: Sequence[str] | None = None, rows: int = CHUNK_ROWS) -> Iterator[Table]:
        return self.tree(tree).chunks(min(rows, CHUNK_ROWS), names)

    def pieces(self, trees: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[Piece]:
        """Those of `trees` that the file has, one after another."""
        for tree in trees:
            if tree in self.trees:
                yield from (Piece(tree, table) for table in self.tables(tree, rows=rows))


def record_in(path: Path) -> Record | None:
    """The record of an output in any format, if it has one that can be read."""
    try:
        if sidecar_of(path).exists():
            return Record.from_json(sidecar_of(path).read_text(), path)
        with RootFile(path) as file:
            return file.record()
    except (MplorError, OSError, UnicodeError):
        return None


def _listed_sizes(path: Path) -> dict[Path, int]:
    """The size of each of an output's files, by the JSON file beside it."""
    sizes = json.loads(sidecar_of(path).read_text()).get("file_bytes", {})
    return {path.parent / name: size for name, size in sizes.items()}


def is_whole(path: Path) -> bool:
    """Whether an output of several files still has them all, at the sizes that its JSON file lists."""
    if not sidecar_of(path).exists():
        return True
    try:
        return all(file.stat().st_size == size for file, size in _listed_sizes(path).items())
    except (OSError, ValueError):
        return False


def files_written_as(path: Path) -> list[Path]:
    """The files of an output that its record shows to be mplor's.

    One that has changed its size since is not, and neither is a ROOT file to which something was added.
    """
    if record_in(path) is None:
        return []
    if not sidecar_of(path).exists():
        with RootFile(path) as file:
            return [path] if set(file.names) <= {*TREES, RECORD_KEY} else []
    unchanged = [file for file, size in _listed_sizes(path).items() if file.exists() and file.stat().st_size == size]
    return [sidecar_of(path), *unchanged]
