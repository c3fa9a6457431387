"""The `study` section."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from mplor_cli.setup.config.common import IsotopeSetting
from mplor_cli.setup.config.methods import checked_method
from mplor_cli.setup.config.resolution import TimeWidth
from mplor_cli.setup.tracers import TracerKey
from mplor_cli.setup.values import Auto, Count, Length, NonNegative, Point, Positive, Section, Whole, Word

StudyMethod = Annotated[str, BeforeValidator(partial(checked_method, further_names=("physical-self",)))]
_NOT_EMPTY = Field(min_length=1, max_length=1000)


def _grids(value: Any) -> Any:
    """Make a sweep a list of grids, each of which has a list of values for each of its dotted keys."""
    grids = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(grid, dict) for grid in grids):
        raise ValueError("expected keys with their values, such as {coincide.window_ns: [1, 2, 3]}, or a list of those")
    return [dict(_swept_keys(grid)) for grid in grids]


def _swept_keys(grid: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Each of a grid's keys in dotted form, with its values. Its keys may also be nested, as in a config."""
    for key, values in grid.items():
        if isinstance(values, dict):
            yield from _swept_keys(values, f"{prefix}{key}.")
        elif isinstance(values, list | tuple) and not values:
            raise ValueError(f"{prefix}{key} has no values; give some, or remove it")
        else:
            yield f"{prefix}{key}", list(values) if isinstance(values, list | tuple) else [values]


class Study(Section):
    """The `study` section: the inputs of the paper's studies, and the values that they sweep."""

    inputs: tuple[str, ...] = ()
    isotopes: tuple[IsotopeSetting, ...] = ()
    methods: Annotated[tuple[StudyMethod, ...], _NOT_EMPTY] = (
        "benchmark",
        "mle",
        "mle-energy",
        "mle-time",
        "physical",
    )
    seeds: Annotated[Count, Field(le=1000)] = 10
    time_fwhm_ps: Annotated[tuple[TimeWidth, ...], _NOT_EMPTY] = (100, 200, 500, 1000)
    energy_fwhm_percent: Annotated[tuple[Annotated[Positive, Field(le=100)], ...], _NOT_EMPTY] = (12, 18)
    position_fwhm_mm: Annotated[tuple[Length, ...], _NOT_EMPTY] = (4, 3)
    positions_mm: Annotated[tuple[Point, ...], _NOT_EMPTY] = tuple((x, 0, z) for x in (0, 50, 100) for z in (0, 40))
    time_weights: Annotated[tuple[NonNegative, ...], _NOT_EMPTY] = (0, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 5, 10)
    bootstrap: Annotated[Whole, Field(le=1000)] = 100
    unmix: bool = True
    unmix_bootstrap: Annotated[Whole, Field(le=1000)] = 15
    #: Grids of settings. Each has a list of values for some dotted keys, and stands for all their combinations.
    sweep: Annotated[tuple[dict[str, list[Any]], ...], BeforeValidator(_grids)] = ()
    best_for: Annotated[Literal["all", TracerKey], Word] = "all"
    decays: Annotated[Annotated[Count, Field(ge=10_000, le=10**12)] | None, Auto] = None
