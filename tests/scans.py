"""Small simulated scans, and coarse settings that image them quickly."""

import nibabel
import numpy as np
from support import config

import mplor_cli

COARSE = (
    "reconstruct={voxel_mm: 8, iterations: 4, subsets: 4, sensitivity_lines: 2e6, calibration_decays: 5e6}",
    "scanner=petcoil2",
)
PLAIN = (*COARSE, "reconstruct.scatter=false")
#: Two large spheres in a small cylinder, which gives many triples for few decays.
PHANTOM = """phantom={water: [{radius_mm: 80, length_mm: 140}], background: {radius_mm: 65, length_mm: 60},
    sources: [{radius_mm: 80, length_mm: 140, isotope: 1, pure_isotope: 1},
              {radius_mm: 26, centre_mm: [-35, 10, 0], isotope: 3},
              {radius_mm: 26, centre_mm: [35, -10, 0], pure_isotope: 3}],
    rois: [{radius_mm: 26, centre_mm: [-35, 10, 0]}, {radius_mm: 26, centre_mm: [35, -10, 0]}]}"""


def scan(folder, *overrides):
    mplor_cli.simulate(folder / "singles.root", config(*overrides))
    summary = mplor_cli.run(
        folder / "singles.root", folder / "triples.root", config(*overrides), doubles=folder / "doubles.root"
    )
    (folder / "singles.root").unlink()
    return folder / "triples.root", folder / "doubles.root", summary


def load(path):
    image = nibabel.load(path)
    values = image.get_fdata()
    return values, nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(values.shape), 0, -1))
