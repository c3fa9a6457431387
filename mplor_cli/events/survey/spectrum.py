"""Which isotopes an energy spectrum shows, by a fit of their gamma lines."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, ROOT_TWO_PI
from mplor_cli.events.survey.photopeak import is_blurred
from mplor_cli.physics.densities import fit_mixtures
from mplor_cli.physics.spectra import continua, gamma_lines
from mplor_cli.setup.isotopes import Isotope

_BIN_RATIO = 1.012
#: The fit's bins. The lowest lies just below the annihilation peak.
_EDGES_KEV = 500.0 * _BIN_RATIO ** np.arange(168)
_DEPOSIT_STEP_KEV = 6.0
DEPOSIT_KEV = np.arange(403.0, 3700.0, _DEPOSIT_STEP_KEV)
#: A line that is weaker than this share of its isotope's strongest is left out.
_LEAST_LINE_SHARE = 0.003
_DITHER = 0.015  # a sharp spectrum is given this relative width, so that one fit serves all
_FWHM_PERCENTS = (3, 5, 7.5, 10, 12, 14.5, 17, 20, 25)
_USUAL_CUT_KEV = 1500.0
_ROUNDS = 60
#: Lu-176 in the crystals leaves an electron of up to this energy, and these sums of its gammas in the same module.
_LUTETIUM_BETA_KEV = 593.0
_LUTETIUM_GAMMAS_KEV = (290.0, 395.0, 597.0)
#: In log-likelihood.
_EVIDENCE = 25.0
#: What the rough shapes of the continua may cost for each count, in favour of any isotope.
_MISFIT = 0.01
#: A further tracer's line is this share away from any other, and its peak has at least this share of the annihilation
#: peak's counts. Each of them gains this much in log-likelihood, which those of a bump in a continuum do not.
_OTHER_LINE = 0.12
_LEAST_PEAK = 0.005
_PEAK_MISFIT = 0.05


class Match(NamedTuple):
    """How well some isotopes' gammas explain a spectrum."""

    isotopes: tuple[Isotope, ...]
    log_likelihood: float
    peak_counts: float  # in the photopeaks of the last isotope's gammas
    gamma_counts: float  # in those and their continua
    cut_kev: float | None  # an upper threshold before the blur, if the spectrum plainly has one

    @property
    def shows_line(self) -> bool:
        return self.peak_counts > 10 and self.peak_counts > 0.1 * self.gamma_counts


@functools.lru_cache(32)
def deposits_of(isotope: Isotope) -> np.ndarray:
    """(4, deposits): the photopeaks with and without a positron, the Compton continuum, and the plateau."""
    lines = gamma_lines(isotope)
    strongest = max((line.per_decay for line in lines), default=0)
    shapes = np.zeros((4, len(DEPOSIT_KEV)))
    for line in lines:
        if line.per_decay > _LEAST_LINE_SHARE * strongest:
            peak = np.maximum(1 - np.abs(DEPOSIT_KEV - line.energy_kev) / _DEPOSIT_STEP_KEV, 0)
            shapes[0 if line.has_positron else 1] += line.peak_weight * peak
            shapes[2:] += continua({line.energy_kev: line.peak_weight}, DEPOSIT_KEV)
    return shapes


def _lutetium_deposits() -> np.ndarray:
    """(sums of gammas, deposits): an allowed beta spectrum of a heavy nucleus, on top of each sum."""
    beta_kev = DEPOSIT_KEV - np.array(_LUTETIUM_GAMMAS_KEV)[:, None]
    left_kev = np.maximum(_LUTETIUM_BETA_KEV - beta_kev, 0)
    return np.asarray((beta_kev > 0) * (left_kev * (beta_kev + ANNIHILATION_KEV)) ** 2)


class SpectrumFit:
    """Mixes the annihilation peak, a falling background, Lu-176 and some isotopes' gammas, at the best width."""

    def __init__(self, energy_kev: np.ndarray, always: Sequence[Isotope] = ()) -> None:
        """The gammas of the isotopes in `always` are a part of every mixture."""
        self.sharp = is_blurred(energy_kev) is False
        dithered_kev = energy_kev * (
            1 + self.sharp * _DITHER * np.random.default_rng(0).standard_normal(len(energy_kev))
        )
        top_kev = float(dithered_kev.max(initial=0))
        edges_kev = _EDGES_KEV[: max(np.searchsorted(_EDGES_KEV, 1.02 * top_kev), 12)]
        self._counts = np.histogram(dithered_kev, edges_kev)[0]
        self._at_kev = np.sqrt(edges_kev[1:] * edges_kev[:-1])
        at = DEPOSIT_KEV[:, None]
        shares = np.array(_FWHM_PERCENTS) / 100 / FWHM_PER_SIGMA
        by_root = [share * np.sqrt(ANNIHILATION_KEV * at) for share in shares]
        sigmas = np.array([_DITHER * at] if self.sharp else [*(share * at for share in shares), *by_root])
        self._blur = np.exp(-0.5 * np.minimum(((self._at_kev - at) / sigmas) ** 2, 60)) * self._at_kev / sigmas
        self._blur *= math.log(_BIN_RATIO) / ROOT_TWO_PI
        # An upper threshold may have come before the blur, and then lies some widths below the highest energy.
        uncut = np.ones((len(sigmas), len(DEPOSIT_KEV), 1))
        cuts = [uncut, at + 2.5 * sigmas < top_kev] + ([] if self.sharp else [uncut * (at < _USUAL_CUT_KEV)])
        self._blur = np.concatenate([self._blur * cut for cut in cuts]).astype(np.float32)
        self._ends_kev = (np.concatenate(cuts) * at).max(axis=(1, 2))
        # Scatter, and sums of two photons or unknown continua up to several ends
        ends_kev = (ANNIHILATION_KEV, 700, 2 * ANNIHILATION_KEV, 1500, 2100, 3700)
        near_peak = [
            np.abs(DEPOSIT_KEV - centre_kev) <= half_kev for centre_kev, half_kev in ((ANNIHILATION_KEV, 0), (487, 24))
        ]
        self._common = np.array([*near_peak, *(end > DEPOSIT_KEV for end in ends_kev)], float)
        self._common = np.vstack([self._common, _lutetium_deposits(), *map(deposits_of, always)])
        self._matches: dict[tuple[Isotope, ...], Match] = {}
        self.annihilations = int(np.count_nonzero(np.abs(energy_kev - ANNIHILATION_KEV) < 50))

    def match(self, *isotopes: Isotope) -> Match:
        if isotopes not in self._matches:
            self._matches[isotopes] = self._fitted(isotopes)
        return self._matches[isotopes]

    def _fitted(self, isotopes: tuple[Isotope, ...]) -> Match:
        deposits = np.vstack([self._common, *map(deposits_of, isotopes)]).astype(np.float32)
        shapes = (deposits @ self._blur).astype(np.float64)  # (width, shape, bin)
        # Weak lines must not stand in for strong ones that are out of range.
        least = np.array([1e-6] * len(self._common) + [0.2, 0.2, 1e-6, 1e-6] * len(isotopes)) * deposits.sum(axis=1)
        mass = shapes.sum(axis=2, keepdims=True)
        shapes = np.where(mass > least[:, None], shapes / np.maximum(mass, 1e-300), 0)
        counts, likelihood = fit_mixtures(self._counts, shapes, _ROUNDS)
        best = int(np.argmax(likelihood))
        gammas = counts[best, len(self._common) :].reshape(-1, 4)
        is_cut = likelihood[best] > likelihood[self._ends_kev == DEPOSIT_KEV[-1]].max() + _EVIDENCE
        cut_kev = float(self._ends_kev[best]) if is_cut else None
        return Match(isotopes, float(likelihood[best]), float(gammas[-1:, :2].sum()), float(gammas[-1:].sum()), cut_kev)

    def best(self, isotopes: Sequence[Isotope]) -> list[Match]:
        """The isotopes whose line is plainly there, the likeliest first."""
        least = self.match().log_likelihood + _EVIDENCE
        matches = [match for match in map(self.match, isotopes) if match.shows_line and match.log_likelihood > least]
        return sorted(matches, key=lambda match: -match.log_likelihood)

    def beside(self, known: Sequence[Isotope], isotopes: Sequence[Isotope]) -> list[Match]:
        """The isotopes whose main line the `known` ones lack, and is plainly there too. The likeliest is first."""
        lines_kev = np.array([ANNIHILATION_KEV, *(line.energy_kev for one in known for line in one.lines)])
        apart = [one for one in isotopes if np.abs(np.log(lines_kev / one.main_line_kev)).min() > _OTHER_LINE]
        matches = [self.match(*known, alone.isotopes[0]) for alone in self.best(apart)]
        return sorted(filter(self._adds_line, matches), key=lambda match: -match.log_likelihood)

    def _adds_line(self, match: Match) -> bool:
        """Whether the last isotope's line is plainly there, beside those of the others."""
        if not match.shows_line or match.peak_counts <= _LEAST_PEAK * self.annihilations:
            return False
        gain = match.log_likelihood - self.match(*match.isotopes[:-1]).log_likelihood
        return gain > _EVIDENCE + _PEAK_MISFIT * match.peak_counts

    def shows_beside(self, known: Sequence[Isotope], isotope: Isotope, rivals: Sequence[Isotope]) -> bool:
        """Whether an isotope's line is plainly there beside the `known` ones, and no rival's would do better."""
        match = self.match(*known, isotope)
        if not self._adds_line(match):
            return False
        return all(match.log_likelihood > self.match(*known, rival).log_likelihood for rival in rivals)

    def best_pair(self, isotopes: Sequence[Isotope]) -> Match | None:
        """Two isotopes that are each plainly there beside the other, if no single one does as well."""
        singles = self.best(isotopes)
        pairs = [
            match
            for first in singles
            for match in self.beside(first.isotopes, isotopes)
            if self.beside(match.isotopes[1:], first.isotopes)
            and match.log_likelihood > singles[0].log_likelihood + _EVIDENCE
        ]
        return max(pairs, key=lambda match: match.log_likelihood, default=None)

    def refutes(self, claimed: Isotope, best: Match) -> bool:
        """Whether the last isotope of `best` is clearly better, and `claimed` is not there beside it."""
        lead = best.log_likelihood - self.match(*best.isotopes[:-1], claimed).log_likelihood
        if lead < _EVIDENCE + _MISFIT * best.gamma_counts or lead < 0.1 * (
            best.log_likelihood - self.match(*best.isotopes[:-1]).log_likelihood
        ):
            return False
        return self.match(*best.isotopes, claimed).log_likelihood - best.log_likelihood < max(0.05 * lead, 8)
