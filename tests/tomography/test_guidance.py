"""The guided kernel, the smooth rate and NEMA's figures, against their definitions."""

import numpy as np
import pytest

from mplor_cli.setup import nema
from mplor_cli.setup.phantoms import PHANTOMS, Phantom
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.guidance import guided_kernel, sharpened
from mplor_cli.tomography.nema_merit import background_centres_mm, image_quality
from mplor_cli.tomography.rates import polynomials, smooth_rate

SHAPE = (41, 39, 37)


def kernel_of(guide, sigma):
    return guided_kernel([guide], np.ones(SHAPE, bool), sigma, np.ones(SHAPE))


@pytest.mark.parametrize("sigma", [0.5, 1.7, 3.2])
def test_without_edges_it_has_a_gaussians_variance(sigma):
    point = np.zeros(SHAPE, np.float32)
    point[20, 19, 18] = 1
    spread = kernel_of(np.zeros(SHAPE), sigma)(point)
    variances = [(spread * (index - index.mean()) ** 2).sum() for index in np.indices(SHAPE)]
    assert variances == pytest.approx([sigma**2] * 3, rel=0.01)


def test_it_loses_nothing_keeps_flat_flat_and_has_its_transpose():
    guide, a, b = np.random.default_rng(1).random((3, *SHAPE), np.float32)
    kernel = kernel_of(3 * guide, 2.5)
    assert kernel(a).sum() == pytest.approx(a.sum(), rel=1e-5)
    np.testing.assert_allclose(kernel(np.ones(SHAPE)), 1, rtol=1e-5)
    assert (kernel(a - 0.5) * (b - 0.5)).sum() == pytest.approx(
        ((a - 0.5) * kernel.transposed(b - 0.5)).sum(), abs=0.01
    )


def test_it_stops_at_an_edge_and_takes_negatives_from_neighbours():
    left = (np.indices(SHAPE)[0] < 20).astype(np.float32)
    guided, blind = kernel_of(10 * left, 3), kernel_of(0 * left, 3)
    assert guided(left)[20:].sum() < 0.05 * blind(left)[20:].sum()
    noisy = np.random.default_rng(2).normal(0.3, 1, SHAPE).astype(np.float32)
    assert blind.not_negative(noisy).min() == 0
    assert blind.not_negative(noisy).mean() == pytest.approx(noisy.mean(), rel=0.05)


def test_a_voxel_on_an_edge_joins_the_nearer_side():
    assert sharpened(np.array([0, 0, 0.3, 1, 1, 0.8, 0, 0])).tolist() == [0, 0, 0, 1, 1, 1, 0, 0]


def test_a_smooth_rate_is_found_from_few_counts():
    centres_mm = Grid((20, 20, 12), 10.0).centres_mm()
    rate = 0.02 * np.exp(centres_mm[..., 0] / 300 - (centres_mm[..., 2] / 80) ** 2)
    counts = np.random.default_rng(3).poisson(2000 * rate)
    found = smooth_rate(counts, np.full(rate.shape, 2000.0), polynomials(centres_mm))
    assert np.sqrt(np.mean((found / rate - 1) ** 2)) < 0.02


def test_nemas_figures_of_a_known_image():
    grid = Grid((300, 230, 101), 1.0)
    truth = Phantom(**PHANTOMS[nema.NAME]).concentration(grid.centres_mm(), "isotope")
    image = np.where(truth > 1, 1 + 0.6 * (truth - 1), np.where(truth == 0, 0.07, 1.0))
    # Of the five slices, the outer two are 10% high and low.
    image[:, :, 70], image[:, :, 30] = 1.1 * image[:, :, 70], 0.9 * image[:, :, 30]
    quality = image_quality(50 * image, grid.affine)
    assert quality["lung_error_percent"] == pytest.approx(7, rel=0.01)
    for sphere in quality["spheres"].values():
        assert sphere["contrast_percent"] == pytest.approx(60, abs=3.5)
        assert sphere["background_variability_percent"] == pytest.approx(100 * np.sqrt(24 * 0.01 / 59))
    assert (nema.depth_mm(*background_centres_mm().T) >= 15 + 37 / 2).all()
    assert image_quality(image[100:200], Grid((100, 230, 101), 1.0).affine) is None
