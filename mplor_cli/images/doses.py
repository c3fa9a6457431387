"""From activities to shares of the injected dose, for each subject in the scan."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mplor_cli.base.errors import ConfigError, listed, warn
from mplor_cli.base.tables import Summary
from mplor_cli.base.units import BQ_PER_MBQ, MM3_PER_ML
from mplor_cli.images.data.scan_time import ScanTime
from mplor_cli.images.tracers import Tracer
from mplor_cli.setup.config.protocol import Dose, Protocol, Subject
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.scan import need_decay_rate_per_s
from mplor_cli.tomography.grid import Grid

PERCENT_ID_PER_ML = "percent_id_per_ml"
SUV = "suv"
#: The unit of each quantity that a dose gives, by its key in tables and in the names of files.
UNITS = {PERCENT_ID_PER_ML: "%ID/mL", SUV: "SUV"}
#: A subject's images hold between these percentages of its dose. The upper leaves room for a sound total's error. The
#: lower is under what any tracer leaves after a week, and over what a dose in kBq or Bq would give.
_LIKELY_PERCENT = (0.15, 115.0)
#: A dose may come after this share of a scan without frames, with no warning.
_MOST_EMPTY_SHARE = 0.01
#: A weight is in the wrong unit if the matter around the subject has this many times as much. A bed has far less.
_MOST_MASS_FACTOR = 30.0


def check_doses(config: Config, end_s: float) -> None:
    """Refuse doses that do not fit the config, or that came after the scan's end. Warn of other late ones."""
    protocol = config.protocol
    if protocol.has_doses and config.reconstruct.decay_correction is False:
        raise ConfigError(
            "protocol.subjects has doses, which need the decay correction; remove decay_correction: false"
        )
    isotopes = {isotope.name.lower(): isotope for isotope in config.isotopes.values()}
    for name, subject in protocol.subjects.items():
        for tracer, dose in subject.doses.items():
            key = f"protocol.subjects.{name}.doses.{tracer}"
            if tracer.lower() not in isotopes:
                known = listed(isotope.name for isotope in isotopes.values())
                raise ConfigError(f"{key}: the scan has no such tracer; name one of {known}")
            need_decay_rate_per_s(isotopes[tracer.lower()], key)
            late_s = protocol.after_start_s(dose.time)
            if late_s >= end_s:
                raise ConfigError(
                    f"{key}: its time is {late_s:.6g} s after the scan's start, but the scan ends after {end_s:.6g} s; "
                    "correct it or protocol.starts. Without starts, -600 is ten minutes before the scan"
                )
            if late_s > _MOST_EMPTY_SHARE * end_s and not config.reconstruct.frames_s:
                warn(
                    f"{key}: came {late_s:.6g} s after the scan's start, and the images are means over all of it, so "
                    f"they read low; give reconstruct.frames_s, such as [{late_s:.6g}, {math.ceil(end_s)}]"
                )


def dose_of(subject: Subject, tracer: Tracer) -> Dose | None:
    """A subject's dose of a tracer, if it has one. An image of several isotopes has none."""
    doses = {name.lower(): dose for name, dose in subject.doses.items()}
    return doses.get(tracer.name.lower())


def _at_start_bq(subject: Subject, tracer: Tracer, protocol: Protocol) -> float:
    """What decay has left of a subject's dose at the scan's start. It is NaN if there is no dose."""
    dose = dose_of(subject, tracer)
    if dose is None:
        return math.nan
    (isotope,) = tracer.isotopes
    mean_lives = -protocol.after_start_s(dose.time) * need_decay_rate_per_s(isotope, "protocol.subjects")
    left_bq = dose.activity_mbq * BQ_PER_MBQ * math.exp(-mean_lives)
    if left_bq < 1:
        raise ConfigError(
            f"protocol.subjects: a dose of {tracer.name} has decayed away by the scan's start; check its time"
        )
    return left_bq


def _share_after_dose(subject: Subject, tracer: Tracer, protocol: Protocol, clock: ScanTime) -> float:
    """What the whole scan's image shows of a dose that stays in view. It is less than one if that came during it."""
    dose = dose_of(subject, tracer)
    if dose is None:
        return 1.0
    (isotope,) = tracer.isotopes
    rate_per_s = need_decay_rate_per_s(isotope, "protocol.subjects")
    after_dose = clock.between(max(protocol.after_start_s(dose.time), 0), math.inf)
    return after_dose.exposure_s(rate_per_s) / clock.exposure_s(rate_per_s)


class Subjects:
    """The subjects of a protocol, each with its part of the images' grid. Tracers are given by their index.

    A dose is decayed to the scan's start, for which the images hold. That is the same as correcting the images to the
    injection.
    """

    def __init__(self, protocol: Protocol, tracers: Sequence[Tracer], grid: Grid, clock: ScanTime) -> None:
        self.names = list(protocol.subjects)
        self._subjects = list(protocol.subjects.values())
        self._tracers = tracers
        self._grid = grid
        #: (tracers, subjects), with NaN for no dose
        self._doses_bq = np.array(
            [[_at_start_bq(one, tracer, protocol) for one in self._subjects] for tracer in tracers]
        )
        #: (tracers, subjects): the share of the decays that the scan would have had, that came after the dose
        self._after_dose = np.array(
            [[_share_after_dose(one, tracer, protocol, clock) for one in self._subjects] for tracer in tracers]
        )
        self._weights_g = np.array([one.weight_g or math.nan for one in self._subjects])

    @property
    def centres_mm(self) -> dict[str, Sequence[float]]:
        """The centre of each subject that has one."""
        return {name: one.centre_mm for name, one in zip(self.names, self._subjects, strict=True) if one.centre_mm}

    @cached_property
    def owners(self) -> np.ndarray:
        """For each voxel, the index of the subject whose centre is nearest."""
        from scipy.spatial import KDTree

        if len(self.names) == 1:
            return np.zeros(self._grid.shape, np.uint8)
        _, nearest = KDTree(list(self.centres_mm.values())).query(self._grid.centres_mm())
        return np.asarray(nearest, np.uint8)

    def factors(self, tracer: int) -> dict[str, np.ndarray]:
        """Each subject's factor from Bq/mL, or NaN, for each of the `UNITS` that any subject has for this tracer."""
        doses_bq = self._doses_bq[tracer]
        factors = {PERCENT_ID_PER_ML: 100 / doses_bq, SUV: self._weights_g / doses_bq}
        return {key: factor for key, factor in factors.items() if np.isfinite(factor).any()}

    def factor_images(self, tracer: int) -> dict[str, np.ndarray]:
        """The `factors` of each voxel. They are zero in a subject that has none."""
        return {
            key: np.nan_to_num(factor).astype(np.float32)[self.owners] for key, factor in self.factors(tracer).items()
        }

    def _sums(self, per_ml: np.ndarray) -> np.ndarray:
        """The amount in each subject's part of an image of concentrations."""
        voxel_ml = self._grid.voxel_mm**3 / MM3_PER_ML
        return np.bincount(self.owners.ravel(), per_ml.ravel(), len(self.names)) * voxel_ml

    def _totals_bq(self, tracer: int, image: np.ndarray) -> np.ndarray:
        """Each subject's activity in the whole scan's image, as the mean over the time after its dose."""
        return np.asarray(self._sums(image) / self._after_dose[tracer])

    def summary(self, tracer: int, image: np.ndarray) -> Summary:
        """By subject, the activity in its part of a tracer's image, and the share of any dose that this is."""
        summary: Summary = {}
        totals_bq = self._totals_bq(tracer, image)
        for name, total_bq, dose_bq in zip(self.names, totals_bq, self._doses_bq[tracer], strict=True):
            summary[name] = {"total_bq": float(total_bq)}
            if np.isfinite(dose_bq):
                summary[name] |= {"dose_at_start_bq": float(dose_bq), "percent_id": float(100 * total_bq / dose_bq)}
        return summary

    def warn_if_unlikely(self, images: Sequence[np.ndarray], density: np.ndarray) -> None:
        """Warn of doses and weights that the tracers' images, or the map's `density`, rule out."""
        least_percent, most_percent = _LIKELY_PERCENT
        for index, (tracer, image) in enumerate(zip(self._tracers, images, strict=True)):
            percents = 100 * self._totals_bq(index, image) / self._doses_bq[index]
            for name, percent in zip(self.names, percents, strict=True):
                if percent < least_percent or percent > most_percent:
                    warn(
                        f"the image of {tracer.name} holds {percent:.3g}% of the dose of {name}, so its %ID and SUV "
                        "are probably wrong; check its activity_mbq, time and centre_mm in protocol.subjects"
                    )
        for name, mass_g, weight_g in zip(self.names, self._sums(density), self._weights_g, strict=True):
            if mass_g > _MOST_MASS_FACTOR * weight_g:
                warn(
                    f"{name} is said to weigh {weight_g:g} g, but the map has about {mass_g:,.0f} g there, so its SUVs "
                    "are probably wrong; give its weight_g in grams"
                )
