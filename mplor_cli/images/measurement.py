"""One list-mode file, and its image."""

from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.tables import (
    COINCIDENCES,
    DELAYED,
    MEASURED,
    POSITION,
    REJECTED,
    Summary,
    Table,
    hits_of,
    photon_names,
    rows,
    vectors,
)
from mplor_cli.base.units import KEV_PER_MEV
from mplor_cli.events.assigner import LOR_WEIGHTS
from mplor_cli.events.physical_model import TripleSample
from mplor_cli.events.summary import why_no_randoms
from mplor_cli.images import solver
from mplor_cli.images.calibration import Calibration, Selection
from mplor_cli.images.event_store import EventStore, Packer, stored
from mplor_cli.images.plain.efficiency import efficiency
from mplor_cli.images.plain.randoms import randoms_image
from mplor_cli.images.preview import Preview, preview_of
from mplor_cli.images.solver import Problem
from mplor_cli.io.crystal_table import load_crystals
from mplor_cli.io.model_file import parse_model
from mplor_cli.io.products import Product
from mplor_cli.physics import randoms
from mplor_cli.physics.crystals import MOST_FAR_SHARE, far_mm
from mplor_cli.physics.physical.estimate import plain_delay
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.schema import Config, Fov
from mplor_cli.setup.delays import Lifetime
from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.projector import Replicates

_MOST_OUTSIDE_SHARE = 0.005


class Measurement:
    """A file of triples or of doubles. Its own methods give images with no scatter correction."""

    def __init__(
        self,
        path: Path,
        given: Config,
        calibration: Calibration,
        good_only: bool = False,
        preview: Preview | None = None,
    ) -> None:
        self._preview = preview
        self.path, self.field, self._calibration, self._good_only = path, calibration.field, calibration, good_only
        with self.open() as file:
            # The FOV that chose the LORs, whatever the image covers
            self.config = file.config(given).model_copy(update={"fov": Fov(**file.info.config["fov"])})
            self.record, self.photons = file.info, 3 if file.info.kind == "listmode" else 2
            self._model = parse_model(file.info.model_parameters, path) if file.info.model_parameters else None
            _check_scanner(file, self.config)
            if not self.config.reconstruct.normalization:
                _warn_about_threshold(file, self.config)
            reason = why_no_randoms(file.info) or (None if DELAYED in file.trees else "it has no Delayed tree")
        wanted = self.config.reconstruct.randoms and not good_only
        if wanted and reason and self.config.coincide.group_by != "event":
            warn(f"{path}: going on without a randoms estimate, since {reason}")
        self._no_randoms_because = reason if wanted else "reconstruct.randoms is off"
        self.packer = Packer(self.config, good_only, self.record.counts)

    def open(self) -> Product:
        return Product(self.path, "listmode", "doubles")

    def tables(self, tree: str) -> Iterator[Table]:
        """With what was measured, and no truth. `Delayed` gives nothing if it is no estimate of the randoms."""
        if tree == DELAYED and self._no_randoms_because:
            return
        with self.open() as file:
            names = list(file.tree(tree).dtypes)
            used = ("inputID", "trueProbability", randoms.WEIGHT, *LOR_WEIGHTS)
            yield from file.tables(
                tree, [name for name in names if self._good_only or name[:-1] in MEASURED or name in used]
            )

    def stores(self, pack: Callable[[Table], Events]) -> tuple[EventStore, EventStore | None]:
        """The prompt events and the delayed ones."""
        subsets = self.field.stored_subsets
        prompts, delayed = (
            stored(pack, self.tables(tree), subsets, self.field.resources) for tree in (COINCIDENCES, DELAYED)
        )
        return prompts, None if self._no_randoms_because else delayed

    @cached_property
    def _stores(self) -> tuple[EventStore, EventStore | None]:
        return self.stores(self.packer)

    @cached_property
    def preview(self) -> Preview:
        with self.open() as file:
            return self._preview or preview_of(file, self.config)

    @cached_property
    def _seen_delay(self) -> tuple[Lifetime, ...] | None:
        config = self.config
        given = any(
            part.mean_ps for part in (*config.simulate.annihilation_delay_ps, *config.blur.annihilation_delay_ps)
        )
        if given or self._model or self.photons == 2 or not config.reconstruct.scatter:
            return None
        sample = TripleSample()
        with self.open() as file:
            for table in (
                table for tree in (COINCIDENCES, REJECTED) for table in file.tables(tree, photon_names(MEASURED, 3))
            ):
                sample.add(hits_of(table))
        return plain_delay(sample.hits(), config)

    def selection(self, of_gamma_emitter: bool) -> Selection:
        if not of_gamma_emitter:
            return Selection(self.config, self.config.pure_isotope, self.photons, None, self._good_only)
        isotope = self.config.need_gamma_emitter()
        return Selection(self.config, isotope, self.photons, self._model, self._good_only, self._seen_delay)

    def factor(self, of_gamma_emitter: bool) -> np.ndarray:
        """A user's normalisation scan stands as it is, and a look-up table cannot be simulated."""
        if not self.field.normalization.absolute:
            return np.ones(self.field.grid.shape, np.float32)
        return efficiency(self._calibration, self.selection(of_gamma_emitter))

    def problem(self, replicates: Replicates | None = None, corrected: bool = True, both: bool = False) -> Problem:
        """Doubles count as the pure emitter's. With `both` they get the other's factor too."""
        prompts, delayed = self._stores
        background = randoms_image(self.field, delayed, replicates) if corrected else 0.0
        factors = [self.factor(self.photons == 3), *([self.factor(True)] if both else [])]
        trues = prompts.weight - (max(delayed.weight, 0) if delayed and corrected else 0)
        return Problem(prompts, factors, background, max(trues, 0.01 * prompts.weight))

    def decays(self, replicates: Replicates | None = None, corrected: bool = True) -> np.ndarray:
        """Per mL, by the config's iterations and subsets."""
        events, factors, background, *_ = self.problem(replicates, corrected)
        return solver.decays(self.field, events, factors[0], background, replicates)

    @property
    def survival(self) -> float:
        """The share of the true events that no further single spoiled."""
        return 1.0 if why_no_randoms(self.record) else 1 / randoms.pile_up_factor(self.record.counts, 3)

    def activity(self, decays: np.ndarray, seconds: float | None = None) -> np.ndarray:
        """Bq/mL, with the spoiled events put back, and the post-filter. `seconds` is by default the scan time."""
        image = self.field.smoothed(decays, self.config.reconstruct.post_filter_fwhm_mm)
        return image / np.float32(self.survival * ((seconds or self.record.seconds) if self.record.has_clock else 1.0))

    def summary(self) -> Summary:
        events = sum(rows(self.packer.kept(table)) for table in self.tables(COINCIDENCES))
        summary: Summary = {"events": events, "randoms_corrected": not self._no_randoms_because}
        if self._no_randoms_because:
            return summary | {"no_randoms_because": self._no_randoms_because}
        total = sum(self.packer.weights(self.packer.kept(one)).sum(dtype=np.float64) for one in self.tables(DELAYED))
        return summary | {"estimated_randoms": round(max(float(total), 0), 1)}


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
