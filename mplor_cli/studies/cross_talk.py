"""How well the two tracers come apart, against scans of each alone."""

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.images.corrections.assembly import Corrections
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.plots.slices import tracers_figure
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.tracers import tracer_of
from mplor_cli.io.report.page import Report, Row
from mplor_cli.setup.config.loader import changed
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.tracers import TRACERS, TracerKey
from mplor_cli.studies.bootstrap import MeasuredMerits, bootstrap
from mplor_cli.studies.context import Context
from mplor_cli.studies.scans import StudyScan
from mplor_cli.tomography.framing import Framing
from mplor_cli.tomography.merit.contrast import PhantomRegions


class CrossTalk:
    def __init__(self, context: Context, corrections: Corrections, regions: PhantomRegions) -> None:
        self._context = context
        self._corrections = corrections
        self._regions = regions
        self._pure_scan: StudyScan | None = None
        self._rows: list[Row] = []
        self._levels: list[Row] = []
        self._pictures: dict[tuple[str, str], list[np.ndarray]] = {}

    def _open(self, config: Config, scan: StudyScan, *keys: TracerKey) -> Reconstruction:
        """The reconstruction of these tracers, each from its own class of the scan."""
        paths = {"isotope": scan.listmode(config, config.assign.method), "pure_isotope": scan.doubles}
        measurements = [Measurement(paths[key], config, self._corrections.field.resources) for key in keys]
        return Reconstruction(self._corrections, [tracer_of(config, key) for key in keys], measurements)

    def _measured(self, config: Config, reconstruction: Reconstruction, replicates: int) -> list[MeasuredMerits]:
        return bootstrap(reconstruction, self._regions, replicates, config.seed)

    def _alone(self, config: Config, tracer: TracerKey) -> StudyScan:
        """With a seed of its own, so that its noise and the mixed scan's are independent."""
        own = changed(config, {"simulate.tracers": tracer, "seed": config.seed + 1001 + TRACERS.index(tracer)})
        return StudyScan(self._context, own, [], with_doubles=tracer == "pure_isotope")

    def _references(self, config: Config) -> tuple[list[MeasuredMerits], float]:
        """Each tracer scanned alone, and the level of the prompt-gamma emitter's image in the pure one's scan."""
        self._pure_scan = self._pure_scan or self._alone(config, "pure_isotope")
        scans = dict(zip(TRACERS, (self._alone(config, "isotope"), self._pure_scan), strict=True))
        replicates = config.study.unmix_bootstrap
        ghost = self._open(config, self._pure_scan, "isotope")
        alone = [self._measured(config, self._open(config, scan, key), replicates)[0] for key, scan in scans.items()]
        scans["isotope"].discard()
        return alone, self._level(ghost, self._measured(config, ghost, 0)[0].image)

    def _level(self, reconstruction: Reconstruction, decays: np.ndarray) -> float:
        return (
            float(reconstruction.filtered(decays)[self._regions.background].mean())
            * reconstruction.bq_per_decay(corrected=False)[0]
        )

    def add(self, config: Config, scan: StudyScan, simulated: bool) -> None:
        names = (config.need_isotope().name, config.pure_isotope.name)
        if scan.record.skimmed:
            warn(f"the {names[0]} input was skimmed, so it has too few doubles to unmix; that part is left out")
            return
        both = self._open(config, scan, *TRACERS)
        plain = changed(config, {"reconstruct.randoms": False})
        unmixed = self._measured(config, both, config.study.unmix_bootstrap)
        uncorrected = [self._measured(plain, self._open(plain, scan, key), 0)[0] for key in TRACERS]
        alone, ghost = self._references(config) if simulated else (None, None)
        level = {
            f"{tracer}_bq_per_ml": self._level(both, one.image) for tracer, one in zip(TRACERS, unmixed, strict=True)
        }
        self._levels.append({"scan": " + ".join(names)} | level | {"isotope_in_pure_scan_bq_per_ml": ghost})
        self._pictures[names] = [both.filtered(one.image) * both.bq_per_decay(corrected=False)[0] for one in unmixed]
        for index, name in enumerate(names):
            for figure in unmixed[index].figures:
                row = {
                    "scan": " + ".join(names),
                    "image": name,
                    "figure": figure,
                    "uncorrected": uncorrected[index].row(figure)["value"],
                }
                self._rows.append(
                    row | _compared(unmixed[index].row(figure), alone[index].row(figure) if alone else None)
                )

    def add_to(self, report: Report) -> None:
        report.table(
            "unmixing",
            "The two tracers apart",
            "Uncorrected is the triples' or the doubles' image as it stands. Scatter alone lifts XR, so "
            "cross-talk is XR minus "
            "the XR in a scan of that tracer alone, which only a simulation can give. Each sd is the bootstrap's.",
            self._rows,
        )
        report.table(
            "levels",
            "Background levels",
            "Each image's background. The last column is the prompt-gamma emitter's image of a scan that holds none.",
            self._levels,
        )
        for index, (names, images) in enumerate(self._pictures.items(), start=1):
            report.figure(
                f"tracers_{index}",
                " and ".join(names),
                "Both from one scan.",
                tracers_figure(images, names, Framing.of(self._corrections.field.grid, images)),
            )
        for row in self._rows:
            if "cross_talk" in row:
                key = f"{row['image']} image, {row['figure'].replace('XR', 'ROI')}"
                report.headlines.setdefault("cross_talk", {}).setdefault(row["scan"], {})[key] = round(
                    float(row["cross_talk"]), 3
                )


def _compared(mixed: Row, alone: Row | None) -> Row:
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
