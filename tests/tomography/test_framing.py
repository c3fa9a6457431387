"""What pictures cover."""

import numpy as np
import pytest

from mplor_cli.images.plots.tracers import planes_figure, projections_figure, tracers_figure
from mplor_cli.setup.phantoms import Shape
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.grid import Grid


@pytest.mark.parametrize("scale", [1, 8])
def test_pictures_follow_the_objects_size_and_do_not_saturate_a_spot(scale):
    grid = Grid((100, 100, 100), scale)
    body, spot = (
        Shape(radius_mm=r * scale, length_mm=2 * r * scale, centre_mm=(10 * scale, 0, 0)).contains(grid.centres_mm())
        for r in (15, 3)
    )
    images = [body + 9.0 * spot + 1e-4, 1.0 * body]
    framing = Framing.of(grid, images, body)
    np.testing.assert_allclose(framing.limits_mm / scale, [[-9, 29], [-19, 19], [-19, 19]], atol=1)
    assert framing.detail_mm == 1.5 * scale
    for picture in (planes_figure({"a": images[0]}, framing, "Bq/mL"), tracers_figure(images, "ab", framing)):
        panel = picture.axes[0]
        assert panel.get_xlim() == tuple(framing.limits_mm[0])
        assert panel.images[0].get_clim()[1] == pytest.approx(10, rel=0.02)


def test_a_hot_bladder_leaves_the_body_visible_and_a_projection_shows_every_animal():
    grid = Grid((80, 80, 60), 1.0)
    centres_mm = {"near": (-15, -15, 0), "far": (15, 15, 0)}
    near, far = (
        Shape(radius_mm=10, length_mm=40, centre_mm=at).contains(grid.centres_mm()) for at in centres_mm.values()
    )
    bladder = Shape(radius_mm=3, length_mm=6, centre_mm=(-15, -15, 10)).contains(grid.centres_mm())
    image = 1.0 * near + far + 200.0 * bladder
    framing = Framing.of(grid, [image], near | far)
    panel = projections_figure({"a": image}, framing, "Bq/mL", 1.0 * (near | far), centres_mm).axes[0]
    activity, matter = panel.images
    assert activity.get_array()[55, 55] == pytest.approx(1) and 0.25 <= activity.norm(1.0) < 0.35
    assert matter.get_array()[55, 55].tolist() == [1, 1, 1] and not matter.get_array()[55, 25].any()
    assert [(text.get_text(), text.get_position()) for text in panel.texts] == [("near", (-15, -15)), ("far", (15, 15))]


def test_an_empty_image_is_shown_whole():
    np.testing.assert_array_equal(Framing.of(Grid((4, 4, 6), 2), [np.zeros((4, 4, 6))]).limits_mm[:, 1], [4, 4, 6])


def test_amounts_are_shared_among_larger_voxels_by_their_overlap():
    image = np.zeros((4, 4, 2))
    image[1, 2, 0] = 1  # from -2 to 0, 0 to 2 and -2 to 0 mm
    expected = np.einsum("i,j,k", [0.25, 0.75, 0], [0, 0.75, 0.25], [1, 0])
    np.testing.assert_allclose(Grid((3, 3, 2), 3.0).summed(image, Grid(image.shape, 2.0)), expected)
