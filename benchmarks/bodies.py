"""Simulate and unmix a body on a scanner that is not the paper's, and print each region's mean beside the truth.

The list-mode stays in the folder, so a second call only unmixes.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from two_tracers import unmixed

import mplor_cli
from mplor_cli.tomography.grid import Grid

#: How far inside a shape each of the points (x, y, z) lies, in mm.
Depth = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Region(NamedTuple):
    depth_mm: Depth
    levels: tuple[float, float]  # the prompt-gamma emitter's and the pure emitter's, over the background


class Body(NamedTuple):
    settings: tuple[str, ...]
    bq_per_ml: float
    grid: Grid
    outline: Depth
    regions: list[Region]
    clear_mm: float  # means keep this far from every edge
    half_length_mm: float  # and within this of the middle


def column(semi_x_mm: float, semi_y_mm: float, half_length_mm: float, x_mm: float = 0, y_mm: float = 0) -> Depth:
    def depth_mm(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        across = 1 - np.hypot((x - x_mm) / semi_x_mm, (y - y_mm) / semi_y_mm)
        return np.minimum(across * min(semi_x_mm, semi_y_mm), half_length_mm - np.abs(z))

    return depth_mm


def sphere(place: int) -> Depth:
    """One of eight of radius 10 mm, on a circle."""
    x_mm = 52 * np.cos(place * np.pi / 4)
    y_mm = 52 * np.sin(place * np.pi / 4)
    return lambda x, y, z: 10 - np.sqrt((x - x_mm) ** 2 + (y - y_mm) ** 2 + z**2)


NARROW = "scanner={inner_radius_mm: 160, modules: 20, crystals: [12, 100], crystal_mm: [4, 4, 25]}"
BODIES = {
    "long": Body(
        settings=(
            "isotope=Na-22",
            "scanner={inner_radius_mm: 300, modules: 28, crystals: [16, 60], crystal_mm: [4, 4, 20]}",
            "resolution.time_fwhm_ps=380",
            "fov={radius_mm: 150, length_mm: 240}",
            "simulate.seconds=14",
            "reconstruct.voxel_mm=6",
        ),
        bq_per_ml=600,
        grid=Grid((68, 56, 114), 4.0),
        outline=column(130, 105, 225),
        regions=[
            Region(column(28, 28, 225, 0, 50), (0, 0)),
            Region(column(28, 28, 225, -60, -25), (3, 0)),
            Region(column(28, 28, 225, 60, -25), (0, 3)),
        ],
        clear_mm=10,
        half_length_mm=80,
    ),
    "spheres": Body(
        settings=(
            "isotope=Na-22",
            NARROW,
            "fov={radius_mm: 92, length_mm: 64}",
            "simulate.seconds=8",
            "reconstruct.voxel_mm=4",
        ),
        bq_per_ml=2000,
        grid=Grid((164, 164, 44), 1.0),
        outline=column(80, 80, 20),
        regions=[Region(sphere(place), levels) for place, levels in enumerate(2 * [(4, 1), (2, 0), (1, 4), (0, 2)])],
        clear_mm=3,
        half_length_mm=10,
    ),
    "fading": Body(
        settings=(
            "isotope=Rb-82",
            NARROW,
            "fov={radius_mm: 80, length_mm: 140}",
            "simulate={seconds: 120, decay: true}",
            "reconstruct.voxel_mm=4",
        ),
        bq_per_ml=120,
        grid=Grid((62, 62, 62), 2.0),
        outline=column(60, 60, 60),
        regions=[],
        clear_mm=15,
        half_length_mm=45,
    ),
}


def write_phantom(body: Body, folder: Path) -> str:
    """Returns the setting that names its images."""
    points = np.moveaxis(body.grid.centres_mm(), -1, 0)
    inside = body.outline(*points) > 0
    images = {"attenuation": 0.096 * inside}
    for tracer, key in enumerate(("isotope", "pure_isotope")):
        images[key] = body.bq_per_ml * inside
        for region in body.regions:
            images[key][region.depth_mm(*points) > 0] = body.bq_per_ml * region.levels[tracer]
    for key, values in images.items():
        nibabel.Nifti1Image(values.astype("f4"), body.grid.affine).to_filename(folder / f"{key}.nii")
    return "phantom=" + json.dumps({key: str(folder / f"{key}.nii") for key in images})


def show(body: Body, tracer: int, path: Path) -> None:
    image = nibabel.load(path)
    values = image.get_fdata() / body.bq_per_ml
    points = np.moveaxis(
        nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(values.shape), 0, -1)), -1, 0
    )
    middle = np.abs(points[2]) < body.half_length_mm
    depths = [region.depth_mm(*points) for region in body.regions]
    background = np.min([body.outline(*points), *(-depth for depth in depths)], axis=0) > max(body.clear_mm, 6)
    print(f"{path.name}: background {values[background & middle].mean():.3f} (1), highest voxel {values.max():.2f}")
    for region, depth in zip(body.regions, depths, strict=True):
        print(f"  {values[(depth > body.clear_mm) & middle].mean():.2f} ({region.levels[tracer]})")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("body", choices=BODIES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    body = BODIES[given.body]
    folder = given.folder
    options = mplor_cli.Options(force=True)
    folder.mkdir(parents=True, exist_ok=True)
    config = mplor_cli.load_config(overrides=[*body.settings, write_phantom(body, folder), *given.set])
    summary = unmixed(config, folder, options)
    print("{events:,} triples, of which {estimated_randoms:,.0f} are randoms".format(**summary["triples"]))
    for tracer, isotope in enumerate((config.need_gamma_emitter(), config.pure_isotope)):
        show(body, tracer, folder / "images" / f"{isotope.name}.nii.gz")


if __name__ == "__main__":
    main()
