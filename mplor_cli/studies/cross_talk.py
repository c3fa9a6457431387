"""How well the two tracers come apart, against scans of each alone."""

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.images.corrections.assembly import Corrections
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.scan_files import ScanFiles
from mplor_cli.images.plots.tracers import tracers_figure
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.tracers import tracer_of
from mplor_cli.io.report.page import Report, Row
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.tracers import TRACERS, TracerKey
from mplor_cli.studies.bootstrap import MeasuredMerits, bootstrap
from mplor_cli.studies.context import Context
from mplor_cli.studies.scans import StudyScan
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.merit.contrast import PhantomRegions


class CrossTalk:
    """The phantom study's part on unmixing. `add` measures each mixed scan, and `add_to` reports them all."""

    def __init__(self, context: Context, corrections: Corrections, regions: PhantomRegions) -> None:
        self._context = context
        self._corrections = corrections
        self._regions = regions
        self._pure_scan: StudyScan | None = None  # one serves for all the prompt-gamma emitters
        self._figure_rows: list[Row] = []
        self._level_rows: list[Row] = []
        self._pictures: dict[tuple[str, str], list[np.ndarray]] = {}

    def _reconstruction(self, config: Config, scan: StudyScan, *keys: TracerKey) -> Reconstruction:
        """The reconstruction of these tracers: the prompt-gamma emitter from the triples, the pure one from doubles."""
        paths = {"isotope": scan.listmode(config, config.assign.method), "pure_isotope": scan.doubles}
        resources = self._corrections.field.resources
        measurements = [Measurement(ScanFiles([paths[key]], "listmode", "doubles"), config, resources) for key in keys]
        return Reconstruction(self._corrections, [tracer_of(config, key) for key in keys], measurements)

    def _measured_by_itself(self, config: Config, scan: StudyScan, key: TracerKey, replicates: int) -> MeasuredMerits:
        """One tracer's image and figures from its own class of events, with no unmixing."""
        return bootstrap(self._reconstruction(config, scan, key), self._regions, replicates, config.seed)[0]

    def _scan_alone(self, config: Config, tracer: TracerKey) -> StudyScan:
        """Simulate one tracer alone, with a seed of its own, so that its noise and the mixed scan's are independent."""
        seed = config.seed + 1001 + TRACERS.index(tracer)
        config = with_overrides(config, {"simulate.tracers": tracer, "seed": seed})
        return StudyScan(self._context, config, paths=[], with_doubles=tracer == "pure_isotope")

    def _references(self, config: Config) -> tuple[list[MeasuredMerits], float]:
        """Each tracer's figures in a scan of it alone, and the level of the ghost in Bq/mL.

        The ghost is the prompt-gamma emitter's image of the pure emitter's scan, which holds none of it.
        """
        if self._pure_scan is None:
            self._pure_scan = self._scan_alone(config, "pure_isotope")
        isotope_scan = self._scan_alone(config, "isotope")
        replicates = config.study.unmix_bootstrap
        ghost = self._reconstruction(config, self._pure_scan, "isotope")
        alone = [
            self._measured_by_itself(config, isotope_scan, "isotope", replicates),
            self._measured_by_itself(config, self._pure_scan, "pure_isotope", replicates),
        ]
        isotope_scan.discard()
        ghost_image = bootstrap(ghost, self._regions, count=0, seed=config.seed)[0].image
        return alone, self._background_bq_per_ml(ghost, ghost_image)

    def _background_bq_per_ml(self, reconstruction: Reconstruction, decays: np.ndarray) -> float:
        """The mean activity in the phantom's background, from an image of decays that has not been filtered."""
        mean_decays = float(reconstruction.filtered(decays)[self._regions.background].mean())
        return mean_decays * reconstruction.bq_per_decay(corrected=False)[0]

    def add(self, config: Config, scan: StudyScan, simulated: bool) -> None:
        """Unmix a scan of both tracers, and compare it with their uncorrected images.

        If it is `simulated`, it is also compared with a scan of each tracer alone.
        """
        names = (config.need_isotope().name, config.pure_isotope.name)
        if scan.record.skimmed:
            warn(f"the {names[0]} input was skimmed, so it has too few doubles to unmix; that part is left out")
            return
        both = self._reconstruction(config, scan, *TRACERS)
        without_randoms = with_overrides(config, {"reconstruct.randoms": False})
        unmixed = bootstrap(both, self._regions, config.study.unmix_bootstrap, config.seed)
        uncorrected = [self._measured_by_itself(without_randoms, scan, key, replicates=0) for key in TRACERS]
        alone: list[MeasuredMerits] | None = None
        ghost_bq_per_ml: float | None = None
        if simulated:
            alone, ghost_bq_per_ml = self._references(config)

        scan_name = " + ".join(names)
        levels: Row = {"scan": scan_name}
        for key, measured in zip(TRACERS, unmixed, strict=True):
            levels[f"{key}_bq_per_ml"] = self._background_bq_per_ml(both, measured.image)
        levels["isotope_in_pure_scan_bq_per_ml"] = ghost_bq_per_ml
        self._level_rows.append(levels)

        bq_per_decay = both.bq_per_decay(corrected=False)[0]
        self._pictures[names] = [both.filtered(measured.image) * bq_per_decay for measured in unmixed]
        for index, name in enumerate(names):
            for figure in unmixed[index].figures:
                row = {
                    "scan": scan_name,
                    "image": name,
                    "figure": figure,
                    "uncorrected": uncorrected[index].row(figure)["value"],
                }
                alone_row = alone[index].row(figure) if alone else None
                self._figure_rows.append(row | _compared(unmixed[index].row(figure), alone_row))

    def add_to(self, report: Report) -> None:
        """Add the tables, pictures and headlines of all the scans so far."""
        report.table(
            "unmixing",
            "The two tracers apart",
            "Uncorrected is the triples' or the doubles' image as it stands. Scatter alone lifts XR, so "
            "cross-talk is XR minus the XR in a scan of that tracer alone, which only a simulation can give. "
            "Each sd is the bootstrap's.",
            self._figure_rows,
        )
        report.table(
            "levels",
            "Background levels",
            "Each image's background. The last column is the prompt-gamma emitter's image of a scan that holds none.",
            self._level_rows,
        )
        for index, (names, images) in enumerate(self._pictures.items(), start=1):
            report.figure(
                f"tracers_{index}",
                " and ".join(names),
                "Both from one scan.",
                tracers_figure(images, names, Framing.of(self._corrections.field.grid, images)),
            )
        for row in self._figure_rows:
            if "cross_talk" in row:
                by_scan = report.headlines.setdefault("cross_talk", {})
                by_region = by_scan.setdefault(row["scan"], {})
                region = row["figure"].replace("XR", "ROI")
                by_region[f"{row['image']} image, {region}"] = round(float(row["cross_talk"]), 3)


def _compared(mixed: Row, alone: Row | None) -> Row:
    """A figure of the unmixed image, beside that of the tracer alone if there is one.

    For XR their difference is the cross-talk. Any other figure is given as a ratio. Errors add in quadrature.
    """
    row = {"unmixed": mixed["value"], "unmixed_sd": mixed["bootstrap_sd"]}
    if alone is None:
        return row
    row |= {"alone": alone["value"], "alone_sd": alone["bootstrap_sd"]}
    if mixed["figure"].startswith("XR"):
        return row | {
            "cross_talk": mixed["value"] - alone["value"],
            "cross_talk_sd": np.hypot(mixed["bootstrap_sd"], alone["bootstrap_sd"]),
        }
    ratio = mixed["value"] / alone["value"]
    relative = np.hypot(mixed["bootstrap_sd"] / mixed["value"], alone["bootstrap_sd"] / alone["value"])
    return row | {"of_alone_percent": 100 * ratio, "of_alone_sd_percent": 100 * abs(ratio) * relative}
