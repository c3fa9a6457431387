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
from mplor_cli.images.corrections.decay import ScanTime, is_corrected
from mplor_cli.images.detector.findings import DetectorFindings
from mplor_cli.images.pipeline.frames import Frames
from mplor_cli.images.pipeline.parts import Parts, warn_if_not_converged
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.regions import tables
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.io.record import NO_CLOCK, Record
from mplor_cli.io.volumes import Volume, write_image
from mplor_cli.running.outputs import Outputs
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.merit import contrast


class Results:
    """`classes` has a summary for each class of events. The `activities` are of the whole scan."""

    def __init__(
        self,
        job: Invocation,
        reconstruction: Reconstruction,
        findings: DetectorFindings,
        regions: RegionWeights | None,
        frames: Frames | None,
    ) -> None:
        self.findings = findings
        self.regions = regions
        self.tracers = reconstruction.tracers
        self._job = job
        self._reconstruction = reconstruction
        self.grid = reconstruction.field.whole_grid
        corrected = is_corrected(reconstruction.measurements, self.tracers)
        solution = reconstruction.solved()
        warn_if_not_converged(reconstruction, solution)
        self._solver = solution.summary()
        if regions:
            regions.keep_within(reconstruction.imaged)
        parts = Parts(reconstruction, solution, regions, corrected)
        self.whole = parts.whole()
        self.frames = list(parts.frames(frames) if frames else ())
        self.activities = self.whole.activities
        self._regularization = "guided" if reconstruction.is_guided else "none"
        self.unit = self._unit()
        self._decays = solution.images
        self._corrected = corrected
        self.classes: Summary = {one.event_class: one.summary() for one in reconstruction.measurements}
        self.closures: dict[str, Closure] = {}
        self._misfits: dict[str, str] = {}  # the warning of each class that the images do not describe
        #: The good events that each tracer gives in each class
        self._events = {
            key: reconstruction.model.projection.events(solution.images[key[0]] * image)
            for key, image in reconstruction.model.efficiency.items()
        }

    def summary(self) -> Summary:
        """Check the images against the data, and give the whole scan's figures. `classes` then has each class's."""
        reconstruction = self._reconstruction
        summary = {"unit": self.unit} | self._checked(self._decays)
        if len(self.tracers) > 1:
            counts = [self._events[tracer.name, "doubles"] for tracer in self.tracers]
            self.classes["doubles"]["gamma_emitter_fraction"] = sum(counts[:-1]) / max(sum(counts), 1e-30)
        start_s = ScanTime(reconstruction.measurements[0].record.acquisitions).start_s if self._corrected else None
        summary |= {"regularization": self._regularization, "solver": self._solver, "decay_corrected_to_s": start_s}
        summary |= {"approximations": reconstruction.approximations, "detector": self.findings.summary()}
        return summary | ({"frames": [frame.summary for frame in self.frames]} if self.frames else {})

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
        return "Bq/mL" if first.record.has_clock else "relative"

    def _checked(self, decays: dict[str, np.ndarray]) -> Summary:
        """The scatter fraction and the closure of the whole scan. Each class's go into its own summary."""
        reconstruction = self._reconstruction
        if reconstruction.coarse is None:
            return {"scatter_fraction": None, "no_scatter_because": reconstruction.no_scatter_because, "closure": None}
        whole = [reconstruction.whole(name, image) for name, image in decays.items()]
        self.closures = closures(reconstruction.coarse, reconstruction.measurements, reconstruction.tracers, whole)
        for measurement, (name, closure) in zip(reconstruction.measurements, self.closures.items(), strict=True):
            if misfit := misfit_of(closure, str(measurement.path)):
                warn(misfit, casts_doubt=False)  # it bears only on the tracers of this class
                self._misfits[name] = misfit
            self.classes[name] |= {
                "scatter_fraction": reconstruction.scatter_fraction(name),
                "closure": totals(closure).ratio,
                "misplaced": {axis: round(profile.misplaced, 4) for axis, profile in closure.items()},
            }
        counts = [totals(closure).measured for closure in self.closures.values()]
        return {
            key: float(np.average([part[key] for part in self.classes.values()], weights=counts))
            for key in ("scatter_fraction", "closure")
        }

    def _scale_error(self, index: int) -> float | None:
        own = self._reconstruction.measurements[index]
        counts = [self._events[tracer.name, own.event_class] for tracer in self.tracers]
        return self.findings.scale_error(own.tree == TRIPLES, sum(counts) / max(counts[index], 1.0) - 1)

    def _total_bq(self, image: np.ndarray) -> float | None:
        """The activity in a whole image, unless its unit is relative."""
        voxel_ml = self.grid.voxel_mm**3 / MM3_PER_ML
        return float(image.sum(dtype=np.float64) * voxel_ml) if self.unit == "Bq/mL" else None

    def _total_errors(self) -> TotalErrors:
        """Without a closure, the counts' noise is known and no excess is."""
        events = np.array([[self._events[tracer.name, name] for tracer in self.tracers] for name in self.classes])
        prompts = np.array([one["events"] for one in self.classes.values()])
        randoms = np.array([one.get("estimated_randoms", 0) for one in self.classes.values()])
        noise = np.sqrt(prompts + randoms + 1) / np.maximum(prompts - randoms, 1)
        noise *= [noise_factor(image, self._reconstruction.field.sensitivity) for image in self._decays.values()]
        if not self.closures:
            return total_errors(events, noise, np.ones(len(noise)), np.zeros(len(noise)))
        _, ratio, _, ratio_noise = np.transpose([totals(closure) for closure in self.closures.values()])
        return total_errors(events, noise, ratio, ratio_noise)

    def _missing_corrections(self) -> list[str]:
        """The terms of the model that the scan needs, and that the images lack."""
        field = self._reconstruction.field
        first = self._reconstruction.measurements[0]
        has_matter = field.attenuation.density.any()
        is_in_air = field.config.phantom and field.config.reconstruct.attenuation == "phantom" and not has_matter
        needed = {
            "attenuation": not (has_matter or is_in_air or field.normalization.cylinder),
            "scatter": has_matter and self._reconstruction.no_scatter_because,
            "randoms": first.no_randoms_because and first.config.coincide.group_by != "event",
        }
        return [term for term, is_missing in needed.items() if is_missing]

    def _verdict(self, index: int) -> Summary:
        """One tracer's verdict. It follows the checks of `summary`, and takes in every step's warnings."""
        first = self._reconstruction.measurements[0]
        own_class = list(self.classes)[index]
        warnings = [*first.record.doubts, *doubts_so_far(), *filter(None, [self._misfits.get(own_class)])]
        doubts = verdict.doubts_about_model(self._missing_corrections())
        doubts += map(verdict.as_sentence, warnings)
        doubts += verdict.doubts_about_total(self._total_errors(), index, self._scale_error(index))
        return verdict.verdict_of(doubts)

    @property
    def end_s(self) -> float:
        """From the scan's start."""
        return ScanTime(self._reconstruction.measurements[0].record.acquisitions).end_s

    def region_rows(self) -> list[Summary]:
        """A row for each tracer, region and frame."""
        if self.regions is None:
            return []
        rows = []
        for index, tracer in enumerate(self.tracers):
            parts = [(part.summary, part.regions[index]) for part in self.frames or [self.whole]]
            rows += tables.rows_of(self.regions, tracer.name, parts, self.unit, self._scale_error(index))
        return rows

    @cached_property
    def framing(self) -> Framing:
        """The part of the images that pictures show."""
        return Framing.of(self.grid, self.activities, self._reconstruction.field.described.solid(self.grid))

    @property
    def density(self) -> np.ndarray:
        """The object's attenuation on the images' grid, relative to water. It is zero if there is no map."""
        return self._reconstruction.field.described.on(self.grid)

    def record(self, kind: str, event_class: str | None = None) -> Record:
        """The record of what ran. An image that OSEM made has its own class's iterations and subsets in the config."""
        reconstruction = self._reconstruction
        record = self._job.record(kind, reconstruction.field.config, reconstruction.measurements[0].record)
        settings = record.config["reconstruct"]
        settings |= {"scatter": reconstruction.coarse is not None, "regularization": self._regularization}
        settings["psf"] = "psf" not in reconstruction.approximations
        settings["decay_correction"] = self._corrected
        settings |= dict.fromkeys(reconstruction.field.config.reconstruct.open_keys, "auto")
        schedules = {} if reconstruction.is_guided else reconstruction.schedules
        if event_class in schedules:
            settings["subsets"], settings["iterations"] = schedules[event_class][:2]
        record.job = record.job | {
            "schedules": {name: [one[:2]] for name, one in schedules.items()},
            "averaged": [name for name, one in schedules.items() if one.averaged],
            "solver": self._solver,
            "approximations": reconstruction.approximations,
        }
        return record

    def write(self, index: int, path: Path, outputs: Outputs) -> Summary:
        """Write one tracer's image, and return its figures."""
        field = self._reconstruction.field
        image = self.activities[index]
        key = self.tracers[index].key
        record = self.record("image", list(self.classes)[index])
        phantom = field.config.phantom
        own_verdict = self._verdict(index)
        record.job = record.job | {"tracer": key}
        record.model_parameters = None
        record.doubts = own_verdict["doubts"]
        values = np.stack([frame.activities[index] for frame in self.frames], axis=-1) if self.frames else image
        write_image(outputs.stage(path), values, self.grid, record, self.unit)
        summary: Summary = {
            "image": str(path),
            "mean": float(image[self._reconstruction.imaged].mean(dtype=np.float64)),
        }
        summary["total_bq"] = self._total_bq(image)
        summary["scale_error"] = self._scale_error(index)
        summary |= own_verdict
        if self.regions:
            frames = [frame.regions[index] for frame in self.frames]
            summary["regions"] = tables.regions_summary(self.regions, self.whole.regions[index], frames)
        if phantom is not None and phantom.background is not None:
            regions = contrast.PhantomRegions(phantom, self.grid.centres_mm())
            if regions.are_covered and image[regions.background].any():
                summary |= regions.summary(image, key)
        if phantom and phantom.body and (quality := image_quality(Volume(image, self.grid.affine, None), phantom, key)):
            summary["nema"] = quality
        return summary
