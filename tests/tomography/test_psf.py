"""The PSF's fit against draws from known mixtures, and its operator against their moments."""

import numpy as np
import pytest

from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.psf import Gaussians, Psf, gaussians_of, miss_counts, misses_mm

RANGE = Gaussians(np.array([0.3, 0.7]), np.array([[0.4, 0.4], [1.5, 1.5]]))
DETECTOR = Gaussians(np.array([0.7, 0.3]), np.array([[0.7, 1.0], [2.0, 2.6]]))
GRID = Grid((41, 41, 41), 1.0)
EVERYWHERE = np.ones(GRID.shape, bool)


def drawn(mixture, rng, count=300_000):
    return rng.normal(size=(count, 2)) * mixture.sigmas_mm[rng.choice(2, count, p=mixture.shares)]


def test_a_miss_is_split_into_its_level_and_upright_parts():
    ends_mm = np.array([[[-50, 3, 1], [50, 3, 1]], [[0, -40, -30], [0, 40, 30]]], float)
    np.testing.assert_allclose(misses_mm(ends_mm, np.array([[9, 0, 3], [2, 0, 5]])), [[3, 2], [2, 4]])


def test_the_detectors_blur_is_found_behind_a_known_range():
    rng = np.random.default_rng(1)
    counts = miss_counts(np.abs(drawn(RANGE, rng) + drawn(DETECTOR, rng)), np.ones(300_000), 14.0)
    found = gaussians_of(counts, 14.0, RANGE)
    np.testing.assert_allclose(found.shares, DETECTOR.shares, atol=0.02)
    np.testing.assert_allclose(found.sigmas_mm, DETECTOR.sigmas_mm, rtol=0.04)


def spread(density):
    point = np.zeros(GRID.shape, "f4")
    point[20, 20, 20] = 1
    return Psf(RANGE, DETECTOR).operator(density, EVERYWHERE, GRID.voxel_mm).forward(point)


def test_in_water_the_variances_add_but_for_the_projectors_own():
    variances = np.average(GRID.centres_mm().reshape(-1, 3) ** 2, 0, spread(np.ones(GRID.shape)).ravel())
    across, along = sum(one.shares @ one.sigmas_mm**2 for one in (RANGE, DETECTOR)) - 1 / 6
    np.testing.assert_allclose(variances, [across, across, along], rtol=1e-3)


def test_at_a_surface_positrons_stop_in_the_matter_and_none_is_lost():
    x_mm = GRID.centres_mm()[..., 0]
    image = spread(1.0 * (x_mm <= 0))
    assert image.sum() == pytest.approx(1, rel=1e-5)
    assert np.average(x_mm, weights=image) < -0.3
