"""The types of config values, and how text becomes one."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

#: A number, and then its unit, which may be empty.
_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z%/]*)")
#: The underscores in a number such as 1_000_000.
_DIGIT_GROUPS = re.compile(r"(?<=\d)_(?=\d)")
#: The units that a key's name spells in another way than a value does.
_UNIT_WORDS = {"%": "percent", "s": "seconds", "bq/ml": "bq_per_ml"}
#: An energy window that ends below this is taken to have been given in MeV by mistake.
_LEAST_WINDOW_TOP_KEV = 20


class Section(BaseModel):
    """A mapping in the config. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _number(value: Any, info: ValidationInfo) -> Any:
    """Read `3`, `4e-9`, `010` or, if the unit is the key's own, `3 ns`."""
    if isinstance(value, bool):
        raise ValueError("expected a number")
    if not isinstance(value, str):
        return value
    text = value.strip().replace("\u2212", "-")  # the typeset minus sign
    match = _NUMBER.fullmatch(_DIGIT_GROUPS.sub("", text))
    if match is None:
        hint = "; write a decimal point and no separators, or a list as [a, b]" if "," in value else ""
        raise ValueError(f"expected a finite number{hint}")
    digits, unit = match.groups()
    word = _UNIT_WORDS.get(unit.lower(), unit.lower())
    if unit and not f"_{info.field_name}".endswith(f"_{word}"):
        raise ValueError(f"the unit is the one in the key's name; convert from {unit} and give a bare number")
    is_integer = digits.lstrip("+-").isdigit() and len(digits) < 100
    return int(digits) if is_integer else float(digits)


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _rising(window: tuple[float, float]) -> tuple[float, float]:
    low, high = window
    if low >= high:
        raise ValueError("expected [low, high] with low below high")
    return window


def _not_mev(window_kev: tuple[float, float]) -> tuple[float, float]:
    _, high_kev = window_kev
    if high_kev < _LEAST_WINDOW_TOP_KEV:
        raise ValueError("this looks like MeV; give the window in keV")
    return window_kev


def thrice(value: Any) -> Any:
    """Let one value stand for all three axes. A list stays as it is."""
    return value if isinstance(value, list | tuple) else [value] * 3


#: Marks a choice among words, in which case and surrounding spaces do not matter.
Word = BeforeValidator(_word)
Number = Annotated[float, Field(ge=-1e15, le=1e15), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, le=1e15), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, le=1e15), BeforeValidator(_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_number)]
#: The limit on any length or coordinate. Nothing in a scanner is further off than this.
MOST_MM = 1e5
Length = Annotated[Positive, Field(le=MOST_MM)]
Distance = Annotated[NonNegative, Field(le=MOST_MM)]
Coordinate = Annotated[Number, Field(ge=-MOST_MM, le=MOST_MM)]
Degrees = Annotated[Number, Field(ge=-3600, le=3600)]
Point = tuple[Coordinate, Coordinate, Coordinate]
PerAxis = Annotated[tuple[Distance, Distance, Distance], BeforeValidator(thrice)]
EnergyWindow = Annotated[tuple[NonNegative, Positive], AfterValidator(_rising), AfterValidator(_not_mev)]


def as_list(value: Any) -> list[Any]:
    """The items of a value that may be a list, one item, or None for no item."""
    if isinstance(value, list | tuple):
        return list(value)
    return [] if value is None else [value]


def is_auto(value: Any) -> bool:
    """Whether a value is the word `auto`, which leaves it to mplor."""
    return isinstance(value, str) and value.strip().lower() == "auto"


#: Stores `auto` as None.
Auto = BeforeValidator(lambda value: None if is_auto(value) else value)
