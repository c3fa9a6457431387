"""Draw each tracer's image beside its true activity, as in the README.

For the demo: beside_truth.py out/demo/mouse/images 'sample_data/mouse_true_{}.nii.gz' Sc-44 F-18 -o mouse.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import PowerNorm

import mplor_cli
from mplor_cli.io.volumes import read_image
from mplor_cli.plots.style import figure
from mplor_cli.tomography.grid import Grid

GRID = Grid((200, 200, 380), 0.2)
#: The y of the slab, which passes through the rods and two of the spots.
SLAB_MM, THICKNESS_MM = -2.0, 3.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="what unmix wrote")
    parser.add_argument("truth", help="the true images' path, with {} for the tracer")
    parser.add_argument("tracers", nargs="+")
    parser.add_argument("-o", "--output", type=Path, required=True)
    given = parser.parse_args()
    result, axes = figure(len(given.tracers), 2, 5.0, 2.6, sharex=True, sharey=True)
    inside, (x_mm, _, z_mm) = (
        np.abs(GRID.centres_mm()[0, :, 0, 1] - SLAB_MM) < THICKNESS_MM / 2,
        GRID.half * GRID.voxel_mm,
    )
    for panels, name in zip(axes, given.tracers, strict=True):
        paths = {"truth": Path(given.truth.format(name)), "from one scan of both": given.folder / f"{name}.nii.gz"}
        truth, image = (
            read_image(path, mplor_cli.Config().images).on(GRID)[:, inside].mean(axis=1) / 1e3
            for path in paths.values()
        )
        for panel, title, plane in zip(panels, paths, (truth, image), strict=True):
            shown = panel.imshow(
                plane, "inferno", PowerNorm(0.6, 0, truth.max()), origin="lower", extent=(-z_mm, z_mm, -x_mm, x_mm)
            )
            panel.set(title=f"{name}, {title}", xlabel="z (mm)", ylabel="x (mm)")
            panel.label_outer()
        result.colorbar(shown, ax=panels, label="kBq/mL")
    result.savefig(given.output)


if __name__ == "__main__":
    main()
