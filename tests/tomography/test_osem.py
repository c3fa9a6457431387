"""OSEM and its bootstrap replicates."""

import numpy as np
import pytest
from lines import GRID, RADIUS, RANDOM, events, through

from mplor_cli.tomography.bootstrap import resampled_events
from mplor_cli.tomography.lors import SHARE, joined_events
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.osem import Subset, Unknown, osem


def unknown(sigma_mm):
    return Unknown(Projection(Projector(GRID, RADIUS, sigma_mm or np.inf), GRID.inside(RADIUS).astype("f4")))


def solved(data, sigma_mm, count, first_replicate=None):
    """The image after each iteration."""
    data = data if first_replicate is None else resampled_events(np.uint64(5), first_replicate, data)
    images, share = [unknown(sigma_mm).flat(1)], np.ones(data.weight.shape[1:])
    for _ in range(count):
        images += osem([unknown(sigma_mm)], images[-1:], [Subset([data], share)])
    return images[1:]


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
    batches = [solved(data, 15.0, 2, first)[-1] for first in range(0, 96, 16)]
    np.testing.assert_allclose(batches[0][..., 0], solved(data, 15.0, 2)[-1], rtol=1e-3, atol=1e-6)
    totals = np.concatenate([batch.sum(axis=(0, 1, 2)) for batch in batches])[1:]
    assert (totals.mean(), totals.std()) == (pytest.approx(2500, abs=15), pytest.approx(50, rel=0.25))
    shuffled = solved(data.take(RANDOM(1).permutation(2500)), 15.0, 2, 0)[-1]
    np.testing.assert_allclose(shuffled, batches[0], rtol=1e-3, atol=1e-6)


def test_several_unknowns_share_the_events_by_their_kind():
    """A point's events, and a third as many whose TOF points lie anywhere along 3 m."""
    source, timeless = GRID.centres_mm()[18, 5, 13], unknown(0).projection
    far = through(RANDOM(0).uniform(-25, 25, (1000, 3)))
    far[:, 6] = RANDOM(1).uniform(-1500, 1500, 1000)
    data = joined_events([events(through(np.tile(source, (3000, 1)), 12)), events(far)])
    unknowns = [unknown(12.0), Unknown(Projection(timeless.projector, timeless.sensitivity, False, 3000.0))]
    images = osem(unknowns, [one.flat(2000) for one in unknowns], [Subset([data])] * 12)
    assert [image.sum() for image in images] == pytest.approx([3000, 1000], abs=60)


def test_the_mean_of_an_iteration_is_nearer_to_plain_em_than_its_last_image():
    data = events(through(RANDOM(0).normal(0, 12, (40_000, 3)), 6))
    parts = [[data.take(np.arange(first, 40_000, 5))] for first in range(5)]

    def image(updates):
        return osem([unknown(6.0)], [unknown(6.0).flat(40_000)], updates, cautious=True)[0]

    first = [Subset(part, 0.2) for part in parts]
    last, mean = image(first * 2), image(first + [one._replace(averaged=True) for one in first])
    assert np.std(mean - image([Subset([data])] * 8)) < 0.7 * np.std(last - image([Subset([data])] * 10))
