"""Positron emitters: how they decay, and the paper's rules for their prompt gamma."""

import csv
import functools
import itertools
import math
import re
from collections import defaultdict
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mplor_cli.base.units import ANNIHILATION_KEV
from mplor_cli.setup.values import Distance, Positive, Section, Share

#: An isotope whose main line is above this follows the paper's rules for Na-22, any other I-124's.
HIGH_LINE_KEV = 800.0
HIGH_LINE_FLOOR_KEV = 750.0
HIGH_LINE_BENCHMARK_KEV = 650.0
SMALLEST_LINE_SHARE = 0.02

# Mean range in water against a branch's mean energy: Conti and Eriksson, EJNMMI Phys 3:8 (2016).
_BRANCH_MEAN_KEV = (0, 250, 386, 396, 687, 836, 975, 1169, 1536, 3000)
_BRANCH_RANGE_MM = (0, 0.6, 1.2, 1.3, 2.8, 3.5, 4.4, 5.0, 7.1, 15.5)
#: Straight-line distance over that range: 0.42 against 0.6 mm in GATE's benchmark of F-18.
DISPLACEMENT_PER_RANGE = 0.7


#: From ENSDF.
HALF_LIVES_S = {
    "Na-22": 8.21048e7, "I-124": 360_806, "Sc-44": 14_551.2, "As-72": 93_600, "Y-86": 53_064, "Cu-60": 1422,
    "Mn-52": 483_062, "Ga-68": 4062.6, "Rb-82": 75.45, "Br-76": 58_320, "O-14": 70.606, "Tc-94m": 3120,
    "Co-55": 63_108, "F-18": 6586.2, "C-11": 1221.8, "N-13": 597.9, "O-15": 122.24, "Cu-64": 45_722, "Zr-89": 282_276,
}  # fmt: skip
#: Gammas that an isomer emits long after the decay, so that they come as lone singles: keV, and the share of decays.
_DELAYED_GAMMAS = {"Zr-89": (909.1, 0.990)}
_ATOMIC_NUMBERS = {
    "C": 6, "N": 7, "O": 8, "F": 9, "Na": 11, "Sc": 21, "Mn": 25, "Co": 27, "Cu": 29, "Ga": 31, "As": 33, "Br": 35,
    "Rb": 37, "Y": 39, "Zr": 40, "Tc": 43, "I": 53,
}  # fmt: skip


class DecayMode(NamedTuple):
    probability: float
    positron_kev: float | None  # the positron's mean kinetic energy; None for electron capture
    gammas_kev: tuple[float, ...]


class Line(Section):
    energy_kev: Annotated[Positive, Field(le=5000)]
    per_positron: Share = 1.0


class Isotope(Section):
    """One of the table's isotopes, or one that the config defines."""

    name: Annotated[str, Field(pattern=r"^\w[\w+. -]{0,39}$")]
    lines: Annotated[tuple[Line, ...], Field(max_length=16)] = ()
    positron_fraction: Share = 1.0
    positron_range_mm: Distance = 0.6
    gamma_floor_kev: Positive | None = None
    benchmark_threshold_kev: Positive | None = None
    half_life_seconds: Positive | None = None  # by default the table's

    @property
    def main_line_kev(self) -> float:
        return max(self.lines, key=lambda line: line.per_positron).energy_kev

    @property
    def decay_rate_per_s(self) -> float | None:
        half_life_s = self.half_life_seconds or HALF_LIVES_S.get(self.name)
        return math.log(2) / half_life_s if half_life_s else None

    @property
    def daughter_charge(self) -> int:
        """The atomic number after the decay, or 0 for an element that the table lacks."""
        return _ATOMIC_NUMBERS.get(self.name.partition("-")[0], 1) - 1

    @property
    def gamma_share(self) -> float:
        """The share of positrons that come with a prompt gamma, at most."""
        return min(sum(line.per_positron for line in self.lines), 1.0)

    @property
    def triple_yield(self) -> float:
        """The share of decays with a positron and a prompt gamma, at most."""
        return self.positron_fraction * self.gamma_share

    @property
    def floor_kev(self) -> float | None:
        """The paper holds the prompt gamma's energy density constant below this."""
        return self.gamma_floor_kev or (HIGH_LINE_FLOOR_KEV if self.main_line_kev > HIGH_LINE_KEV else None)

    @property
    def benchmark_kev(self) -> float | None:
        """The benchmark's threshold for the prompt gamma. None: it takes the most energetic photon."""
        high = self.main_line_kev > HIGH_LINE_KEV
        return self.benchmark_threshold_kev or (HIGH_LINE_BENCHMARK_KEV if high else None)

    @property
    def pair_ceiling_kev(self) -> float:
        """An energy between the annihilation peak and the main line."""
        main_kev = self.main_line_kev if self.lines else math.inf
        return float(np.clip((ANNIHILATION_KEV + main_kev) / 2, 555.0, HIGH_LINE_BENCHMARK_KEV))

    @property
    def delayed_modes(self) -> list[DecayMode]:
        """The decays of an isomer that this isotope leaves. They come on top of its own."""
        if self.name not in _DELAYED_GAMMAS:
            return []
        energy_kev, share = _DELAYED_GAMMAS[self.name]
        return [DecayMode(share, None, (energy_kev,))]

    def decay_modes(self) -> list[DecayMode]:
        """Its own ways to decay, whose probabilities sum to one, and then the `delayed_modes`."""
        return self._prompt_modes() + self.delayed_modes

    def _prompt_modes(self) -> list[DecayMode]:
        """The evaluated cascades, or for a user's isotope its lines drawn independently."""
        decay = {"lines", "positron_fraction", "positron_range_mm"}
        if self.name in _decay_table() and self.model_dump(include=decay) == tabulated(self.name).model_dump(
            include=decay
        ):
            return _decay_table()[self.name]
        modes = [DecayMode(1 - self.positron_fraction, None, ())]
        for emitted in itertools.product((True, False), repeat=len(self.lines)):
            pairs = list(zip(self.lines, emitted, strict=True))
            chance = math.prod(line.per_positron if on else 1 - line.per_positron for line, on in pairs)
            gammas = tuple(line.energy_kev for line, on in pairs if on)
            modes.append(DecayMode(chance * self.positron_fraction, _mean_kev(self.positron_range_mm), gammas))
        return [mode for mode in modes if mode.probability > 0]


def _mean_range_mm(mean_kev: float) -> float:
    return float(np.interp(mean_kev, _BRANCH_MEAN_KEV, _BRANCH_RANGE_MM))


def _mean_kev(range_mm: float) -> float:
    """The mean energy of a branch with this mean range. Beyond the table they are in proportion."""
    return float(np.interp(range_mm, _BRANCH_RANGE_MM, _BRANCH_MEAN_KEV)) * max(range_mm / _BRANCH_RANGE_MM[-1], 1)


@functools.cache
def _decay_table() -> dict[str, list[DecayMode]]:
    text = (Path(__file__).parent / "data" / "decays.csv").read_text()
    table = defaultdict(list)
    for name, chance, mean_kev, gammas in csv.reader(row for row in text.splitlines() if row[0] != "#"):
        table[name].append(DecayMode(float(chance), float(mean_kev) or None, tuple(map(float, gammas.split()))))
    return dict(table)


def gamma_emitters() -> list[Isotope]:
    return [isotope for isotope in map(tabulated, _decay_table()) if isotope.lines]


def delayed_emitters() -> list[Isotope]:
    """The pure emitters that still show a line in the singles."""
    return [tabulated(name) for name in _DELAYED_GAMMAS]


@functools.cache
def tabulated(name: str) -> Isotope:
    """The table's isotope, from a name such as Na-22, 22Na or na22."""

    def letters_and_digits(text: str) -> tuple[str, str]:
        text = re.sub(r"^(\d+)m(?=[a-z]{2}$)(.*)", r"\2\1m", re.sub(r"[-_ ]", "", text.lower()))
        return re.sub(r"\d", "", text), re.sub(r"\D", "", text)

    known = {letters_and_digits(key): key for key in _decay_table()}
    if letters_and_digits(name) not in known:
        raise ValueError(f"unknown isotope; use {', '.join(_decay_table())}, or a mapping that defines one")
    name = known[letters_and_digits(name)]
    positrons = [(chance, _mean_range_mm(kev), gammas) for chance, kev, gammas in _decay_table()[name] if kev]
    fraction = sum(chance for chance, _, _ in positrons)
    shares: dict[float, float] = defaultdict(float)
    for chance, _, gammas in positrons:
        for energy_kev in gammas:
            shares[energy_kev] += chance / fraction
    ranked = sorted(shares.items(), key=lambda line: -line[1])
    kept = ranked[:1] + [line for line in ranked[1:] if line[1] >= SMALLEST_LINE_SHARE]
    return Isotope(
        name=name,
        lines=tuple(Line(energy_kev=energy, per_positron=round(share, 3)) for energy, share in kept),
        positron_fraction=round(fraction, 4),
        positron_range_mm=round(sum(chance * reach for chance, reach, _ in positrons) / fraction, 2),
    )
