"""Figures of merit."""

import numpy as np
import pytest

from mplor_cli.setup.phantoms import PHANTOMS, Phantom
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.merit import Regions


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
