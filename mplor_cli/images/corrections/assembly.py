"""The calibration of a scan, put together from what supplies its terms."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import ConfigError
from mplor_cli.events.summary import summary_of
from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.corrections.efficiency import efficiency_of_all_events, efficiency_of_good_events
from mplor_cli.images.corrections.monte_carlo import simulated_counts
from mplor_cli.images.corrections.positron_range import staying_share
from mplor_cli.images.corrections.response import Response, TracerScan, response_of, responses_of
from mplor_cli.images.corrections.scatter import Responses
from mplor_cli.images.corrections.system_terms import CoarseModel, SystemTerms
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.field import Field
from mplor_cli.images.tracers import Tracer, tracer_of
from mplor_cli.setup.tracers import TracerKey
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.operators import IDENTITY, Operator
from mplor_cli.tomography.regression import Rate

#: An image of doubles is scored as the gamma emitter's if that gives this share of the positrons. Alone in the scanner,
#: it seems to give less than all by the error of the gamma's efficiency.
_ALONE_SHARE = 0.8
Rates = dict[tuple[str, str], Rate]


class Corrections:
    """Makes the calibrations of one field."""

    def __init__(self, field: Field) -> None:
        self.field = field
        self._even_scans: dict[str, TracerScan] = {}

    @cached_property
    def coarse(self) -> CoarseGrid:
        return CoarseGrid(self.field)

    def mixture(self, doubles: Measurement) -> Tracer:
        """Both isotopes as one tracer, for an image of doubles alone, in the shares that the triples show."""
        config = doubles.config
        measured = summary_of(doubles.record)
        isotopes = (config.isotope or config.pure_isotope, config.pure_isotope)
        classes = ("doubles", "triples")
        if not (self.field.normalization.is_absolute and isotopes[0].lines) or isotopes[0] == isotopes[1]:
            return tracer_of(config, "pure_isotope")
        source = Voxels(self.coarse.rough_activity(doubles.preview), self.coarse.long_grid.affine)
        scans = [simulated_counts(self.field, config, isotope, source) for isotope in isotopes]
        true = [measured[name] - measured.get("estimated_randoms", {}).get(name, 0) for name in classes]
        decays = np.linalg.lstsq([[scan[name] / scan["decays"] for scan in scans] for name in classes], true)[0]
        decays = np.maximum(decays, [0, 1e-30])
        positrons = decays * [isotope.positron_fraction for isotope in isotopes]
        key: TracerKey = "isotope" if positrons[0] > _ALONE_SHARE * positrons.sum() else "pure_isotope"
        return Tracer(key, dict(zip(isotopes, (decays / decays.sum()).tolist(), strict=True)))

    def coarse_model(self, tracers: Sequence[Tracer], measurements: Sequence[Measurement]) -> CoarseModel:
        """For these tracers, each with the class in the same place."""
        coarse = self.coarse
        pairs = list(zip(tracers, measurements, strict=True))
        own_class = {tracer.name: own.event_class for tracer, own in pairs}
        responses = {
            (tracer.name, name): response
            for tracer, own in pairs
            for name, response in responses_of(coarse, tracer, own, measurements).items()
        }
        staying = {tracer.name: coarse.staying(tracer) for tracer in tracers}
        rates = self._rates(responses, staying, coarse.projection.sensitivity)
        _check(rates, own_class)
        efficiency = {key: rate.image * staying[key[0]] for key, rate in rates.items()}
        return CoarseModel(coarse, own_class, responses, staying, efficiency)

    def _rates(self, responses: Responses, staying: Mapping[str, np.ndarray], sensitivity: np.ndarray) -> Rates:
        return {
            key: efficiency_of_good_events(self.coarse, one, staying[key[0]], sensitivity)
            for key, one in responses.items()
        }

    def system_terms(
        self,
        tracers: Sequence[Tracer],
        measurements: Sequence[Measurement],
        coarse_model: CoarseModel | None,
        with_psf: bool,
    ) -> SystemTerms:
        """On the field's grid. With no `rough` one it is for a model with no scatter."""
        field = self.field
        pairs = list(zip(tracers, measurements, strict=True))
        own_class = {tracer.name: own.event_class for tracer, own in pairs}
        psf = dict.fromkeys(itertools.product(own_class, own_class.values()), IDENTITY)
        if coarse_model is None:
            for (tracer, own), one in itertools.product(pairs, measurements) if with_psf else ():
                response = response_of(self.coarse, self._even_scan(tracer, own, measurements), one)
                response.scatter.discard()
                psf[tracer.name, one.event_class] = self._psf(response)
            return self._without_scatter_term(pairs, SystemTerms(field, own_class, psf, {}, {}))
        rates = self._rates(coarse_model.responses, coarse_model.staying, self.coarse.field_sensitivity)
        staying = {tracer.name: staying_share(field, tracer, field.grid, field.attenuation) for tracer in tracers}
        efficiency = {key: self.coarse.on_field(rate.image) * staying[key[0]] for key, rate in rates.items()}
        psf |= {key: self._psf(response) for key, response in coarse_model.responses.items()} if with_psf else {}
        return SystemTerms(field, own_class, psf, efficiency, self._noise(rates), coarse_model)

    def _noise(self, rates: Rates) -> dict[tuple[str, str], tuple[Grid, np.ndarray]]:
        return {key: (self.coarse.grid, rate.noise) for key, rate in rates.items()}

    def _psf(self, response: Response) -> Operator:
        grid = self.field.grid
        return response.psf.operator(self.field.attenuation.on(grid), self.field.sensitivity > 0, grid.voxel_mm)

    def _without_scatter_term(self, pairs: Sequence[tuple[Tracer, Measurement]], rest: SystemTerms) -> SystemTerms:
        """Add the efficiencies of a model with no scatter, over the one that a normalisation scan holds already."""
        normalization = self.field.normalization
        rates = Rates()
        own_class = rest.own_class
        if not normalization.is_absolute and len(pairs) == 1:
            return replace(rest, efficiency=dict.fromkeys(rest.psf, np.ones(self.field.grid.shape, np.float32)))
        measurements = [own for _, own in pairs]
        for tracer, own in pairs:
            staying = self.coarse.staying(tracer)
            scan = self._even_scan(tracer, own, measurements)
            for one in measurements:
                rates[tracer.name, one.event_class] = efficiency_of_all_events(self.coarse, scan, one, staying)
        _check(rates, own_class)
        found = {key: self.coarse.on_field(rate.image) for key, rate in rates.items()}
        alike = (
            found[one.name, own.event_class] for one, own in pairs if own.tree.lower() == normalization.scanned_class
        )
        scanned = next(alike, 1)
        return replace(rest, efficiency={key: one / scanned for key, one in found.items()}, noise=self._noise(rates))

    def _even_scan(self, tracer: Tracer, own: Measurement, measurements: Sequence[Measurement]) -> TracerScan:
        """A scan of the evenly filled object, which later models with other methods or cuts use again."""
        coarse = self.coarse
        first = measurements[0]
        settings = first.config.resolution, first.config.blur, first.config.coincide, first.delay
        key = digest_of(list(tracer.isotopes.items()), [one.tree for one in measurements], settings)
        if key not in self._even_scans:
            source = coarse.filled * coarse.long_grid.inside(self.field.config.fov.radius_mm)
            source = source if source.any() else coarse.rough_activity(first.preview) > 0  # with no object, its outline
            self._even_scans[key] = TracerScan(coarse, tracer, own.tree, source, measurements, match=False)
        return self._even_scans[key]


def _check(rates: Rates, own_class: Mapping[str, str]) -> None:
    """Each tracer must have an efficiency in its own class."""
    for tracer, event_class in own_class.items():
        if not rates[tracer, event_class].image.any():
            raise ConfigError(
                f"hardly any simulated {event_class} of {tracer} pass the cuts, too few to normalise by; loosen the "
                "cuts, or raise reconstruct.calibration_decays"
            )
