"""Hold the regions' stated errors against the spread of their levels and means over many small simulated scans.

Each scan has its own seed, and so its own calibration. `--set` changes any key, such as reconstruct.regularization.
"""

import argparse
import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nibabel
import numpy as np

import mplor_cli
from mplor_cli.setup.phantoms import Shape
from mplor_cli.tomography.grid import Grid

#: Each spot's centre and radius in mm, its tracer, and what it adds to the background.
SPOTS = {
    "Na-22's spot": ((-22, 12, 0), 12, "isotope", 3),
    "F-18's spot": ((22, 12, 0), 12, "pure_isotope", 3),
    "Na-22's small spot": ((17, -22, 0), 7, "isotope", 7),
    "F-18's small spot": ((-17, -22, 0), 7, "pure_isotope", 7),
}
WATER = {"radius_mm": 45, "length_mm": 70}
SOURCES = [{"centre_mm": at, "radius_mm": radius, tracer: more} for at, radius, tracer, more in SPOTS.values()]
SETTINGS = (
    "isotope=Na-22",
    "scanner=petcoil2",
    "phantom=" + json.dumps({"water": [WATER], "sources": [WATER | {"isotope": 1, "pure_isotope": 1}, *SOURCES]}),
    "fov={radius_mm: 54, length_mm: 84}",
    "simulate={background_bq_per_ml: 10000, seconds: 0.3}",
    "reconstruct={voxel_mm: 6, sensitivity_lines: 1e6, calibration_decays: 1e6, efficiency: config}",
)
REGIONS = ("the background", *SPOTS)
FIGURES = ("fitted", "fitted_error", "mean", "error")


def write_labels(path: Path) -> None:
    grid = Grid((50, 50, 40), 2.0)
    at_mm = grid.centres_mm()
    spots = [Shape(centre_mm=at, radius_mm=radius) for at, radius, *_ in SPOTS.values()]
    labels = Shape(radius_mm=38, length_mm=56).contains(at_mm).astype(np.int16)
    for label, spot in enumerate(spots, start=2):
        labels[spot.contains(at_mm, 6)] = 0
        labels[spot.contains(at_mm)] = label
    nibabel.save(nibabel.Nifti1Image(labels, grid.affine), path)


def measured(overrides: list[str], seed: int) -> np.ndarray:
    """(tracers, regions, 4, frames): one scan's FIGURES."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        options = mplor_cli.Options(jobs=1)
        write_labels(labels := folder / "labels.nii")
        config = mplor_cli.load_config(
            overrides=[*SETTINGS, f"reconstruct.regions={labels}", *overrides, f"seed={seed}"]
        )
        singles, triples, doubles = (folder / f"{kind}.root" for kind in ("singles", "triples", "doubles"))
        mplor_cli.simulate(singles, config, options=options)
        mplor_cli.run(singles, triples, config, doubles=doubles, options=options)
        summary = mplor_cli.unmix(triples, folder / "images", config, doubles=doubles, options=options)
    tracers = [summary[name]["regions"].values() for name in ("Na-22", "F-18")]
    return np.array([[np.reshape([one[key] for key in FIGURES], (4, -1)) for one in own] for own in tracers])


def show(title: str, scans: np.ndarray) -> None:
    """The frames are pooled."""
    means, errors = np.moveaxis(scans, 3, 0)
    spread, stated = (np.sqrt(one.mean(axis=-1)) for one in (means.var(axis=0, ddof=1), (errors**2).mean(axis=0)))
    noise = (2 * (len(scans) - 1) * scans.shape[-1]) ** -0.5
    print(f"{title} in {len(scans)} scans, which give each ratio to {noise:.0%}")
    for at in np.ndindex(spread.shape):
        name = f"{('Na-22', 'F-18')[at[0]]} in {REGIONS[at[1]]}"
        mean = means.mean(axis=(0, 3))[at]
        ratio = spread[at] / stated[at]
        print(f"{name:30}mean {mean:7.0f}   spread {spread[at]:6.0f}   stated {stated[at]:6.0f}   ratio {ratio:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scans", type=int, default=60)
    parser.add_argument("--set", action="append", default=[], dest="overrides")
    given = parser.parse_args()
    with ProcessPoolExecutor(mplor_cli.Options().cores) as pool:
        scans = np.array(list(pool.map(partial(measured, given.overrides), range(1, given.scans + 1))))
    show("Fitted levels", scans[:, :, :, :2])
    show("Means", scans[:, :, :, 2:])


if __name__ == "__main__":
    main()
