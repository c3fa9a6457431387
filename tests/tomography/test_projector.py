"""The projector, against line integrals."""

import numpy as np
import pytest
from lines import GRID, RADIUS, RANDOM, events, through
from scipy import stats

from mplor_cli.tomography.lors import lor_rows
from mplor_cli.tomography.projector import Projector


@pytest.mark.parametrize("sigma_mm", [np.inf, 20.0])
def test_forward_is_the_line_integral_of_a_blob(sigma_mm):
    centre, width = np.array([8, -12, 5]), 9.0
    blob = np.exp(-np.sum((GRID.centres_mm() - centre) ** 2, axis=-1) / (2 * width**2))
    lors, projector = through(centre + RANDOM(0).normal(0, 5, (500, 3)), 10), Projector(GRID, RADIUS, sigma_mm)
    step = lors[:, 3:6] - lors[:, :3]
    offset = centre - (lors[:, :3] + step / 2)
    along = np.sum(offset * step, axis=1) / 330
    expected = np.exp(-(np.sum(offset**2, axis=1) - along**2) / (2 * width**2)) * width * np.sqrt(2 * np.pi)
    if np.isfinite(sigma_mm):
        expected *= stats.norm.pdf(along, lors[:, 6], np.hypot(width, sigma_mm))
    np.testing.assert_allclose(
        projector.forward(events(lors), projector.pad(blob)), expected, atol=0.04 * expected.max()
    )


def test_lors_that_miss_or_have_no_length_touch_nothing():
    ends = np.array(
        [[(0, 0, 0), (0, 0, 0)], [(90, 0, -99), (90, 0, 99)], [(-99, 0, 60), (99, 0, 60)], [(70, 0, 0), (99, 0, 0)]],
        float,
    )
    projector = Projector(GRID, RADIUS, 15.0)
    back = projector.zeros()
    projector.back(events(lor_rows(ends[:, 0], ends[:, 1])), back)
    assert not back.any()


def test_what_the_kernels_would_misread_is_refused():
    projector, lors = Projector(GRID, RADIUS, 15.0), through(RANDOM(0).normal(0, 9, (5, 4, 3)))
    good, padded = events(lors[:, :3]), projector.zeros()
    for data, image, cause in (
        (good, np.zeros(GRID.shape, "f4"), "padded image of shape"),
        (good, np.zeros((*padded.shape, 3), "f4"), "multiple of 8"),
        (good, padded.astype(float), "float32"),
        (good, np.asfortranarray(padded), "contiguous"),
        (events(lors), padded, "up to 3 LORs, but one has 4"),
        (good._replace(lors=good.lors[:-1]), padded, "do not match"),
    ):
        for project in (projector.forward, projector.back, lambda one, other: projector.ratios(one, other, other)):
            with pytest.raises(ValueError, match=cause):
                project(data, image)
    with pytest.raises(ValueError, match="do not match an image"):
        projector.back(good, projector.zeros(8))
    with pytest.raises(ValueError, match="an image of shape"):
        projector.pad(np.ones(GRID.shape[2]))
