"""A config in the making, and its text as YAML with a comment on each key."""

import json
import textwrap
from dataclasses import dataclass, field
from typing import Any, Self

from mplor_cli.setup.config.loader import changed
from mplor_cli.setup.config.schema import Config

_COMMENT_COLUMN = 36
_GIVEN = "as you gave it"
_DESCRIPTIONS = ("tracers", "isotope", "pure_isotope", "scanner", "phantom")


@dataclass
class Draft:
    """A config that grows key by key, each with its reason."""

    config: Config
    entries: dict[str, tuple[Any, str]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Config) -> Self:
        """What the user gave is copied in, and stands."""
        draft = cls(given)
        for name, value in given.model_dump(mode="json", exclude_unset=True).items():
            if name in _DESCRIPTIONS and value:
                draft.entries[name] = shortest(given, name), _GIVEN
            elif isinstance(value, dict):
                draft.entries |= {f"{name}.{key}": (item, _GIVEN) for key, item in value.items()}
            elif value is not None:
                draft.entries[name] = value, _GIVEN
        return draft

    def is_given(self, key: str) -> bool:
        """The key, or any in the section of that name."""
        return any(f"{name}.".startswith(f"{key}.") and why == _GIVEN for name, (_, why) in self.entries.items())

    def set(self, key: str, value: Any, comment: str) -> None:
        if self.is_given(key):
            return
        self.entries[key] = value, comment
        self.config = changed(self.config, {key: value})

    def offer(self, key: str, example: str, comment: str) -> None:
        """A key that the data cannot give, commented out."""
        if not self.is_given(key):
            self.entries[key] = _Offer(example), comment

    def text(self) -> str:
        lines = []
        for section in Config.model_fields:
            own = {
                key.partition(".")[2]: entry for key, entry in self.entries.items() if key.partition(".")[0] == section
            }
            if "" in own:
                lines += ["", *_lines(section, *own[""])]
            elif own:
                lines += [
                    "",
                    f"{section}:",
                    *(line for key, entry in own.items() for line in _lines(key, *entry, "  ")),
                ]
        return "\n".join(lines) + "\n"


class _Offer(str):
    pass


def _lines(key: str, value: Any, comment: str, indent: str = "") -> list[str]:
    plain = isinstance(value, str) and (isinstance(value, _Offer) or value.replace("-", "").isalnum())
    entry = f"{indent}{'# ' * isinstance(value, _Offer)}{key}: {value if plain else json.dumps(value)}"
    remarks = textwrap.wrap(comment, 116 - _COMMENT_COLUMN)
    starts = [entry, *[""] * len(remarks)]
    return [f"{start:<{_COMMENT_COLUMN}} # {remark}" for start, remark in zip(starts, remarks, strict=False)] or [entry]


def shortest(config: Config, key: str) -> Any:
    """A name if one says it all, and else the mapping."""
    if key == "tracers":
        return [shortest(Config(isotope=one), "isotope") for one in config.tracers]
    value = getattr(config, key)
    try:
        return value.name if getattr(Config(**{key: value.name}), key) == value else value.model_dump(mode="json")
    except ValueError:
        return value.model_dump(mode="json", exclude_none=True)
