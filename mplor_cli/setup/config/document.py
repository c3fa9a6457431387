"""Parse YAML text into plain data, and remember each key's line for error messages.

Scalars stay text, so that the field's type decides what `010`, `no` or `4e-9` means.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from mplor_cli.base.encodings import encoding_of
from mplor_cli.base.errors import ConfigError

#: The largest config file.
MOST_BYTES = 256 * 1024
#: The deepest nesting of mappings and lists.
MOST_DEPTH = 16
#: The most values in one document, with its aliases expanded.
MOST_VALUES = 20_000

#: The keys and list indexes that lead to one value.
KeyPath = tuple[str | int, ...]


def dotted(path: KeyPath) -> str:
    """A key path as users write it, such as `phantom.sources[0].radius_mm`."""
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")


@dataclass
class Document:
    """The parser of one config file or one `--set`. It records where each key stands."""

    label: str  # what messages call it
    numbered: bool = True  # whether messages give a line number, as they do for a file
    places: dict[KeyPath, str] = field(default_factory=dict)  # such as "scan.yaml, line 3"
    _values: int = 0  # converted so far

    def parse(self, text: str, prefix: KeyPath = ()) -> Any:
        """The text as dicts, lists, strings and None. `prefix` is the key path of the value that it describes."""
        try:
            self._check_depth(text)
            node = yaml.compose(text, Loader=yaml.SafeLoader)
        except yaml.YAMLError as error:
            raise self._syntax_error(error, text) from error
        if node is None or (self.numbered and node.value == ""):  # an empty document
            return {}
        return self._convert(node, prefix)

    def _place(self, line: int) -> str:
        return f"{self.label}, line {line + 1}" if self.numbered else self.label

    def _error_at(self, node: Any, message: str) -> ConfigError:
        return ConfigError(f"{self._place(node.start_mark.line)}: {message}")

    def _syntax_error(self, error: yaml.YAMLError, text: str) -> ConfigError:
        """PyYAML's error as one that shows the line, and suggests a cure."""
        mark = getattr(error, "problem_mark", None)
        line = mark.line if mark else text.count("\n", 0, getattr(error, "position", 0))
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        line_text = "".join(text.splitlines()[line : line + 1])
        cure = "use spaces, not tabs" if "\t" in line_text else "check the indentation, colons and brackets"
        return ConfigError(f"{self._place(line)}: not valid YAML ({problem}) at {line_text.strip()[:60]!r}; {cure}")

    def _check_depth(self, text: str) -> None:
        """Refuse a text that is too deep or too long, before PyYAML builds its tree by recursion."""
        depth = 0
        for count, event in enumerate(yaml.parse(text, Loader=yaml.SafeLoader)):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            self._check_size(event, depth, values=count // 3)  # a value takes up to three events: key, start and end

    def _check_size(self, node: Any, depth: int, values: int) -> None:
        if depth > MOST_DEPTH:
            raise self._error_at(node, f"nested more than {MOST_DEPTH} levels deep; flatten it")
        if values > MOST_VALUES:
            raise self._error_at(node, f"more than {MOST_VALUES:,} values with its aliases expanded; shorten it")

    def _convert(self, node: yaml.Node, path: KeyPath, depth: int = 0) -> Any:
        """One YAML node as plain data. A written null becomes None, but a value that is left empty becomes ""."""
        self._values += 1
        self._check_size(node, depth, self._values)
        self.places.setdefault(path, self._place(node.start_mark.line))
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise self._error_at(node, f"the tag {node.tag} is not supported; give a plain value")
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path, depth + 1)
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*path, i), depth + 1) for i, item in enumerate(node.value)]
        if node.tag.endswith(":null") and node.value:
            return None
        return node.value.strip()

    def _mapping(self, node: yaml.MappingNode, path: KeyPath, depth: int) -> dict[str, Any]:
        """A YAML mapping as a dict. The keys written in it win over those that `<<` merges in."""
        written: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        # Merges go first, so that a key of the mapping's own is the last to record its line.
        for key, value in sorted(node.value, key=lambda pair: not pair[0].tag.endswith(":merge")):
            if not isinstance(key, yaml.ScalarNode):
                raise self._error_at(key, "a key must be a plain word")
            if key.tag.endswith(":merge"):
                sources = value.value if isinstance(value, yaml.SequenceNode) else [value]
                for source in sources:
                    if not isinstance(source, yaml.MappingNode):
                        raise self._error_at(source, "<< takes a mapping or a list of mappings")
                    merged = self._convert(source, path, depth) | merged  # the earlier source wins
                continue
            key_path = (*path, key.value)
            if key.value in written:
                first_place = self.places[key_path]
                raise self._error_at(key, f"{dotted(key_path)} is given twice (first at {first_place}); keep one")
            self.places[key_path] = self._place(key.start_mark.line)
            written[key.value] = self._convert(value, key_path, depth)
        return merged | written


def read_text(path: Path) -> str:
    """Read a config file's text, ready for PyYAML. Bytes of a legacy code page are allowed in comments only."""
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the config ({error.strerror}); check the path") from error
    if len(raw) > MOST_BYTES:
        raise ConfigError(f"{path}: larger than {MOST_BYTES // 1024} kB, the limit for a config; is it one?")
    text = raw.decode(encoding_of(raw), errors="replace")  # a byte that cannot be decoded becomes U+FFFD
    text = text.rstrip("\x1a\0")  # DOS's end-of-file mark, and padding
    text = text.replace("\u00a0", " ")  # no-break spaces
    lines = text.splitlines()
    for number, line in enumerate(lines, start=1):
        if "\ufffd" in line.split("#")[0]:
            raise ConfigError(f"{path}, line {number}: not UTF-8 or UTF-16 text; save the file as UTF-8")
    return "\n".join(map(_without_inner_tabs, lines))


def _without_inner_tabs(line: str) -> str:
    """Turn the tabs between a line's words into spaces. YAML allows them there, but PyYAML does not.

    A tab in the indentation stays an error.
    """
    words = line.strip()
    if not words or words.startswith("#"):
        return line.replace("\t", " ").rstrip()
    indentation = line[: line.index(words)]
    return indentation + words.replace("\t", " ")
