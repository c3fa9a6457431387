"""Mirror images in one pass equal the mirrored LORs, projected one by one."""

import numpy as np
import pytest
from support import config

from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import lines_of, lor_rows
from mplor_cli.tomography.mirrors import Mirrors
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.sensitivity import symmetries


@pytest.mark.parametrize(
    ("modules", "first_deg", "distinct"), [(16, 0, 8), (6, 30, 8), (16, 5, 4), (9, 0, 4), (9, 7, 1)]
)
def test_a_rings_mirrors_give_what_the_mirrored_lors_do(modules, first_deg, distinct):
    ring = f"modules: {modules}, first_module_deg: {first_deg}, crystals: [4, 4], crystal_mm: [4, 4, 9]"
    mirrors = Mirrors.among(symmetries(config(f"scanner={{inner_radius_mm: 90, {ring}}}").scanner))
    assert mirrors.distinct == distinct
    random, projector = np.random.default_rng(0), Projector(Grid((9, 12, 7), 5.0), 30)
    ends_mm, image = random.normal(0, 40, (2, 200, 3)), random.random((9, 12, 7))

    expected = projector.zeros()
    for signs in np.unique(mirrors.signs, axis=0):
        lines = lines_of(lor_rows(*(ends_mm * signs)))
        projector.back(lines._replace(weight=projector.forward(lines, projector.pad(image)) / distinct), expected)
    gathered_mm = mirrors.gathered(ends_mm.swapaxes(0, 1)).swapaxes(0, 1)
    lines, found = lines_of(lor_rows(*gathered_mm)), projector.zeros(*mirrors.replicates)
    projector.back(lines._replace(weight=projector.forward(lines, projector.pad(mirrors.unfolded(image)))), found)

    np.testing.assert_allclose(mirrors.folded(Projector.crop(found)), Projector.crop(expected), rtol=1e-3, atol=0.05)
