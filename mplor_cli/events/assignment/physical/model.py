"""What the physical method knows about a data set."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Summary
from mplor_cli.events.assignment.physical.depth import Depth
from mplor_cli.events.assignment.physical.timing import TimingTable, timing_table
from mplor_cli.setup.config.schema import Fov, Resolution
from mplor_cli.setup.delays import Lifetime

#: What a triple can be. The first three have a LOR, and so count once for each candidate.
EXPLANATIONS = ("true", "scattered", "pair_and_random", "one_decay_no_pair", "random_no_pair")


class Prior(NamedTuple):
    """Relative activity on a grid of cubes that is centred on the scanner, averaging one in the FOV."""

    values: np.ndarray  # (x, y, z) float32
    voxel_mm: float


class Spectra(NamedTuple):
    """Densities per keV of the measured energy, on the grid `spectra.ENERGY_KEV`."""

    annihilation: np.ndarray
    scattered: np.ndarray
    gamma: np.ndarray
    single: np.ndarray  # a photon of any kind


@dataclass(frozen=True)
class Setting:
    """What the method is told."""

    isotope: str
    resolution: Resolution
    fov: Fov
    window_ps: float
    smear_mm: float  # RMS offset, per axis, of the decay from its LOR that the user asked to model
    depth: Depth = Depth()  # noqa: RUF009 (immutable); the one part that is estimated


@dataclass(frozen=True)
class Model:
    setting: Setting
    sample_triples: int
    delay: tuple[Lifetime, ...]
    time_walk_ps: float
    threshold_kev: float
    gamma_peak_share: float
    spectra: Spectra
    shares: np.ndarray  # of EXPLANATIONS
    #: What a pair's and a triple's geometric weights average over unrelated hits.
    normalisers: tuple[float, float]
    prior: Prior | None = None

    @cached_property
    def timing(self) -> TimingTable:
        return timing_table([self.delay], self.setting.resolution, self.setting.smear_mm, self.setting.window_ps)

    @property
    def mean_delay_ps(self) -> float:
        return sum(part.mean_ps * part.share for part in self.delay) / sum(part.share for part in self.delay)

    def summary(self) -> Summary:
        return {
            "sample_triples": self.sample_triples,
            "mean_delay_ps": round(self.mean_delay_ps, 1),
            "delay": [{"mean_ps": part.mean_ps, "share": round(part.share, 4)} for part in self.delay],
            "time_walk_ps": round(self.time_walk_ps, 1),
            "threshold_kev": self.threshold_kev,
            "inner_radius_mm": round(self.setting.depth.inner_radius_mm, 1) or None,
            "gamma_peak_share": round(self.gamma_peak_share, 4),
            "shares": dict(zip(EXPLANATIONS, self.shares.round(4).tolist(), strict=True)),
            "prior": "uniform" if self.prior is None else "image",
        }
