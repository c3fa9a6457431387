"""The terms of the forward model that follow from the scanner, the object and the tracers, whatever the activity."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.field import Field
from mplor_cli.images.terms.coarse_grid import CoarseGrid
from mplor_cli.images.terms.scatter import Responses, Scatter, scatter_of
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.model import NONE, Background, ForwardModel
from mplor_cli.tomography.operators import IDENTITY, Operator


class Rough(NamedTuple):
    """What it takes to estimate the scatter, on the coarse grid."""

    coarse: CoarseGrid
    responses: Responses
    efficiency: Mapping[tuple[str, str], np.ndarray]


@dataclass(frozen=True)
class Calibration:
    """The mappings are by tracer and class. All the frames of a scan share one."""

    field: Field
    own_class: Mapping[str, str]
    psf: Mapping[tuple[str, str], Operator]
    efficiency: Mapping[tuple[str, str], np.ndarray]
    noise: Mapping[tuple[str, str], tuple[Grid, np.ndarray]]  # of the simulated efficiencies, as in a `Rate`
    rough: Rough | None = None

    def model(
        self, prompts: Mapping[str, EventStore], randoms: Mapping[str, Background], whole: Scatter | None = None
    ) -> tuple[ForwardModel, Scatter | None]:
        """The forward model of some events, and their scatter if it has that term. A frame's starts from `whole`."""
        none = dict.fromkeys(prompts, NONE)
        model = ForwardModel(self.own_class, self.field.projection, self.psf, self.efficiency, none, randoms)
        if self.rough is None:
            return model, None
        (coarse, responses, efficiency), no_psf = self.rough, dict.fromkeys(self.psf, IDENTITY)
        rough = replace(model, projection=coarse.projection, psf=no_psf, efficiency=efficiency)
        scatter = scatter_of(rough, responses, prompts, coarse, whole)
        beyond = {tracer: coarse.beyond_crop(image) for tracer, image in scatter.decays.items()}
        outside = {name: {coarse.projection: np.asarray(rough.detected(name, beyond))} for name in prompts}
        return replace(model, scatter=scatter.fitted, outside=outside if self.field.is_cropped else {}), scatter

    def discard(self) -> None:
        for response in self.rough.responses.values() if self.rough else ():
            response.scatter.discard()
