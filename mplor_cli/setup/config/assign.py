"""The `assign` and `evaluate` sections: how a triple's LOR is chosen, and when it counts as right."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from mplor_cli.setup.config.common import word_or_path
from mplor_cli.setup.config.methods import checked_method, is_own_method
from mplor_cli.setup.config.resolution import Walk
from mplor_cli.setup.delays import Delay
from mplor_cli.setup.values import (
    Auto,
    EnergyWindow,
    Length,
    NonNegative,
    Number,
    Point,
    Positive,
    Section,
    Share,
    Whole,
    Word,
)

Method = Annotated[str, BeforeValidator(checked_method)]


class Assign(Section):
    """The `assign` section: the method that chooses each triple's LOR, and the cuts that reject a triple."""

    method: Method = "mle"
    min_time_log_probability: Number | None = None
    max_time_residual_sigma: Positive | None = None
    time_log_probability: Annotated[Literal["gamma", "full"], Word] = "gamma"
    min_posterior: Share | None = None
    energy_weight: NonNegative = 1.0
    time_weight: NonNegative = 1.0
    benchmark_pair_window_kev: EnergyWindow | None = None
    model: str | None = None
    min_true_probability: Share | None = None
    annihilation_delay_ps: Annotated[Delay | None, Auto] = None
    time_walk_ps: Annotated[Walk | None, Auto] = None
    prior: Annotated[str, BeforeValidator(word_or_path)] = "uniform"
    positron_range: bool = False
    non_collinearity: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.method == "benchmark" and self.min_posterior is not None:
            raise ValueError("the benchmark has no posterior; set min_posterior to null")
        if self.method != "physical":
            for key in ("model", "min_true_probability", "prior"):
                if getattr(self, key) not in (None, "uniform", "self"):
                    raise ValueError(f"{key} needs method: physical, but the method is {self.method}")
        if self.family == "mle" and not any(self.weights):
            raise ValueError(f"{self.method} has no term left to choose by; raise a weight above zero")
        return self

    @property
    def family(self) -> str:
        """`mle` for that method and its single terms, `own` for a user's function, and else the method's name."""
        if is_own_method(self.method):
            return "own"
        return self.method.partition("-")[0]

    def without_paths(self) -> dict[str, Any]:
        """The settings without the names of a model or a function, which records compare by their content."""
        method = "own" if self.family == "own" else self.method
        return self.model_dump() | {"method": method, "model": None}

    @property
    def idle_keys(self) -> list[str]:
        """The keys that differ from their defaults but have no effect, since they belong to another method."""
        keys_by_family = {
            "physical": ("annihilation_delay_ps", "time_walk_ps", "prior", "positron_range", "non_collinearity"),
            "mle": ("energy_weight", "time_weight"),
        }
        idle = []
        for family, keys in keys_by_family.items():
            if family != self.family:
                idle += [key for key in keys if getattr(self, key) != Assign.model_fields[key].default]
        return idle

    @property
    def weights(self) -> tuple[float, float]:
        """The weights of the energy term and of the time term. `mle-time` and `mle-energy` each zero the other term."""
        energy_weight = 0.0 if self.method == "mle-time" else self.energy_weight
        time_weight = 0.0 if self.method == "mle-energy" else self.time_weight
        return energy_weight, time_weight


class Evaluate(Section):
    """The `evaluate` section: when a chosen LOR counts as right, and which decays are the pure emitter's."""

    source_mm: Point | None = None
    radius_mm: Length = 10.0
    pure_source_ids: tuple[Whole, ...] | None = None
    pure_file_ids: tuple[Whole, ...] | None = None
