"""YAML text to plain data that remembers its lines.

Scalars stay text, so that the field's type decides what `010`, `no` or `4e-9` means.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from mplor_cli.base.encodings import encoding_of
from mplor_cli.base.errors import ConfigError

MOST_BYTES = 256 * 1024
MOST_DEPTH = 16
MOST_VALUES = 20_000

KeyPath = tuple[str | int, ...]


def dotted(path: KeyPath) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")


@dataclass
class Document:
    """One file or `--set`, and where each of its keys stands."""

    label: str
    numbered: bool = True
    places: dict[KeyPath, str] = field(default_factory=dict)
    _values: int = 0

    def parse(self, text: str, prefix: KeyPath = ()) -> Any:
        try:
            self._check_depth(text)
            node = yaml.compose(text, Loader=yaml.SafeLoader)
        except yaml.YAMLError as error:
            raise self._syntax_error(error, text) from error
        return {} if node is None or (self.numbered and node.value == "") else self._convert(node, prefix)

    def _place(self, line: int) -> str:
        return f"{self.label}, line {line + 1}" if self.numbered else self.label

    def _fail(self, node: Any, message: str) -> ConfigError:
        return ConfigError(f"{self._place(node.start_mark.line)}: {message}")

    def _syntax_error(self, error: yaml.YAMLError, text: str) -> ConfigError:
        mark = getattr(error, "problem_mark", None)
        line = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        shown = "".join(text.splitlines()[line : line + 1])
        cure = "use spaces, not tabs" if "\t" in shown else "check the indentation, colons and brackets"
        return ConfigError(f"{self._place(line)}: not valid YAML ({problem}) at {shown.strip()[:60]!r}; {cure}")

    def _check_depth(self, text: str) -> None:
        depth = 0
        for count, event in enumerate(yaml.parse(text, Loader=yaml.SafeLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            self._check_size(event, depth, count // 3)

    def _check_size(self, node: Any, depth: int, values: int) -> None:
        if depth > MOST_DEPTH:
            raise self._fail(node, f"nested more than {MOST_DEPTH} levels deep; flatten it")
        if values > MOST_VALUES:
            raise self._fail(node, f"more than {MOST_VALUES:,} values with its aliases expanded; shorten it")

    def _convert(self, node: yaml.Node, path: KeyPath, depth: int = 0) -> Any:
        self._values += 1
        self._check_size(node, depth, self._values)
        self.places.setdefault(path, self._place(node.start_mark.line))
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise self._fail(node, f"the tag {node.tag} is not supported; give a plain value")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*path, i), depth + 1) for i, item in enumerate(node.value)]
        return None if node.tag.endswith(":null") and node.value else node.value.strip()

    def _mapping(self, node: yaml.MappingNode, path: KeyPath, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        # Merges go first, so that a key of the mapping's own is the last to record its line.
        for key, value in sorted(node.value, key=lambda pair: not pair[0].tag.endswith(":merge")):
            if not isinstance(key, yaml.ScalarNode):
                raise self._fail(key, "a key must be a plain word")
            if key.tag.endswith(":merge"):
                for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(source, yaml.MappingNode):
                        raise self._fail(source, "<< takes a mapping or a list of mappings")
                    merged = self._convert(source, path, depth) | merged
                continue
            here = (*path, key.value)
            if key.value in own:
                raise self._fail(key, f"{dotted(here)} is given twice (first at {self.places[here]}); keep one")
            self.places[here] = self._place(key.start_mark.line)
            own[key.value] = self._convert(value, here, depth)
        return merged | own


def read_text(path: Path) -> str:
    """A config's text. Bytes of a legacy code page are allowed in comments only."""
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the config ({error.strerror}); check the path") from error
    if len(raw) > MOST_BYTES:
        raise ConfigError(f"{path}: larger than {MOST_BYTES // 1024} kB, the limit for a config; is it one?")
    text = raw.decode(encoding_of(raw), errors="replace").rstrip("\x1a\0").replace("\u00a0", " ")
    lines = text.splitlines()
    for number, line in enumerate(lines, start=1):
        if "\ufffd" in line.split("#")[0]:
            raise ConfigError(f"{path}, line {number}: not UTF-8 or UTF-16 text; save the file as UTF-8")
    return "\n".join(map(_without_inner_tabs, lines))


def _without_inner_tabs(line: str) -> str:
    """YAML allows a tab between words, though PyYAML does not. One in the indentation stays an error."""
    words = line.strip()
    if not words or words.startswith("#"):
        return line.replace("\t", " ").rstrip()
    return line[: line.index(words)] + words.replace("\t", " ")
