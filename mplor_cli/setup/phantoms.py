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
    """A phantom's body that no spheres and cylinders describe, with the centred voxels on which it is simulated."""

    filled: Callable[[np.ndarray], np.ndarray]  # which of (..., 3) points in mm hold the background's activity
    density: Callable[[np.ndarray], np.ndarray]  # the attenuation at such points, relative to water
    shape: tuple[int, int, int]  # in voxels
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
        """The shape's volume. A sphere has that of a cylinder whose length is 4/3 of the radius."""
        height_mm = self.length_mm if self.length_mm else 4 / 3 * self.radius_mm
        return math.pi * self.radius_mm**2 * height_mm / MM3_PER_ML

    @property
    def half_length_mm(self) -> float:
        """How far the shape reaches along z from its centre."""
        return self.length_mm / 2 if self.length_mm else self.radius_mm

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        """Which of (..., 3) points lie in the shape, grown by `margin_mm`."""
        x, y, z = np.moveaxis(points_mm - np.array(self.centre_mm), -1, 0)
        if self.length_mm is None:
            return x * x + y * y + z * z <= (self.radius_mm + margin_mm) ** 2
        return (np.hypot(x, y) <= self.radius_mm + margin_mm) & (np.abs(z) <= self.half_length_mm + margin_mm)


class SourceShape(Shape):
    """A shape that holds activity: each tracer's concentration, in units of the background's. Overlaps add."""

    isotope: NonNegative = 0.0
    pure_isotope: NonNegative = 0.0
    second_isotope: NonNegative = 0.0
    annihilation_delay_ps: Delay | None = None  # by default the one under `simulate`


class Phantom(Section):
    """The object in the scanner: its matter, its activity, and the regions for its figures of merit."""

    name: str = "custom"
    water: Annotated[tuple[Shape, ...], Field(max_length=64)] = ()
    sources: Annotated[tuple[SourceShape, ...], Field(max_length=256)] = ()
    rois: Annotated[tuple[Shape, ...], Field(max_length=64)] = ()
    background: Shape | None = None  # the region that the `rois` are compared with
    #: A body that no shape describes, filled with the background's level of every tracer.
    body: Literal["nema-iec", "nema-nu4"] | None = None
    #: The path of an image of the attenuation.
    attenuation: str | None = None
    #: Each of these three is the path of an image of that tracer's activity, in Bq/mL.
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
        """The paths of all the images that the phantom names."""
        return [path for path in (self.attenuation, self.isotope, self.pure_isotope, self.second_isotope) if path]

    def concentration(self, points_mm: np.ndarray, tracer: TracerKey) -> np.ndarray:
        """A tracer's concentration at (..., 3) points, in units of the background's."""
        in_body = BODIES[self.body].filled(points_mm) if self.body else 0
        total = np.zeros(points_mm.shape[:-1]) + in_body
        for source in self.sources:
            total += getattr(source, tracer) * source.contains(points_mm)
        return total

    def moved(self, by_mm: tuple[float, float, float]) -> "Phantom":
        """A copy with the `water` and the `sources` shifted. Everything else stays where it is."""

        def move(shape: Shape) -> Shape:
            centre_mm = tuple(np.add(shape.centre_mm, by_mm).tolist())
            return shape.model_copy(update={"centre_mm": centre_mm})

        water = tuple(map(move, self.water))
        sources = tuple(map(move, self.sources))
        return self.model_copy(update={"water": water, "sources": sources})


_CYLINDER = {"radius_mm": 105, "length_mm": 200}
_FILLED = _CYLINDER | dict.fromkeys(ALL_TRACERS, 1)
_BACKGROUND = {"radius_mm": 85, "length_mm": 60}
#: The heterogeneity phantom's spheres: centre and radius in mm, and what `isotope` and `pure_isotope` add to the
#: background.
_SPHERES = [
    ((-22, 40, 0), 30, 2, 0),
    ((22, 40, 0), 30, 0, 2),
    ((-50, -40, 0), 10, 3, 0),
    ((0, -55, 0), 10, 3, 3),
    ((50, -40, 0), 10, 0, 3),
]

_SPHERE_SOURCES = [
    {"centre_mm": centre_mm, "radius_mm": radius_mm, "isotope": isotope, "pure_isotope": pure_isotope}
    for centre_mm, radius_mm, isotope, pure_isotope in _SPHERES
]
_SPHERE_ROIS = [{"centre_mm": centre_mm, "radius_mm": radius_mm} for centre_mm, radius_mm, _, _ in _SPHERES]
#: The body's background lies under each sphere too, so a sphere adds one less than its ratio.
_NEMA_SPHERES = [
    {"centre_mm": centre_mm, "radius_mm": diameter_mm / 2} | dict.fromkeys(ALL_TRACERS, nema.SPHERE_RATIO - 1)
    for centre_mm, diameter_mm in zip(nema.SPHERE_CENTRES_MM, nema.SPHERE_DIAMETERS_MM, strict=True)
]
_ROD_MIDDLE_Z_MM = sum(nema_nu4.RODS_MM) / 2
_ROD_LENGTH_MM = np.ptp(nema_nu4.RODS_MM).item()
_NU4_RODS = [
    {"centre_mm": (x_mm, y_mm, _ROD_MIDDLE_Z_MM), "radius_mm": diameter_mm / 2, "length_mm": _ROD_LENGTH_MM}
    | dict.fromkeys(ALL_TRACERS, 1)
    for (x_mm, y_mm), diameter_mm in zip(nema_nu4.ROD_CENTRES_MM, nema_nu4.ROD_DIAMETERS_MM, strict=True)
]

#: The presets, each as the mapping that a config would hold.
PHANTOMS: dict[str, dict[str, Any]] = {
    "point": {"name": "point", "water": [{"radius_mm": 10}], "sources": [{"radius_mm": 1, "isotope": 1}]},
    "uniform": {"name": "uniform", "water": [_CYLINDER], "sources": [_FILLED], "background": _BACKGROUND},
    "heterogeneity": {
        "name": "heterogeneity",
        "water": [_CYLINDER],
        "sources": [_FILLED, *_SPHERE_SOURCES],
        "rois": _SPHERE_ROIS,
        "background": _BACKGROUND,
    },
    nema.NAME: {"name": nema.NAME, "body": nema.NAME, "sources": _NEMA_SPHERES},
    nema_nu4.NAME: {"name": nema_nu4.NAME, "body": nema_nu4.NAME, "sources": _NU4_RODS},
}
