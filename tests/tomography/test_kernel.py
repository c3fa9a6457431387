"""The blur and the smooth rate, against their definitions."""

import numpy as np
import pytest

from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.kernel import gaussian_blur
from mplor_cli.tomography.regression import polynomials, smooth_rate

SHAPE = (41, 39, 37)


@pytest.mark.parametrize("sigma", [0.5, 1.7, 3.2])
def test_without_edges_it_has_a_gaussians_variance(sigma):
    point = np.zeros(SHAPE, np.float32)
    point[20, 19, 18] = 1
    spread = gaussian_blur(np.ones(SHAPE, bool), sigma).forward(point)
    variances = [(spread * (index - index.mean()) ** 2).sum() for index in np.indices(SHAPE)]
    assert variances == pytest.approx([sigma**2] * 3, rel=0.01)


def test_it_loses_nothing_and_keeps_flat_flat():
    draws, image = np.random.default_rng(1).random((2, *SHAPE), np.float32)
    inside = draws < 0.8
    kernel = gaussian_blur(inside, 2.5)
    assert kernel.forward(image)[inside].sum() == pytest.approx(image[inside].sum(), rel=1e-5)
    np.testing.assert_allclose(kernel.forward(1.0 * inside), inside, rtol=1e-5)


def test_a_smooth_rate_is_found_from_few_counts():
    centres_mm = Grid((20, 20, 12), 10.0).centres_mm()
    rate = 0.02 * np.exp(centres_mm[..., 0] / 300 - (centres_mm[..., 2] / 80) ** 2)
    counts = np.random.default_rng(3).poisson(2000 * rate)
    found = smooth_rate(counts, np.full(rate.shape, 2000.0), polynomials(centres_mm)).image
    assert np.sqrt(np.mean((found / rate - 1) ** 2)) < 0.02


def test_a_smooth_rate_far_from_any_exposure_is_the_mean():
    centres_mm = Grid((24, 24, 8), 10.0).centres_mm()
    radius_mm = np.linalg.norm(centres_mm[..., :2], axis=-1)
    exposure, rate = 1e5 * (radius_mm < 40), np.exp((radius_mm / 60) ** 2)
    found = smooth_rate(exposure * rate, exposure, polynomials(centres_mm)).image
    np.testing.assert_allclose(found[radius_mm < 40], rate[radius_mm < 40], rtol=0.01)
    np.testing.assert_allclose(found[radius_mm > 85], rate[radius_mm < 40].mean(), rtol=1e-5)


def test_a_smooth_rate_knows_its_own_noise():
    terms, exposure = polynomials(Grid((8, 8, 8), 5.0).centres_mm()), np.full((8, 8, 8), 20.0)
    fits = [smooth_rate(np.random.default_rng(seed).poisson(exposure), exposure, terms) for seed in range(200)]
    spread = np.log([fit.image for fit in fits]).std(axis=0)
    np.testing.assert_allclose(spread, np.linalg.norm(fits[0].noise, axis=-1), rtol=0.25)


@pytest.mark.parametrize("shape", [(3, 2, 2), (5, 1, 7), (2, 9, 1)])
def test_strides_of_over_half_the_image_exchange_as_any_other(shape):
    image = expected = np.random.default_rng(4).random(shape, np.float32)
    kernel = gaussian_blur(np.ones(shape, bool), 9.0)
    assert any(2 * offset >= image.size for _, offset, _ in kernel.steps)
    for links, offset, rate in kernel.steps:
        flow = rate * links[:-offset] * (expected.ravel()[offset:] - expected.ravel()[:-offset])
        expected = expected.ravel() + np.pad(flow, (0, offset)) - np.pad(flow, (offset, 0))
    np.testing.assert_allclose(kernel.forward(image).ravel(), expected, rtol=1e-5)
