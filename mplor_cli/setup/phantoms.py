"""Phantoms: water, sources and regions of interest, as spheres and cylinders along z, or as images."""

import math
from collections.abc import Callable
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.setup import nema, nema_nu4
from mplor_cli.setup.delays import Delay
from mplor_cli.setup.tracers import ALL_TRACERS, TracerKey
from mplor_cli.setup.values import Length, NonNegative, Point, Section


class Body(NamedTuple):
    """Functions of (..., 3) points, and the centred voxels on which they are simulated."""

    filled: Callable[[np.ndarray], np.ndarray]
    density: Callable[[np.ndarray], np.ndarray]
    shape: tuple[int, int, int]
    voxel_mm: float


BODIES = {
    nema.NAME: Body(nema.filled, nema.density, (148, 112, 110), 2.0),
    nema_nu4.NAME: Body(nema_nu4.filled, nema_nu4.density, (70, 70, 122), 0.5),
}


class Shape(Section):
    """A cylinder along z if it has a length, else a sphere."""

    radius_mm: Length
    length_mm: Length | None = None
    centre_mm: Point = (0.0, 0.0, 0.0)

    @property
    def volume_ml(self) -> float:
        height_mm = self.length_mm or 4 / 3 * self.radius_mm
        return math.pi * self.radius_mm**2 * height_mm / MM3_PER_ML

    @property
    def half_length_mm(self) -> float:
        return self.length_mm / 2 if self.length_mm else self.radius_mm

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        """Which of (..., 3) points lie in the shape, grown by `margin_mm`."""
        x, y, z = np.moveaxis(points_mm - np.array(self.centre_mm), -1, 0)
        if self.length_mm is None:
            return x * x + y * y + z * z <= (self.radius_mm + margin_mm) ** 2
        return (np.hypot(x, y) <= self.radius_mm + margin_mm) & (np.abs(z) <= self.half_length_mm + margin_mm)


class SourceShape(Shape):
    """Each tracer's concentration here, in units of the background's. Sources that overlap add."""

    isotope: NonNegative = 0.0
    pure_isotope: NonNegative = 0.0
    second_isotope: NonNegative = 0.0
    annihilation_delay_ps: Delay | None = None  # by default the one under `simulate`


class Phantom(Section):
    name: str = "custom"
    water: Annotated[tuple[Shape, ...], Field(max_length=64)] = ()
    sources: Annotated[tuple[SourceShape, ...], Field(max_length=256)] = ()
    rois: Annotated[tuple[Shape, ...], Field(max_length=64)] = ()
    background: Shape | None = None
    #: A body that no shape describes, filled with the background's level of every tracer.
    body: Literal["nema-iec", "nema-nu4"] | None = None
    #: Paths of images: the attenuation, and each tracer's activity in Bq/mL.
    attenuation: str | None = None
    isotope: str | None = None
    pure_isotope: str | None = None
    second_isotope: str | None = None

    @model_validator(mode="after")
    def _one_matter(self) -> Self:
        if sum(map(bool, (self.water, self.body, self.attenuation))) > 1:
            raise ValueError("give only one of water, body and attenuation")
        return self

    @property
    def image_paths(self) -> list[str]:
        return [path for path in (self.attenuation, self.isotope, self.pure_isotope, self.second_isotope) if path]

    def concentration(self, points_mm: np.ndarray, tracer: TracerKey) -> np.ndarray:
        """A tracer's concentration at (..., 3) points, in units of the background's."""
        total = np.zeros(points_mm.shape[:-1]) + (BODIES[self.body].filled(points_mm) if self.body else 0)
        for source in self.sources:
            total += getattr(source, tracer) * source.contains(points_mm)
        return total

    def moved(self, by_mm: tuple[float, float, float]) -> "Phantom":
        def move(shapes: tuple[Shape, ...]) -> tuple[Shape, ...]:
            centres = [tuple(np.add(shape.centre_mm, by_mm).tolist()) for shape in shapes]
            return tuple(s.model_copy(update={"centre_mm": c}) for s, c in zip(shapes, centres, strict=True))

        return self.model_copy(update={part: move(getattr(self, part)) for part in ("water", "sources")})


_CYLINDER = {"radius_mm": 105, "length_mm": 200}
_FILLED = _CYLINDER | dict.fromkeys(ALL_TRACERS, 1)
_BACKGROUND = {"radius_mm": 85, "length_mm": 60}
# Centre, radius, and what each tracer adds to the background.
_SPHERES = [
    ((-22, 40, 0), 30, 2, 0),
    ((22, 40, 0), 30, 0, 2),
    ((-50, -40, 0), 10, 3, 0),
    ((0, -55, 0), 10, 3, 3),
    ((50, -40, 0), 10, 0, 3),
]

PHANTOMS: dict[str, dict[str, Any]] = {
    "point": {"name": "point", "water": [{"radius_mm": 10}], "sources": [{"radius_mm": 1, "isotope": 1}]},
    "uniform": {"name": "uniform", "water": [_CYLINDER], "sources": [_FILLED], "background": _BACKGROUND},
    "heterogeneity": {
        "name": "heterogeneity",
        "water": [_CYLINDER],
        "sources": [_FILLED]
        + [{"centre_mm": at, "radius_mm": r, "isotope": a, "pure_isotope": b} for at, r, a, b in _SPHERES],
        "rois": [{"centre_mm": at, "radius_mm": r} for at, r, _, _ in _SPHERES],
        "background": _BACKGROUND,
    },
    nema.NAME: {
        "name": nema.NAME,
        "body": nema.NAME,
        "sources": [
            {"centre_mm": at, "radius_mm": size / 2} | dict.fromkeys(ALL_TRACERS, nema.SPHERE_RATIO - 1)
            for at, size in zip(nema.SPHERE_CENTRES_MM, nema.SPHERE_DIAMETERS_MM, strict=True)
        ],
    },
    nema_nu4.NAME: {
        "name": nema_nu4.NAME,
        "body": nema_nu4.NAME,
        "sources": [
            {
                "centre_mm": (*at, sum(nema_nu4.RODS_MM) / 2),
                "radius_mm": size / 2,
                "length_mm": np.ptp(nema_nu4.RODS_MM).item(),
            }
            | dict.fromkeys(ALL_TRACERS, 1)
            for at, size in zip(nema_nu4.ROD_CENTRES_MM, nema_nu4.ROD_DIAMETERS_MM, strict=True)
        ],
    },
}
