"""One list-mode file, and its image."""

from functools import cached_property
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.tables import COINCIDENCES, DELAYED, MEASURED, POSITION, Summary, vectors
from mplor_cli.base.units import KEV_PER_MEV
from mplor_cli.events.assigner import LOR_WEIGHTS
from mplor_cli.events.summary import why_no_randoms
from mplor_cli.images import solver
from mplor_cli.images.calibration import Calibration, Selection
from mplor_cli.images.efficiency import efficiency
from mplor_cli.images.event_store import EventStore, Packer
from mplor_cli.images.randoms import randoms_image
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.model_file import parse_model
from mplor_cli.io.products import Product
from mplor_cli.physics import randoms
from mplor_cli.physics.crystals import MOST_FAR_SHARE, far_mm
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.tomography.projector import Replicates

_MOST_OUTSIDE_SHARE = 0.005


class Measurement:
    """A file of triples or of doubles, packed and ready to be reconstructed many times."""

    def __init__(self, path: Path, given: Config, calibration: Calibration, good_only: bool = False) -> None:
        self.field, self._calibration = calibration.field, calibration
        with Product(path, "listmode", "doubles") as file:
            self.record, self.config = file.info, file.config(given)
            # The FOV that chose the LORs, whatever the image covers
            self.config = self.config.model_copy(update={"fov": Fov(**file.info.config["fov"])})
            self.photons = 3 if file.info.kind == "listmode" else 2
            self._model = parse_model(file.info.model_parameters, path) if file.info.model_parameters else None
            self._good_only = good_only
            _check_scanner(file, self.config)
            if not self.config.reconstruct.normalization:
                _warn_about_threshold(file, self.config)
            self.prompts, self.delayed = self._load(file)

    def _load(self, file: Product) -> tuple[EventStore, EventStore | None]:
        def store(tree: str) -> EventStore:
            names = list(file.tree(tree).dtypes)
            needed = [
                name for name in names if name[:-1] in MEASURED or name in ("inputID", randoms.WEIGHT, *LOR_WEIGHTS)
            ]
            tables, subsets = file.tables(tree, names if self._good_only else needed), self.config.reconstruct.subsets
            return Packer(self.config, self._good_only, file.info.counts).store(tables, subsets, self.field.resources)

        reason = why_no_randoms(file.info) or (None if DELAYED in file.trees else "it has no Delayed tree")
        wanted = self.config.reconstruct.randoms and not self._good_only
        if wanted and reason and self.config.coincide.group_by != "event":
            warn(f"{file.path}: going on without a randoms estimate, since {reason}")
        self.randoms_note = reason if wanted else "reconstruct.randoms is off"
        return store(COINCIDENCES), store(DELAYED) if wanted and not reason else None

    def factor(self, of_gamma_emitter: bool) -> np.ndarray:
        """Doubles count as the pure emitter's unless `of_gamma_emitter`."""
        isotope = self.config.need_gamma_emitter() if of_gamma_emitter else self.config.pure_isotope
        model = self._model if of_gamma_emitter else None
        return efficiency(self._calibration, Selection(self.config, isotope, self.photons, model, self._good_only))

    @cached_property
    def own_factor(self) -> np.ndarray:
        """A user's normalisation scan stands as it is, and a look-up table cannot be simulated."""
        if self.field.normalization.absolute:
            return self.factor(self.photons == 3)
        return np.ones(self.field.grid.shape, np.float32)

    def decays(self, replicates: Replicates | None = None, corrected: bool = True) -> np.ndarray:
        return self.solved(self.own_factor, self.randoms(replicates) if corrected else 0.0, replicates)

    def randoms(self, replicates: Replicates | None) -> np.ndarray | float:
        return randoms_image(self.field, self.delayed, replicates)

    def solved(self, factor: np.ndarray, background: np.ndarray | float, replicates: Replicates | None) -> np.ndarray:
        return solver.decays(self.field, self.prompts, factor, background, replicates)

    def activity(self, decays: np.ndarray) -> np.ndarray:
        """Bq/mL, with the events that a further single spoiled put back, and the post-filter."""
        kept = 1.0 if why_no_randoms(self.record) else 1 / randoms.pile_up_factor(self.record.counts, 3)
        image = self.field.smoothed(decays, self.config.reconstruct.post_filter_fwhm_mm)
        return image / np.float32(kept * (self.record.seconds if self.record.has_clock else 1.0))

    def summary(self) -> Summary:
        delayed = self.delayed
        summary: Summary = {"events": self.prompts.count, "randoms_corrected": delayed is not None}
        if delayed is None:
            return summary | {"no_randoms_because": self.randoms_note}
        return summary | {"estimated_randoms": round(max(delayed.weight, 0), 1)}


def _check_scanner(file: Product, config: Config) -> None:
    if config.scanner is not None:
        hit_mm = vectors(next(file.tables(COINCIDENCES, [f"{name}1" for name in POSITION])), POSITION, 1)
        far = np.count_nonzero(load_crystals(config.scanner).locate(hit_mm)[1] > far_mm(config.resolution))
        if far > MOST_FAR_SHARE * len(hit_mm):
            raise InputError(
                f"{file.path}: {far:,} of its first {len(hit_mm):,} hits lie far from every crystal of "
                f"{config.scanner.name}, so it is the wrong scanner; "
                "describe the one that made the data under `scanner`"
            )


def _warn_about_threshold(file: Product, config: Config) -> None:
    """The default normalisation simulates the detector's energy window, which no GATE file records."""
    low_kev, high_kev = config.simulate.energy_window_kev
    energy_kev = next(file.tables(COINCIDENCES, ["energy1"]))["energy1"] * KEV_PER_MEV
    below, above = (
        edge + sign * (4 * energy_sigma_kev(edge, config.resolution) + 1)
        for sign, edge in ((-1, low_kev), (1, high_kev))
    )
    if np.count_nonzero((energy_kev < below) | (energy_kev > above)) > _MOST_OUTSIDE_SHARE * len(energy_kev):
        warn(
            f"{file.path}: its energies run from {energy_kev.min():.0f} to {energy_kev.max():.0f} keV, but the "
            "normalisation "
            f"assumes a detector window of {low_kev:g} to {high_kev:g} keV, so the image's scale and flatness are "
            "wrong; "
            "give the window that the data were recorded with in simulate.energy_window_kev"
        )
