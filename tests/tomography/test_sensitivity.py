"""Which voxels get an image."""

import numpy as np

from mplor_cli.tomography.sensitivity import seen


def test_the_middle_of_a_thick_body_is_imaged_as_far_along_z_as_the_air():
    x, y, z = np.mgrid[-250:251:10, -250:251:10, -100:101:1]
    chord_mm = 2 * np.sqrt(np.maximum(190**2 - x**2 - y**2, 0))
    in_air = 1 - abs(z) / 100.5
    np.testing.assert_array_equal(seen(in_air * np.exp(-0.0096 * chord_mm)), in_air >= 0.02)
