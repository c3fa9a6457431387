"""Draw each tracer's image beside its true activity, in planes along the scanner's axis, as in the README.

For the demo: beside_truth.py out/demo/mouse/images 'sample_data/mouse_true_{}.nii.gz' Sc-44 F-18 --y -2 -o mouse.png
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import PowerNorm

import mplor_cli
from mplor_cli.io.report.style import figure
from mplor_cli.io.volumes import read_image
from mplor_cli.tomography.grid import Grid

GRID = Grid((190, 160, 440), 0.2)
THICKNESS_MM = 1.0
#: The colours end at this many times the true background, so that the hottest organs do not hide the others.
MOST_OVER_BACKGROUND = 12


def planes_of(path: Path, heights_mm: list[float]) -> list[np.ndarray]:
    """An image's slabs at these y, in kBq/mL."""
    image = read_image(path, mplor_cli.Config().images).on(GRID) / 1e3
    y_mm = GRID.centres_mm()[0, :, 0, 1]
    return [image[:, np.abs(y_mm - at_mm) < THICKNESS_MM / 2].mean(axis=1) for at_mm in heights_mm]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="what unmix wrote")
    parser.add_argument("truth", help="the true images' path, with {} for the tracer")
    parser.add_argument("tracers", nargs="+")
    parser.add_argument("--y", type=float, nargs="+", required=True, help="the planes, in mm")
    parser.add_argument("-o", "--output", type=Path, required=True)
    given = parser.parse_args()
    result, axes = figure(len(given.tracers) * len(given.y), 2, 4.8, 2.0, sharex=True, sharey=True)
    x_mm, _, z_mm = GRID.half * GRID.voxel_mm
    for rows, name in zip(np.split(axes, len(given.tracers)), given.tracers, strict=True):
        truths = planes_of(Path(given.truth.format(name)), given.y)
        images = planes_of(given.folder / f"{name}.nii.gz", given.y)
        norm = PowerNorm(0.5, 0, MOST_OVER_BACKGROUND * np.median(truths[0][truths[0] > 0]))
        for panels, y_mm, *planes in zip(rows, given.y, truths, images, strict=True):
            for panel, title, plane in zip(panels, ("truth", "from one scan of both"), planes, strict=True):
                shown = panel.imshow(plane, "inferno", norm, origin="lower", extent=(-z_mm, z_mm, -x_mm, x_mm))
                panel.set(title=f"{name} at y = {y_mm:g} mm, {title}", xlabel="z (mm)", ylabel="x (mm)")
                panel.label_outer()
        result.colorbar(shown, ax=rows, label=f"{name} (kBq/mL)", extend="max")
    result.savefig(given.output)


if __name__ == "__main__":
    main()
