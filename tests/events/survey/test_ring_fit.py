"""A ring of modules, worked out from its hits."""

import numpy as np
import pytest
from rings import centres_of, hits_in, random_ring
from scipy.spatial import KDTree

from mplor_cli.events.survey.ring import FittedRing, NoRingError, fit_ring, preset_for, with_seams
from mplor_cli.setup.scanners import SCANNERS, Scanner


def worst_miss_mm(first, second):
    a, b = centres_of(first)[0], centres_of(second)[0]
    return max(KDTree(a).query(b)[0].max(), KDTree(b).query(a)[0].max())


def test_one_hit_beyond_the_last_crystals_does_not_hide_the_ring():
    generator = np.random.default_rng(0)
    keys = random_ring(generator)
    hits = hits_in(keys, 60_000, generator, continuous=False)
    hits[0, 2] = hits[:, 2].max() + 3
    assert worst_miss_mm(fit_ring(hits).keys, keys) < 0.5


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_random_rings_come_out_within_a_millimetre(seed, continuous):
    generator = np.random.default_rng(seed)
    keys = random_ring(generator)
    ring = fit_ring(hits_in(keys, 60_000, generator, continuous))
    assert Scanner(**ring.keys).modules == keys["modules"]
    assert (ring.keys["crystals"], ring.keys["module_rings"]) == (keys["crystals"], keys["module_rings"])
    assert worst_miss_mm(ring.keys, keys) < 0.5
    assert ("crystal_mm" in ring.guesses) != continuous


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("name", SCANNERS)
def test_a_preset_is_named_only_if_it_fits(name, continuous):
    generator, keys = np.random.default_rng(1), SCANNERS[name]
    assert preset_for(hits_in(keys, 20_000, generator, continuous)) == name
    wider = keys | {"inner_radius_mm": keys["inner_radius_mm"] + 2.5}
    assert preset_for(hits_in(wider, 20_000, generator, continuous)) is None


def not_rings():
    generator = np.random.default_rng(2)
    hits = hits_in(SCANNERS["petcoil2"], 30_000, generator, True)
    radius, angle, z = generator.uniform((200, 0, -90), (220, 2 * np.pi, 90), (30_000, 3)).T
    return {
        "smooth": np.c_[radius * np.cos(angle), radius * np.sin(angle), z],
        "two panels": np.c_[radius * generator.choice((-1, 1), 30_000), 40 * (angle - np.pi), z],
        "partial": hits[hits[:, 1] < 100],
        "oval": hits * (1.15, 1, 1),
        "shifted along": hits + np.array([0, 0, 30]),
        "shifted across": hits + np.array([8, 0, 0]),
        "few": hits[:100],
    }


@pytest.mark.parametrize("name", not_rings())
def test_other_detectors_are_not_taken_for_rings(name):
    with pytest.raises(NoRingError):
        fit_ring(not_rings()[name])
    assert name == "few" or preset_for(not_rings()[name]) is None


@pytest.mark.parametrize(("rings", "expected"), [(1, 1), (4, 4), (3, 1)])
def test_scattered_photons_show_the_seams_of_a_ring_with_no_gaps(rings, expected):
    """Among randoms, which delayed pairs of weight -1 cancel. Three rings cannot share out 40 crystals."""
    keys = {"inner_radius_mm": 100, "modules": 18, "crystals": [10, 40], "crystal_mm": [3.2, 3.2, 25]}
    first = np.random.default_rng(1).uniform([105, -10, -55], [120, 10, 55], (3000, 3))
    ends_mm = np.stack([first, first + np.random.default_rng(2).uniform(-7, 7, (3000, 3)) * [0, 0, 1]], axis=1)
    is_split = np.ptp(np.floor((ends_mm[:, :, 2] + 64) / (128 / rings)), axis=1) > 0
    weight = np.where(np.arange(3000) < 2800, is_split, (-1) ** np.arange(3000))
    found = with_seams(FittedRing(keys), ends_mm[weight != 0], weight[weight != 0]).keys
    assert (found.get("module_rings", 1), found["crystals"]) == (expected, [10, 40 // expected])
