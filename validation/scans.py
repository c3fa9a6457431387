"""Simulate a drawn study, and write it as another program would: singles or coincidences, and a map."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
import uproot
from draws import PMMA, WATER, Body, Study, length_of

import mplor_cli
from mplor_cli.physics.detector.blocks import block_count

MAP = "attenuation.nii.gz"
SCAN = "scan.root"
#: These bound a study's time.
_MOST_SINGLES = 12e6
_MOST_VOXELS = 1.5e6
_PILOT_DECAYS = 400_000
_FWHM_PER_SIGMA = 2.3548
_MEASURED = ["time", "energy", "globalPosX", "globalPosY", "globalPosZ"]
_ONE_CORE = mplor_cli.Options(jobs=1, force=True)


class Truth(NamedTuple):
    bq_per_ml: list[np.ndarray]  # each tracer's image
    affine: np.ndarray


def _voxelised(body: Body) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The attenuation in 1/cm, the two tracers' levels along a last axis, and the affine."""
    half_mm = np.array([*(body.semi_axes_mm + 2 * body.bed_mm), body.bed_length_mm / 2])
    voxel_mm = max(body.semi_axes_mm[1] / 21, (8 * half_mm.prod() / _MOST_VOXELS) ** (1 / 3))
    shape = 2 * np.ceil(half_mm / voxel_mm).astype(int)
    at_mm = (np.moveaxis(np.indices(shape), 0, -1) - (shape - 1) / 2) * voxel_mm
    x, y, z = np.moveaxis(at_mm, -1, 0)
    inside = (np.hypot(x / body.semi_axes_mm[0], y / body.semi_axes_mm[1]) <= 1) & (abs(z) <= body.length_mm / 2)
    below_mm = -y - body.semi_axes_mm[1]
    in_bed = (abs(x) < 0.8 * body.semi_axes_mm[0]) & (below_mm > 0) & (below_mm < body.bed_mm)
    per_cm = WATER * inside + PMMA * in_bed
    levels = np.repeat(inside[..., None], 2, axis=-1).astype(float)
    for organ in body.organs:
        own = inside & (np.linalg.norm(at_mm - organ.centre_mm, axis=-1) <= organ.radius_mm)
        per_cm[own] = organ.per_cm
        levels[own] = organ.levels
    affine = np.diag([voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = body.centre_mm + at_mm[0, 0, 0]
    return per_cm, levels, affine


def _save(path: Path, values: np.ndarray, affine: np.ndarray) -> str:
    nibabel.Nifti1Image(values.astype(np.float32), affine).to_filename(path)
    return str(path)


def _simulate(study: Study, truth: Truth, seconds: float, detector: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Returns the singles' columns."""
    phantom = {"attenuation": str(folder / MAP)}
    for key, image in zip(("isotope", "pure_isotope"), truth.bq_per_ml, strict=True):
        phantom[key] = _save(folder / f"true_{key}.nii.gz", image, truth.affine)
    # A threshold that comes after the blur passes some singles from below it.
    window_kev = (study.window_kev[0] - 120 * study.is_blurred, study.window_kev[1])
    config = {
        "isotope": study.isotopes[0],
        "pure_isotope": study.isotopes[1],
        "seed": study.seed,
        "scanner": study.scanner,
        "detector": detector,
        "phantom": phantom,
        "simulate": {"seconds": seconds, "energy_window_kev": window_kev, "annihilation_delay_ps": study.delay},
        "output": {"compression": "none"},
    }
    mplor_cli.simulate(folder / "simulated.root", config, options=_ONE_CORE)
    with uproot.open(folder / "simulated.root") as file:
        singles: dict[str, Any] = file["Singles"].arrays([*_MEASURED, "eventID"], library="np")
    (folder / "simulated.root").unlink()
    return singles


def _blurred(study: Study, singles: dict[str, Any]) -> dict[str, Any]:
    """The singles as a digitizer leaves them that blurs the times and the energies, and then applies its threshold."""
    noise = np.random.default_rng(study.seed).normal(0, 1 / _FWHM_PER_SIGMA, (2, len(singles["time"])))
    time_s = singles["time"] + noise[0] * study.resolution["time_fwhm_ps"] * 1e-12
    energy_mev = singles["energy"] * (1 + noise[1] * study.resolution["energy_fwhm_percent"] / 100)
    blurred = singles | {"time": time_s, "energy": energy_mev.astype(np.float32)}
    return {name: column[energy_mev * 1000 > study.window_kev[0]] for name, column in blurred.items()}


def _as_list(study: Study, singles: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """GATE's two trees of a scanner in which every single opens a window, and that writes every good pair."""
    order = np.argsort(singles["time"])
    order = order[singles["energy"][order] * 1000 < study.window_kev[1]]
    singles = {name: column[order] for name, column in singles.items() if study.list_is_full or name != "energy"}
    time_s = singles["time"]
    radius_mm = study.scanner["inner_radius_mm"]
    window_s = (3 + radius_mm / 200) * 1e-9
    trees = {}
    for tree, offset_s in (("Coincidences", 0.0), ("delay", 200e-9)):
        first = np.maximum(np.searchsorted(time_s, time_s + offset_s), np.arange(len(time_s)) + 1)
        partners = np.maximum(np.searchsorted(time_s, time_s + offset_s + window_s) - first, 0)
        opener = np.repeat(np.arange(len(time_s)), partners)
        partner = np.arange(len(opener)) + np.repeat(first - np.cumsum(partners) + partners, partners)
        across_mm = [singles[name][opener] - singles[name][partner] for name in ("globalPosX", "globalPosY")]
        is_good = np.hypot(*across_mm) > radius_mm
        ends = {"1": opener[is_good], "2": partner[is_good]}
        trees[tree] = {name + end: column[rows] for end, rows in ends.items() for name, column in singles.items()}
    return trees


def _with_faults(study: Study, folder: Path) -> dict[str, Any]:
    """The study's detector, with a dead time for its rate and with uneven crystals."""
    scanner = mplor_cli.load_config(overrides={"scanner": study.scanner}).need_scanner("a study")
    detector = study.detector | {"dead_time_ns": 1e9 * study.dead_load * block_count(scanner) / study.singles_per_s}
    detector["dead_time_ns"] = min(detector["dead_time_ns"], 5000)
    if study.crystal_spread:
        crystals = scanner.crystals_around * scanner.crystal_rings
        np.save(folder / "crystals.npy", 1 - study.crystal_spread * np.random.default_rng(study.seed).random(crystals))
        detector["efficiencies"] = str(folder / "crystals.npy")
    return detector


def write_scan(study: Study, folder: Path) -> Truth:
    """Write SCAN and MAP. A short pilot scan gives the activities and the time for the study's rate and counts."""
    per_cm, levels, affine = _voxelised(study.body)
    _save(folder / MAP, per_cm, affine)
    isotopes = [mplor_cli.load_config(overrides={"isotope": name}).need_isotope() for name in study.isotopes]
    shares = 1 - study.pure_share, study.pure_share
    decays = np.array([share / one.positron_fraction for share, one in zip(shares, isotopes, strict=True)])
    per_bq = levels / levels.sum(axis=(0, 1, 2)) / (affine[0, 0] / 10) ** 3 * decays / decays.sum()

    def truth_of(total_bq: float) -> Truth:
        return Truth([total_bq * image for image in np.moveaxis(per_bq, -1, 0)], affine)

    pilot = _simulate(study, truth_of(_PILOT_DECAYS), 1.0, study.detector | {"lutetium": False}, folder)
    pilot = _blurred(study, pilot) if study.is_blurred else pilot
    singles_per_decay = len(pilot["time"]) / _PILOT_DECAYS
    triples_per_decay = max(np.count_nonzero(np.bincount(pilot["eventID"]) == 3), 1) / _PILOT_DECAYS
    total_bq = study.singles_per_s / singles_per_decay
    seconds = min(study.triples / triples_per_decay, _MOST_SINGLES / singles_per_decay) / total_bq
    singles = _simulate(study, truth_of(total_bq), seconds, _with_faults(study, folder), folder)
    singles = _blurred(study, singles) if study.is_blurred else singles
    singles = {name: singles[name] for name in _MEASURED}
    trees = {"Singles": singles} if study.list_is_full is None else _as_list(study, singles)
    with uproot.recreate(folder / SCAN, compression=None) as file:
        for name, table in trees.items():
            tree = file.mktree(name, {branch: column.dtype for branch, column in table.items()})
            for start in range(0, len(next(iter(table.values()))), 200_000):
                tree.extend({branch: column[start : start + 200_000] for branch, column in table.items()})
    return truth_of(total_bq)


def total_bq(study: Study, bq_per_ml: np.ndarray, affine: np.ndarray) -> float:
    """The activity in a whole image. Of a body that is too long, that in the middle 70% of the scanner."""
    half_mm = math.inf if study.fits else 0.35 * length_of(study.scanner)
    planes_mm = affine[2, 3] + affine[2, 2] * np.arange(bq_per_ml.shape[2])
    share = np.clip((half_mm - abs(planes_mm)) / affine[2, 2] + 0.5, 0, 1)
    return float(bq_per_ml.sum(axis=(0, 1), dtype=np.float64) @ share * abs(np.linalg.det(affine)) / 1000)
