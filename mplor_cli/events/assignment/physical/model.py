"""The physical method's parameters: those that the config gives, and those fitted to a data set."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.events.assignment.physical.depth import Depth
from mplor_cli.events.assignment.physical.timing import TimingTable, timing_table
from mplor_cli.setup.config.reconstruct import Fov
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.delays import DelayComponent

#: What a triple can be. The first three have a LOR, and so count once for each candidate.
#:
#: - true: an annihilation pair and its prompt gamma
#: - scattered: the same, but one photon of the pair has scattered
#: - pair_and_random: a pair and an unrelated third photon
#: - one_decay_no_pair: three photons of one decay, with no pair among them
#: - random_no_pair: three photons of more than one decay, with no pair among them
EXPLANATIONS = ("true", "scattered", "pair_and_random", "one_decay_no_pair", "random_no_pair")


class Prior(NamedTuple):
    """Relative activity on a grid of cubes that is centred on the scanner, averaging one in the FOV."""

    values: np.ndarray  # (x, y, z) float32
    voxel_mm: float


class Spectra(NamedTuple):
    """Densities per keV of the measured energy, on the grid `spectra.ENERGY_KEV`."""

    annihilation: np.ndarray  # an annihilation photon
    scattered: np.ndarray  # an annihilation photon after one Compton scatter
    gamma: np.ndarray  # a prompt gamma
    single: np.ndarray  # a photon of any kind


@dataclass(frozen=True)
class Setting:
    """The conditions that a model holds for. All but `depth` come from the config."""

    isotope: str
    resolution: Resolution
    fov: Fov
    window_ps: float  # the coincidence window
    smear_mm: float  # RMS offset, per axis, of the decay from its LOR that the user asked to model
    depth: Depth = Depth()  # noqa: RUF009 (immutable); estimated from the hits
    #: With no TOF or no energies, every explanation's factor for them is one.
    has_tof: bool = True
    has_energies: bool = True


@dataclass(frozen=True)
class Model:
    """Everything that the physical method needs to score triples. `estimate.estimate_model` fits one."""

    setting: Setting
    #: How many triples it was fitted to.
    sample_triples: int
    #: The annihilation delay, as a mixture of exponentials.
    delay: tuple[DelayComponent, ...]
    #: The amplitude of the time walk, as `response.time_walk_ps` takes it.
    time_walk_ps: float
    #: The lower threshold on deposited energy, at which the spectra are cut before their blur.
    threshold_kev: float
    #: The share of the detected gammas that leave all their energy.
    gamma_peak_share: float
    spectra: Spectra
    #: The share of the triples that each of `EXPLANATIONS` accounts for.
    shares: np.ndarray
    #: The means of a pair's and of a triple's geometric weight, over unrelated hits.
    normalisers: tuple[float, float]
    #: Where the activity is. None means that it is uniform.
    prior: Prior | None = None

    @cached_property
    def timing(self) -> TimingTable:
        """The density of the gamma's time residual under this model's delay."""
        return timing_table([self.delay], self.setting.resolution, self.setting.smear_mm, self.setting.window_ps)

    @property
    def mean_delay_ps(self) -> float:
        """The mean annihilation delay."""
        return sum(part.mean_ps * part.share for part in self.delay) / sum(part.share for part in self.delay)

    def summary(self) -> Summary:
        """The fitted values, rounded, for a run's summary."""
        inner_radius_mm = round(self.setting.depth.inner_radius_mm, 1)  # zero if the depth term is off
        return {
            "sample_triples": self.sample_triples,
            "mean_delay_ps": round(self.mean_delay_ps, 1),
            "delay": [{"mean_ps": part.mean_ps, "share": round(part.share, 4)} for part in self.delay],
            "time_walk_ps": round(self.time_walk_ps, 1),
            "threshold_kev": self.threshold_kev,
            "inner_radius_mm": None if inner_radius_mm == 0 else inner_radius_mm,
            "gamma_peak_share": round(self.gamma_peak_share, 4),
            "shares": dict(zip(EXPLANATIONS, self.shares.round(4).tolist(), strict=True)),
            "prior": "uniform" if self.prior is None else "image",
        }
