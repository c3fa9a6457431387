"""What an energy spectrum shows: the annihilation peak, the detector's window, and the isotope."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, KEV_PER_MEV, ROOT_TWO_PI
from mplor_cli.events.assignment.physical.spectra import klein_nishina
from mplor_cli.physics.response import looks_blurred, peak_counts
from mplor_cli.setup.isotopes import Isotope

_BIN_RATIO = 1.012
#: The fit's bins. The lowest lies just below the annihilation peak.
_EDGES_KEV = 500.0 * _BIN_RATIO ** np.arange(168)
DEPOSIT_KEV = np.arange(403.0, 3700.0, 6.0)
_DITHER = 0.015  # a sharp spectrum is given this relative width, so that one fit serves all
_FWHM_PERCENTS = (3, 5, 7.5, 10, 12, 14.5, 17, 20, 25)
_USUAL_CUT_KEV = 1500.0
#: A photon and its partner, scattered back into the same module, leave less than this.
_SUMS_END_KEV = 780.0
_ROUNDS = 60
#: Lu-176 in the crystals leaves an electron of up to this energy, and these sums of its gammas in the same module.
_LUTETIUM_BETA_KEV, _LUTETIUM_GAMMAS_KEV = 593.0, (290.0, 395.0, 597.0)
#: In log-likelihood.
_EVIDENCE = 25.0
#: What the rough shapes of the continua may cost for each count, in favour of any isotope.
_MISFIT = 0.01
#: A further tracer's line is this share away from any other, and its peak has at least this share of the annihilation
#: peak's counts. Each of them gains this much in log-likelihood, which those of a bump in a continuum do not.
_OTHER_LINE, _LEAST_PEAK, _PEAK_MISFIT = 0.12, 0.005, 0.05
#: How many of the lowest energies, and how much wider than the next they may spread. Under one tail in 1000 passes.
_START_TESTS = ((30, 1.5), (100, 1.8), (300, 2.0))
#: Energies that begin below this have no threshold that matters, and may only have been clipped at zero.
_LEAST_THRESHOLD_KEV = 20.0


def is_blurred(energy_kev: np.ndarray) -> bool | None:
    return looks_blurred(peak_counts(energy_kev / KEV_PER_MEV))


def lacks_photopeak(energy_kev: np.ndarray) -> bool:
    """Whether there are plainly no more deposits at 511 keV than beside it."""
    if len(energy_kev) < 500 or is_blurred(energy_kev) is False:
        return False
    peak, below, *above = (np.count_nonzero(np.abs(energy_kev - at) < 22) for at in (511, 422, 570, 670))
    beside = max(below, 1.3 * min(above))
    return bool(peak < 0.005 * len(energy_kev) or (beside > 50 and peak < 1.15 * beside))


def peak_fwhm_percent(energy_kev: np.ndarray) -> float:
    """From the upper flank of the annihilation peak, which scatter does not reach. Another line there widens it."""
    flank_kev = np.sort(energy_kev[energy_kev > ANNIHILATION_KEV] - ANNIHILATION_KEV)
    sigma_kev = 20.0
    for _ in range(20):  # within 2 sigma, half of a Gaussian's flank lies within 0.639 sigma
        near = flank_kev[flank_kev < 2 * sigma_kev]
        sigma_kev = min(float(np.median(near)) / 0.639, 80.0) if len(near) else 0.0
    return 100 * FWHM_PER_SIGMA * sigma_kev / ANNIHILATION_KEV


def sharp_end_kev(energy_kev: np.ndarray) -> float | None:
    """Where blurred energies stop dead, as under a threshold that came after the blur.

    In a tail, the highest few energies spread wider than the next three times as many. At a cut they spread a third
    as wide.
    """
    if not is_blurred(energy_kev):
        return None
    falling_kev = np.sort(energy_kev[energy_kev > ANNIHILATION_KEV])[::-1]
    for few, ratio in ((12, 0.3), (30, 0.6), (100, 0.9)):
        if len(falling_kev) > 4 * few:
            top_kev, upper_kev, lower_kev = falling_kev[[0, few, 4 * few]]
            # Beyond a line lies a valley, which must not count as the spread of the next ones.
            steps_kev = np.diff(-falling_kev[few : 4 * few + 1 : few])
            if top_kev - upper_kev < ratio * min(upper_kev - lower_kev, 4 * steps_kev.min()):
                return float(top_kev)
    return None


def sharp_start_kev(energy_kev: np.ndarray) -> float | None:
    """Where blurred energies begin sharply, as above a threshold that came after the blur. None if they do not.

    At a cut the lowest few energies spread about as wide as the next few. In a tail they spread five times as wide.
    They must also lie within one standard deviation of the blur, or they are too sparse to show an edge.
    """
    if not is_blurred(energy_kev):
        return None
    rising_kev = np.sort(energy_kev[energy_kev < ANNIHILATION_KEV])
    if not len(rising_kev) or rising_kev[0] < _LEAST_THRESHOLD_KEV:
        return None
    sigma_kev = peak_fwhm_percent(energy_kev) / 100 / FWHM_PER_SIGMA * rising_kev[0]
    for few, ratio in _START_TESTS:
        if len(rising_kev) > 2 * few:
            first_kev, next_kev = np.diff(rising_kev[[0, few, 2 * few]])
            if first_kev < min(ratio * next_kev, sigma_kev):
                return float(rising_kev[0])
    return None


def _above_peak_kev(energy_kev: np.ndarray) -> np.ndarray:
    width = peak_fwhm_percent(energy_kev) / 100 / FWHM_PER_SIGMA * bool(is_blurred(energy_kev))
    return np.asarray(energy_kev[energy_kev > ANNIHILATION_KEV * (1 + 3.5 * width) + 2])


def _least_continuum(energy_kev: np.ndarray) -> float:
    """More than a pure emitter's few sums of two photons."""
    return max(15, 0.004 * np.count_nonzero(np.abs(energy_kev - ANNIHILATION_KEV) < 50))


def upper_cut_kev(energy_kev: np.ndarray) -> float | None:
    """Where a continuum above the annihilation peak stops, if one does."""
    if len(energy_kev) < 200:
        return None
    top_kev, blurred, above_kev = float(energy_kev.max()), bool(is_blurred(energy_kev)), _above_peak_kev(energy_kev)
    near, last = (np.count_nonzero(above_kev > share * top_kev) for share in (0.8, 0.95 if blurred else 0.985))
    is_dense = near >= _least_continuum(energy_kev) and last > near / (30 if blurred else 22)
    return top_kev if is_dense else sharp_end_kev(energy_kev)


def continuum_end_kev(energy_kev: np.ndarray) -> float | None:
    """For a spectrum with no line: also a cut in the valley between a gamma's Compton edge and its peak."""
    if cut_kev := upper_cut_kev(energy_kev):
        return cut_kev
    above_kev, least = _above_peak_kev(energy_kev), _least_continuum(energy_kev)
    has_continuum = len(above_kev) >= 8 * least or np.count_nonzero(above_kev > _SUMS_END_KEV) >= 2 * least
    return float(energy_kev.max()) if has_continuum else None


def detector_window_kev(energy_kev: np.ndarray, hidden_cut_kev: float | None = None) -> tuple[int, int]:
    """The thresholds that the energies show, in round figures. With no upper one, it is far above them.

    An upper threshold before the blur leaves no edge. Only a fit of the spectrum finds it, as `hidden_cut_kev`.
    """
    low_kev, cut_kev = float(energy_kev.min()), upper_cut_kev(energy_kev)
    if is_blurred(energy_kev) and not sharp_start_kev(energy_kev):
        # If the threshold came before the blur, it lies where the counts have risen halfway.
        counts, edges_kev = np.histogram(energy_kev, np.arange(0.0, 500.0, 10.0))
        first = int(np.argmax(counts > 0))
        is_sharp = counts[first : first + 2].max() > 0.3 * counts[first : first + 5].max()
        low_kev = low_kev if is_sharp else min(float(np.percentile(energy_kev, 1.0)), edges_kev[-1] - 30)
    top_kev = float(energy_kev.max())
    at_line = np.count_nonzero(energy_kev > top_kev - 1) > np.count_nonzero(energy_kev > 0.9 * top_kev) / 2
    at_round_figure = -top_kev % 50 < 0.005 * top_kev and np.count_nonzero(energy_kev > 0.95 * top_kev) >= 10
    is_cut = (cut_kev is not None or at_round_figure) and not (at_line and top_kev < 1400)
    low_kev = 5 * round(low_kev / 5) if len(energy_kev) > 2000 else 10 * (low_kev // 10)
    if hidden_cut_kev and is_blurred(energy_kev) and not sharp_end_kev(energy_kev):
        top_kev, is_cut = hidden_cut_kev, True
    return int(min(low_kev, 500)), int(50 * np.ceil(top_kev / 50)) if is_cut or 1400 < top_kev <= 1500 else 5000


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
    lines: dict[tuple[float, bool], float] = {}
    for mode in isotope.decay_modes():
        for key in ((line_kev, mode.positron_kev is None) for line_kev in mode.gammas_kev):
            lines[key] = lines.get(key, 0.0) + mode.probability
    shapes, most = np.zeros((4, len(DEPOSIT_KEV))), max(lines.values(), default=0)
    for (line_kev, captured), chance in lines.items():
        if chance > 0.003 * most:
            # A thick crystal's photopeak efficiency falls about as 1 / E.
            shapes[int(captured)] += chance / line_kev * np.maximum(1 - np.abs(DEPOSIT_KEV - line_kev) / 6, 0)
            shapes[2] += chance / line_kev * klein_nishina(line_kev, line_kev - DEPOSIT_KEV)
            shapes[3] += chance / line_kev * (line_kev > DEPOSIT_KEV)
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
        self._counts, self._at_kev = np.histogram(dithered_kev, edges_kev)[0], np.sqrt(edges_kev[1:] * edges_kev[:-1])
        at, shares = DEPOSIT_KEV[:, None], np.array(_FWHM_PERCENTS) / 100 / FWHM_PER_SIGMA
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
        counts = np.full(shapes.shape[:2], self._counts.sum() / shapes.shape[1])
        for _ in range(_ROUNDS):
            expected = (counts[:, None] @ shapes)[:, 0] + 1e-9
            counts *= (shapes @ (self._counts / expected)[..., None])[..., 0]
        likelihood = np.log(expected) @ self._counts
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
