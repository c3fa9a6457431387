"""Sums over events. They are all that a solver needs of the events, so those may lie anywhere."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mplor_cli.tomography.lors import Events

#: Gives some sums over some blocks of events, each a number or an array.
Summer = Callable[[Iterable[Events]], Sequence[Any]]


@runtime_checkable
class HeldElsewhere(Protocol):
    """Events that workers hold in shares. A function goes to them, and only its sums come back."""

    def summed(self, function: Summer) -> list[Any]:
        """The function's sums over all the events, in float64. The function must be picklable."""

    def __iter__(self) -> Iterator[Events]:
        """The blocks themselves, which may be slow to get."""


def added_up(terms: Iterable[Sequence[Any]], dtype: type | None = None) -> list[Any]:
    """Add up the sums that a `Summer` gave for each of some parts, in their order. There must be at least one."""
    remaining = iter(terms)
    totals = [np.array(value, dtype) for value in next(remaining)]
    for term in remaining:
        for total, value in zip(totals, term, strict=True):
            total += value
    return totals
