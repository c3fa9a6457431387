"""A calibration's shortcuts change no expected count, against the simulation that takes none."""

import numpy as np
import pytest
from support import config

from mplor_cli.base import rng
from mplor_cli.base.tables import POSITION, concat, vectors
from mplor_cli.physics.crystals import nearest_in_ring, ring_crystals
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.delays import NO_DELAY
from mplor_cli.setup.isotopes import tabulated
from mplor_cli.simulation.physics.world import Emitter, Voxels, mapped_medium
from mplor_cli.simulation.scan import scan_of, simulate_slice
from mplor_cli.tomography.grid import Grid

GRID = Grid((8, 8, 12), 4.0)


def singles_of(isotope, low_kev, decays, scanner="inveon", **options):
    """From a block of water, whose half at positive x is three times as hot."""
    source = Voxels(1.0 + 2 * (GRID.centres_mm()[..., 0] > 0), GRID.affine)
    medium, ring = mapped_medium(np.ones(GRID.shape), GRID.voxel_mm), config(f"scanner={scanner}").scanner
    how = medium, ring, (low_kev, 3000), NO_DELAY, 1.0, rng.key_of(1)
    scan = scan_of([Emitter(source, tabulated(isotope), 0, decays)], *how, **options)
    return concat(simulate_slice(scan.world, part) for part in scan.slices())


def counts_of(singles):
    """By the decay's half, by whether it gave a gamma's energy, and by its number of singles up to four."""
    _, first, size = np.unique(singles["eventID"], return_index=True, return_counts=True)
    has_gamma = np.maximum.reduceat(singles["energy"], first) > 0.52
    return np.histogramdd(
        np.c_[singles["sourcePosX"][first] > 0, has_gamma, np.minimum(size, 4)], (2, 2, 4), [(0, 1), (0, 1), (1, 5)]
    )[0]


@pytest.mark.parametrize(("isotope", "low_kev"), [("I-124", 350), ("Sc-44", 435), ("Na-22", 150)])
def test_the_decays_that_count_are_as_many_and_lie_where_they_did(isotope, low_kev):
    plain = counts_of(singles_of(isotope, low_kev, 2e6))
    for least in (1, 2, 3):
        quick = counts_of(singles_of(isotope, low_kev, 2e6, least_singles=least))
        assert not quick[..., : least - 1].any()
        assert np.abs((quick - plain) / np.sqrt(quick + plain + 1))[..., least - 1 :].max() < 4


@pytest.mark.parametrize("scanner", ["inveon", "quadra"])
def test_a_readout_by_crystal_gives_the_centre_that_the_table_of_crystals_has(scanner):
    ring = config(f"scanner={scanner}").scanner
    centroids, centres = (
        vectors(singles_of("Na-22", 350, 2e4, scanner, detector=Detector(readout=readout)), POSITION)
        for readout in ("centroid", "crystal")
    )
    expected = ring_crystals(ring).centre_mm[nearest_in_ring(centroids, ring)]
    assert np.mean(np.abs(centres - expected).max(axis=1) < 1e-3) > 0.999  # rounding decides on a crystal's edge
