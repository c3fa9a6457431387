"""The part of pipeline.py that times `unmix` against an earlier release: once afresh, and again with other settings."""

import argparse
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
import uproot
import yaml
from measuring import HERE, MPLOR, Cost, against, make, measure, released, show

RELEASE = "0ea24ca"
_BODY = {"radius_mm": 15, "length_mm": 70}
ORGANS = [
    {"radius_mm": 5, "centre_mm": [5, 0, 10], "isotope": 4},
    {"radius_mm": 4, "centre_mm": [-5, 2, -15], "pure_isotope": 10},
    {"radius_mm": 1.5, "centre_mm": [-4, -4, 22], "isotope": 20, "pure_isotope": 5},
]
MOUSE = {
    "isotope": "I-124",
    "scanner": {"inner_radius_mm": 80.5, "modules": 16, "crystals": [20, 20], "crystal_mm": [1.59, 1.59, 10]}
    | {"module_rings": 4},
    "phantom": {"water": [_BODY], "sources": [_BODY | {"isotope": 1, "pure_isotope": 0.17}, *ORGANS]},
    "resolution": {"time_fwhm_ps": 900, "energy_fwhm_percent": 14.6, "position_fwhm_mm": 0},
    "coincide": {"window_ns": 3.2},
    "simulate": {"energy_window_kev": [350, 1500], "seconds": 5, "background_bq_per_ml": 1e5},
    "reconstruct": {"voxel_mm": 1, "regions": "labels.nii"},
}


def _write_labels(path: Path) -> None:
    """Write the labels of the mouse's body and of its organs."""
    from mplor_cli.setup.phantoms import Shape
    from mplor_cli.tomography.grid import Grid

    grid = Grid((64, 64, 144), 0.5)
    labels = np.zeros(grid.shape, np.int16)
    for label, part in enumerate((_BODY, *ORGANS), start=1):
        shape = Shape(**{key: value for key, value in part.items() if key.endswith("_mm")})
        labels[shape.contains(grid.centres_mm())] = label
    nibabel.Nifti1Image(labels, grid.affine).to_filename(path)


def _simulated(folder: Path) -> Iterator[Path]:
    """The configs of a torso and a mouse, each with its singles.root beside it."""
    for name in ("torso", "mouse"):
        (own := folder / name).mkdir(exist_ok=True)
        if name == "torso":
            measure(sys.executable, HERE / "torso.py", "write", own)
        else:
            (own / "mouse.yaml").write_text(yaml.safe_dump(MOUSE))
            _write_labels(own / "labels.nii")
        measure(
            *MPLOR, "simulate", "-c", own / f"{name}.yaml", "--set", "detector.readout=crystal", "-o", own / "a.root"
        )
        make("threads", own / "singles.root", own / "a.root", 1)  # with no record, as from GATE
        yield own / f"{name}.yaml"


class Release:
    """One release with a config, and a folder and a cache of its own. It runs in the config's folder."""

    def __init__(self, package: Path, config: Path, folder: Path) -> None:
        self._config = config
        self.folder = folder
        self.variables = {"PYTHONPATH": str(package), "MPLOR_CACHE": str(folder / "cache")}
        folder.mkdir(exist_ok=True)

    def mplor(self, *arguments: object) -> Cost:
        return measure(*MPLOR, *arguments, "-c", self._config, "--force", folder=self._config.parent, **self.variables)

    def compile(self, triples: object, doubles: object) -> None:
        """Compile the loops, on a few large voxels and with short simulations."""
        voxel_mm = 3 * yaml.safe_load(self._config.read_text())["reconstruct"]["voxel_mm"]
        quick = f"reconstruct={{voxel_mm: {voxel_mm}, sensitivity_lines: 1e6, calibration_decays: 2e6}}"
        self.unmix(triples, doubles, quick)

    def unmix(self, triples: object, doubles: object, setting: str | None = None) -> Cost:
        """With no further setting, the cache holds only the compiled loops."""
        if not setting:
            shutil.rmtree(self.folder / "cache" / "results", ignore_errors=True)
        settings = ("--set", setting) if setting else ()
        return self.mplor("unmix", triples, "--doubles", doubles, "-o", self.folder / "images", *settings)


def _other_settings(folder: Path) -> dict[str, str]:
    image = nibabel.load(folder / "images" / "F-18.nii.gz")
    values = image.get_fdata()
    labels = np.digitize(values, np.average(values, weights=values) * np.array([0.5, 1.5]))
    nibabel.Nifti1Image(labels.astype("i2"), image.affine).to_filename(folder / "labels.nii")
    seconds = np.ptp(uproot.open(folder / "triples.root")["Coincidences"]["time1"].array(library="np"))
    return {
        "larger voxels": f"reconstruct.voxel_mm={1.25 * image.header.get_zooms()[0]}",
        "smaller voxels": f"reconstruct.voxel_mm={image.header.get_zooms()[0] / 1.25}",
        "no regularisation": "reconstruct.regularization=none",
        "two regions": f"reconstruct.regions={folder / 'labels.nii'}",
        "two frames": f"reconstruct.frames_s=[0, {seconds / 2}, {2 * seconds}]",
    }


def unmixing(folder: Path, options: argparse.Namespace) -> None:
    if not (package := released(RELEASE, folder)):
        return
    for config in options.scans or _simulated(folder):
        print(f"unmix, for {config.name}")
        theirs, ours = (Release(one, config, folder / f"{one.name}_work") for one in (package, HERE.parent))
        inputs = ours.folder / "triples.root", ours.folder / "doubles.root"
        theirs.mplor("run", "singles.root", "-o", inputs[0], "--doubles", inputs[1], "--set", "assign.method=physical")
        theirs.compile(*inputs)
        ours.compile(*inputs)
        pairs = [(theirs.unmix(*inputs), ours.unmix(*inputs)) for _ in range(options.repeats)]
        base, cost = map(min, zip(*pairs, strict=True))
        show(RELEASE, base)
        against("this release", cost, base)
        if options.large:
            for label, setting in _other_settings(ours.folder).items():
                against(f"again, {label}", ours.unmix(*inputs, setting), base)
