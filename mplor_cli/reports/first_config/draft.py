"""A config in the making, and its text as YAML with a comment on each key."""

import json
import textwrap
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config

#: A line's key and value are padded to this width, so that the comments line up.
_COMMENT_COLUMN = 36
#: The comment on a key that the user gave. It also marks that key as one to leave alone.
_GIVEN = "as you gave it"
#: The keys whose value may be a name, in place of a mapping.
_DESCRIPTIONS = ("tracers", "isotope", "pure_isotope", "scanner", "phantom")


class Entry(NamedTuple):
    """A key's value, and the comment that stands beside it."""

    value: Any
    comment: str


class _Offer(str):
    """An example value, as YAML, whose line is commented out."""


@dataclass
class Draft:
    """A config that grows key by key, each with its reason.

    `config` holds the values so far, and `entries` what will be written, by keys such as `coincide.window_ns`.
    """

    config: Config
    entries: dict[str, Entry] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Config) -> Self:
        """Start a draft with the keys that the user gave. Neither `set` nor `offer` changes those."""
        draft = cls(given)
        for name, value in given.model_dump(mode="json", exclude_unset=True).items():
            if name in _DESCRIPTIONS and value:
                draft.entries[name] = Entry(shortest(given, name), _GIVEN)
            elif isinstance(value, dict):
                draft.entries |= {f"{name}.{key}": Entry(item, _GIVEN) for key, item in value.items()}
            elif value is not None:
                draft.entries[name] = Entry(value, _GIVEN)
        return draft

    def is_given(self, key: str) -> bool:
        """Whether the user gave this key, or any key in the section of that name."""
        given_keys = (name for name, entry in self.entries.items() if entry.comment == _GIVEN)
        return any(name == key or name.startswith(f"{key}.") for name in given_keys)

    def set(self, key: str, value: Any, comment: str) -> None:
        """Set a key in both the text and the config, unless the user gave it."""
        if self.is_given(key):
            return
        self.entries[key] = Entry(value, comment)
        self.config = with_overrides(self.config, {key: value})

    def offer(self, key: str, example: str, comment: str) -> None:
        """Add a line that is commented out, for a key that the data cannot give, unless the user gave it."""
        if not self.is_given(key):
            self.entries[key] = Entry(_Offer(example), comment)

    def text(self) -> str:
        """The entries as YAML, with the sections in the order of `Config`."""
        lines = []
        for section in Config.model_fields:
            entries = self._entries_in(section)
            if section in self.entries:  # it has one value as a whole
                lines += ["", *_lines(section, self.entries[section])]
            elif entries:
                lines += ["", f"{section}:"]
                for key, entry in entries.items():
                    lines += _lines(key, entry, indent="  ")
        return "\n".join(lines) + "\n"

    def _entries_in(self, section: str) -> dict[str, Entry]:
        """The entries below a section, by their keys within it."""
        prefix = f"{section}."
        return {key.removeprefix(prefix): entry for key, entry in self.entries.items() if key.startswith(prefix)}


def _lines(key: str, entry: Entry, indent: str = "") -> list[str]:
    """An entry's lines of YAML. A long comment goes on below, in the same column."""
    value = entry.value
    if isinstance(value, _Offer):
        setting = f"{indent}# {key}: {value}"
    elif isinstance(value, str) and value.replace("-", "").isalnum():
        setting = f"{indent}{key}: {value}"
    else:
        setting = f"{indent}{key}: {json.dumps(value)}"
    remarks = textwrap.wrap(entry.comment, 116 - _COMMENT_COLUMN)
    if not remarks:
        return [setting]
    starts = [setting] + [""] * (len(remarks) - 1)
    return [f"{start:<{_COMMENT_COLUMN}} # {remark}" for start, remark in zip(starts, remarks, strict=True)]


def shortest(config: Config, key: str) -> Any:
    """The shortest way to write an isotope, scanner or phantom: its name if that says it all, and else its mapping.

    For `tracers` it is a list of those.
    """
    if key == "tracers":
        return [shortest(Config(isotope=tracer), "isotope") for tracer in config.tracers]
    value = getattr(config, key)
    try:
        by_name = getattr(Config(**{key: value.name}), key)
        return value.name if by_name == value else value.model_dump(mode="json")
    except ValueError:  # mplor knows nothing by that name
        return value.model_dump(mode="json", exclude_none=True)
