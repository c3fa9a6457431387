"""The weights of the sensitivity's LORs, and which voxels get an image."""

import numpy as np
import pytest

from mplor_cli.physics.geometry import distance_to_lor_mm
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.tomography.sensitivity import Cylinders, sensitive_voxels


def test_the_middle_of_a_thick_body_is_imaged_as_far_along_z_as_the_air():
    x, y, z = np.mgrid[-250:251:10, -250:251:10, -100:101:1]
    chord_mm = 2 * np.sqrt(np.maximum(190**2 - x**2 - y**2, 0))
    in_air = 1 - abs(z) / 100.5
    np.testing.assert_array_equal(sensitive_voxels(in_air * np.exp(-0.0096 * chord_mm)), in_air >= 0.02)


@pytest.mark.parametrize("object_mm", [(0, 0), (12, 20)])
def test_weighted_lors_measure_a_balls_volume_wherever_it_lies_and_however_they_are_blurred(object_mm):
    sources, random = Cylinders.around(Fov(radius_mm=50, length_mm=100), *object_mm), np.random.default_rng(0)
    decay_mm = []
    for shape, share in sources.shares:
        area, turn, height = random.random((3, round(share * 400_000)))
        across_mm = shape.radius_mm * np.sqrt(area) * np.exp(2j * np.pi * turn)
        decay_mm.append(np.c_[across_mm.real, across_mm.imag, shape.length_mm * (height - 0.5)])
    decay_mm = np.concatenate(decay_mm)
    way = random.normal(size=decay_mm.shape)
    way *= 200 / np.linalg.norm(way, axis=1, keepdims=True)
    ends_mm = np.stack([decay_mm - way, decay_mm + way], axis=1) + random.normal(0, 4, (len(way), 2, 3))
    weights = sources.weights(ends_mm, decay_mm)
    for x_mm in (0, 12, 20, 30):
        missed_mm = distance_to_lor_mm(np.array([x_mm, 0, 5]), ends_mm[:, 0], ends_mm[:, 1])
        chord_mm = 2 * np.sqrt(np.maximum(8**2 - missed_mm**2, 0))
        assert np.mean(weights * chord_mm) == pytest.approx(4 / 3 * np.pi * 0.8**3, rel=0.035)
