"""Find which isotopes an energy spectrum shows, by a fit of their gamma lines.

The spectrum from 500 keV up is fitted as a mixture of shapes. Each shape is first a *deposit*, on the grid
`DEPOSIT_KEV`, and is then blurred into the fit's bins. The blur and the upper threshold are not known, so the fit makes
a trial of each of several, and takes the best. Isotopes are then compared by their log-likelihoods.
"""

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

#: The ratio of a bin's upper edge to its lower one.
_BIN_RATIO = 1.012
#: The edges of the fit's bins. The lowest lies just below the annihilation peak.
_EDGES_KEV = 500.0 * _BIN_RATIO ** np.arange(168)
_DEPOSIT_STEP_KEV = 6.0
#: The grid of deposited energies. 511 keV is on it.
DEPOSIT_KEV = np.arange(403.0, 3700.0, _DEPOSIT_STEP_KEV)
#: A line that is weaker than this share of its isotope's strongest is left out.
_LEAST_LINE_SHARE = 0.003
#: A sharp spectrum is blurred by this relative sigma, so that one fit serves all.
_DITHER = 0.015
#: The energy resolutions at 511 keV that are tried on a blurred spectrum.
_FWHM_PERCENTS = (3, 5, 7.5, 10, 12, 14.5, 17, 20, 25)
#: An upper threshold that is tried on every blurred spectrum.
_USUAL_CUT_KEV = 1500.0
#: The ends of the flat shapes that stand for scatter, sums of two photons, and unknown continua.
_BACKGROUND_ENDS_KEV = (ANNIHILATION_KEV, 700, 2 * ANNIHILATION_KEV, 1500, 2100, 3700)
#: The rounds of expectation maximisation.
_ROUNDS = 60
#: Lu-176 in the crystals leaves an electron of up to this energy.
_LUTETIUM_BETA_KEV = 593.0
#: It also leaves one of these sums of its gammas in the same module.
_LUTETIUM_GAMMAS_KEV = (290.0, 395.0, 597.0)
#: The gain in log-likelihood by which one fit is plainly better than another.
_EVIDENCE = 25.0
#: The log-likelihood that the rough shapes of the continua may cost for each count, in favour of any isotope.
_MISFIT = 0.01
#: A further tracer's line must be about this share of its energy away from any other line.
_OTHER_LINE = 0.12
#: Its peak must have more than this share of the annihilation peak's counts.
_LEAST_PEAK = 0.005
#: Each count in its peak must gain this much log-likelihood, which those of a bump in a continuum do not.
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
        """Whether the fit gives the last isotope a real photopeak, and not only a continuum."""
        return self.peak_counts > 10 and self.peak_counts > 0.1 * self.gamma_counts


@functools.lru_cache(32)
def deposits_of(isotope: Isotope) -> np.ndarray:
    """The shapes that an isotope's gammas leave on `DEPOSIT_KEV`, as (4, deposits).

    They are the photopeaks of decays with a positron, those of decays without, the Compton continuum and the plateau.
    """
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
    """The shapes that Lu-176 leaves, as (sums of gammas, deposits).

    Each is the allowed beta spectrum of a heavy nucleus, on top of one sum.
    """
    beta_kev = DEPOSIT_KEV - np.array(_LUTETIUM_GAMMAS_KEV)[:, None]
    left_kev = np.maximum(_LUTETIUM_BETA_KEV - beta_kev, 0)
    return np.asarray((beta_kev > 0) * (left_kev * (beta_kev + ANNIHILATION_KEV)) ** 2)


def _background_deposits() -> np.ndarray:
    """The shapes of the annihilation peak, of the scatter just below it, and of flat continua: (shapes, deposits)."""
    peak = DEPOSIT_KEV == ANNIHILATION_KEV
    near_scatter = np.abs(DEPOSIT_KEV - 487) <= 24
    flat_continua = [end_kev > DEPOSIT_KEV for end_kev in _BACKGROUND_ENDS_KEV]
    return np.array([peak, near_scatter, *flat_continua], float)


def _trial_sigmas_kev(sharp: bool) -> np.ndarray:
    """The blur's width at each deposit, as (trials, deposits, 1).

    A sharp spectrum has only its dither. For a blurred one, each of `_FWHM_PERCENTS` is tried with both scalings.
    """
    deposit_kev = DEPOSIT_KEV[:, None]
    if sharp:
        return np.array([_DITHER * deposit_kev])
    relative_sigmas = np.array(_FWHM_PERCENTS) / 100 / FWHM_PER_SIGMA
    proportional = [relative * deposit_kev for relative in relative_sigmas]
    by_root = [relative * np.sqrt(ANNIHILATION_KEV * deposit_kev) for relative in relative_sigmas]
    return np.array([*proportional, *by_root])


def _trial_responses(edges_kev: np.ndarray, top_kev: float, sharp: bool) -> tuple[np.ndarray, np.ndarray]:
    """The detector's response for each trial, which is a width of the blur with an upper threshold or none.

    Returns the chance that each deposit is measured in each bin, as (trials, deposits, bins), and the highest deposit
    that each trial lets through, in keV. `top_kev` is the highest measured energy.
    """
    deposit_kev = DEPOSIT_KEV[:, None]
    centres_kev = np.sqrt(edges_kev[1:] * edges_kev[:-1])
    sigmas_kev = _trial_sigmas_kev(sharp)
    gaussian = np.exp(-0.5 * np.minimum(((centres_kev - deposit_kev) / sigmas_kev) ** 2, 60))
    blur = gaussian * centres_kev / sigmas_kev
    blur *= math.log(_BIN_RATIO) / ROOT_TWO_PI  # a bin's width is its centre times the log of the ratio

    # An upper threshold may have come before the blur, and then lies some widths below the highest energy.
    uncut = np.ones((len(sigmas_kev), len(DEPOSIT_KEV), 1))
    cuts: list[np.ndarray] = [uncut, deposit_kev + 2.5 * sigmas_kev < top_kev]
    if not sharp:
        cuts.append(uncut * (deposit_kev < _USUAL_CUT_KEV))
    responses = np.concatenate([blur * cut for cut in cuts]).astype(np.float32)
    return responses, (np.concatenate(cuts) * deposit_kev).max(axis=(1, 2))


def _log_likelihood(match: Match) -> float:
    return match.log_likelihood


class SpectrumFit:
    """Fits of one spectrum, each as the annihilation peak, a falling background, Lu-176 and some isotopes' gammas.

    The gammas of the isotopes in `always` are a part of every fit. Each set of isotopes is fitted once, and cached.

    Attributes:
        sharp: Whether the energies are plainly not blurred.
        annihilations: How many singles lie within 50 keV of 511 keV.
    """

    def __init__(self, energy_kev: np.ndarray, always: Sequence[Isotope] = ()) -> None:
        self.sharp = is_blurred(energy_kev) is False
        self.annihilations = int(np.count_nonzero(np.abs(energy_kev - ANNIHILATION_KEV) < 50))

        dither = _DITHER if self.sharp else 0.0
        dithered_kev = energy_kev * (1 + dither * np.random.default_rng(0).standard_normal(len(energy_kev)))
        top_kev = float(dithered_kev.max(initial=0))
        edges_kev = _EDGES_KEV[: max(np.searchsorted(_EDGES_KEV, 1.02 * top_kev), 12)]
        self._counts = np.histogram(dithered_kev, edges_kev)[0]

        self._responses, self._ends_kev = _trial_responses(edges_kev, top_kev, self.sharp)
        self._common = np.vstack([_background_deposits(), _lutetium_deposits(), *map(deposits_of, always)])
        self._matches: dict[tuple[Isotope, ...], Match] = {}

    def match(self, *isotopes: Isotope) -> Match:
        """Fit the spectrum with the gammas of these isotopes, which may be none."""
        if isotopes not in self._matches:
            self._matches[isotopes] = self._fitted(isotopes)
        return self._matches[isotopes]

    def _fitted(self, isotopes: tuple[Isotope, ...]) -> Match:
        """Do the fit for `match`, under every trial of the response, and take the best."""
        deposits = np.vstack([self._common, *map(deposits_of, isotopes)]).astype(np.float32)
        shapes = (deposits @ self._responses).astype(np.float64)  # (trials, shapes, bins)

        # A shape is left out if too little of it falls in the bins. Photopeaks need a fifth, so that weak lines do not
        # stand in for strong ones that are out of range.
        least_shares = np.array([1e-6] * len(self._common) + [0.2, 0.2, 1e-6, 1e-6] * len(isotopes))
        least_mass = least_shares * deposits.sum(axis=1)
        mass = shapes.sum(axis=2, keepdims=True)
        shapes = np.where(mass > least_mass[:, None], shapes / np.maximum(mass, 1e-300), 0)

        counts, log_likelihoods = fit_mixtures(self._counts, shapes, _ROUNDS)
        best = int(np.argmax(log_likelihoods))
        counts_by_isotope = counts[best, len(self._common) :].reshape(-1, 4)
        last_counts = counts_by_isotope[-1:]  # empty if there is no isotope
        is_uncut = self._ends_kev == DEPOSIT_KEV[-1]
        needs_cut = log_likelihoods[best] > log_likelihoods[is_uncut].max() + _EVIDENCE
        return Match(
            isotopes,
            float(log_likelihoods[best]),
            peak_counts=float(last_counts[:, :2].sum()),
            gamma_counts=float(last_counts.sum()),
            cut_kev=float(self._ends_kev[best]) if needs_cut else None,
        )

    def best(self, isotopes: Sequence[Isotope]) -> list[Match]:
        """Fit each isotope alone, and return the fits whose line is plainly there. The likeliest is first."""
        least = self.match().log_likelihood + _EVIDENCE
        matches = [match for match in map(self.match, isotopes) if match.shows_line and match.log_likelihood > least]
        return sorted(matches, key=_log_likelihood, reverse=True)

    def beside(self, known: Sequence[Isotope], isotopes: Sequence[Isotope]) -> list[Match]:
        """Fit each isotope beside the `known` ones, and return the fits that plainly show a further line.

        Only isotopes whose main line the `known` ones lack are tried. The likeliest fit is first.
        """
        known_kev = np.array([ANNIHILATION_KEV, *(line.energy_kev for isotope in known for line in isotope.lines)])

        def has_new_line(isotope: Isotope) -> bool:
            return bool(np.abs(np.log(known_kev / isotope.main_line_kev)).min() > _OTHER_LINE)

        seen_alone = self.best([isotope for isotope in isotopes if has_new_line(isotope)])
        matches = [self.match(*known, *alone.isotopes) for alone in seen_alone]
        return sorted(filter(self._adds_line, matches), key=_log_likelihood, reverse=True)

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
        """The best fit of two isotopes that are each plainly there beside the other, if no single one does as well."""
        alone = self.best(isotopes)
        pairs = []
        for first in alone:
            for pair in self.beside(first.isotopes, isotopes):
                first_shows_too = self.beside(pair.isotopes[1:], first.isotopes)
                if first_shows_too and pair.log_likelihood > alone[0].log_likelihood + _EVIDENCE:
                    pairs.append(pair)
        return max(pairs, key=_log_likelihood, default=None)

    def refutes(self, claimed: Isotope, best: Match) -> bool:
        """Whether the last isotope of `best` fits clearly better than `claimed`, and `claimed` is not there too."""
        others = best.isotopes[:-1]
        lead = best.log_likelihood - self.match(*others, claimed).log_likelihood
        if lead < _EVIDENCE + _MISFIT * best.gamma_counts:
            return False
        gain_over_neither = best.log_likelihood - self.match(*others).log_likelihood
        if lead < 0.1 * gain_over_neither:
            return False
        gain_from_both = self.match(*best.isotopes, claimed).log_likelihood - best.log_likelihood
        return gain_from_both < max(0.05 * lead, 8)
