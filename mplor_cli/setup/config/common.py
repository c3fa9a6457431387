"""What several sections share: keys that may be `auto`, and words that stand for an image or a preset."""

from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, model_validator

from mplor_cli.setup.isotopes import Isotope, tabulated
from mplor_cli.setup.phantoms import PHANTOMS, Phantom
from mplor_cli.setup.scanners import SCANNERS, Scanner
from mplor_cli.setup.values import Section, is_auto

#: These stand in place of an image's path, in `assign.prior` and `reconstruct.attenuation`.
WORDS_FOR_IMAGES = ("uniform", "self", "phantom", "none")


def word_or_path(value: Any) -> Any:
    """Put one of the known words in lower case. Anything else is a path, and stays as it is."""
    word = str(value).strip().lower()
    return word if word in WORDS_FOR_IMAGES else value


def _isotope(value: Any) -> Any:
    """Look up an isotope's name. A mapping without `lines` changes some keys of the table's isotope of that name."""
    if isinstance(value, dict) and "lines" not in value:
        return tabulated(str(value.get("name"))).model_dump() | value
    return tabulated(value) if isinstance(value, str) else value


def _named(table: dict[str, Any], what: str) -> BeforeValidator:
    """A validator that lets a preset's name stand for the mapping that `table` holds for it."""

    def look_up(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        name = value.strip().lower()
        if name not in table:
            raise ValueError(f"unknown {what}; use {', '.join(table)}, or a mapping that defines one")
        return table[name]

    return BeforeValidator(look_up)


IsotopeSetting = Annotated[Isotope, BeforeValidator(_isotope)]
ScannerSetting = Annotated[Scanner, _named(SCANNERS, "scanner")]
PhantomSetting = Annotated[Phantom, _named(PHANTOMS, "phantom")]


class Automatic(Section):
    """A section whose keys in `AUTOMATIC` may be `auto`. That is the same as leaving them out: the data decide."""

    AUTOMATIC: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _without_auto(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {key: value for key, value in data.items() if key not in cls.AUTOMATIC or not is_auto(value)}

    @property
    def open_keys(self) -> list[str]:
        """The automatic keys that the user has not set, and that are thus left to the data."""
        return [key for key in self.AUTOMATIC if key not in self.model_fields_set]
