"""Hits at their crystals' centres, or at the centroids of their energy."""

import numpy as np
import pytest
from support import config

from mplor_cli.base.tables import POSITION, vectors
from mplor_cli.images.detector.physics.readout import LorEnds, readout_of, unmagnified_lor_ends
from mplor_cli.physics.crystals import ring_crystals
from mplor_cli.simulation.scan import simulate_slice
from mplor_cli.simulation.step import scan_for


def hits_mm(*overrides):
    scan = scan_for(config("phantom=point", "simulate={activity_bq: 4e4, seconds: 1}", *overrides))
    return vectors(simulate_slice(scan.world, scan.slices()[0]), POSITION)


def test_a_simulated_hit_moves_to_the_centre_of_its_own_crystal():
    exact, moved = (hits_mm("scanner=inveon", f"detector.readout={name}") for name in ("centroid", "crystal"))
    crystals = ring_crystals(config("scanner=inveon").scanner)
    np.testing.assert_allclose(moved, crystals.centre_mm[crystals.locate(moved)[0]], atol=1e-4)
    assert np.linalg.norm(moved - exact, axis=1).max() < np.linalg.norm([1.59, 1.59, 10]) / 2 + 1e-3


@pytest.mark.parametrize("readout", ["centroid", "crystal"])
@pytest.mark.parametrize(("scanner", "fwhm_mm"), [("inveon", 0), ("inveon", 4), ("mct", 0), ("mct", 6)])
def test_the_readout_shows_through_a_blur(readout, scanner, fwhm_mm):
    settings = config(f"scanner={scanner}", f"resolution.position_fwhm_mm={fwhm_mm}")
    position_mm = hits_mm(f"scanner={scanner}", f"detector.readout={readout}")
    position_mm = position_mm + np.random.default_rng(1).normal(0, fwhm_mm / 2.355, position_mm.shape)
    assert readout_of(position_mm, settings.scanner, settings.resolution) == readout
    assert readout_of(position_mm[:50], settings.scanner, settings.resolution) is None


def test_a_blur_as_wide_as_the_crystals_are_deep_hides_it():
    settings = config("scanner=inveon", "resolution.position_fwhm_mm=12")
    assert readout_of(hits_mm("scanner=inveon"), settings.scanner, settings.resolution) is None


def test_the_ends_of_lors_move_along_their_crystals():
    crystals = ring_crystals(scanner := config("scanner=inveon").scanner)
    for hit_mm in (crystals.centre_mm, crystals.centre_mm - 4.9 * crystals.outward):
        moved_mm = LorEnds(scanner, 3.5)(hit_mm)
        np.testing.assert_allclose(moved_mm, crystals.centre_mm - 1.5 * crystals.outward, atol=1e-9)


def test_lors_end_at_the_depth_that_gives_the_true_scale():
    """Each decay lies on the line between two crystals at a depth of 3 mm, and the hits are at their centres."""
    crystals, rng = ring_crystals(scanner := config("scanner=inveon").scanner), np.random.default_rng(1)
    first = rng.integers(0, 320, 2000)
    pairs = np.stack([first, (first + rng.integers(130, 190, 2000)) % 320], axis=1)
    decay_mm = (crystals.centre_mm - 2 * crystals.outward)[pairs].mean(axis=1)
    assert unmagnified_lor_ends(crystals.centre_mm[pairs], decay_mm, scanner).depth_mm == pytest.approx(3, abs=0.05)
