"""Delays from photons with known times, and estimates from spectra that are drawn from the formula."""

from collections import Counter

import numpy as np
import pytest
from support import C_MM_PER_NS, config, singles

from mplor_cli.base.tables import concat, take
from mplor_cli.positronium.finder import DelayFinder
from mplor_cli.positronium.physics.candidates import CandidateRules, rough_delay_ps
from mplor_cli.positronium.physics.spectrum import DelayAxis, Spectrum, analyse, misfit_sigmas

SIGMA_PS = 100.0
AXIS = DelayAxis.of(config().lifetime, SIGMA_PS)


def found_in(table, chunk_rows=10**6, *overrides):
    table, counts = take(table, np.argsort(table["time"])), Counter()
    chunks = [take(table, slice(start, start + chunk_rows)) for start in range(0, len(table["time"]), chunk_rows)]
    found = concat(piece.table for piece in DelayFinder(CandidateRules.of(config(*overrides)))(chunks, counts, "test"))
    assert counts.total() == len(table["time"])
    return found


def test_a_pair_takes_every_gamma_and_each_flight_is_taken_off():
    source_mm, hits_mm = np.array([40, 0, 0]), np.array([[160, 0, 0], [-160, 0, 0], *[[0, 150, 50]] * 3, [0, -160, 0]])
    emitted_ns = 1000 + np.array([0, 0, -1.5, -9, 4, 0])
    table = singles(
        emitted_ns + np.linalg.norm(hits_mm - source_mm, axis=1) / C_MM_PER_NS,
        energy=[0.511, 0.511, 1.2, 0.9, 1.2, 0.3],
        **{f"globalPos{axis}": hits_mm[:, at] for at, axis in enumerate("XYZ")},
    )
    found = found_in(table)
    assert rough_delay_ps(found) == pytest.approx([9000, 1500, -4000], abs=0.1)
    assert found["weight"].tolist() == [1, 1, 1]


def test_false_pairs_cancel_in_chunks_of_any_size():
    """Each decay shows its gamma and only one annihilation photon, so every pair is a false one."""
    generator, decays = np.random.default_rng(1), 150_000
    time_ns = np.repeat(generator.uniform(0, 200 * decays, decays), 2) + np.tile([0, 0.4], decays)
    angle = generator.uniform(0, 2 * np.pi, 2 * decays)
    table = singles(
        time_ns, energy=np.tile([1.2, 0.511], decays), globalPosX=160 * np.cos(angle), globalPosY=160 * np.sin(angle)
    )
    found = found_in(table)
    near, side = (np.abs(rough_delay_ps(found) - centre_ps) < 4000 for centre_ps in (0, -14_000))
    prompts = np.count_nonzero(near & (found["weight"] > 0))
    assert prompts > 1000
    assert abs(found["weight"] @ (1.0 * near - side)) < 4 * np.sqrt(4 * prompts)
    some = take(table, table["time"] < 1e-3)
    for name, column in found_in(some, 7).items():
        np.testing.assert_array_equal(column, found_in(some)[name])


def drawn(seed, events, means_ps, shares=(0.1, 0.6, 0.3), randoms=1.0):
    """`randoms` for each true event in 16 ns."""
    generator = np.random.default_rng(seed)
    trues_ps = generator.exponential(generator.choice(means_ps, events, p=shares)) + generator.normal(
        0, 1.3 * SIGMA_PS, events
    )
    flat_ps = generator.uniform(-25_000, 25_000, generator.poisson(randoms * events * 50 / 16))
    counts = np.bincount(AXIS.bin_of(np.concatenate([trues_ps, flat_ps])), minlength=len(AXIS.time_ps) + 1)[:-1]
    return Spectrum(1.0 * counts, 1.0 * counts)


@pytest.mark.parametrize(("ortho_ps", "limit_ps"), [(1500, 11_500), (2600, 18_500)])
def test_the_errors_are_the_scatter_between_seeds_and_near_their_limit(ortho_ps, limit_ps):
    results = [analyse(AXIS, drawn(seed, 30_000, (125, 400, ortho_ps))) for seed in range(40)]
    truths = {
        ortho_ps: [one.ortho.lifetime_ps for one in results],
        252.5 + 0.3 * ortho_ps: [one.mean_ps for one in results],
    }
    for truth, estimates in truths.items():
        pulls = [(one.value - truth) / one.error for one in estimates]
        assert (np.mean(pulls), np.std(pulls)) == (pytest.approx(0, abs=0.5), pytest.approx(1, abs=0.3))
    assert np.mean([one.error for one in truths[ortho_ps]]) * np.sqrt(30_000) == pytest.approx(1.1 * limit_ps, rel=0.1)


def test_the_windows_end_does_not_shorten_a_long_lifetime():
    result = analyse(AXIS, drawn(1, 500_000, (125, 400, 9000), randoms=0.01))
    assert (result.ortho.lifetime_ps.value, result.mean_ps.value) == pytest.approx((9000, 2952), rel=0.02)


@pytest.mark.parametrize("mean_ps", [0.001, 120, 400])
@pytest.mark.parametrize("randoms", [0, 0.3])
def test_with_no_slow_part_there_is_a_mean_and_no_lifetime(mean_ps, randoms):
    result = analyse(AXIS, drawn(1, 100_000, [mean_ps], [1], randoms))
    assert (result.ortho, result.mean_ps.value) == (None, pytest.approx(mean_ps, abs=3 * result.mean_ps.error))
    assert 3 * result.mean_ps.error < 60  # half the step between the nearest means
    assert "no slow part" in result.reason


def test_spectra_that_give_nothing_say_why():
    flat = np.random.default_rng(1).poisson(50, len(AXIS.time_ps)).astype(float)
    skimmed = drawn(1, 30_000, (125, 400, 2000)).counts * (np.abs(AXIS.time_ps) < 4000)
    for counts, reason in ((flat, "too few pairs"), (0 * flat, "too few pairs"), (skimmed, "not flat")):
        result = analyse(AXIS, Spectrum(counts, counts))
        assert (result.mean_ps, result.ortho, reason in result.reason) == (None, None, True)
    few = analyse(AXIS, drawn(1, 150, (125, 400, 2000)))
    assert (few.ortho, "too few events" in few.reason) == (None, True)


def test_two_slow_parts_show_as_a_misfit():
    for means_ps, shares, fits in (
        ((125, 400, 2000), (0.1, 0.6, 0.3), True),
        ((125, 400, 1000, 8000), (0.1, 0.4, 0.4, 0.1), False),
    ):
        spectrum = drawn(1, 500_000, means_ps, shares, randoms=0.05)
        assert (misfit_sigmas(AXIS, spectrum, analyse(AXIS, spectrum).ortho) < 5) == fits
