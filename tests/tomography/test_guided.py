"""The default reconstruction, its errors, and the labels' fitted levels, on a small body with known organs."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from problems import likelihood_for, model_on, sphere
from scipy import ndimage, sparse

from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.model import background_adder
from mplor_cli.tomography.projector import LANES
from mplor_cli.tomography.regions.influence import Influence
from mplor_cli.tomography.regions.levels import LevelFit
from mplor_cli.tomography.regions.linearised import Linearised
from mplor_cli.tomography.regions.pieces import Labels
from mplor_cli.tomography.solving import guided
from mplor_cli.tomography.solving.anatomy import anatomy_of
from mplor_cli.tomography.solving.lbfgs import minimise
from mplor_cli.tomography.solving.likelihood import Likelihood
from mplor_cli.tomography.solving.objective import Objective

GRID = Grid((24, 20, 16), 4.0)
MODEL = model_on(GRID, blur_voxels=0.8, scatter=0.2)
LEVEL = 3.0
LARGE, OTHER, SMALL = sphere(GRID, (-5, 2, 0), 4), sphere(GRID, (6, 3, 0), 3), sphere(GRID, (3, -5, 1), 1.5)
TRUTH = LEVEL * np.array([1 + 7 * LARGE + 39 * SMALL, 1 + 29 * OTHER])
ANATOMY = anatomy_of(np.ones(GRID.shape, "f4"), np.ones(GRID.shape, "f4"))
LIKELIHOOD = likelihood_for(GRID, MODEL, TRUTH)


@cache
def solved():
    return guided.solve(LIKELIHOOD, ANATOMY)


@pytest.mark.parametrize("stride", [20, 600], ids=["a dense sample", "under one event a voxel"])
def test_steps_on_a_sample_end_at_the_images_of_all_the_events(stride):
    grid = Grid((10, 10, 8), 4.0)
    model = model_on(grid, blur_voxels=0.8)
    truth = 250 * np.array([1 + 3 * sphere(grid, (-2, 1, 0), 2), 1 + 3 * sphere(grid, (2, -1, 0), 2)])
    whole = likelihood_for(grid, model, truth)
    anatomy = anatomy_of(np.ones(grid.shape, "f4"), np.ones(grid.shape, "f4"))

    def thinned(block):
        sample = block.take(np.arange(0, len(block.weight), stride if len(block.weight) > 1e5 else stride // 5))
        return sample._replace(weight=sample.weight * len(block.weight) / len(sample.weight))

    samples = {name: [[thinned(block)] for block in whole.blocks(name)] for name in whole.classes}
    found = guided.solve(Likelihood(model, samples, all_events=whole.events), anatomy)
    expected = guided.solve(whole, anatomy).images
    assert found.convergence.has_converged
    assert np.linalg.norm(found.images - expected) < 0.4 * np.linalg.norm(expected - truth)


def test_each_organ_is_round_and_shows_in_its_own_tracer_alone():
    images, core = solved().images / LEVEL, ndimage.binary_erosion(LARGE == 1)
    assert solved().convergence.has_converged
    assert images[:, core].mean(axis=1) == pytest.approx([8, 1], abs=0.8)
    assert images[1][OTHER == 1].mean() == pytest.approx(30, rel=0.1)
    background = ndimage.binary_erosion(LARGE + OTHER + SMALL == 0, iterations=2, border_value=1)
    assert images[:, background].mean(axis=1) == pytest.approx([1, 1], abs=0.08)
    assert images[:, background].std(axis=1).max() < 0.25  # a voxel's own counts would leave 0.6 and more
    shown = (images[0] > 4.5) & (GRID.centres_mm()[..., 0] < 0)
    assert (shown != (LARGE > 0.5)).sum() < 0.2 * LARGE.sum()  # a cube of the same volume would differ in 0.3


def test_a_stronger_regulariser_gives_smoother_images_and_too_few_passes_do_not_converge():
    roughness = [np.diff(one.images[1, :, :3]).std() for one in (solved(), guided.solve(LIKELIHOOD, ANATOMY, 3.0))]
    assert roughness[1] < 0.6 * roughness[0]
    short = guided.solve(LIKELIHOOD, ANATOMY, most_passes=6).convergence
    assert short.passes == 6 and not short.has_converged


def test_threads_change_nothing():
    with ThreadPoolExecutor(3) as pool:
        threaded = guided.solve(Likelihood(MODEL, LIKELIHOOD.events, pool.map), ANATOMY)
    np.testing.assert_array_equal(threaded.images, solved().images)


def test_the_regulariser_takes_nothing_from_the_total_of_a_short_frame():
    likelihood = likelihood_for(GRID, model_on(GRID, 0.8), TRUTH / 100, seed=1)
    frame = guided.solve_frame(likelihood, solved())
    assert likelihood.expected_events(frame.images).sum() == pytest.approx(likelihood.good_events.sum(), rel=0.01)


class Sample(list):
    share = 1.0


def test_influences_give_what_a_change_of_the_counts_does():
    objective, projection = solved().objective, MODEL.projection
    expected = {
        name: Sample(
            map(background_adder([{projection: LIKELIHOOD.detected(name, solved().images)}]), LIKELIHOOD.blocks(name))
        )
        for name in LIKELIHOOD.classes
    }
    weights = np.zeros((LANES, *TRUTH.shape), "f4")
    weights[0, 1] = LARGE / LARGE.sum()
    images = Linearised(objective, solved().roots, expected, weights).influences()
    influences = {
        name: [Influence([projection], [projection.projector.pad(images[name])]).of(one)[:, 0] for one in blocks]
        for name, blocks in expected.items()
    }
    variance = sum(np.square(own).sum() for both in influences.values() for own in both)

    def mean_after(sign):
        """The counts change in the way that moves this mean most, by one standard deviation."""
        events = {
            name: [
                [block._replace(weight=block.weight + np.float32(sign / np.sqrt(variance)) * own)]
                for block, own in zip(LIKELIHOOD.blocks(name), both, strict=True)
            ]
            for name, both in influences.items()
        }
        changed = Objective(Likelihood(MODEL, events), objective.regulariser, objective.reference, solved().roots)
        return (changed.images(minimise(changed, solved().roots, 1e-3, range(60))[0]) * weights[0]).sum()

    assert (mean_after(1) - mean_after(-1)) / 2 == pytest.approx(np.sqrt(variance), rel=0.2)


def fitted(*shares):
    labels = Labels(sparse.csr_array(np.reshape(shares, (len(shares), -1))), ANATOMY)
    stepped = guided.solve(LIKELIHOOD, ANATOMY, free=labels.free_shapes)
    return LevelFit(LIKELIHOOD, labels.pieces(stepped)), labels.unexplained_edges(stepped)


SHARE, LARGE_SHARE = SMALL.sum() / (SMALL + OTHER).sum(), LARGE.sum() / (1 - SMALL - OTHER).sum()


@pytest.mark.parametrize(
    ("shares", "truth"),
    [
        ((SMALL, LARGE, OTHER, 1 - SMALL - LARGE - OTHER), [[40, 8, 1, 1], [1, 1, 30, 1]]),
        ((SMALL,), [[40], [1]]),
        ((SMALL + OTHER, 1 - SMALL - OTHER), [[1 + 39 * SHARE, 1 + 7 * LARGE_SHARE], [30 - 29 * SHARE, 1]]),
    ],
    ids=["all organs", "most left out", "not uniform"],
)
def test_fitted_levels_are_free_of_blur_whatever_the_labels_leave_out(shares, truth):
    fit, unexplained = fitted(*shares)
    assert fit.has_converged and not fit.loose_labels and unexplained.max() < 0.1
    assert (np.abs(fit.levels / LEVEL - truth) < 0.03 * np.array(truth) + 3 * fit.counting_errors / LEVEL).all()
    assert fit.counting_errors[0, 0] < 0.1 * fit.levels[0, 0]
    assert np.average(solved().images[0], weights=SMALL) < 0.85 * 40 * LEVEL


@pytest.mark.parametrize("kind", ["inside the edge", "half"])
def test_a_label_that_is_not_its_organs_outline_is_found(kind):
    label = sphere(GRID, (6, 3, 0), 2.3) if kind == "inside the edge" else OTHER * (GRID.centres_mm()[..., 2] > 0)
    fit, unexplained = fitted(label, LARGE)
    assert {*fit.loose_labels, *np.flatnonzero(unexplained > 0.1)} == {0}


def levels_in(density, images, seed, *shares):
    """The fit for another body, with no scatter."""
    likelihood = likelihood_for(GRID, model_on(GRID, blur_voxels=0.8), images, seed)
    anatomy = anatomy_of(density, np.ones(GRID.shape, "f4"))
    labels = Labels(sparse.csr_array(np.reshape(shares, (len(shares), -1))), anatomy)
    return LevelFit(likelihood, labels.pieces(guided.solve(likelihood, anatomy, free=labels.free_shapes)))


def test_an_organ_under_a_skin_of_fat_gets_none_of_its_surroundings():
    body, organ = sphere(GRID, (0, 0, 0), 7), sphere(GRID, (4.8, 0, 0), 1.8)
    density = body * np.where(sphere(GRID, (0, 0, 0), 4) > 0, 1, 0.97)
    fits = [levels_in(density, np.array([30 * (body + organ)] * 2), seed, organ) for seed in range(3)]
    assert np.mean([fit.levels.sum() for fit in fits]) == pytest.approx(120, rel=0.12)


@pytest.mark.parametrize("seed", range(4))
def test_levels_do_not_run_off_where_nothing_is_around_them(seed):
    fit = levels_in(np.zeros(GRID.shape, "f4"), 100 * np.array([SMALL, OTHER]), seed, SMALL, OTHER)
    assert fit.has_converged
    assert (np.abs(fit.levels - 100 * np.eye(2)) < 3 + 3 * fit.counting_errors).all()
    assert fit.counting_errors.max() < 25
