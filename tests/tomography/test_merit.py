"""Figures of merit."""

import numpy as np
import pytest

from mplor_cli.setup import nema, nema_nu4
from mplor_cli.setup.phantoms import PHANTOMS, Phantom, Shape
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.merit import nu4
from mplor_cli.tomography.merit.contrast import PhantomRegions
from mplor_cli.tomography.merit.nu2 import background_centres_mm, image_quality


def test_figures_of_merit_of_a_known_image():
    phantom = Phantom.model_validate(PHANTOMS["heterogeneity"])
    centres = Grid((53, 53, 40), 4.0).centres_mm()
    own, other = (phantom.concentration(centres, tracer) - 1 for tracer in ("isotope", "pure_isotope"))
    regions, image = PhantomRegions(phantom, centres), 5 * (1 + 0.5 * own + 0.1 * other)
    expected = {"CRC 1": 0.5, "CRC 3": 0.5, "CRC 4": 0.6, "XR 2": 0.2, "XR 5": 0.3}
    assert regions.summary(image, "isotope")["merit"] == pytest.approx(expected)
    assert list(regions.merits(image, "pure_isotope")) == ["CRC 2", "CRC 4", "CRC 5", "XR 1", "XR 3"]
    image *= 1 + 0.5 * (np.hypot(centres[..., 0], centres[..., 1]) > 60)
    assert regions.flatness(image)["edge/centre"] == pytest.approx(1.5)


def test_nemas_figures_of_a_known_image():
    grid = Grid((300, 230, 101), 1.0)
    phantom = Phantom(**PHANTOMS[nema.NAME])
    truth = phantom.concentration(grid.centres_mm(), "isotope")
    image = np.where(truth > 1, 1 + 0.6 * (truth - 1), np.where(truth == 0, 0.07, 1.0))
    # Of the five slices, the outer two are 10% high and low.
    image[:, :, 70], image[:, :, 30] = 1.1 * image[:, :, 70], 0.9 * image[:, :, 30]
    quality = image_quality(50 * image, grid.affine, phantom, "isotope")
    assert quality["lung_error_percent"] == pytest.approx(7, rel=0.01)
    assert len(quality["spheres"]) == 6
    for sphere in quality["spheres"].values():
        assert sphere["contrast_percent"] == pytest.approx(60, abs=3.5)
        assert sphere["background_variability_percent"] == pytest.approx(100 * np.sqrt(24 * 0.01 / 59))
    assert (nema.depth_mm(*background_centres_mm(phantom.sources).T) >= 15 + 37 / 2).all()
    assert image_quality(image[100:200], Grid((100, 230, 101), 1.0).affine, phantom, "isotope") is None


def test_nemas_figures_follow_the_configs_spheres():
    """In another order and another plane, at 8 : 1, and with none of the second tracer."""
    places = zip(nema.SPHERE_CENTRES_MM, (17, 13, 10, 37, 28, 22), strict=True)
    sources = [{"centre_mm": (x, y, 10), "radius_mm": size / 2, "isotope": 7} for (x, y, _), size in places]
    phantom, grid = Phantom(body=nema.NAME, sources=sources), Grid((300, 230, 81), 1.0)
    image = phantom.concentration(grid.centres_mm(), "isotope")
    own, other = (image_quality(image, grid.affine, phantom, key)["spheres"] for key in ("isotope", "pure_isotope"))
    assert list(own) == [f"{size} mm" for size in nema.SPHERE_DIAMETERS_MM]
    assert [one["contrast_percent"] for one in own.values()] == pytest.approx([95] * 6, abs=5)  # less the rims
    assert {one["background_variability_percent"] for one in own.values()} == {0}
    assert {one["contrast_percent"] for one in other.values()} == {None}


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_the_nu_4_figures_of_a_known_image(order):
    """Each rod is at its diameter over ten, and the planes are in turn a tenth high and low."""
    phantom, centres = Phantom(**PHANTOMS["nema-nu4"]), Grid((72, 72, 104), 0.5).centres_mm()
    image = 1.0 * nema_nu4.filled(centres)
    for rod in phantom.sources:
        image[rod.contains(centres)] = rod.radius_mm / 5
    image[Shape(radius_mm=4, length_mm=15, centre_mm=(7.5, 0, 17.5)).contains(centres)] = 0.25
    image *= 7 * (1 + 0.1 * (-1) ** np.arange(104))
    figures = nu4.image_quality(image.transpose(order), centres.transpose(*order, 3), phantom)
    assert (figures["background_mean"], figures["uniformity_percent"]) == pytest.approx((7, 10))
    for size, rod in zip(range(1, 6), figures["rods"].values(), strict=True):
        assert rod == pytest.approx({"recovery": size / 10, "std_percent": 10 * 2**0.5})
    assert figures["chambers"]["water"] == {"spill_over": 0, "std_percent": None}
    assert figures["chambers"]["air"]["spill_over"] == pytest.approx(0.25)
    assert nu4.image_quality(image[:, :, 20:-20], centres[:, :, 20:-20], phantom) is None
