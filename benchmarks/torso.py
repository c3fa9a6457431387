"""A torso with five rods in a one-metre scanner: torso.py write FOLDER, or torso.py time.

`time` prints the seconds that all cores take to simulate it. It runs under the first release too, whose `simulate`
takes no images, so it uses the simulation's own parts. Both tracers then fill one cylinder.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nibabel
import numpy as np
import yaml

import mplor_cli

VOXEL_MM = 5.0
BQ_PER_ML = 800
WATER_PER_CM = 0.096
SETTINGS = {
    "isotope": "Sc-44",
    "scanner": {"inner_radius_mm": 410, "modules": 38, "crystals": [20, 10], "crystal_mm": [3.2, 3.2, 20]}
    | {"module_rings": 32, "ring_gap_mm": 1},
    "fov": {"radius_mm": 190, "length_mm": 400},
    "resolution": {"time_fwhm_ps": 160, "energy_fwhm_percent": 10, "position_fwhm_mm": 0},
    "coincide": {"window_ns": 4.7},
    "simulate": {"energy_window_kev": [435, 1500], "seconds": 0.6, "annihilation_delay_ps": "tissue"},
    "reconstruct": {"voxel_mm": 6},
}
#: x, y and radius in mm; the density; and the two tracers' levels.
RODS = [
    (0, 45, 35, 1, 0, 0),
    (85, 25, 35, 1, 3, 0),
    (55, -55, 32, 1, 0, 3),
    (-90, 10, 38, 0.3, 0.3, 0.3),
    (-25, -62, 25, 1.76, 3, 1),
]


def images() -> np.ndarray:
    """The density and the two tracers' levels, on cubes that are centred on the scanner."""
    x, y, _ = VOXEL_MM * np.mgrid[-32.5:33, -32.5:33, -29.5:30]
    values = np.ones((3, 1, 1, 1)) * (np.hypot(x / 160, (y + 20) / 110) <= 1)
    for x_mm, y_mm, radius_mm, *levels in RODS:
        values[:, np.hypot(x - x_mm, y + 20 - y_mm) <= radius_mm] = np.array(levels)[:, None]
    return values


def write(folder: Path) -> None:
    paths = {name: str(folder / f"{name}.nii") for name in ("attenuation", "isotope", "pure_isotope")}
    for path, image, unit in zip(paths.values(), images(), (WATER_PER_CM, BQ_PER_ML, BQ_PER_ML), strict=True):
        affine = nibabel.affines.from_matvec(VOXEL_MM * np.eye(3), VOXEL_MM * (1 - np.array(image.shape)) / 2)
        nibabel.Nifti1Image((unit * image).astype("f4"), affine).to_filename(path)
    (folder / "torso.yaml").write_text(yaml.safe_dump(SETTINGS | {"phantom": paths}))


def seconds_to_simulate() -> float:
    from mplor_cli.simulation.physics.world import Emitter, mapped_medium
    from mplor_cli.simulation.scan import scan_of, simulate_slice

    cylinder = {"radius_mm": 105, "length_mm": 300, "centre_mm": [0, -20, 0]}
    config = mplor_cli.load_config(overrides=SETTINGS | {"phantom": {"water": [cylinder]}})
    tracers = (config.isotope, config.pure_isotope)
    settings = config.simulate
    emitters = [Emitter(config.phantom.water[0], tracer, index, 5e6) for index, tracer in enumerate(tracers)]
    how = (config.scanner, settings.energy_window_kev, settings.annihilation_delay_ps, 1.0, np.uint64(1))
    scan = scan_of(emitters, mapped_medium(images()[0], VOXEL_MM), *how)
    simulate_slice(scan.world, scan.slices()[0]._replace(decays=100))  # compiles the kernels
    start = time.perf_counter()
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        sum(len(table["time"]) for table in pool.map(partial(simulate_slice, scan.world), scan.slices()))
    return time.perf_counter() - start


if __name__ == "__main__":
    write(Path(sys.argv[2])) if sys.argv[1] == "write" else print(seconds_to_simulate())
