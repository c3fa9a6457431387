"""Spectra that are shifted against each other by known amounts."""

import numpy as np

from mplor_cli.electronics.physics.gains import ChannelSpectra, aligned
from mplor_cli.electronics.physics.pooling import PooledValues

BINS = np.arange(300)
NUMBER = np.arange(640)


def shape(shift):
    """A peak at bin 100, and a tenth as high a line at 170. Each has a continuum, and a threshold cuts at 65."""
    at = BINS - shift[:, None]
    lines = ((100, 1.0), (170, 0.1))
    parts = (height * (np.exp(-0.5 * ((at - bin) / 4) ** 2) + 0.06 * (at < bin - 15)) for bin, height in lines)
    return sum(parts) * (at >= 65)


def shifts_of(counts, least_shift):
    first, pool = np.argmax(counts > 0, axis=1), PooledValues(NUMBER, np.c_[NUMBER, 0 * NUMBER, 0 * NUMBER], 10.0)
    return aligned(ChannelSpectra(counts, first, least_shift), counts.argmax(axis=1) - 100.0, 100, pool).shift


def test_a_channel_with_no_counts_borrows_from_its_chip():
    random = np.random.default_rng(1)
    shift = np.repeat(random.normal(0, 12, 10), 64) + random.normal(0, 1, 640)
    counts = random.poisson(15 * shape(shift))
    counts[::64] = 0
    error = shifts_of(counts, np.full(640, -100)) - shift
    error -= np.median(error)
    assert error.std() < 0.6
    assert np.abs(error[::64]).max() < 3


def test_a_peak_on_a_high_continuum_is_not_taken_for_the_gammas_line():
    random = np.random.default_rng(2)
    shift = np.r_[0, random.normal(0, 12, 639)]
    counts = random.poisson(15 * shape(shift))
    counts[0] = np.rint(1500 * shape(np.array([-70.0]))[0]) * (BINS >= 65)
    assert shifts_of(counts, np.full(640, -100))[0] < -60
    assert abs(shifts_of(counts, np.argmax(counts > 0, axis=1) - 112)[0]) < 3
