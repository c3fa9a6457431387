"""Time one OSEM iteration on one core, beside parallelproj and YRT-PET, and compare the images.

All get the same million events, as pairs of crystals: 105 x 105 x 80 voxels of 2 mm, 707 ps, a kernel
cut at 3 sigma. The peers are optional; give the paths of builds of your own.
"""

import argparse
import ctypes
import os
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
from scipy.ndimage import gaussian_filter

import mplor_cli
from mplor_cli.base.units import pair_fwhm_ps, tof_sigma_mm
from mplor_cli.images.data.event_store import EventStore, Schedule
from mplor_cli.images.resources import Resources
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.cluster import Cluster
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import TOF, events_of, lor_rows
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import TOF_REACH_SIGMA, Projector
from mplor_cli.tomography.solving.osem import Unknown, osem

EVENTS = 1_000_000
ITERATIONS = 3
SINGLE_FWHM_PS = 500
GRID = Grid((105, 105, 80), 2.0)
RADIUS_MM = 105.0
FIELD = GRID.inside(RADIUS_MM).astype(np.float32)
RECORD = np.dtype([("ms", "<u4"), ("first", "<u4"), ("second", "<u4"), ("tof_ps", "<f4")])


def make_events(folder: Path) -> np.ndarray:
    """The heterogeneity phantom's F-18, as a YRT-PET file and as LORs."""
    scan = {"tracers": "pure_isotope", "seconds": 15}
    config = mplor_cli.load_config(overrides={"isotope": "Na-22", "phantom": "heterogeneity", "simulate": scan})
    mplor_cli.simulate(folder / "singles.root", config)
    mplor_cli.run(folder / "singles.root", folder / "triples.root", config, doubles=folder / "events.lmDat")
    records = np.fromfile(folder / "events.lmDat", RECORD)[:EVENTS]
    assert len(records) == EVENTS
    records.tofile(folder / "events.lmDat")
    centre_mm = np.fromfile(folder / "events_scanner.lut", "<f4").reshape(-1, 6)[:, :3]
    return lor_rows(centre_mm[records["first"]], centre_mm[records["second"]], records["tof_ps"])


def with_mplor(lors: np.ndarray, folder: Path) -> tuple[float, np.ndarray]:
    """The events are read from scratch space in each iteration, as in `mplor reconstruct`."""
    resources = Resources(folder, Workers(1, Cluster()), mplor_cli.Options(jobs=1))
    store = EventStore([events_of(lors[:, None], np.ones(EVENTS), np.arange(EVENTS))], resources, 1)
    unknowns = [Unknown(Projection(Projector(GRID, RADIUS_MM, tof_sigma_mm(SINGLE_FWHM_PS)), FIELD))]
    images = osem(unknowns, [FIELD], store.updates(Schedule(1, 1)))  # compiles
    start = time.process_time()
    (image,) = osem(unknowns, images, store.updates(Schedule(1, ITERATIONS - 1)))
    return (time.process_time() - start) / (ITERATIONS - 1), image


def with_parallelproj(lors: np.ndarray, library_path: str) -> tuple[float, np.ndarray]:
    """Release 1's C library. Only its two projections are timed."""
    os.environ["OMP_NUM_THREADS"] = "1"
    library = ctypes.CDLL(library_path)
    bin_mm = 1.0

    def project(function: str, image: np.ndarray, values: np.ndarray) -> None:
        arguments = [
            np.ascontiguousarray(lors[:, :3]),
            np.ascontiguousarray(lors[:, 3:6]),
            image,
            GRID.affine[:3, 3].astype("f4"),
            np.full(3, GRID.voxel_mm, "f4"),
            values,
            ctypes.c_longlong(EVENTS),
            np.array(GRID.shape, "i4"),
            ctypes.c_float(bin_mm),
            np.array([tof_sigma_mm(SINGLE_FWHM_PS)], "f4"),
            np.zeros(1, "f4"),
            ctypes.c_float(TOF_REACH_SIGMA),
            np.rint(lors[:, TOF] / bin_mm).astype("i2"),
            ctypes.c_ubyte(0),
            ctypes.c_ubyte(0),
        ]
        getattr(library, function)(*(a.ctypes if isinstance(a, np.ndarray) else a for a in arguments))

    image = FIELD.copy()
    start = time.process_time()
    for _ in range(ITERATIONS):
        expected = np.zeros(EVENTS, "f4")
        back = np.zeros(GRID.shape, "f4")
        project("joseph3d_fwd_tof_lm", image, expected)
        project("joseph3d_back_tof_lm", back, np.divide(1, expected, where=expected > 0, out=np.zeros(EVENTS, "f4")))
        image *= back
    return (time.process_time() - start) / ITERATIONS, image


def with_yrtpet(folder: Path, program: str) -> tuple[float, np.ndarray]:
    """An iteration's time is the difference between two runs, so that start-up does not count."""
    common = [
        program,
        "-s",
        "events_scanner.json",
        "-i",
        "events.lmDat",
        "-f",
        "LM",
        "--flag_tof",
        "--projector",
        "S",
        "--tof_width_ps",
        f"{pair_fwhm_ps(SINGLE_FWHM_PS):.0f}",
        "--tof_n_std",
        f"{TOF_REACH_SIGMA:.0f}",
        "--num_threads",
        "1",
        "--sens",
        "field.nii",
        "-o",
        "image.nii",
    ]
    nibabel.save(nibabel.Nifti1Image(FIELD, np.diag([-1, -1, 1, 1]) @ GRID.affine), folder / "field.nii")
    seconds = []
    for iterations in (1, ITERATIONS):
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run(
            [*common, "--num_iterations", str(iterations)], cwd=folder, check=True, stdout=subprocess.DEVNULL
        )
        seconds.append(resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before)
    return (seconds[1] - seconds[0]) / (ITERATIONS - 1), nibabel.load(folder / "image.nii").get_fdata().reshape(
        GRID.shape
    )


def report(name: str, theirs: tuple[float, np.ndarray], ours: tuple[float, np.ndarray]) -> None:
    """The images are compared away from the rim, each scaled to its own sum, after a 5 mm sigma filter."""
    core = GRID.inside(RADIUS_MM - 15)
    a, b = (gaussian_filter(image, 5 / GRID.voxel_mm)[core] for _, image in (theirs, ours))
    difference = np.linalg.norm(a / a.sum() - b / b.sum()) / np.linalg.norm(b / b.sum())
    print(
        f"{name:<14}{theirs[0]:6.2f} s   mplor is {theirs[0] / ours[0]:.1f} times as fast; "
        f"images differ by {difference:.2%} RMS"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parallelproj", metavar="libparallelproj_c.so")
    parser.add_argument("--yrtpet", metavar="yrtpet_reconstruct")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lors = make_events(folder)
        ours = with_mplor(lors, folder)
        print(f"{'mplor':<14}{ours[0]:6.2f} s   of CPU for each iteration")
        if options.parallelproj:
            report("parallelproj", with_parallelproj(lors, options.parallelproj), ours)
        if options.yrtpet:
            report("YRT-PET", with_yrtpet(folder, os.path.abspath(options.yrtpet)), ours)


if __name__ == "__main__":
    main()
