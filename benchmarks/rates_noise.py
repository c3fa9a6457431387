"""Hold the noise that `study rates` predicts against the errors that `unmix` fits.

Each point of a sweep is simulated and unmixed, with the whole cylinder as one region. The script prints each tracer's
predicted and fitted relative error, and how far the ratio of any two points' predictions is from that of their fits.

    python benchmarks/rates_noise.py FOLDER [mouse | head]
"""

import argparse
from pathlib import Path

import nibabel
import numpy as np

import mplor_cli

MOUSE = {"radius_mm": 13, "length_mm": 70}
HEAD = {"radius_mm": 80, "length_mm": 120}
ISOTOPE = "simulate.isotope_activity_bq"
PURE = "simulate.pure_isotope_activity_bq"
WINDOW = "coincide.window_ns"
#: For each case: its cylinder, its config, and its points.
CASES = {
    "mouse": (
        MOUSE,
        {
            "isotope": "Sc-44",
            "scanner": "inveon",
            "detector": {"dead_time_ns": 300, "cover": True},
            "resolution": {"time_fwhm_ps": 900, "energy_fwhm_percent": 14.6, "position_fwhm_mm": 0},
            "simulate": {"seconds": 0.1, "energy_window_kev": [350, 1500], "annihilation_delay_ps": "tissue"},
            "assign": {"method": "physical"},
            "reconstruct": {"voxel_mm": 2},
        },
        [
            {ISOTOPE: 2e6, PURE: 10e6, WINDOW: 3},
            {ISOTOPE: 10e6, PURE: 10e6, WINDOW: 3},
            {ISOTOPE: 10e6, PURE: 10e6, WINDOW: 1},
            {ISOTOPE: 10e6, PURE: 3e6, WINDOW: 3},
            {ISOTOPE: 40e6, PURE: 10e6, WINDOW: 3},
            {ISOTOPE: 40e6, PURE: 10e6, WINDOW: 6},
            {ISOTOPE: 5e6, PURE: 50e6, WINDOW: 3},
            {ISOTOPE: 30e6, PURE: 60e6, WINDOW: 2},
        ],
    ),
    "head": (
        HEAD,
        {
            "isotope": "Na-22",
            "scanner": "petcoil2",
            "resolution": {"time_fwhm_ps": 300},
            "simulate": {"seconds": 0.4},
            "reconstruct": {"voxel_mm": 8},
        },
        [
            {ISOTOPE: 3e6, PURE: 10e6, WINDOW: 3},
            {ISOTOPE: 15e6, PURE: 15e6, WINDOW: 3},
            {ISOTOPE: 15e6, PURE: 15e6, WINDOW: 1},
            {ISOTOPE: 15e6, PURE: 4e6, WINDOW: 3},
            {ISOTOPE: 50e6, PURE: 20e6, WINDOW: 1},
            {ISOTOPE: 50e6, PURE: 20e6, WINDOW: 4},
            {ISOTOPE: 10e6, PURE: 60e6, WINDOW: 2},
            {ISOTOPE: 15e6, PURE: 15e6, WINDOW: 3, "resolution.time_fwhm_ps": 700},
        ],
    ),
}


def write_region(cylinder, path):
    """Write the cylinder as the label 1, on voxels of a twentieth of its radius."""
    voxel_mm = cylinder["radius_mm"] / 20
    shape = np.array([44, 44, 2 * round(cylinder["length_mm"] / 2 / voxel_mm) + 4])
    x, y, z = (np.indices(shape) - (shape[:, None, None, None] - 1) / 2) * voxel_mm
    inside = (np.hypot(x, y) < cylinder["radius_mm"]) & (np.abs(z) < cylinder["length_mm"] / 2)
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1])
    affine[:3, 3] = -(shape - 1) / 2 * voxel_mm
    nibabel.save(nibabel.Nifti1Image(inside.astype(np.uint8), affine), path)


def fitted_errors(config, folder, options):
    """Simulate and unmix one point, and return each tracer's error in the region, over its true level."""
    mplor_cli.simulate(folder / "singles.root", config, options=options)
    triples, doubles = folder / "triples.root", folder / "doubles.root"
    mplor_cli.run(folder / "singles.root", triples, config, doubles=doubles, options=options)
    summary = mplor_cli.unmix(triples, folder / "images", config, doubles=doubles, options=options)
    regions = [summary[name]["regions"]["1"] for name in (config["isotope"], "F-18")]
    return [region["total_bq_error"] / config[key] for region, key in zip(regions, (ISOTOPE, PURE), strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("case", nargs="?", choices=CASES, default="mouse")
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    cylinder, config, points = CASES[given.case]
    options = mplor_cli.Options(force=True, jobs=given.jobs)
    given.folder.mkdir(parents=True, exist_ok=True)
    write_region(cylinder, given.folder / "region.nii")
    phantom = {"water": [cylinder], "sources": [cylinder | {"isotope": 1, "pure_isotope": 1}]}
    config = config | {"phantom": phantom, "reconstruct.regions": given.folder / "region.nii"}

    study = mplor_cli.study("rates", given.folder / "rates", config | {"study.sweep": points}, options=options)
    rates = np.array([[tracer["necr_per_s"] for tracer in point["tracers"].values()] for point in study["points"]])
    predicted = 1 / np.sqrt(rates * config["simulate"]["seconds"])
    fitted = []
    for point, of_point in zip(points, predicted, strict=True):
        fitted.append(fitted_errors(config | point, given.folder, options))
        pairs = "; ".join(
            f"{one:.2%} predicted, {other:.2%} fitted" for one, other in zip(of_point, fitted[-1], strict=True)
        )
        print(f"{list(point.values())}: {pairs}", flush=True)
    for name, ours, theirs in zip(study["best"]["tracers"], predicted.T, np.transpose(fitted), strict=True):
        ratios = theirs / ours
        print(
            f"{name}: the fitted errors span a factor of {theirs.max() / theirs.min():.1f}, and are {ratios.min():.2f} "
            f"to {ratios.max():.2f} times the predicted ones. The worst ratio of two points is off by "
            f"{ratios.max() / ratios.min() - 1:.0%}."
        )


if __name__ == "__main__":
    main()
