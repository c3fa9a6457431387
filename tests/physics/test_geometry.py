"""Segments and the FOV."""

import numpy as np
import pytest

from mplor_cli.physics.geometry import chord_in_cylinder
from mplor_cli.setup.config.reconstruct import Fov


@pytest.mark.parametrize(
    ("start", "end", "meets"),
    [
        ((10, 0, -200), (10, 0, 200), True),
        ((150, 0, -200), (150, 0, 200), False),
        ((-160, 0, 81), (160, 0, 81), False),
        ((-160, 0, 79), (160, 0, 79), True),
        ((120, 0, 0), (160, 0, 0), False),
        ((10, 0, 0), (10, 0, 0), False),
    ],
)
def test_awkward_segments(start, end, meets):
    enter, leave = chord_in_cylinder(np.array(start, float), np.array(end, float), Fov())
    assert (leave >= enter) == meets
