"""Puts together the system terms of a scan: each tracer's efficiency E and PSF H in each class of events.

With the scatter correction, they come from simulations of each tracer roughly where its activity is. Without it, they
come from simulations of the evenly filled object, and the efficiency then counts the scattered events too.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mplor_cli.base.digests import digest_of
from mplor_cli.base.errors import ConfigError
from mplor_cli.events.coincidences.randoms import are_only_randoms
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
from mplor_cli.images.tracers import Tracer, known_isotopes, tracer_of
from mplor_cli.setup.tracers import TracerKey
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.operators import IDENTITY, Operator
from mplor_cli.tomography.regression import Rate

#: An image of doubles is scored as the gamma emitter's if that gives this share of the positrons. Alone in the scanner,
#: it seems to give less than all by the error of the gamma's efficiency.
_ALONE_SHARE = 0.8
#: Efficiencies on the coarse grid, with their noise, by tracer and class.
Rates = dict[tuple[str, str], Rate]


class Corrections:
    """Estimates the system terms in one field.

    In its methods, `measurements[i]` is the class of events that tells most about `tracers[i]`.
    """

    def __init__(self, field: Field) -> None:
        self.field = field
        self._even_scans: dict[str, TracerScan] = {}

    @cached_property
    def coarse(self) -> CoarseGrid:
        """The field's coarse grid."""
        return CoarseGrid(self.field)

    def mixture(self, doubles: Measurement) -> Tracer:
        """Both isotopes as one tracer, for an image of doubles alone, in the shares that the triples show."""
        config = doubles.config
        summary = summary_of(doubles.record)
        pure = config.pure_isotope
        emitter = config.isotope if config.isotope else pure
        if known_bq := known_isotopes(config):
            total_bq = sum(known_bq.values())
            return Tracer("pure_isotope", {isotope: own_bq / total_bq for isotope, own_bq in known_bq.items()})
        randoms = summary.get("estimated_randoms", {})
        shows_emitter = emitter.lines and not are_only_randoms(summary["triples"], randoms.get("triples", 0))
        if not (self.field.normalization.is_absolute and shows_emitter) or emitter == pure:
            return tracer_of(config, "pure_isotope")
        isotopes = (emitter, pure)
        classes = {"doubles": config.detector.calibration_factor(2), "triples": config.detector.calibration_factor(3)}
        source = Voxels(self.coarse.activity_from_preview(doubles.preview), self.coarse.long_grid.affine)
        simulated = [simulated_counts(self.field, config, isotope, source) for isotope in isotopes]

        # Find the decays of the two isotopes that would give the measured true doubles and triples.
        events_per_decay = [
            [factor * counts[name] / counts["decays"] for counts in simulated] for name, factor in classes.items()
        ]
        trues = [summary[name] - randoms.get(name, 0) for name in classes]
        decays = np.linalg.lstsq(events_per_decay, trues)[0]
        decays = np.maximum(decays, [0, 1e-30])

        positrons = decays * [isotope.positron_fraction for isotope in isotopes]
        is_emitter_alone = positrons[0] > _ALONE_SHARE * positrons.sum()
        key: TracerKey = "isotope" if is_emitter_alone else "pure_isotope"
        shares = (decays / decays.sum()).tolist()
        return Tracer(key, dict(zip(isotopes, shares, strict=True)))

    def coarse_model(self, tracers: Sequence[Tracer], measurements: Sequence[Measurement]) -> CoarseModel:
        """Simulate each tracer's response, and make from those the model that the scatter is estimated with."""
        coarse = self.coarse
        own_class = _own_classes(tracers, measurements)
        responses = {
            (tracer.name, event_class): response
            for tracer, own_measurement in zip(tracers, measurements, strict=True)
            for event_class, response in responses_of(coarse, tracer, own_measurement, measurements).items()
        }
        staying = {tracer.name: coarse.staying(tracer) for tracer in tracers}
        rates = self._rates(responses, staying, coarse.projection.sensitivity)
        _check_own_efficiencies(rates, own_class)
        efficiency = {(name, event_class): rate.image * staying[name] for (name, event_class), rate in rates.items()}
        return CoarseModel(coarse, own_class, responses, staying, efficiency)

    def _rates(self, responses: Responses, staying: Mapping[str, np.ndarray], sensitivity: np.ndarray) -> Rates:
        """Each response's efficiency for good events, to go with this sensitivity on the coarse grid."""
        return {
            (name, event_class): efficiency_of_good_events(self.coarse, response, staying[name], sensitivity)
            for (name, event_class), response in responses.items()
        }

    def system_terms(
        self,
        tracers: Sequence[Tracer],
        measurements: Sequence[Measurement],
        coarse_model: CoarseModel | None,
        with_psf: bool,
    ) -> SystemTerms:
        """The efficiencies and PSFs on the field's grid. With no `coarse_model`, for a model that has no scatter."""
        field = self.field
        own_class = _own_classes(tracers, measurements)
        psf = dict.fromkeys(itertools.product(own_class, own_class.values()), IDENTITY)
        if coarse_model is None:
            if with_psf:
                psf |= self._psfs_of_even_scans(tracers, measurements)
            terms = SystemTerms(field, own_class, psf, efficiency={}, noise={})
            return self._with_efficiency_of_all_events(terms, tracers, measurements)
        rates = self._rates(coarse_model.responses, coarse_model.staying, self.coarse.field_sensitivity)
        staying = {tracer.name: staying_share(field, tracer, field.grid, field.attenuation) for tracer in tracers}
        efficiency = {
            (name, event_class): self.coarse.on_field(rate.image) * staying[name]
            for (name, event_class), rate in rates.items()
        }
        if with_psf:
            psf |= {key: self._psf(response) for key, response in coarse_model.responses.items()}
        return SystemTerms(field, own_class, psf, efficiency, self._noise(rates), coarse_model)

    def _noise(self, rates: Rates) -> dict[tuple[str, str], tuple[Grid, np.ndarray]]:
        """Each efficiency's noise, with the grid that it is on."""
        return {key: (self.coarse.grid, rate.noise) for key, rate in rates.items()}

    def _psf(self, response: Response) -> Operator:
        """A response's PSF, as the operator H on the field's grid."""
        grid = self.field.grid
        return response.psf.operator(self.field.attenuation.on(grid), self.field.sensitivity > 0, grid.voxel_mm)

    def _psfs_of_even_scans(
        self, tracers: Sequence[Tracer], measurements: Sequence[Measurement]
    ) -> dict[tuple[str, str], Operator]:
        """Each tracer's PSF in each class, from its scan of the evenly filled object."""
        psf = {}
        for tracer, own_measurement in zip(tracers, measurements, strict=True):
            for measurement in measurements:
                scan = self._even_scan(tracer, own_measurement, measurements)
                response = response_of(self.coarse, scan, measurement)
                response.scatter.discard()
                psf[tracer.name, measurement.event_class] = self._psf(response)
        return psf

    def _with_efficiency_of_all_events(
        self, terms: SystemTerms, tracers: Sequence[Tracer], measurements: Sequence[Measurement]
    ) -> SystemTerms:
        """Add the efficiencies of a model with no scatter. For one class in relative units the efficiency is one.

        A normalisation scan holds the efficiency of its own class already, so all are divided by that one.
        """
        normalization = self.field.normalization
        if not normalization.is_absolute and len(tracers) == 1:
            return replace(terms, efficiency=dict.fromkeys(terms.psf, np.ones(self.field.grid.shape, np.float32)))
        rates: Rates = {}
        for tracer, own_measurement in zip(tracers, measurements, strict=True):
            staying = self.coarse.staying(tracer)
            scan = self._even_scan(tracer, own_measurement, measurements)
            for measurement in measurements:
                rate = efficiency_of_all_events(self.coarse, scan, measurement, staying)
                rates[tracer.name, measurement.event_class] = rate
        _check_own_efficiencies(rates, terms.own_class)
        efficiency = {key: self.coarse.on_field(rate.image) for key, rate in rates.items()}

        in_normalization: np.ndarray | int = 1
        for tracer, own_measurement in zip(tracers, measurements, strict=True):
            if own_measurement.tree.lower() == normalization.scanned_class:
                in_normalization = efficiency[tracer.name, own_measurement.event_class]
                break
        relative = {key: image / in_normalization for key, image in efficiency.items()}
        return replace(terms, efficiency=relative, noise=self._noise(rates))

    def _even_scan(
        self, tracer: Tracer, own_measurement: Measurement, measurements: Sequence[Measurement]
    ) -> TracerScan:
        """A simulated scan of the evenly filled object. Later models with other methods or cuts use it again."""
        coarse = self.coarse
        first = measurements[0]
        settings = first.config.resolution, first.config.blur, first.config.coincide, first.delay
        trees = [measurement.tree for measurement in measurements]
        key = digest_of(list(tracer.isotopes.items()), trees, settings)
        if key not in self._even_scans:
            source = coarse.filled * coarse.long_grid.inside(self.field.config.fov.radius_mm)
            if not source.any():  # with no object, fill the activity's outline
                source = coarse.activity_from_preview(first.preview) > 0
            self._even_scans[key] = TracerScan(coarse, tracer, own_measurement.tree, source, measurements, match=False)
        return self._even_scans[key]


def _own_classes(tracers: Sequence[Tracer], measurements: Sequence[Measurement]) -> dict[str, str]:
    """Each tracer's name, with the class that tells most about it."""
    return {tracer.name: measurement.event_class for tracer, measurement in zip(tracers, measurements, strict=True)}


def _check_own_efficiencies(rates: Rates, own_class: Mapping[str, str]) -> None:
    """Refuse a tracer that has no efficiency in its own class."""
    for tracer, event_class in own_class.items():
        if not rates[tracer, event_class].image.any():
            raise ConfigError(
                f"hardly any simulated {event_class} of {tracer} pass the cuts, too few to normalise by; loosen the "
                "cuts, or raise reconstruct.calibration_decays"
            )
