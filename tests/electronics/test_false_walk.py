"""The shares of photons that feign a walk, against a spectrum whose photons' origins are known."""

import numpy as np
import pytest

from mplor_cli.electronics.physics.false_walk import FalseWalk


def sigma_kev(energy_kev):
    return 26 * np.sqrt(energy_kev / 511)


@pytest.mark.parametrize("at_kev", [450, 480, 511, 550])
def test_the_terms_are_the_means_over_the_photons_that_show_one_energy(at_kev):
    random = np.random.default_rng(0)
    kinds = [np.full(600_000, 511.0), random.uniform(300, 511, 200_000), np.full(200_000, 603.0)]
    true_kev, kind = np.concatenate(kinds), np.repeat([0, 1, 2], list(map(len, kinds)))
    seen_kev = random.normal(true_kev, sigma_kev(true_kev))
    near = np.abs(seen_kev - at_kev - 0.5) < 1.5
    lost = np.where(kind == 1, np.sqrt(511 / true_kev) - 1, 0)

    taken_kev = seen_kev[(seen_kev > 400) & (seen_kev < 560)]
    found = FalseWalk.among(taken_kev, 511, 603, sigma_kev).at(np.array(at_kev))

    # The fit gives the step the width of the peak, so the floor takes up a little of it.
    assert found[[0, 2]] == pytest.approx([np.mean(kind[near] == 1), np.mean(kind[near] == 2)], abs=0.07)
    assert found[1] == pytest.approx(lost[near].mean(), abs=0.01)
