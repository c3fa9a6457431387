"""A reconstruction's finished images, with their checks, their summary and their records."""

from functools import cached_property
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import doubts_so_far, warn
from mplor_cli.base.tables import TRIPLES, Summary
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.checks import verdict
from mplor_cli.images.checks.closure import Closure, closures, misfit_of, totals
from mplor_cli.images.checks.nema import image_quality
from mplor_cli.images.checks.object_checks import check_amount
from mplor_cli.images.checks.total_errors import TotalErrors, noise_factor, total_errors
from mplor_cli.images.corrections.decay import is_decay_corrected
from mplor_cli.images.detector.known_source import calibration_of
from mplor_cli.images.doses import Subjects
from mplor_cli.images.pipeline.parts import Parts, warn_if_not_converged
from mplor_cli.images.pipeline.setting_up import SetUp
from mplor_cli.images.regions.places import warn_if_misplaced
from mplor_cli.images.regions.tables import RegionTables
from mplor_cli.io.placement import Placement
from mplor_cli.io.record import NO_CLOCK, Record
from mplor_cli.io.volumes import Volume, write_image
from mplor_cli.running.outputs import Outputs
from mplor_cli.setup.config.detector import Calibration
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.merit import contrast


class Results:
    """Solves a scan that is set up, and holds its finished images. Call `summary` to check them, and then `write`.

    A tracer's index is also that of its own class of events.

    Attributes:
        grid: The whole grid, which the images are on.
        whole: The images and the regions' figures of the whole scan.
        frames: The same for each frame, if there are any.
        activities: Each tracer's image of the whole scan.
        unit: The images' unit, "Bq/mL" or "relative".
        subjects: The protocol's subjects, or None.
        classes: A summary for each class of events.
        closures: Each class's closure, once `summary` has run. There are none without a scatter correction.
    """

    def __init__(self, job: Invocation, scan: SetUp) -> None:
        reconstruction = scan.reconstruction
        self.findings = scan.findings
        self.regions = scan.regions
        self.tracers = reconstruction.tracers
        self._job = job
        self._reconstruction = reconstruction
        self._clock = reconstruction.measurements[0].clock
        self.protocol = reconstruction.field.config.protocol
        self.output = reconstruction.field.config.output
        self.grid = reconstruction.field.whole_grid
        self.is_decay_corrected = is_decay_corrected(reconstruction.measurements, self.tracers)

        solution = reconstruction.solved()
        warn_if_not_converged(reconstruction, solution)
        self._solver = solution.summary()
        if scan.regions:
            scan.regions.keep_within(reconstruction.imaged)
        parts = Parts(reconstruction, solution, scan.regions, self.is_decay_corrected)
        self.whole = parts.whole()
        self.frames = list(parts.frames(scan.frames)) if scan.frames else []
        self.activities = self.whole.activities

        self._regularization = "guided" if reconstruction.is_guided else "none"
        self.unit = self._unit()
        self.subjects = self._subjects()
        self.region_tables = RegionTables(scan.regions, self.unit, self.subjects) if scan.regions else None
        if scan.regions:
            warn_if_misplaced(scan.regions, reconstruction.field.described_object, self.activities, self.grid)
        self._decays = solution.images
        self.classes: Summary = {
            measurement.event_class: measurement.summary() for measurement in reconstruction.measurements
        }
        self.closures: dict[str, Closure] = {}
        #: The events that each tracer gives in each class in the closure, as (classes, tracers)
        self._predicted_events = np.zeros((0, 0))
        #: The warning of each class that the images do not describe
        self._misfits: dict[str, str] = {}
        #: The good events that each tracer gives in each class
        self._good_events = {
            (tracer, name): reconstruction.model.projection.events(solution.images[tracer] * efficiency)
            for (tracer, name), efficiency in reconstruction.model.efficiency.items()
        }

    def summary(self) -> Summary:
        """Check the images against the data, and give the whole scan's figures. `classes` then has each class's."""
        reconstruction = self._reconstruction
        summary: Summary = {"unit": self.unit} | self._check_closure()
        if len(self.tracers) > 1:
            doubles = self._good_events_in("doubles")  # the pure emitter is the last tracer
            self.classes["doubles"]["gamma_emitter_fraction"] = sum(doubles[:-1]) / max(sum(doubles), 1e-30)
        summary |= {
            "regularization": self._regularization,
            "solver": self._solver,
            "decay_corrected_to_s": self._clock.start_s if self.is_decay_corrected else None,
            "approximations": reconstruction.approximations,
            "detector": self.findings.summary(),
        }
        if self.calibration:
            summary["calibration"] = self.calibration.model_dump()
        if self.frames:
            summary["frames"] = [frame.summary for frame in self.frames]
        return summary

    @cached_property
    def calibration(self) -> Calibration | None:
        """The calibration for later scans, if the config gives this one's activity. Its own images do not have it."""
        if not self._reconstruction.field.config.reconstruct.known_activity_bq:
            return None
        return calibration_of(self._reconstruction, self._decays, self.is_decay_corrected)

    def _subjects(self) -> Subjects | None:
        """The protocol's subjects, if it has any and the images are in Bq/mL. It warns of doses that cannot be used."""
        is_absolute = self.unit == "Bq/mL"
        is_mixture = len(self.tracers[0].isotopes) > 1
        if self.protocol.has_doses and (is_mixture or not is_absolute):
            reason = "holds several tracers; use `unmix`" if is_mixture else "is not in Bq/mL"
            warn(f"the doses in protocol.subjects are not used, since the image {reason}", casts_doubt=False)
        if not (self.protocol.subjects and is_absolute):
            return None
        subjects = Subjects(self.protocol, self.tracers, self.grid, self._clock)
        subjects.warn_if_unlikely(self.activities, self.density)
        return subjects

    def _good_events_in(self, event_class: str) -> list[float]:
        """The good events that each tracer's image gives in one class."""
        return [self._good_events[tracer.name, event_class] for tracer in self.tracers]

    def _unit(self) -> str:
        """The images' unit. It warns if their values cannot be activities, or are likely to be wrong ones."""
        field = self._reconstruction.field
        first = self._reconstruction.measurements[0]
        if not field.normalization.is_absolute:
            return "relative"
        is_unexplained = self.findings.scale["scale"] == "unchecked" and "lutetium_share" not in self.findings.scale
        if field.attenuation.density.any() and is_unexplained:
            check_amount(field, np.sum(self.activities, axis=0), first)
        if not first.record.has_clock:
            warn(
                f"{first.path}: {NO_CLOCK}, so there is no scan time, and the image is in relative units (decays per "
                "mL); give the source an activity"
            )
            return "relative"
        return "Bq/mL"

    def _check_closure(self) -> Summary:
        """Simulate the images, and return the whole scan's scatter fraction and closure.

        Those are means over the classes, by their true events. Each class's own go into its summary.
        """
        reconstruction = self._reconstruction
        if reconstruction.coarse is None:
            return {"scatter_fraction": None, "no_scatter_because": reconstruction.no_scatter_because, "closure": None}
        images = [reconstruction.whole(name, image) for name, image in self._decays.items()]
        self.closures, self._predicted_events = closures(
            reconstruction.coarse, reconstruction.measurements, reconstruction.tracers, images
        )
        for measurement, (name, closure) in zip(reconstruction.measurements, self.closures.items(), strict=True):
            if misfit := misfit_of(closure, str(measurement.path)):
                warn(misfit, casts_doubt=False)  # it bears only on the tracers of this class
                self._misfits[name] = misfit
            self.classes[name] |= {
                "scatter_fraction": reconstruction.scatter_fraction(name),
                "closure": totals(closure).ratio,
                "misplaced": {axis: round(profile.misplaced, 4) for axis, profile in closure.items()},
            }
        trues = [totals(closure).measured for closure in self.closures.values()]
        return {
            key: float(np.average([of_class[key] for of_class in self.classes.values()], weights=trues))
            for key in ("scatter_fraction", "closure")
        }

    def _scale_error(self, index: int) -> float | None:
        """The relative error of one tracer's scale, if the singles have set or confirmed that."""
        measurement = self._reconstruction.measurements[index]
        events = self._good_events_in(measurement.event_class)
        others_per_own = sum(events) / max(events[index], 1.0) - 1
        return self.findings.scale_error(from_triples=measurement.tree == TRIPLES, subtracted=others_per_own)

    def _total_bq(self, image: np.ndarray) -> float | None:
        """The activity in a whole image, unless its unit is relative."""
        voxel_ml = self.grid.voxel_mm**3 / MM3_PER_ML
        return float(image.sum(dtype=np.float64) * voxel_ml) if self.unit == "Bq/mL" else None

    @cached_property
    def _total_errors(self) -> TotalErrors:
        """The errors of the tracers' totals. They follow the closure of `summary`.

        Without a closure, the counts' noise is known and no excess is.
        """
        prompts = np.array([of_class["events"] for of_class in self.classes.values()])
        randoms = np.array([of_class.get("estimated_randoms", 0) for of_class in self.classes.values()])
        noise = np.sqrt(prompts + randoms + 1) / np.maximum(prompts - randoms, 1)
        noise *= [noise_factor(image, self._reconstruction.field.sensitivity) for image in self._decays.values()]
        if not self.closures:
            events = np.array([self._good_events_in(name) for name in self.classes])
            return total_errors(events, noise, closure=np.ones(len(noise)), closure_noise=np.zeros(len(noise)))
        by_class = [totals(closure) for closure in self.closures.values()]
        ratios = np.array([total.ratio for total in by_class])
        ratio_noise = np.array([total.predicted_noise for total in by_class])
        # A gamma emitter has a larger share of all doubles than of the good ones, and all of it has to be taken off.
        return total_errors(self._predicted_events, noise, ratios, ratio_noise)

    @property
    def missing_corrections(self) -> list[str]:
        """The terms of the model that the scan needs, and that the images lack."""
        field = self._reconstruction.field
        first = self._reconstruction.measurements[0]
        has_matter = field.attenuation.density.any()
        is_in_air = field.config.phantom and field.config.reconstruct.attenuation == "phantom" and not has_matter
        missing = []
        if not (has_matter or is_in_air or field.normalization.cylinder):
            missing.append("attenuation")
        if has_matter and self._reconstruction.no_scatter_because:
            missing.append("scatter")
        if first.no_randoms_because and first.config.coincide.group_by != "event":
            missing.append("randoms")
        return missing

    def _verdict(self, index: int) -> Summary:
        """One tracer's verdict. It follows the checks of `summary`, and takes in every step's warnings."""
        first = self._reconstruction.measurements[0]
        own_class = list(self.classes)[index]
        warnings = [*first.record.doubts, *doubts_so_far()]
        if own_class in self._misfits:
            warnings.append(self._misfits[own_class])
        doubts = verdict.doubts_about_model(self.missing_corrections)
        doubts += [verdict.as_sentence(warning) for warning in warnings]
        doubts += verdict.doubts_about_total(self._total_errors, index, self._scale_error(index))
        return verdict.verdict_of(doubts)

    @property
    def end_s(self) -> float:
        """The time at which the scan ends, from its start."""
        return self._clock.end_s

    @property
    def spans_s(self) -> list[tuple[float, float]]:
        """Each frame's start and stop. The last may stop early, with the scan."""
        return [(frame.summary["start_s"], min(frame.summary["stop_s"], self.end_s)) for frame in self.frames]

    def region_rows(self) -> list[Summary]:
        """A row for each tracer, region and frame. With no frames, the whole scan is the only one."""
        if self.region_tables is None:
            return []
        frames = self.frames if self.frames else [self.whole]
        rows = []
        for index, tracer in enumerate(self.tracers):
            parts = [(frame.summary, frame.regions[index]) for frame in frames]
            rows += self.region_tables.rows(index, tracer.name, parts, self._scale_error(index))
        return rows

    @cached_property
    def framing(self) -> Framing:
        """The part of the images that pictures show."""
        return Framing.of(self.grid, self.activities, self._reconstruction.field.described_object.solid(self.grid))

    @property
    def density(self) -> np.ndarray:
        """The object's attenuation on the images' grid, relative to water. It is zero if there is no map."""
        return self._reconstruction.field.described_object.on(self.grid)

    @property
    def map_placement(self) -> Placement | None:
        """The voxels of the user's attenuation map, if that is a file."""
        return self._reconstruction.field.described_object.placement

    def record(self, kind: str, event_class: str | None = None) -> Record:
        """The record of what ran. An image that OSEM made has its own class's iterations and subsets in the config."""
        reconstruction = self._reconstruction
        record = self._job.record(kind, reconstruction.field.config, reconstruction.measurements[0].record)
        settings = record.config["reconstruct"]
        settings["scatter"] = reconstruction.coarse is not None
        settings["regularization"] = self._regularization
        settings["psf"] = "psf" not in reconstruction.approximations
        settings["decay_correction"] = self.is_decay_corrected
        settings |= dict.fromkeys(reconstruction.field.config.reconstruct.open_keys, "auto")
        schedules = {} if reconstruction.is_guided else reconstruction.schedules
        if event_class in schedules:
            settings["subsets"] = schedules[event_class].subsets
            settings["iterations"] = schedules[event_class].iterations
        record.job = record.job | {
            "schedules": {name: [(schedule.subsets, schedule.iterations)] for name, schedule in schedules.items()},
            "averaged": [name for name, schedule in schedules.items() if schedule.averaged],
            "solver": self._solver,
            "approximations": reconstruction.approximations,
        }
        return record

    def image_record(self, index: int) -> Record:
        """The record for one tracer's images, with its doubts."""
        record = self.record("image", list(self.classes)[index])
        record.job = record.job | {"tracer": self.tracers[index].key}
        record.model_parameters = None
        record.doubts = self._verdict(index)["doubts"]
        return record

    def write(self, index: int, path: Path, outputs: Outputs) -> Summary:
        """Write one tracer's image, and return its figures. With frames, the file has them along a fourth axis."""
        image = self.activities[index]
        values = np.stack([frame.activities[index] for frame in self.frames], axis=-1) if self.frames else image
        write_image(outputs.stage(path), values, self.grid, self.image_record(index), self.unit)

        summary: Summary = {
            "image": str(path),
            "mean": float(image[self._reconstruction.imaged].mean(dtype=np.float64)),
            "total_bq": self._total_bq(image),
            "scale_error": self._scale_error(index),
        }
        summary |= self._verdict(index)
        if self.subjects:
            summary["subjects"] = self.subjects.summary(index, image)
        if self.region_tables:
            frames = [frame.regions[index] for frame in self.frames]
            summary["regions"] = self.region_tables.summary(index, self.whole.regions[index], frames)
        return summary | self._phantom_figures(index)

    def _phantom_figures(self, index: int) -> Summary:
        """One tracer's figures of merit, as far as the config has a phantom that the image shows."""
        phantom = self._reconstruction.field.config.phantom
        figures: Summary = {}
        if phantom is None:
            return figures
        image = self.activities[index]
        key = self.tracers[index].key
        if phantom.background is not None:
            regions = contrast.PhantomRegions(phantom, self.grid.centres_mm())
            if regions.are_covered and image[regions.background].any():
                figures |= regions.summary(image, key)
        if phantom.body:
            quality = image_quality(Volume(image, self.grid.affine, None), phantom, key)
            if quality:
                figures["nema"] = quality
        return figures
