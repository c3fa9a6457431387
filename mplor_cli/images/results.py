"""A reconstruction's finished images, with their checks, their summary and their records."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import Summary
from mplor_cli.events.invocation import Invocation
from mplor_cli.images.decay_correction import Clock, exposures_s
from mplor_cli.images.detector.findings import Findings
from mplor_cli.images.quality.closure import Closure, closures, totals, warn_about_closure
from mplor_cli.images.quality.nema import image_quality
from mplor_cli.images.quality.object_checks import check_amount
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.io.record import NO_CLOCK, Record
from mplor_cli.io.volumes import Volume, write_image
from mplor_cli.running.outputs import Outputs
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.merit import Regions
from mplor_cli.tomography.model import events_in


class Results:
    """`summary` is of the whole scan, and `classes` has one for each class of events."""

    def __init__(self, job: Invocation, reconstruction: Reconstruction, findings: Findings) -> None:
        self.findings = findings
        self._job, self._made, self.grid = job, reconstruction, reconstruction.field.grid
        measurements, self.tracers = reconstruction.measurements, reconstruction.tracers
        exposures, model = exposures_s(measurements, self.tracers), reconstruction.model
        decays = reconstruction.decays()
        self.activities = [reconstruction.activity(image, exposures.get(name)) for name, image in decays.items()]
        self.classes: Summary = {one.event_class: one.summary() for one in measurements}
        self.closures: dict[str, Closure] = {}
        self.summary: Summary = {"unit": self._unit()} | self._checked(list(decays.values()))
        if len(self.tracers) > 1:
            counts = [model.projection.events(decays[name] * model.efficiency[name, "doubles"]) for name in decays]
            self.classes["doubles"]["gamma_emitter_fraction"] = sum(counts[:-1]) / max(sum(counts), 1e-30)
        self.summary["regularization"] = "guided" if reconstruction.is_kernel_em else "none"
        self.summary["decay_corrected_to_s"] = Clock(measurements[0].record.acquisitions).start_s if exposures else None
        self.summary["approximations"] = reconstruction.approximations
        self.summary["detector"] = findings.summary()

    def _unit(self) -> str:
        """The images' unit. It warns if their values cannot be activities, or are likely to be wrong ones."""
        field, first = self._made.field, self._made.measurements[0]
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

    def _checked(self, decays: list[np.ndarray]) -> Summary:
        """The scatter fraction and the closure of the whole scan. Each class's go into its own summary."""
        made, model = self._made, self._made.model
        if made.coarse is None:
            return {"scatter_fraction": None, "no_scatter_because": made.no_scatter_because, "closure": None}
        self.closures = closures(made.coarse, made.measurements, made.tracers, decays)
        for measurement, (name, closure) in zip(made.measurements, self.closures.items(), strict=True):
            warn_about_closure(closure, str(measurement.path))
            scatter, good = events_in(model.scatter[name]), model.good_events(name, made.prompts[name].weight)
            self.classes[name] |= {
                "scatter_fraction": scatter / max(scatter + good, 1e-30),
                "closure": totals(closure).ratio,
                "misplaced": {axis: round(profile.misplaced, 4) for axis, profile in closure.items()},
            }
        counts = [totals(closure).measured for closure in self.closures.values()]
        return {
            key: float(np.average([part[key] for part in self.classes.values()], weights=counts))
            for key in ("scatter_fraction", "closure")
        }

    def framing(self) -> Framing:
        """The part of the images that pictures show."""
        return Framing.of(self.grid, self.activities, self._made.field.described.solid(self.grid))

    def record(self, kind: str, event_class: str | None = None) -> Record:
        """The record of what ran. The image of one class has its own iterations and subsets in the config."""
        made = self._made
        record = self._job.record(kind, made.field.config, made.measurements[0].record)
        settings = record.config["reconstruct"]
        settings |= {"scatter": made.coarse is not None, "regularization": self.summary["regularization"]}
        settings["psf"] = "psf" not in made.approximations
        settings["decay_correction"] = self.summary["decay_corrected_to_s"] is not None
        settings |= dict.fromkeys(made.field.config.reconstruct.open_keys, "auto")
        if event_class:
            settings["subsets"], settings["iterations"] = made.schedules[event_class][0]
        record.job = record.job | {"schedules": made.schedules, "approximations": made.approximations}
        return record

    def write(self, index: int, path: Path, outputs: Outputs) -> Summary:
        """Write one tracer's image, and return its figures."""
        field, image, key = self._made.field, self.activities[index], self.tracers[index].key
        record, phantom = self.record("image", list(self.classes)[index]), field.config.phantom
        record.job, record.model_parameters = record.job | {"tracer": key}, None
        write_image(outputs.stage(path), image, self.grid, record, self.summary["unit"])
        summary: Summary = {"image": str(path), "mean": float(image[field.sensitivity > 0].mean(dtype=np.float64))}
        if phantom is not None and phantom.background is not None:
            regions = Regions(phantom, self.grid.centres_mm())
            if regions.are_covered and image[regions.background].any():
                summary |= regions.summary(image, key)
        if phantom and phantom.body and (quality := image_quality(Volume(image, self.grid.affine, None), phantom, key)):
            summary["nema"] = quality
        return summary
