"""The detector's lower and upper energy thresholds, as measured energies show them."""

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA
from mplor_cli.events.survey.photopeak import is_blurred, peak_fwhm_percent

#: A narrower annihilation peak is an exact one, seen through a histogram's bins.
_LEAST_FWHM_PERCENT = 1.0
#: Above this a smeared threshold is lost in the flank of the annihilation peak.
_HIGHEST_SMEARED_KEV = 460.0
#: A photon and its partner, scattered back into the same module, leave less than this.
_SUMS_END_KEV = 780.0
#: How many of the lowest energies, and how much wider than the next they may spread. Under one tail in 1000 passes.
_START_TESTS = ((30, 1.5), (100, 1.8), (300, 2.0))
#: Energies that begin below this have no threshold that matters, and may only have been clipped at zero.
_LEAST_THRESHOLD_KEV = 20.0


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
    fwhm_percent = peak_fwhm_percent(energy_kev)
    if not len(rising_kev) or rising_kev[0] < _LEAST_THRESHOLD_KEV or fwhm_percent < _LEAST_FWHM_PERCENT:
        return None
    sigma_kev = fwhm_percent / 100 / FWHM_PER_SIGMA * rising_kev[0]
    for few, ratio in _START_TESTS:
        if len(rising_kev) > 2 * few:
            first_kev, next_kev = np.diff(rising_kev[[0, few, 2 * few]])
            if first_kev < min(ratio * next_kev, sigma_kev):
                return float(rising_kev[0])
    return None


def lower_threshold_kev(energy_kev: np.ndarray) -> float:
    """The lower threshold, whether it came before the blur or after it.

    One that came after it is where the energies begin. One that came before it is smeared out, and about one in a
    hundred of a PET spectrum's singles then lie below it.
    """
    lowest_kev = float(energy_kev.min())
    if not is_blurred(energy_kev) or lowest_kev < _LEAST_THRESHOLD_KEV or sharp_start_kev(energy_kev):
        return lowest_kev
    return min(float(np.percentile(energy_kev, 1.0)), _HIGHEST_SMEARED_KEV)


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
    top_kev = float(energy_kev.max())
    blurred = bool(is_blurred(energy_kev))
    above_kev = _above_peak_kev(energy_kev)
    near, last = (np.count_nonzero(above_kev > share * top_kev) for share in (0.8, 0.95 if blurred else 0.985))
    is_dense = near >= _least_continuum(energy_kev) and last > near / (30 if blurred else 22)
    return top_kev if is_dense else sharp_end_kev(energy_kev)


def continuum_end_kev(energy_kev: np.ndarray) -> float | None:
    """For a spectrum with no line: also a cut in the valley between a gamma's Compton edge and its peak."""
    if cut_kev := upper_cut_kev(energy_kev):
        return cut_kev
    above_kev = _above_peak_kev(energy_kev)
    least = _least_continuum(energy_kev)
    has_continuum = len(above_kev) >= 8 * least or np.count_nonzero(above_kev > _SUMS_END_KEV) >= 2 * least
    return float(energy_kev.max()) if has_continuum else None


def detector_window_kev(energy_kev: np.ndarray, hidden_cut_kev: float | None = None) -> tuple[int, int]:
    """The thresholds that the energies show, in round figures. With no upper one, it is far above them.

    An upper threshold before the blur leaves no edge. Only a fit of the spectrum finds it, as `hidden_cut_kev`.
    """
    low_kev = lower_threshold_kev(energy_kev)
    cut_kev = upper_cut_kev(energy_kev)
    top_kev = float(energy_kev.max())
    at_line = np.count_nonzero(energy_kev > top_kev - 1) > np.count_nonzero(energy_kev > 0.9 * top_kev) / 2
    at_round_figure = -top_kev % 50 < 0.005 * top_kev and np.count_nonzero(energy_kev > 0.95 * top_kev) >= 10
    is_cut = (cut_kev is not None or at_round_figure) and not (at_line and top_kev < 1400)
    low_kev = 5 * round(low_kev / 5) if len(energy_kev) > 2000 else 10 * (low_kev // 10)
    if hidden_cut_kev and is_blurred(energy_kev) and not sharp_end_kev(energy_kev):
        top_kev = hidden_cut_kev
        is_cut = True
    return int(min(low_kev, 500)), int(50 * np.ceil(top_kev / 50)) if is_cut or 1400 < top_kev <= 1500 else 5000
