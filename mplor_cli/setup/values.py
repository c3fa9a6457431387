"""The types of config values, and how text becomes one."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

_NUMBER = re.compile(r"([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z%/]*)")
_DIGIT_GROUPS = re.compile(r"(?<=\d)_(?=\d)")
_UNIT_WORDS = {"%": "percent", "s": "seconds", "bq/ml": "bq_per_ml"}


class Section(BaseModel):
    """A mapping in the config. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _number(value: Any, info: ValidationInfo) -> Any:
    """Read `3`, `4e-9`, `010` or, if the unit is the key's own, `3 ns`."""
    if isinstance(value, bool):
        raise ValueError("expected a number")
    if not isinstance(value, str):
        return value
    match = _NUMBER.fullmatch(_DIGIT_GROUPS.sub("", value.strip().replace("\u2212", "-")))
    if match is None:
        hint = "; write a decimal point and no separators, or a list as [a, b]" if "," in value else ""
        raise ValueError(f"expected a finite number{hint}")
    digits, unit = match.groups()
    word = _UNIT_WORDS.get(unit.lower(), unit.lower())
    if unit and not f"_{info.field_name}".endswith(f"_{word}"):
        raise ValueError(f"the unit is the one in the key's name; convert from {unit} and give a bare number")
    return int(digits) if digits.lstrip("+-").isdigit() and len(digits) < 100 else float(digits)


def _word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError("expected [low, high] with low below high")
    return pair


def _not_mev(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[1] < 20:
        raise ValueError("this looks like MeV; give the window in keV")
    return pair


def thrice(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value] * 3


Word = BeforeValidator(_word)
Number = Annotated[float, Field(ge=-1e15, le=1e15), BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0, le=1e15), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0, le=1e15), BeforeValidator(_number)]
Share = Annotated[float, Field(ge=0, le=1), BeforeValidator(_number)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_number)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_number)]
#: Lengths, in mm. Nothing in a scanner is further off than this.
MOST_MM = 1e5
Length = Annotated[Positive, Field(le=MOST_MM)]
Distance = Annotated[NonNegative, Field(le=MOST_MM)]
Coordinate = Annotated[Number, Field(ge=-MOST_MM, le=MOST_MM)]
Degrees = Annotated[Number, Field(ge=-3600, le=3600)]
Point = tuple[Coordinate, Coordinate, Coordinate]
PerAxis = Annotated[tuple[Distance, Distance, Distance], BeforeValidator(thrice)]
EnergyWindow = Annotated[tuple[NonNegative, Positive], AfterValidator(_rising), AfterValidator(_not_mev)]
