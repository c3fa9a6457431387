"""The part of pipeline.py that times `unmix` on a long scan: against an earlier release, and on Dask's workers."""

import argparse
import json
import os
import subprocess
import sys
import time
import timeit
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import uproot
import yaml
from images import ORGANS, RELEASE, Release
from measuring import HERE, against, released, show

#: The scan's parts. Each has about 1.5 million doubles.
PARTS = 14
TRIPLES = "triples_*.root"
DOUBLES = "doubles_*.root"
_BODY = {"radius_mm": 13, "length_mm": 70}
SCAN = {
    "isotope": "Sc-44",
    "scanner": "inveon",
    "phantom": {"water": [_BODY], "sources": [_BODY | {"isotope": 1, "pure_isotope": 1}, *ORGANS]},
    "detector": {"cover": True, "material": "lyso"},
    "input": {"keep": "none"},
    "resolution": {"time_fwhm_ps": 900, "energy_fwhm_percent": 14.6, "position_fwhm_mm": 1},
    "simulate": {"energy_window_kev": [350, 1500], "seconds": 10, "background_bq_per_ml": 3e4},
    "reconstruct": {"voxel_mm": 1},
}


def write_scan(folder: Path, release: Release) -> None:
    """Write the scan's parts and their merged files, with the earlier release, so that both releases can read them."""
    missing = [part for part in range(PARTS) if not (folder / f"doubles_{part}.root").exists()]
    if not missing:
        return
    for part in missing:
        seed = ("--set", f"seed={part + 1}")
        release.mplor("simulate", *seed, "-o", "singles.root")
        release.mplor("run", "singles.root", *seed, "-o", f"triples_{part}.root", "--doubles", f"doubles_{part}.root")
    (folder / "singles.root").unlink()
    for name in ("triples", "doubles"):
        release.mplor("merge", f"{name}_*.root", "-o", f"{name}.root")


def doubles_in(path: Path) -> int:
    with uproot.open(path) as file:
        return file["Coincidences"].num_entries


@contextmanager
def dask_cluster(folder: Path, workers: int, variables: dict[str, str]):
    """The address of a scheduler on this machine, with workers of one core each."""
    scheduler_file = folder / f"scheduler_{workers}.json"
    common = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    common += ("--scheduler-file", str(scheduler_file))
    commands = [("distributed.cli.dask_scheduler", *common, "--port", "0")]
    commands += [("distributed.cli.dask_worker", *common, "--no-nanny", "--nthreads", "1")] * workers
    environment = os.environ | variables | {"DASK_TEMPORARY_DIRECTORY": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    with ExitStack() as stack:
        for command in commands:
            process = subprocess.Popen([sys.executable, "-m", *command], env=environment, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.terminate)
        while not (scheduler_file.exists() and scheduler_file.read_text().endswith("}")):
            time.sleep(0.1)
        yield json.loads(scheduler_file.read_text())["address"]


def time_passes(config: str, address: str) -> None:
    """Print the seconds of the quickest of some passes over all the events, and the bytes of the images that travel."""
    import mplor_cli

    settings = mplor_cli.load_config(config, overrides={"cluster.scheduler": address})
    with mplor_cli.open_scan(TRIPLES, settings, doubles=DOUBLES) as scan:
        images = np.full_like(scan.sensitivity, 3e4)
        print(min(timeit.repeat(lambda: scan.log_likelihood(images), number=1, repeat=5)), images[0].nbytes)


def _on_dask(config: Path, ours: Release) -> None:
    """Time a pass over all the events on one worker and on two."""
    seconds = []
    for workers in (1, 2):
        with dask_cluster(config.parent, workers, ours.variables) as address:
            command = (sys.executable, __file__, config, address)
            printed = subprocess.check_output(command, cwd=config.parent, env=os.environ | ours.variables)
        pass_seconds, image_bytes = map(float, printed.split())
        seconds.append(pass_seconds)
        print(
            f"  A pass on {workers} Dask workers takes {pass_seconds:.2f} s, with images of {image_bytes / 1e6:.1f} MB"
        )
    print(f"  Two workers take {seconds[1] / seconds[0]:.2f} of one's time")


def long_scan(folder: Path, options: argparse.Namespace) -> None:
    if not (package := released(RELEASE, folder)):
        return
    config = folder / "scan.yaml"
    config.write_text(yaml.safe_dump(SCAN))
    theirs, ours = (Release(one, config, folder / f"{one.name}_work") for one in (package, HERE.parent))
    write_scan(folder, theirs)
    short = doubles_in(folder / "doubles_0.root")
    long = doubles_in(folder / "doubles.root")
    print(f"unmix, for {short:,} doubles and for {long:,}")
    further_us = []
    runs = ((RELEASE, theirs, ("triples.root", "doubles.root")), ("this release", ours, (TRIPLES, DOUBLES)))
    for name, release, long_inputs in runs:
        release.compile("triples_0.root", "doubles_0.root")
        first = release.unmix("triples_0.root", "doubles_0.root")
        second = release.unmix(*long_inputs)
        further_us.append(1e6 * (second.cpu_seconds - first.cpu_seconds) / (long - short))
        show(name, first)
        against("all the parts", second, first)
        print(f"  {further_us[-1]:.1f} us of CPU for each further double")
        print(f"  {1e6 * second.scratch_mb / long:.1f} bytes of scratch space for each double")
    print(f"  A further double takes {further_us[1] / further_us[0]:.2f} of the released time")
    _on_dask(config, ours)


if __name__ == "__main__":
    time_passes(*sys.argv[1:])
