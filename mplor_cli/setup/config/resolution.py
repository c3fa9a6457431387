"""The `resolution` and `blur` sections: how sharply the detector measures, and what the blur adds."""

import math
from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_serializer

from mplor_cli.base.units import FWHM_PER_SIGMA
from mplor_cli.setup.delays import NO_DELAY, Delay
from mplor_cli.setup.values import Degrees, NonNegative, Number, PerAxis, Positive, Section, Word, as_list

_NO_TOF = "none"
Quantity = Literal["time", "energy", "position"]
#: The key of `resolution` that holds each quantity's width.
WIDTH_KEYS: dict[Quantity, str] = {
    "time": "time_fwhm_ps",
    "energy": "energy_fwhm_percent",
    "position": "position_fwhm_mm",
}
Walk = Annotated[Number, Field(ge=-1e5, le=1e5)]
TimeWidth = Annotated[Positive, Field(le=1e6)]


def _quantities(value: Any) -> Any:
    """Check a list of quantities, and put it in a fixed order, so that equal lists make equal records."""
    names = {str(name).strip().lower() for name in as_list(value)}
    if not names <= set(WIDTH_KEYS):
        raise ValueError("expected a list of some of time, energy and position")
    return [name for name in WIDTH_KEYS if name in names]


def _no_tof(value: Any) -> Any:
    if value is None:  # an empty value is more likely a slip
        raise ValueError("expected a number, or none for a scanner without TOF")
    return None if isinstance(value, str) and value.strip().lower() == _NO_TOF else value


class Resolution(Section):
    """The `resolution` section: the widths that the blur applies and that later steps assume, for one single."""

    #: None stands for `none`: the scanner has no TOF.
    time_fwhm_ps: Annotated[Annotated[NonNegative, Field(le=1e6)] | None, BeforeValidator(_no_tof)] = 500.0
    energy_fwhm_percent: Annotated[NonNegative, Field(le=100)] = 12.0
    position_fwhm_mm: PerAxis = (3.0, 3.0, 3.0)
    energy_scaling: Annotated[Literal["proportional", "sqrt"], Word] = "proportional"
    module_time_fwhm_ps: Annotated[tuple[TimeWidth, ...], Field(min_length=1, max_length=4096)] | None = None
    first_module_deg: Degrees = 0.0

    @field_serializer("time_fwhm_ps")
    def _as_written(self, fwhm_ps: float | None) -> float | str:
        return _NO_TOF if fwhm_ps is None else fwhm_ps

    @property
    def time_widths_ps(self) -> tuple[float, ...]:
        """Each module's FWHM of a single's time, or else the one of all. With no TOF, no time is blurred."""
        return self.module_time_fwhm_ps or (self.time_fwhm_ps or 0.0,)

    @property
    def typical_time_fwhm_ps(self) -> float:
        """One time resolution for the whole scanner: the RMS of the modules', or else `time_fwhm_ps`.

        The paper's method and list-mode headers use it.
        """
        widths_ps = self.time_widths_ps
        return math.sqrt(sum(width_ps**2 for width_ps in widths_ps) / len(widths_ps))

    @property
    def time_sigma_ps(self) -> float:
        """The standard deviation of one single's time, from `typical_time_fwhm_ps`."""
        return self.typical_time_fwhm_ps / FWHM_PER_SIGMA

    @property
    def blurred(self) -> list[Quantity]:
        """The quantities whose width is not zero."""
        widths = self.typical_time_fwhm_ps, self.energy_fwhm_percent, max(self.position_fwhm_mm)
        return [name for name, width in zip(WIDTH_KEYS, widths, strict=True) if width]

    def without(self, quantities: Collection[Quantity]) -> "Resolution":
        """A copy of this resolution whose widths are zero for these quantities."""
        exact: dict[Quantity, dict[str, Any]] = {
            "time": {"time_fwhm_ps": 0.0, "module_time_fwhm_ps": None},
            "energy": {"energy_fwhm_percent": 0.0},
            "position": {"position_fwhm_mm": (0.0, 0.0, 0.0)},
        }
        update: dict[str, Any] = {}
        for name in quantities:
            update |= exact[name]
        return self.model_copy(update=update)

    def __str__(self) -> str:
        position = "/".join(f"{width:g}" for width in dict.fromkeys(self.position_fwhm_mm))
        scaling = " (sqrt)" if self.energy_scaling == "sqrt" else ""
        modules = " by module" if self.module_time_fwhm_ps else ""
        timing = "no TOF" if self.time_fwhm_ps is None else f"{self.typical_time_fwhm_ps:g} ps{modules}"
        return f"{timing}, {self.energy_fwhm_percent:g}%{scaling}, {position} mm"


class Blur(Section):
    """The `blur` section: what the blur leaves alone, and what it adds to the times beside the resolution."""

    #: What the input has blurred already. `resolution` describes these, and the blur leaves them as they are.
    already: Annotated[tuple[Quantity, ...], BeforeValidator(_quantities)] = ()
    time_walk_ps: Walk = 0.0
    annihilation_delay_ps: Delay = NO_DELAY
