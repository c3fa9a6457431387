"""The forward model of a scan, put together from what supplies its terms."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import ConfigError
from mplor_cli.events.summary import summary_of
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.field import Field
from mplor_cli.images.terms.coarse_grid import CoarseGrid
from mplor_cli.images.terms.efficiency import efficiency_of_all_events, efficiency_of_good_events
from mplor_cli.images.terms.monte_carlo import simulated_counts
from mplor_cli.images.terms.positron_range import staying_share
from mplor_cli.images.terms.response import Response, TracerScan, response_of, source_for
from mplor_cli.images.terms.scatter import scatter_of
from mplor_cli.images.tracers import Tracer, tracer_of
from mplor_cli.simulation.world import Voxels
from mplor_cli.tomography.model import NONE, Background, ForwardModel
from mplor_cli.tomography.operators import IDENTITY, Operator

Efficiencies = dict[tuple[str, str], np.ndarray]


class Supplier:
    """Builds the forward models of one field."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self._even_scans: dict[str, TracerScan] = {}

    @cached_property
    def coarse(self) -> CoarseGrid:
        return CoarseGrid(self.field)

    def mixture(self, doubles: Measurement) -> Tracer:
        """Both isotopes as one tracer, for an image of doubles alone, in the shares that the triples show."""
        config, measured = doubles.config, summary_of(doubles.record)
        isotopes, classes = (config.isotope or config.pure_isotope, config.pure_isotope), ("doubles", "triples")
        if not (self.field.normalization.is_absolute and isotopes[0].lines) or isotopes[0] == isotopes[1]:
            return tracer_of(config, "pure_isotope")
        source = Voxels(self.coarse.rough_activity(doubles.preview), self.coarse.long_grid.affine)
        scans = [simulated_counts(self.field, config, isotope, source) for isotope in isotopes]
        true = [measured[name] - measured.get("estimated_randoms", {}).get(name, 0) for name in classes]
        decays = np.linalg.lstsq([[scan[name] / scan["decays"] for scan in scans] for name in classes], true)[0]
        decays = np.maximum(decays, [0, 1e-30])
        return Tracer("pure_isotope", dict(zip(isotopes, (decays / decays.sum()).tolist(), strict=True)))

    def model(
        self,
        tracers: Sequence[Tracer],
        measurements: Sequence[Measurement],
        prompts: Mapping[str, EventStore],
        randoms: Mapping[str, Background],
        approximated: Collection[str],
    ) -> tuple[ForwardModel, dict[str, np.ndarray]]:
        """The model of these tracers, each with the class in the same place. It leaves out the `approximated` terms.

        Beside it are the tracers' coarse images, if it has a scatter term.
        """
        field, own_class = self.field, dict(zip([tracer.name for tracer in tracers], prompts, strict=True))
        keys = list(itertools.product(own_class, prompts))
        psf, scatter = dict.fromkeys(keys, IDENTITY), dict.fromkeys(prompts, NONE)
        if "scatter" in approximated:
            efficiency = self._without_scatter_term(tracers, measurements, own_class)
            for tracer, one in itertools.product(tracers, measurements) if "psf" not in approximated else ():
                response = response_of(self.coarse, self._even_scan(tracer, measurements), one)
                response.scatter.discard()
                psf[tracer.name, one.event_class] = self._psf(response)
            return ForwardModel(own_class, field.projection, psf, efficiency, scatter, randoms), {}
        coarse, responses = self.coarse, dict[tuple[str, str], Response]()
        for tracer, own in zip(tracers, measurements, strict=True):
            scan = TracerScan(coarse, tracer, source_for(coarse, own), measurements, match=True)
            responses |= {(tracer.name, one.event_class): response_of(coarse, scan, one) for one in measurements}
            scan.discard()
        staying = {tracer.name: coarse.staying(tracer) for tracer in tracers}
        smooth = {
            key: efficiency_of_good_events(coarse, response, staying[key[0]]) for key, response in responses.items()
        }
        efficiency = {key: image * staying[key[0]] for key, image in _checked(smooth, own_class).items()}
        rough = ForwardModel(own_class, coarse.projection, psf, efficiency, scatter, randoms)
        scatter, images = scatter_of(rough, responses, prompts, coarse)
        staying = {
            tracer.name: staying_share(field.attenuation, tracer, field.grid, field.attenuation) for tracer in tracers
        }
        for key, response in responses.items():
            response.scatter.discard()
            efficiency[key] = coarse.on_field(smooth[key]) * staying[key[0]]
            psf[key] = IDENTITY if "psf" in approximated else self._psf(response)
        return ForwardModel(own_class, field.projection, psf, efficiency, scatter, randoms), images

    def _psf(self, response: Response) -> Operator:
        grid = self.field.grid
        return response.psf().operator(self.field.attenuation.on(grid), self.field.sensitivity > 0, grid.voxel_mm)

    def _without_scatter_term(
        self, tracers: Sequence[Tracer], measurements: Sequence[Measurement], own_class: Mapping[str, str]
    ) -> Efficiencies:
        """The efficiencies of a model with no scatter, divided by the one that a normalisation scan holds already."""
        normalization, found = self.field.normalization, Efficiencies()
        if not normalization.is_absolute and len(tracers) == 1:
            return dict.fromkeys(own_class.items(), np.ones(self.field.grid.shape, np.float32))
        for tracer in tracers:
            staying = self.coarse.staying(tracer)
            for one in measurements:
                efficiency = efficiency_of_all_events(self.coarse, self._even_scan(tracer, measurements), one, staying)
                found[tracer.name, one.event_class] = self.coarse.on_field(efficiency)
        _checked(found, own_class)
        scanned = next((found[key] for key in own_class.items() if key[1] == normalization.scanned_class), 1)
        return {key: image / scanned for key, image in found.items()}

    def _even_scan(self, tracer: Tracer, measurements: Sequence[Measurement]) -> TracerScan:
        """A scan of the evenly filled object, which later models with other methods or cuts use again."""
        coarse, first = self.coarse, measurements[0]
        settings = first.config.resolution, first.config.blur, first.config.coincide, first.delay
        key = digest_of(list(tracer.isotopes.items()), [one.tree for one in measurements], settings)
        if key not in self._even_scans:
            source = coarse.filled * coarse.long_grid.inside(self.field.config.fov.radius_mm)
            source = source if source.any() else coarse.rough_activity(first.preview) > 0  # with no object, its outline
            self._even_scans[key] = TracerScan(coarse, tracer, source, measurements, match=False)
        return self._even_scans[key]


def _checked(efficiency: Efficiencies, own_class: Mapping[str, str]) -> Efficiencies:
    """The same efficiencies, if each tracer has one in its own class."""
    for tracer, event_class in own_class.items():
        if not efficiency[tracer, event_class].any():
            raise ConfigError(
                f"hardly any simulated {event_class} of {tracer} pass the cuts, too few to normalise by; loosen the "
                "cuts, or raise reconstruct.calibration_decays"
            )
    return efficiency
