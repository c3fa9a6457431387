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
#: For such a high line, the paper holds the gamma's energy density constant below this.
HIGH_LINE_FLOOR_KEV = 750.0
#: For such a high line, the paper's benchmark takes the photon that reaches this as the gamma.
HIGH_LINE_BENCHMARK_KEV = 650.0
#: A tabulated isotope's `lines` leave out those with a smaller share of its positrons, except for the strongest.
SMALLEST_LINE_SHARE = 0.02
#: The least `pair_ceiling_kev`, for a main line that is close to 511 keV.
_LOWEST_PAIR_CEILING_KEV = 555.0

# Mean range in water against a branch's mean energy: Conti and Eriksson, EJNMMI Phys 3:8 (2016).
_BRANCH_MEAN_KEV = (0, 250, 386, 396, 687, 836, 975, 1169, 1536, 3000)
_BRANCH_RANGE_MM = (0, 0.6, 1.2, 1.3, 2.8, 3.5, 4.4, 5.0, 7.1, 15.5)
#: A positron's straight-line displacement, divided by that range: 0.42 against 0.6 mm in GATE's benchmark of F-18.
DISPLACEMENT_PER_RANGE = 0.7


#: The half-lives, from ENSDF.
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
    """One way in which an isotope decays: a positron or an electron capture, and the gammas that follow."""

    probability: float  # per decay
    positron_kev: float | None  # the positron's mean kinetic energy; None for electron capture
    gammas_kev: tuple[float, ...]


class Line(Section):
    """A prompt gamma line: its energy, and the share of the positrons that come with it."""

    energy_kev: Annotated[Positive, Field(le=5000)]
    per_positron: Share = 1.0


class Isotope(Section):
    """A positron emitter: one from the table of decays, or one that the config defines."""

    name: Annotated[str, Field(pattern=r"^\w[\w+. -]{0,39}$")]
    lines: Annotated[tuple[Line, ...], Field(max_length=16)] = ()
    positron_fraction: Share = 1.0  # the share of the decays that give a positron
    positron_range_mm: Distance = 0.6  # the mean, in water
    gamma_floor_kev: Positive | None = None  # in place of the paper's: see `floor_kev`
    benchmark_threshold_kev: Positive | None = None  # in place of the paper's: see `benchmark_kev`
    half_life_seconds: Positive | None = None  # by default the table's

    @property
    def main_line_kev(self) -> float:
        """The energy of the strongest prompt gamma line. The isotope must have one."""
        return max(self.lines, key=lambda line: line.per_positron).energy_kev

    @property
    def decay_rate_per_s(self) -> float | None:
        """The decay constant, ln 2 over the half-life. It is None if the half-life is not known."""
        half_life_s = self.half_life_seconds or HALF_LIVES_S.get(self.name)
        return math.log(2) / half_life_s if half_life_s else None

    @property
    def daughter_charge(self) -> int:
        """The atomic number after the decay, or 0 for an element that the table lacks."""
        element = self.name.partition("-")[0]
        return _ATOMIC_NUMBERS[element] - 1 if element in _ATOMIC_NUMBERS else 0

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
        """The energy below which the paper holds the prompt gamma's density constant, or None if it never does."""
        if self.gamma_floor_kev:
            return self.gamma_floor_kev
        return HIGH_LINE_FLOOR_KEV if self.main_line_kev > HIGH_LINE_KEV else None

    @property
    def benchmark_kev(self) -> float | None:
        """The benchmark's threshold for the prompt gamma, or None if it just takes the most energetic photon."""
        has_high_line = self.main_line_kev > HIGH_LINE_KEV
        if self.benchmark_threshold_kev:
            return self.benchmark_threshold_kev
        return HIGH_LINE_BENCHMARK_KEV if has_high_line else None

    @property
    def pair_ceiling_kev(self) -> float:
        """The energy that parts annihilation photons from prompt gammas.

        It is halfway between 511 keV and the main line, but from 555 to 650 keV. Without a line it is 650 keV.
        """
        main_kev = self.main_line_kev if self.lines else math.inf
        halfway_kev = (ANNIHILATION_KEV + main_kev) / 2
        return float(np.clip(halfway_kev, _LOWEST_PAIR_CEILING_KEV, HIGH_LINE_BENCHMARK_KEV))

    @property
    def delayed_modes(self) -> list[DecayMode]:
        """The decays of an isomer that this isotope leaves. They come on top of its own."""
        if self.name not in _DELAYED_GAMMAS:
            return []
        energy_kev, share = _DELAYED_GAMMAS[self.name]
        return [DecayMode(share, None, (energy_kev,))]

    def decay_modes(self) -> list[DecayMode]:
        """The isotope's own ways to decay, whose probabilities sum to one, and then its `delayed_modes`."""
        return self._prompt_modes() + self.delayed_modes

    def _decays_as_tabulated(self) -> bool:
        """Whether the table has this isotope, and the config has changed neither its lines nor its positrons."""
        if self.name not in _decay_table():
            return False
        keys = {"lines", "positron_fraction", "positron_range_mm"}
        return self.model_dump(include=keys) == tabulated(self.name).model_dump(include=keys)

    def _prompt_modes(self) -> list[DecayMode]:
        """The table's evaluated cascades or, for a user's isotope, each combination of its lines as independent."""
        if self._decays_as_tabulated():
            return _decay_table()[self.name]
        electron_capture = DecayMode(1 - self.positron_fraction, None, ())
        modes = [electron_capture]
        for combination in itertools.product((True, False), repeat=len(self.lines)):
            outcomes = list(zip(self.lines, combination, strict=True))
            chance = math.prod(line.per_positron if emitted else 1 - line.per_positron for line, emitted in outcomes)
            gammas_kev = tuple(line.energy_kev for line, emitted in outcomes if emitted)
            modes.append(DecayMode(chance * self.positron_fraction, _mean_kev(self.positron_range_mm), gammas_kev))
        return [mode for mode in modes if mode.probability > 0]


def _mean_range_mm(mean_kev: float) -> float:
    """The mean range in water of a positron branch with this mean energy."""
    return float(np.interp(mean_kev, _BRANCH_MEAN_KEV, _BRANCH_RANGE_MM))


def _mean_kev(range_mm: float) -> float:
    """The mean energy of a positron branch with this mean range. Beyond the table they are in proportion."""
    within_table_kev = float(np.interp(range_mm, _BRANCH_RANGE_MM, _BRANCH_MEAN_KEV))
    return within_table_kev * max(range_mm / _BRANCH_RANGE_MM[-1], 1)


@functools.cache
def _decay_table() -> dict[str, list[DecayMode]]:
    """Each isotope's decay modes, from `data/decays.csv`."""
    text = (Path(__file__).parent / "data" / "decays.csv").read_text()
    table = defaultdict(list)
    for name, chance, mean_kev, gammas in csv.reader(row for row in text.splitlines() if row[0] != "#"):
        positron_kev = float(mean_kev) or None  # the file has 0 for electron capture
        gammas_kev = tuple(map(float, gammas.split()))
        table[name].append(DecayMode(float(chance), positron_kev, gammas_kev))
    return dict(table)


def gamma_emitters() -> list[Isotope]:
    """The table's isotopes that have a prompt gamma."""
    return [isotope for isotope in map(tabulated, _decay_table()) if isotope.lines]


def delayed_emitters() -> list[Isotope]:
    """The pure emitters that still show a line in the singles."""
    return [tabulated(name) for name in _DELAYED_GAMMAS]


def _letters_and_digits(name: str) -> tuple[str, str]:
    """An isotope's name in a form that all its spellings share, such as ("na", "22") or ("tcm", "94")."""
    text = re.sub(r"[-_ ]", "", name.lower())
    text = re.sub(r"^(\d+)m(?=[a-z]{2}$)(.*)", r"\2\1m", text)  # an isomer's m goes last: 94mtc becomes tc94m
    return re.sub(r"\d", "", text), re.sub(r"\D", "", text)


def _table_name(name: str) -> str:
    """The table's spelling of an isotope's name."""
    known = {_letters_and_digits(key): key for key in _decay_table()}
    if _letters_and_digits(name) not in known:
        raise ValueError(f"unknown isotope; use {', '.join(_decay_table())}, or a mapping that defines one")
    return known[_letters_and_digits(name)]


def _prompt_lines(positron_modes: list[DecayMode], positron_fraction: float) -> tuple[Line, ...]:
    """The gamma lines that come with a positron, the strongest first. Weak ones after the first are left out."""
    per_positron: dict[float, float] = defaultdict(float)
    for mode in positron_modes:
        for energy_kev in mode.gammas_kev:
            per_positron[energy_kev] += mode.probability / positron_fraction
    ranked_kev = sorted(per_positron, key=lambda energy_kev: -per_positron[energy_kev])
    return tuple(
        Line(energy_kev=energy_kev, per_positron=round(per_positron[energy_kev], 3))
        for rank, energy_kev in enumerate(ranked_kev)
        if rank == 0 or per_positron[energy_kev] >= SMALLEST_LINE_SHARE
    )


@functools.cache
def tabulated(name: str) -> Isotope:
    """The table's isotope, from a name such as Na-22, 22Na or na22."""
    name = _table_name(name)
    modes = _decay_table()[name]
    positron_modes = [mode for mode in modes if mode.positron_kev]
    positron_fraction = sum(mode.probability for mode in positron_modes)
    range_per_decay_mm = sum(
        mode.probability * _mean_range_mm(mode.positron_kev) for mode in modes if mode.positron_kev
    )
    return Isotope(
        name=name,
        lines=_prompt_lines(positron_modes, positron_fraction),
        positron_fraction=round(positron_fraction, 4),
        positron_range_mm=round(range_per_decay_mm / positron_fraction, 2),
    )
