"""The singles' profile along z, for point sources whose profile has a formula."""

import numpy as np
import pytest

from mplor_cli.images.detector.physics.axial import axial_profile, share_from_within
from mplor_cli.images.detector.physics.efficiency import misplaced
from mplor_cli.physics.detector.summary import places_of

RADIUS_MM = 80.0


def heights_mm(length_mm, source_mm, count, seed=1):
    """Where the photons of a point on the axis meet a cylinder."""
    cosine = np.random.default_rng(seed).uniform(-1, 1, count)
    z_mm = source_mm + RADIUS_MM * cosine / np.sqrt(1 - cosine**2)
    return z_mm[np.abs(z_mm) < length_mm / 2]


@pytest.mark.parametrize("length_mm", [61, 127.2, 148, 160, 239, 328, 1055])
@pytest.mark.parametrize("pitch_mm", [0.01, 2.2, 4.0, 5.3])
def test_a_summary_has_the_profile_of_its_singles_in_a_ring_of_any_length(length_mm, pitch_mm):
    rows = round(length_mm / pitch_mm)
    z_mm = heights_mm(rows * pitch_mm, 7, 400_000)
    at_centres_mm = (np.floor(z_mm / pitch_mm + rows / 2) - (rows - 1) / 2) * pitch_mm
    places = places_of(np.ones(len(z_mm)), np.ones(len(z_mm)), at_centres_mm).sum(axis=1)
    planes_mm = 4.0 * (np.arange(len(places)) + 0.5 - len(places) / 2)
    summed_up = axial_profile(planes_mm, length_mm, places)
    assert summed_up == pytest.approx(axial_profile(at_centres_mm, length_mm))
    # Hits anywhere in the crystals lie up to half a pitch away, which matters only in the shortest ring.
    assert misplaced(summed_up, axial_profile(z_mm, length_mm)) < (0.015 if length_mm > 100 else 0.07)


@pytest.mark.parametrize("beyond_decays", [0, 1_000_000, 4_000_000])
def test_the_bounds_hold_the_share_from_within_and_see_a_source_beyond(beyond_decays):
    def profile(source_mm, count, seed=1):
        return axial_profile(heights_mm(160, source_mm, count, seed), 160)

    within, beyond = profile(0, 1_000_000, 2), profile(120, beyond_decays, 3)
    trials = [profile(source_mm, 1_000_000) for source_mm in (-200, -140, -100, -80, 80, 100, 140, 200)]
    least, most = share_from_within(within + beyond, profile(0, 1_000_000), trials)
    assert least <= within.sum() / (within + beyond).sum() <= most
    assert most - least < 0.2
