"""The forward model's operators against their adjoints, and the model against its equation."""

from dataclasses import replace

import numpy as np
import pytest
from lines import GRID, RADIUS, RANDOM, events, through

from mplor_cli.tomography.bootstrap import resampled_events
from mplor_cli.tomography.kernel import gaussian_blur
from mplor_cli.tomography.lors import SHARE
from mplor_cli.tomography.model import NO_BACKGROUND, ForwardModel
from mplor_cli.tomography.operators import IDENTITY, Chain, Projection, Scale
from mplor_cli.tomography.projector import REPLICATES, Projector
from mplor_cli.tomography.psf import Gaussians, Psf

INSIDE = GRID.inside(RADIUS)
FACTOR, PRIOR, OTHER = RANDOM(1).uniform(0.5, 2, (3, *GRID.shape)).astype("f4")
MIXTURE = Gaussians(np.array([0.6, 0.4]), GRID.voxel_mm * np.array([[0.5, 0.8], [1.5, 2.0]]))
PSF = Psf(MIXTURE, MIXTURE).operator(OTHER, INSIDE, GRID.voxel_mm)
KERNEL = gaussian_blur(INSIDE, 2.5)
OPERATORS = {"none": IDENTITY, "E": Scale(FACTOR), "H": PSF, "K": KERNEL, "H E K": Chain(KERNEL, Scale(FACTOR), PSF)}
PROJECTIONS = {
    "TOF": Projection(Projector(GRID, RADIUS, 15.0), INSIDE),
    "unattenuated": Projection(Projector(GRID, RADIUS, 15.0), INSIDE, attenuated=False),
    "no TOF": Projection(Projector(GRID, RADIUS), INSIDE, False, 900.0),
}


def some_events(count=2000):
    lors = through(RANDOM(0).uniform(-70, 70, (count, 3, 3)), 10)
    lors[..., SHARE] = RANDOM(1).uniform(0.1, 1, (count, 3))
    return events(lors)._replace(transmission=RANDOM(2).uniform(0.1, 1, count).astype("f4"))


@pytest.mark.parametrize("replicates", [(), (REPLICATES,)])
@pytest.mark.parametrize("projection", PROJECTIONS.values(), ids=PROJECTIONS)
@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_every_operator_has_its_adjoint(operator, projection, replicates):
    """With x and y of either sign, so that a wrong adjoint cannot hide behind their means."""
    data = resampled_events(np.uint64(1), 0, some_events()) if replicates else some_events()
    x, y = (RANDOM(3).normal(size=shape).astype("f4") for shape in (GRID.shape + replicates, data.weight.shape))
    forward, back = (
        projection.forward(data, projection.projector.pad(operator.forward(x))),
        projection.projector.zeros(*replicates),
    )
    projection.adjoint(data, y, back)
    there, here = np.sum(forward * y, dtype=float), np.sum(x * operator.adjoint(Projector.crop(back)), dtype=float)
    assert abs(there - here) < 1e-4 * np.linalg.norm(forward) > 0


@pytest.mark.parametrize("projection", PROJECTIONS.values(), ids=PROJECTIONS)
def test_the_single_pass_equals_a_forward_and_a_back_projection(projection):
    data, padded, others = some_events(), projection.projector.pad(FACTOR), RANDOM(4).uniform(0.1, 1, 2000).astype("f4")
    once, twice = projection.projector.zeros(), projection.projector.zeros()
    ratios = projection.ratios(data, others, padded, once)
    np.testing.assert_allclose(ratios, 1 / (projection.forward(data, padded) + others), rtol=1e-4)
    projection.adjoint(data, ratios, twice)
    np.testing.assert_allclose(once, twice, rtol=1e-3, atol=1e-7)


def test_the_model_is_its_equation_and_lacks_no_term():
    own_class, (first, bare, _) = {"a": "triples", "b": "doubles"}, PROJECTIONS.values()
    keys = [(tracer, event_class) for tracer in own_class for event_class in own_class.values()]
    efficiency = {key: np.full(GRID.shape, level, "f4") for key, level in zip(keys, (1, 2, 0, 5), strict=True)}
    scatter, randoms = (
        {"triples": NO_BACKGROUND, "doubles": {first: PRIOR}},
        {"triples": NO_BACKGROUND, "doubles": {first: OTHER, bare: OTHER}},
    )
    model = ForwardModel(own_class, first, dict.fromkeys(keys, IDENTITY), efficiency, scatter, randoms)
    np.testing.assert_allclose(model.detected("doubles", {"a": PRIOR, "b": OTHER}), 2 * PRIOR + 5 * OTHER, rtol=1e-6)
    data, projector = some_events(), first.projector
    prior, other = (projector.forward(data, projector.pad(image)) for image in (PRIOR, OTHER))
    np.testing.assert_allclose(
        model.background("doubles")(data).background, prior + other + other / data.transmission, rtol=1e-4
    )
    assert not model.background("triples")(data).background.any()
    with pytest.raises(ValueError, match="no efficiency for"):
        replace(model, efficiency={key: efficiency[key] for key in keys[:-1]})
    with pytest.raises(ValueError, match="no scatter for triples"):
        replace(model, scatter={"doubles": NO_BACKGROUND})
