"""The `simulate` section."""

from typing import Annotated, Literal

from pydantic import Field

from mplor_cli.setup.delays import NO_DELAY, Delay
from mplor_cli.setup.tracers import TracerKey
from mplor_cli.setup.values import EnergyWindow, NonNegative, Point, Positive, Section, Word

#: The longest scan that can be simulated.
MOST_SECONDS = 3e4


class Simulate(Section):
    """The `simulate` section: the length, the activities and the energy window of a simulated scan."""

    seconds: Annotated[Positive, Field(le=MOST_SECONDS)] = 10.0
    source_mm: Point = (0.0, 0.0, 0.0)
    activity_bq: Positive = 16818.0
    background_bq_per_ml: Positive = 700.0
    #: Each of these three scales one tracer's part of any phantom to this total, in place of the two keys above.
    isotope_activity_bq: NonNegative | None = None
    pure_isotope_activity_bq: NonNegative | None = None
    second_isotope_activity_bq: NonNegative | None = None
    annihilation_delay_ps: Delay = NO_DELAY
    energy_window_kev: EnergyWindow = (460.0, 1500.0)
    tracers: Annotated[Literal["both", "all", TracerKey], Word] = "both"
    decay: bool = False
