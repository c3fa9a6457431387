"""Scanner descriptions: a ring of flat modules, or a user's table of crystals."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mplor_cli.setup.values import Count, Degrees, Distance, Length, Section, Word

MOST_CRYSTALS = 20_000_000
Material = Annotated[Literal["lyso", "lso", "gso", "bgo"], Word]


class Scanner(Section):
    """Modules around the z axis. With `lut`, only `name` and `crystal_mm` are used beside it."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,39}$")] = "scanner"
    lut: str | None = None
    inner_radius_mm: Length = 157.5
    modules: Annotated[Count, Field(ge=3, le=4096)] = 16
    crystals: tuple[Count, Count] = (16, 48)  # in a module: around the ring, along z
    crystal_mm: tuple[Length, Length, Length] = (3.2, 3.2, 20.0)  # around, along z, deep
    pitch_mm: tuple[Length, Length] | None = None
    module_rings: Annotated[Count, Field(le=256)] = 1
    ring_gap_mm: Distance = 0.0
    first_module_deg: Degrees = 0.0
    material: Material = "lyso"

    @model_validator(mode="after")
    def _buildable(self) -> Self:
        if self.lut is not None:
            return self
        missing = {"inner_radius_mm", "modules", "crystals", "crystal_mm"} - self.model_fields_set
        if missing:
            raise ValueError(f"a ring of modules needs {', '.join(sorted(missing))}; or give lut")
        if self.fill > 1 + 1e-9:
            raise ValueError("the crystals overlap: pitch_mm is smaller than crystal_mm")
        if self.module_mm[0] / 2 > self.inner_radius_mm * math.tan(math.pi / self.modules) * (1 + 1e-6):
            raise ValueError("the modules overlap: use fewer, or a larger inner_radius_mm")
        if self.crystals_around * self.crystal_rings > MOST_CRYSTALS:
            raise ValueError(f"more than {MOST_CRYSTALS:,} crystals")
        return self

    @property
    def step_mm(self) -> tuple[float, float]:
        return self.pitch_mm or self.crystal_mm[:2]

    @property
    def module_mm(self) -> tuple[float, float, float]:
        """A module's width, length along z, and depth."""
        return self.crystals[0] * self.step_mm[0], self.crystals[1] * self.step_mm[1], self.crystal_mm[2]

    @property
    def fill(self) -> float:
        """The share of a module's volume that is crystal."""
        return self.crystal_mm[0] * self.crystal_mm[1] / (self.step_mm[0] * self.step_mm[1])

    @property
    def ring_pitch_mm(self) -> float:
        return self.module_mm[1] + self.ring_gap_mm

    @property
    def length_mm(self) -> float:
        return self.module_rings * self.ring_pitch_mm - self.ring_gap_mm

    @property
    def crystals_around(self) -> int:
        return self.modules * self.crystals[0]

    @property
    def crystal_rings(self) -> int:
        return self.module_rings * self.crystals[1]

    @property
    def module_angles_rad(self) -> np.ndarray:
        return math.radians(self.first_module_deg) + 2 * np.pi * np.arange(self.modules) / self.modules


_VISION = {
    "inner_radius_mm": 410,
    "modules": 38,
    "crystals": (20, 10),
    "crystal_mm": (3.2, 3.2, 20.0),
    "material": "lso",
}
#: Models from published figures, not the makers' data.
SCANNERS: dict[str, dict[str, Any]] = {
    "petcoil2": {
        "name": "petcoil2",
        "inner_radius_mm": 157.5,
        "modules": 16,
        "crystals": (16, 48),
        "crystal_mm": (3.2, 3.2, 20.0),
        "pitch_mm": (10 / 3, 10 / 3),
    },
    "mct": {
        "name": "mct",
        "inner_radius_mm": 428,
        "modules": 48,
        "crystals": (13, 13),
        "crystal_mm": (3.98, 3.98, 20.0),
        "pitch_mm": (4.0, 4.0),
        "module_rings": 4,
        "ring_gap_mm": 4.0,
        "first_module_deg": -4.286,
        "material": "lso",
    },
    "vereos": {
        "name": "vereos",
        "inner_radius_mm": 382,
        "modules": 18,
        "crystals": (32, 40),
        "crystal_mm": (4.0, 4.0, 19.0),
        "pitch_mm": (4.1, 4.1),  # spreads the gaps between its stacks of 8 x 8, which moves a crystal by 0.4 mm at most
        "first_module_deg": 190,
    },
    "vision600": _VISION | {"name": "vision600", "module_rings": 8, "ring_gap_mm": 1.0},
    "quadra": _VISION | {"name": "quadra", "module_rings": 32, "ring_gap_mm": 36 / 31},
    "discovery-mi": {
        "name": "discovery-mi",
        "inner_radius_mm": 372,
        "modules": 34,
        "crystals": (16, 9),
        "crystal_mm": (3.95, 5.3, 25.0),
        "module_rings": 4,
        "ring_gap_mm": 2.7,
    },
    "inveon": {
        "name": "inveon",
        "inner_radius_mm": 80.5,
        "modules": 16,
        "crystals": (20, 20),
        "crystal_mm": (1.51, 1.51, 10.0),
        "pitch_mm": (1.59, 1.59),
        "module_rings": 4,
        "material": "lso",
    },
}
