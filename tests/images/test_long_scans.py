"""Shards in place of merged files, and scans so long that the solvers lean on a sample."""

import shutil
from collections import Counter
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scans import SMALL, count_as_long, small_shards
from support import config

import mplor_cli
from mplor_cli.images.solving import joint
from mplor_cli.running.holders import Slot, balanced
from mplor_cli.setup.phantoms import Shape
from mplor_cli.tomography.compact import compact, expanded
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import TOF, Events, lines_of

TRACERS = ("Na-22", "F-18")


@pytest.fixture(scope="module")
def shards(tmp_path_factory):
    return small_shards(tmp_path_factory.mktemp("shards"))


def unmixed(shards, folder, *overrides, **options):
    triples, doubles = shards
    settings = config(*SMALL, *overrides)
    summary = mplor_cli.unmix(triples, folder, settings, doubles=doubles, options=mplor_cli.Options(**options))
    return summary, np.array([nibabel.load(f"{folder}/{name}.nii.gz").get_fdata() for name in TRACERS])


def relative_difference(images, reference):
    return np.linalg.norm(images - reference) / np.linalg.norm(reference)


def test_compact_events_come_back_to_within_half_a_step():
    generator = np.random.default_rng(1)
    starts = np.append(0, np.cumsum(generator.integers(1, 4, 500)))
    lors = generator.uniform(-450, 450, (starts[-1], 8)).astype(np.float32)
    weight, background = generator.random((2, 500), np.float32)
    events = Events(lors, starts, weight, np.arange(500), background, np.ones(500, np.float32))
    again = expanded(compact(events))
    np.testing.assert_allclose(again.lors, lors, atol=1 / 128, rtol=0)
    for name in ("starts", "weight", "background"):
        np.testing.assert_array_equal(getattr(again, name), getattr(events, name))


def test_a_late_photon_does_not_coarsen_the_other_events():
    lors = np.random.default_rng(1).uniform(-450, 450, (100, 8)).astype(np.float32)
    lors[0, TOF] = 150_000
    errors_mm = np.abs(expanded(compact(lines_of(lors))).lors - lors)
    assert errors_mm[:, :TOF].max() <= 1 / 128
    assert errors_mm[1:, TOF].max() <= 1 / 8


def test_shares_are_spread_evenly_and_only_those_move_that_must():
    first, second, third = (Slot(address, 0) for address in "abc")
    on_two = balanced([None] * 12, [first, second])
    on_three = balanced(on_two, [first, second, third])
    assert Counter(on_three) == {first: 4, second: 4, third: 4}
    assert [new for old, new in zip(on_two, on_three, strict=True) if old != new] == [third] * 4
    after_loss = balanced(on_three, [second, third])
    assert Counter(after_loss) == {second: 6, third: 6}
    assert [old for old, new in zip(on_three, after_loss, strict=True) if old != new] == [first] * 4


def test_shards_give_the_images_of_their_merged_files(shards):
    merged = "triples.root", "doubles.root"
    for pattern, path in zip(shards, merged, strict=True):
        mplor_cli.merge(pattern, path)
    summary, images = unmixed(shards, "of_shards")
    merged_summary, merged_images = unmixed(merged, "of_merged")
    assert summary["doubles"] == merged_summary["doubles"]
    assert relative_difference(images, merged_images) < 1e-3


def test_shards_of_the_triples_and_the_doubles_must_match(shards):
    triples, doubles = shards
    one_shard = min(doubles.parent.glob(doubles.name))
    with pytest.raises(mplor_cli.InputError, match="same"):
        unmixed((triples, one_shard), "images")


def test_a_scan_that_would_fill_the_scratch_space_is_refused(shards, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1_000_000))
    with pytest.raises(mplor_cli.MplorError, match=r"GB are free; .* MPLOR_SCRATCH"):
        unmixed(shards, "images")
    assert not Path("images/F-18.nii.gz").exists()


def test_a_long_scans_likelihood_is_that_of_all_its_events(shards, monkeypatch):
    triples, doubles = shards
    monkeypatch.setenv("MPLOR_CACHE_GB", "0")
    settings = config(*SMALL, "reconstruct={scatter: false, randoms: false}")
    with mplor_cli.open_scan(triples, settings, doubles=doubles) as scan:
        images = scan.solve()
        value, gradient = scan.log_likelihood(images)
    passes = count_as_long(monkeypatch)
    with mplor_cli.open_scan(triples, settings, doubles=doubles) as scan:
        long_value, long_gradient = scan.log_likelihood(images)
    assert passes
    assert long_value == pytest.approx(value, rel=1e-4)
    assert relative_difference(long_gradient, gradient) < 0.02


@pytest.mark.slow
def test_a_sample_that_is_too_thin_for_the_voxels_is_not_stepped_on(shards, monkeypatch):
    monkeypatch.setenv("MPLOR_CACHE_GB", "0")
    passes = count_as_long(monkeypatch)
    summary, images = unmixed(shards, "dense")
    assert 0 < len(passes) < summary["solver"]["passes"] / 2
    passes.clear()
    monkeypatch.setattr(joint, "EVENTS_PER_VOXEL", 1000)
    summary, thin_images = unmixed(shards, "thin")
    assert len(passes) > summary["solver"]["passes"]
    assert relative_difference(thin_images, images) < 0.03


@pytest.mark.slow
def test_a_long_scans_frames_have_all_their_events(shards, monkeypatch):
    setting = "reconstruct.frames_s=[0, 0.7, 1.5]"
    monkeypatch.setenv("MPLOR_CACHE_GB", "0")
    _, images = unmixed(shards, "whole", setting)
    passes = count_as_long(monkeypatch)
    _, long_images = unmixed(shards, "long", setting)
    assert passes
    assert long_images.sum(axis=(1, 2, 3)) == pytest.approx(images.sum(axis=(1, 2, 3)), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("regularization", ["guided", "none"])
def test_a_long_scan_gives_the_levels_and_errors_of_all_its_events(shards, monkeypatch, regularization):
    grid = Grid((64, 64, 44), 1.5)
    labels = np.zeros(grid.shape, np.int16)
    for label, x_mm in enumerate((-22, 22), start=1):
        labels[Shape(radius_mm=12, length_mm=40, centre_mm=(x_mm, 0, 0)).contains(grid.centres_mm())] = label
    nibabel.Nifti1Image(labels, grid.affine).to_filename("labels.nii")
    setting = f"reconstruct={{regions: labels.nii, regularization: {regularization}}}"
    monkeypatch.setenv("MPLOR_CACHE_GB", "0")
    summary, images = unmixed(shards, "whole", setting)
    passes = count_as_long(monkeypatch)
    long_summary, long_images = unmixed(shards, "long", setting)

    assert long_summary["doubles"]["events"] == summary["doubles"]["events"]
    assert passes
    assert long_images.sum(axis=(1, 2, 3)) == pytest.approx(images.sum(axis=(1, 2, 3)), rel=0.01)
    for name in TRACERS:
        for long, whole in zip(long_summary[name]["regions"].values(), summary[name]["regions"].values(), strict=True):
            for level, error in (("mean", "error"), ("fitted", "fitted_error")):
                assert long[level] == pytest.approx(whole[level], abs=whole[error] / 2)
                assert long[error] == pytest.approx(whole[error], rel=0.15)
