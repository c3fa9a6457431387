"""The likelihood, the regulariser and their solver, against plain formulas and a general optimiser."""

import itertools
import math

import numpy as np
import pytest
from lines import RANDOM
from problems import CLASSES, EFFICIENCY, likelihood_for, model_on, sphere
from scipy import optimize, sparse

from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.solving.anatomy import anatomy_of, sharpened
from mplor_cli.tomography.solving.lbfgs import minimise
from mplor_cli.tomography.solving.neighbours import DIRECTIONS, WEIGHTS, Laplacian, even_links
from mplor_cli.tomography.solving.objective import Objective
from mplor_cli.tomography.solving.regulariser import Regulariser

GRID = Grid((4, 4, 3), 15.0)
TRUTH = np.array([10 + 40 * sphere(GRID, (0.5, 0.5, 0), 1), np.full(GRID.shape, 12, "f4")])
LIKELIHOOD = likelihood_for(GRID, model_on(GRID, scatter=2), TRUTH)
METRIC = np.array([[0.9, 0.1], [0.1, 0.8]])


def system_matrix(name):
    projection = LIKELIHOOD.model.projection
    units = [projection.projector.pad(one.reshape(GRID.shape)) for one in np.eye(math.prod(GRID.shape))]
    blocks = list(LIKELIHOOD.blocks(name))
    rows = np.concatenate([np.transpose([projection.forward(one, unit) for unit in units]) for one in blocks])
    return rows.astype(float), np.concatenate([one.background for one in blocks])


MATRICES = {name: system_matrix(name) for name in CLASSES.values()}


def plain_log_likelihood(images):
    total = 0.0
    for name, (matrix, background) in MATRICES.items():
        detected = sum(EFFICIENCY[tracer, name] * one for tracer, one in zip(CLASSES, images, strict=True)).ravel()
        total += np.log(matrix @ detected + background + 1e-25).sum() - detected.sum()
    return total


BY_KIND = {int(step @ step): weight for step, weight in zip(DIRECTIONS, WEIGHTS, strict=True)}


def pairs_of_neighbours(shape):
    """Flat indices, and each pair's weight."""
    voxels = list(enumerate(np.ndindex(shape)))
    pairs = [(i, j, np.subtract(a, b)) for (i, a), (j, b) in itertools.combinations(voxels, 2)]
    first, second, weight = zip(*((i, j, BY_KIND[s @ s]) for i, j, s in pairs if abs(s).max() == 1), strict=True)
    return list(first), list(second), np.array(weight)


FIRST, SECOND, WEIGHT = map(np.array, pairs_of_neighbours(GRID.shape))


def plain_roughness(roots, edge):
    steps = roots.reshape(2, -1)[:, FIRST] - roots.reshape(2, -1)[:, SECOND]
    squares = (steps * (METRIC @ steps)).sum(axis=0)
    return WEIGHT @ (squares / 2 if math.isinf(edge) else edge**2 * (np.sqrt(1 + squares / edge**2) - 1))


def test_the_likelihood_and_its_gradient_are_poissons():
    images = (TRUTH * RANDOM(1).uniform(0.5, 2, TRUTH.shape)).astype("f4")
    value, gradient = LIKELIHOOD(images)
    assert value == pytest.approx(plain_log_likelihood(images.astype(float)), abs=0.01)
    slopes = optimize.approx_fprime(
        images.ravel().astype(float), lambda x: plain_log_likelihood(x.reshape(2, -1)), 1e-5
    )
    np.testing.assert_allclose(gradient.ravel(), slopes, atol=2e-4)


@pytest.mark.parametrize("edge", [0.05, math.inf])
def test_the_solver_finds_what_a_general_optimiser_does(edge):
    strength, reference, start = 40.0, np.full(TRUTH.shape, 12, "f4"), np.ones(TRUTH.shape, "f4")
    regulariser = Regulariser(strength * even_links(np.ones(GRID.shape, bool)), METRIC, edge)
    objective = Objective(LIKELIHOOD, regulariser, reference, start)
    roots, convergence = minimise(objective, start, 1e-3, range(100))

    def plain(flat):
        own = flat.reshape(2, -1)
        scales = np.sqrt((12 * own.shape[1] + 1) / (12 * np.square(own).sum(axis=1, keepdims=True) + 1))
        return strength * plain_roughness(scales * own, edge) - plain_log_likelihood(12 * own**2)

    best = optimize.minimize(plain, np.ones(TRUTH.size), method="L-BFGS-B", options={"maxfun": 10**5, "ftol": 1e-12})
    assert convergence.has_converged and convergence.passes < 25
    assert plain(roots.astype(float)) - best.fun < 0.01
    np.testing.assert_allclose(roots.ravel(), best.x, atol=0.02)
    assert not minimise(objective, start, 1e-3, range(2))[1].has_converged


@pytest.mark.parametrize("shape", [(3, 4, 5), (5, 1, 4), (2, 3, 1), (1, 1, 1)])
def test_the_laplacian_joins_each_voxel_to_its_26_neighbours(shape):
    image = RANDOM(2).normal(size=shape).astype("f4")
    expected, diagonal = np.zeros((2, image.size))
    for first, second, weight in zip(*pairs_of_neighbours(shape) if image.size > 1 else (), strict=True):
        expected[[first, second]] += np.array([1, -1]) * weight * (image.flat[first] - image.flat[second])
        diagonal[[first, second]] += weight
    laplacian = Laplacian(even_links(np.ones(shape, bool)))
    np.testing.assert_allclose(laplacian(image).ravel(), expected, atol=1e-5)
    np.testing.assert_allclose(laplacian.diagonal.ravel(), diagonal, atol=1e-5)


@pytest.mark.parametrize(("edge", "within"), [(math.inf, 1e-3), (1e-3, 0.11)])
def test_a_slope_costs_the_same_in_every_direction(edge, within):
    """With six neighbours, total variation would cost 1.73 times as much along a diagonal."""
    at = Grid((9, 9, 9), 1.0).centres_mm()
    links = even_links(np.ones(at.shape[:3], bool)) * (np.abs(at).max(axis=-1) < 3)
    directions = [np.divide(one, np.linalg.norm(one)) for one in ((1, 0, 0), (0, 1, 1), (1, -1, 1), (1, 2, 5))]
    costs = [Regulariser(links, np.eye(1), edge)((at @ one)[None].astype("f4"))[0] for one in directions]
    assert max(costs) / min(costs) < 1 + within


def test_a_free_shape_costs_nothing():
    organ = sphere(GRID, (0, 0, 0), 1.2)
    links, roots = even_links(np.ones(GRID.shape, bool)), RANDOM(3).uniform(size=TRUTH.shape).astype("f4")
    regulariser = Regulariser(links, METRIC, 0.1, sparse.csr_array(organ.reshape(1, -1)))
    raised = roots + np.multiply.outer([3, -2], organ).astype("f4")
    assert regulariser(raised)[0] == pytest.approx(regulariser(roots)[0], rel=1e-4)
    np.testing.assert_allclose(regulariser.amounts(raised) - regulariser.amounts(roots), [[3], [-2]], rtol=1e-4)
    change = 1e-2 * RANDOM(4).normal(size=TRUTH.shape).astype("f4")
    slope = (regulariser(raised + change)[0] - regulariser(raised - change)[0]) / 2
    assert (regulariser.pull(regulariser(raised)[1], raised) * change).sum() == pytest.approx(slope, rel=0.02)


def test_the_skin_is_linked_to_the_body_and_not_to_the_air():
    grid = Grid((20, 20, 20), 1.0)
    density = sphere(grid, (0, 0, 0), 8) - 0.7 * sphere(grid, (0, 0, 0), 3)
    anatomy = anatomy_of(density, np.ones(grid.shape, "f4"))
    skin = (density > 0.02) & (np.linalg.norm(grid.centres_mm(), axis=-1) > 6)
    np.testing.assert_allclose(anatomy.filled[skin], density[skin], rtol=1e-5)
    laplacian = Laplacian(anatomy.links)
    assert laplacian.diagonal[density > 0.02].min() > 0.2
    assert np.abs(laplacian(1.0 * (density > 0.02))).max() < 1e-2
    assert sharpened(np.array([0, 0, 0.3, 1, 1, 0.8, 0, 0])).tolist() == [0, 0, 0, 1, 1, 1, 0, 0]
