"""Small simulated scans, and coarse settings that image them quickly."""

import nibabel
import numpy as np
from support import config

import mplor_cli
from mplor_cli.images.data import all_events, scan_files, tree_rows
from mplor_cli.images.solving import joint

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


#: A small body with a hot rod of each tracer, on few voxels.
SMALL = (
    "scanner=petcoil2",
    "fov={radius_mm: 54, length_mm: 72}",
    "reconstruct={voxel_mm: 6, sensitivity_lines: 2e6, calibration_decays: 2e6}",
    """phantom={water: [{radius_mm: 45, length_mm: 60}],
        sources: [{radius_mm: 45, length_mm: 60, isotope: 1, pure_isotope: 1},
                  {radius_mm: 12, length_mm: 40, centre_mm: [-22, 0, 0], isotope: 4},
                  {radius_mm: 12, length_mm: 40, centre_mm: [22, 0, 0], pure_isotope: 4}]}""",
    "simulate.seconds=1.5",
)


def small_shards(folder):
    """The patterns of the triples and of the doubles of two shards of a `SMALL` scan."""
    for job in (1, 2):
        mplor_cli.simulate(folder / f"singles_{job}.root", config(*SMALL, f"seed={job}"))
    for job in (1, 2):
        outputs = {"output": folder / "triples_{shard}.root", "doubles": folder / "doubles_{shard}.root"}
        options = mplor_cli.Options(shard=f"{job}/2")
        mplor_cli.run(folder / "singles_?.root", config=config(*SMALL), options=options, **outputs)
    return folder / "triples_*.root", folder / "doubles_*.root"


def count_as_long(monkeypatch):
    """Have a small scan taken for a long one: with a sample, and in many shares.

    Returns a list that gets an item for each pass over all the events.
    """
    passes = []
    summed = all_events.AllEvents.summed

    def counted(events, function):
        passes.append(events.count)
        return summed(events, function)

    monkeypatch.setattr(all_events.AllEvents, "summed", counted)
    monkeypatch.setattr(tree_rows, "LEAST_SAMPLE_ROWS", 30_000)
    monkeypatch.setattr(tree_rows, "_MOST_SAMPLE_ROWS", 30_000)
    monkeypatch.setattr(joint, "EVENTS_PER_VOXEL", 6)
    monkeypatch.setattr(joint, "LEAST_SAMPLE_EVENTS", 20_000)
    monkeypatch.setattr(scan_files, "STRETCH_ROWS", 20_000)
    return passes


def load(path):
    image = nibabel.load(path)
    values = image.get_fdata()
    return values, nibabel.affines.apply_affine(image.affine, np.moveaxis(np.indices(values.shape), 0, -1))
