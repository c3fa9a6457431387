"""Each event's influence on a sum over the image, against what OSEM does if that event's weight changes."""

import numpy as np
import pytest
from lines import GRID, RADIUS, RANDOM, events, through

from mplor_cli.tomography.kernel import gaussian_blur
from mplor_cli.tomography.model import background_adder
from mplor_cli.tomography.operators import IDENTITY, Projection
from mplor_cli.tomography.projector import REPLICATES, Projector
from mplor_cli.tomography.regions.influence import Influence, influence_on
from mplor_cli.tomography.solving.osem import Subset, Unknown, osem

PROJECTION = Projection(Projector(GRID, RADIUS, 15.0), GRID.inside(RADIUS).astype("f4"))
UPDATES = 30


@pytest.mark.parametrize("has_psf", [False, True])
def test_influences_give_what_a_change_of_the_counts_does(has_psf):
    data = events(through(RANDOM(0).uniform(-22, 22, (20_000, 3)), 15))
    unknown = Unknown(PROJECTION, gaussian_blur(PROJECTION.sensitivity > 0, 1.0) if has_psf else IDENTITY)
    weights = np.zeros((*GRID.shape, REPLICATES), "f4")
    weights[..., 0], weights[..., 1] = PROJECTION.sensitivity, np.linalg.norm(GRID.centres_mm() - 5, axis=-1) < 10

    def solved(change):
        return osem([unknown], [unknown.flat(1)], [Subset([data._replace(weight=data.weight + change)])] * UPDATES)[0]

    expected = background_adder([{PROJECTION: unknown.operator.forward(image := solved(0))}])(data)
    (found,), _ = influence_on([weights], [unknown], [image], lambda: [Subset([expected])], UPDATES, map)
    whole, sphere = Influence([PROJECTION], [PROJECTION.projector.pad(found)]).of(expected).T[:2]
    assert np.linalg.norm(whole) == pytest.approx(np.sqrt(20_000), rel=0.05)  # the whole image is the count of events
    change = 0.02 * sphere / np.abs(sphere).max()
    moved = ((solved(change) - solved(-change)) * weights[..., 1]).sum() / 2
    assert moved == pytest.approx(sphere @ change, rel=0.1)
