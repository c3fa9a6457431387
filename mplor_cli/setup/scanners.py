"""Scanner descriptions: a ring of flat modules, or a user's table of crystals."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from mplor_cli.setup.values import Count, Degrees, Distance, Length, Section, Word

MOST_CRYSTALS = 20_000_000
Material = Annotated[Literal["lyso", "lso", "gso", "bgo"], Word]


class Scanner(Section):
    """A scanner's geometry: rings of flat modules around the z axis, or a look-up table of crystals.

    With `lut`, the path of such a table, only `name` and `crystal_mm` are used beside it.
    """

    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,39}$")] = "scanner"
    lut: str | None = None
    inner_radius_mm: Length = 157.5
    modules: Annotated[Count, Field(ge=3, le=4096)] = 16  # around the ring
    crystals: tuple[Count, Count] = (16, 48)  # in a module: around the ring, along z
    crystal_mm: tuple[Length, Length, Length] = (3.2, 3.2, 20.0)  # around, along z, deep
    pitch_mm: tuple[Length, Length] | None = None  # around, along z; by default the crystal's size
    module_rings: Annotated[Count, Field(le=256)] = 1
    ring_gap_mm: Distance = 0.0  # along z, between two rings of modules
    first_module_deg: Degrees = 0.0  # its centre, from +x towards +y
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
        half_width_mm = self.module_mm[0] / 2
        most_half_width_mm = self.inner_radius_mm * math.tan(math.pi / self.modules)
        if half_width_mm > most_half_width_mm * (1 + 1e-6):
            raise ValueError("the modules overlap: use fewer, or a larger inner_radius_mm")
        if self.crystals_around * self.crystal_rings > MOST_CRYSTALS:
            raise ValueError(f"more than {MOST_CRYSTALS:,} crystals")
        return self

    @property
    def step_mm(self) -> tuple[float, float]:
        """The distance between neighbouring crystals' centres in a module: around the ring, and along z."""
        return self.pitch_mm or self.crystal_mm[:2]

    @property
    def module_mm(self) -> tuple[float, float, float]:
        """A module's width, length along z, and depth."""
        around, along = self.crystals
        step_around_mm, step_along_mm = self.step_mm
        return around * step_around_mm, along * step_along_mm, self.crystal_mm[2]

    @property
    def fill(self) -> float:
        """The share of a module's volume that is crystal."""
        return self.crystal_mm[0] * self.crystal_mm[1] / (self.step_mm[0] * self.step_mm[1])

    @property
    def ring_pitch_mm(self) -> float:
        """The distance along z between the centres of neighbouring rings of modules."""
        return self.module_mm[1] + self.ring_gap_mm

    @property
    def length_mm(self) -> float:
        """The scanner's axial length, with the gaps between its rings of modules."""
        return self.module_rings * self.ring_pitch_mm - self.ring_gap_mm

    @property
    def crystals_around(self) -> int:
        """The number of crystals in one ring of crystals."""
        return self.modules * self.crystals[0]

    @property
    def crystal_rings(self) -> int:
        """The number of rings of crystals along z."""
        return self.module_rings * self.crystals[1]

    @property
    def module_angles_rad(self) -> np.ndarray:
        """The azimuth (modules,) of each module's centre, from +x towards +y."""
        return math.radians(self.first_module_deg) + 2 * np.pi * np.arange(self.modules) / self.modules


_VISION = {
    "inner_radius_mm": 410,
    "modules": 38,
    "crystals": (20, 10),
    "crystal_mm": (3.2, 3.2, 20.0),
    "material": "lso",
}
#: The presets. They are models from published figures, not the makers' data.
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
    "mmr": {
        "name": "mmr",
        "inner_radius_mm": 328,
        "modules": 56,
        "crystals": (8, 8),
        "crystal_mm": (4.0, 4.0, 20.0),
        "pitch_mm": (4.0625, 4.0625),
        "module_rings": 8,
        "first_module_deg": -86.786,  # its lists count 504 places from the bottom, and the first is a gap
        "material": "lso",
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
