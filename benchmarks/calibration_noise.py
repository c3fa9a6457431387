"""How much the images of one scan change if every simulation in `unmix` draws other random numbers.

It takes folders that `unmix` wrote with `--salt`, as in
    for salt in 1 2 3; do calibration_noise.py --salt $salt unmix triples.root ... -o images$salt; done
    calibration_noise.py images1 images2 images3
With an earlier release in PYTHONPATH, and its cache emptied each time, the first line measures that release.
"""

import os
import runpy
import sys
from pathlib import Path

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter

from mplor_cli.base import rng

SIGMAS_VOXELS = (0, 1.5, 4)


def run_salted(salt: str, arguments: list[str]) -> None:
    """`seed` would not do, since the sensitivity does not depend on it."""
    plain = rng.key_of
    rng.key_of = lambda *parts: plain(salt, *parts)
    os.environ["MPLOR_CACHE_GB"] = "0"
    sys.argv[1:] = arguments
    runpy.run_module("mplor_cli", run_name="__main__")


def compare(folders: list[Path]) -> None:
    for path in sorted(folders[0].glob("*.nii.gz")):
        images = np.array([nibabel.load(folder / path.name).get_fdata() for folder in folders])
        smooth = gaussian_filter(images.mean(axis=0), 2)
        level = np.median(smooth[smooth > 0.15 * np.percentile(smooth, 99.5)])
        body = gaussian_filter(1.0 * (smooth > level / 2), 1) > 0.9
        images /= images[:, body].mean()
        for sigma in SIGMAS_VOXELS:
            variance = gaussian_filter(images, sigma, axes=(1, 2, 3))[:, body].var(axis=0, ddof=1).mean()
            print(f"{path.name}: {variance**0.5:.2%} of the body's mean, smoothed by a sigma of {sigma} voxels")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--salt"]:
        run_salted(sys.argv[2], sys.argv[3:])
    elif len(sys.argv) > 2:
        compare([Path(name) for name in sys.argv[1:]])
    else:
        sys.exit(__doc__)
