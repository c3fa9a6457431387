"""Small problems of two tracers in a scanner that sees every decay alike, with events drawn from known images."""

import numpy as np
from lines import RANDOM, events, through

from mplor_cli.tomography.kernel import gaussian_blur
from mplor_cli.tomography.model import NO_BACKGROUND, ForwardModel
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.likelihood import Likelihood

TOF_SIGMA_MM = 12.0
CLASSES = {"emitter": "triples", "pure": "doubles"}
#: The events that one unit of each tracer gives in each class
EFFICIENCY = {("emitter", "triples"): 0.2, ("emitter", "doubles"): 0.8, ("pure", "triples"): 0, ("pure", "doubles"): 1}


def model_on(grid, blur_voxels=0.0, scatter=0.0):
    """`scatter` is the doubles' in each voxel."""
    projection = Projection(Projector(grid, 1e3, TOF_SIGMA_MM), np.ones(grid.shape, "f4"))
    psf = gaussian_blur(projection.sensitivity > 0, blur_voxels)
    efficiency = {key: np.full(grid.shape, value, "f4") for key, value in EFFICIENCY.items()}
    backgrounds = {"triples": NO_BACKGROUND, "doubles": {projection: np.full(grid.shape, scatter, "f4")}}
    nothing = dict.fromkeys(backgrounds, NO_BACKGROUND)
    return ForwardModel(CLASSES, projection, dict.fromkeys(efficiency, psf), efficiency, backgrounds, nothing)


def likelihood_for(grid, model, images, seed=0, mapper=map):
    """Events drawn from the model, in two parts for each class."""
    found = {}
    for number, name in enumerate(CLASSES.values()):
        random = RANDOM([seed, number])
        mean = model.detected(name, dict(zip(CLASSES, images, strict=True))) + sum(model.scatter[name].values())
        points_mm = np.repeat(grid.centres_mm().reshape(-1, 3), random.poisson(mean).ravel(), axis=0)
        # The projector spreads each voxel as a triangle.
        points_mm = random.permutation(points_mm + random.triangular(-1, 0, 1, points_mm.shape) * grid.voxel_mm)
        lors = through(points_mm, TOF_SIGMA_MM, int(random.integers(1e9)))
        found[name] = [[model.background(name)(events(part))] for part in np.array_split(lors, 2)]
    return Likelihood(model, found, mapper)


def sphere(grid, centre_voxels, radius_voxels):
    """The share of each voxel that a sphere covers."""
    offsets = (np.indices((4, 4, 4)).reshape(3, -1).T - 1.5) / 4
    points = grid.centres_mm()[..., None, :] / grid.voxel_mm + offsets
    return (np.linalg.norm(points - centre_voxels, axis=-1) < radius_voxels).mean(axis=-1).astype("f4")
