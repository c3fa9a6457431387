import itertools

import numpy as np
import pytest
from scipy import stats

from mplor_cli.imaging.grid import Grid
from mplor_cli.imaging.lors import SHARE, events_of, lor_rows
from mplor_cli.imaging.merit import Regions
from mplor_cli.imaging.osem import Osem
from mplor_cli.imaging.projector import Projector, Replicates
from mplor_cli.phantoms import PHANTOMS, Phantom

GRID, RADIUS, C = Grid((25, 25, 20), 4.0), 50.0, 0.299792458
RANDOM = np.random.default_rng


def events(lors):
    lors = lors.reshape(len(lors), -1, 8)
    return events_of(lors, np.ones(len(lors)), np.arange(len(lors)))


def through(points_mm, sigma_mm=0.0, seed=1):
    """LORs through the points, in all directions, with TOF noise."""
    direction = RANDOM(seed).normal(size=points_mm.shape)
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    near_mm = RANDOM(seed + 1).uniform(130, 200, points_mm.shape[:-1])
    difference_mm = 2 * near_mm - 330 + 2 * RANDOM(seed + 2).normal(0, sigma_mm, near_mm.shape)
    return lor_rows(
        points_mm - near_mm[..., None] * direction,
        points_mm + (330 - near_mm[..., None]) * direction,
        difference_mm / C,
    )


@pytest.mark.parametrize("sigma_mm", [0.0, 15.0])
def test_back_is_the_adjoint_of_forward(sigma_mm):
    lors = through(RANDOM(0).uniform(-70, 70, (3000, 3, 3)), 10)
    lors[..., SHARE] = RANDOM(1).uniform(0.1, 1, (3000, 3))
    data, projector = (
        events(lors)._replace(weight=RANDOM(2).normal(1, 1, 3000).astype("f4")),
        Projector(GRID, RADIUS, sigma_mm),
    )
    image, back = projector.pad(RANDOM(3).uniform(0, 1, GRID.shape)), projector.zeros()
    projector.back(data, back)
    assert np.sum(back * image, dtype=float) == pytest.approx(
        float(projector.forward(data, image) @ data.weight), rel=1e-4
    )


@pytest.mark.parametrize("sigma_mm", [0.0, 20.0])
def test_forward_is_the_line_integral_of_a_blob(sigma_mm):
    centre, width = np.array([8, -12, 5]), 9.0
    blob = np.exp(-np.sum((GRID.centres_mm() - centre) ** 2, axis=-1) / (2 * width**2))
    lors, projector = through(centre + RANDOM(0).normal(0, 5, (500, 3)), 10), Projector(GRID, RADIUS, sigma_mm)
    step = lors[:, 3:6] - lors[:, :3]
    offset = centre - (lors[:, :3] + step / 2)
    along = np.sum(offset * step, axis=1) / 330
    expected = np.exp(-(np.sum(offset**2, axis=1) - along**2) / (2 * width**2)) * width * np.sqrt(2 * np.pi)
    if sigma_mm:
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


def solved(data, sigma_mm, count, replicates=None, **arguments):
    osem = Osem(Projector(GRID, RADIUS, sigma_mm), GRID.inside(RADIUS).astype("f4"), replicates=replicates)
    return [image.copy() for image in itertools.islice(osem.iterations([[data]], np.float32(1), **arguments), count)]


def test_the_likelihood_rises_and_counts_are_kept():
    data, projector = events(through(RANDOM(0).normal(0, 10, (4000, 3)), 15)), Projector(GRID, RADIUS, 15.0)
    images = solved(data, 15.0, 8)
    likelihood = [
        np.log(projector.forward(data, projector.pad(image))).sum(dtype=float) - image.sum() for image in images
    ]
    assert (np.diff(likelihood) > 0).all()
    assert images[-1].sum() == pytest.approx(4000, rel=1e-3)


def test_tof_concentrates_a_source_and_the_wrong_sign_does_not():
    source = GRID.centres_mm()[18, 5, 13]
    lors = through(np.tile(source, (3000, 1)), 12)
    flipped = lors * np.array([1, 1, 1, 1, 1, 1, -1, 1], "f4")
    right, without, wrong = (
        solved(events(rows), sigma, 1)[0] for rows, sigma in ((lors, 12.0), (lors, 0.0), (flipped, 12.0))
    )
    assert np.unravel_index(np.argmax(right), GRID.shape) == (18, 5, 13)
    assert right[18, 5, 13] > 2 * max(without[18, 5, 13], wrong[18, 5, 13])


def test_the_image_settles_doubtful_events():
    """Each event's likelier LOR is a wrong one, and only the right ones agree with each other."""
    source = GRID.centres_mm()[18, 5, 13]
    lors = through(np.stack([RANDOM(0).uniform(-30, 30, (2000, 3)), np.tile(source, (2000, 1))], axis=1), 12)
    lors[..., SHARE] = (0.6, 0.4)
    assert solved(events(lors), 12.0, 10)[-1][17:20, 4:7, 12:15].sum() > 0.9 * 2000


def test_replicates_are_poisson_draws_of_the_same_events():
    data = events(through(RANDOM(0).normal(0, 10, (2500, 3)), 15))
    batches = [solved(data, 15.0, 2, Replicates(np.uint64(5), first))[-1] for first in range(0, 96, 16)]
    np.testing.assert_allclose(batches[0][..., 0], solved(data, 15.0, 2)[-1], rtol=1e-3, atol=1e-6)
    totals = np.concatenate([batch.sum(axis=(0, 1, 2)) for batch in batches])[1:]
    assert (totals.mean(), totals.std()) == (pytest.approx(2500, abs=15), pytest.approx(50, rel=0.25))
    shuffled = solved(data.take(RANDOM(1).permutation(2500)), 15.0, 2, Replicates(np.uint64(5), 0))[-1]
    np.testing.assert_allclose(shuffled, batches[0], rtol=1e-3, atol=1e-6)


def test_figures_of_merit_of_a_known_image():
    phantom = Phantom.model_validate(PHANTOMS["heterogeneity"])
    centres = Grid((53, 53, 40), 4.0).centres_mm()
    own, other = (phantom.concentration(centres, tracer) - 1 for tracer in ("isotope", "pure_isotope"))
    regions, image = Regions(phantom, centres), 5 * (1 + 0.5 * own + 0.1 * other)
    expected = {"CRC 1": 0.5, "CRC 3": 0.5, "CRC 4": 0.6, "XR 2": 0.2, "XR 5": 0.3}
    assert regions.summary(image, "isotope")["merit"] == pytest.approx(expected)
    assert list(regions.merits(image, "pure_isotope")) == ["CRC 2", "CRC 4", "CRC 5", "XR 1", "XR 3"]
    image *= 1 + 0.5 * (np.hypot(centres[..., 0], centres[..., 1]) > 60)
    assert regions.flatness(image)["edge/centre"] == pytest.approx(1.5)
