"""Find the detector's lower and upper energy thresholds from the energies of its singles.

A threshold that is applied after the energy blur leaves a sharp edge in the spectrum. One that is applied before the
blur is smeared out by it. Every function takes a flat array of energies in keV.
"""

import numpy as np

from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA
from mplor_cli.events.survey.photopeak import is_blurred, peak_fwhm_percent

#: A narrower annihilation peak is an exact one, seen through a histogram's bins.
_LEAST_FWHM_PERCENT = 1.0
#: Above this a smeared threshold is lost in the flank of the annihilation peak.
_HIGHEST_SMEARED_KEV = 460.0
#: A photon and its partner, scattered back into the same module, leave less than this.
_SUMS_END_KEV = 780.0
#: The tests for a sharp lower edge. Each is how many of the lowest energies it takes, and how much wider than the next
#: as many they may spread. Under one tail in 1000 passes.
_START_TESTS = ((30, 1.5), (100, 1.8), (300, 2.0))
#: The tests for a sharp upper edge. Each is how many of the highest energies it takes, and how wide they may spread,
#: relative to the next three times as many.
_END_TESTS = ((12, 0.3), (30, 0.6), (100, 0.9))
#: Energies that begin below this have no threshold that matters, and may only have been clipped at zero.
_LEAST_THRESHOLD_KEV = 20.0
#: Fewer energies than this do not show an upper threshold.
_LEAST_FOR_CUT = 200
#: What `detector_window_kev` gives for the upper threshold if there is none.
NO_UPPER_KEV = 5000


def sharp_end_kev(energy_kev: np.ndarray) -> float | None:
    """The energy at which blurred energies stop dead, as under a threshold after the blur. None if they do not.

    In a tail, the highest few energies spread wider than the next three times as many. At a cut they spread a third
    as wide.
    """
    if not is_blurred(energy_kev):
        return None
    falling_kev = np.sort(energy_kev[energy_kev > ANNIHILATION_KEV])[::-1]
    for few, ratio in _END_TESTS:
        if len(falling_kev) > 4 * few:
            top_kev, upper_kev, lower_kev = falling_kev[[0, few, 4 * few]]
            # Beyond a line lies a valley, which must not count as the spread of the next ones.
            steps_kev = np.diff(-falling_kev[few : 4 * few + 1 : few])
            next_spread_kev = min(upper_kev - lower_kev, 4 * steps_kev.min())
            if top_kev - upper_kev < ratio * next_spread_kev:
                return float(top_kev)
    return None


def sharp_start_kev(energy_kev: np.ndarray) -> float | None:
    """The energy at which blurred energies begin sharply, as above a threshold after the blur. None if they do not.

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
            first_spread_kev, next_spread_kev = np.diff(rising_kev[[0, few, 2 * few]])
            if first_spread_kev < min(ratio * next_spread_kev, sigma_kev):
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
    """The energies that lie clear above the annihilation peak: by 3.5 of its sigmas, and 2 keV more."""
    relative_sigma = peak_fwhm_percent(energy_kev) / 100 / FWHM_PER_SIGMA if is_blurred(energy_kev) else 0.0
    return np.asarray(energy_kev[energy_kev > ANNIHILATION_KEV * (1 + 3.5 * relative_sigma) + 2])


def _least_continuum(energy_kev: np.ndarray) -> float:
    """How many singles above the peak make a continuum. It is more than a pure emitter's few sums of two photons."""
    in_peak = np.count_nonzero(np.abs(energy_kev - ANNIHILATION_KEV) < 50)
    return max(15, 0.004 * in_peak)


def upper_cut_kev(energy_kev: np.ndarray) -> float | None:
    """The energy at which a continuum above the annihilation peak is cut off, if one is.

    The sign of a cut is that the continuum stays dense up to the highest energy, or else that it has a sharp end.
    """
    if len(energy_kev) < _LEAST_FOR_CUT:
        return None
    top_kev = float(energy_kev.max())
    if is_blurred(energy_kev):
        last_from_kev = 0.95 * top_kev
        most_near_per_last = 30
    else:
        last_from_kev = 0.985 * top_kev
        most_near_per_last = 22
    above_kev = _above_peak_kev(energy_kev)
    near_count = np.count_nonzero(above_kev > 0.8 * top_kev)
    last_count = np.count_nonzero(above_kev > last_from_kev)
    is_dense = near_count >= _least_continuum(energy_kev) and last_count > near_count / most_near_per_last
    return top_kev if is_dense else sharp_end_kev(energy_kev)


def continuum_end_kev(energy_kev: np.ndarray) -> float | None:
    """The energy at which the continuum ends in a spectrum that shows no line. None if it has no continuum either.

    Unlike `upper_cut_kev`, it also finds a cut in the valley between a gamma's Compton edge and its peak.
    """
    if cut_kev := upper_cut_kev(energy_kev):
        return cut_kev
    above_kev = _above_peak_kev(energy_kev)
    least = _least_continuum(energy_kev)
    has_continuum = len(above_kev) >= 8 * least or np.count_nonzero(above_kev > _SUMS_END_KEV) >= 2 * least
    return float(energy_kev.max()) if has_continuum else None


def detector_window_kev(energy_kev: np.ndarray, hidden_cut_kev: float | None = None) -> tuple[int, int]:
    """The lower and upper thresholds that the energies show, in round figures. With no upper one, it is far above them.

    An upper threshold before the blur leaves no edge. Only a fit of the spectrum finds it, as `hidden_cut_kev`.
    """
    low_kev = lower_threshold_kev(energy_kev)
    # To the nearest 5 keV, or for a small sample down to a multiple of 10 keV.
    low_kev = 5 * round(low_kev / 5) if len(energy_kev) > 2000 else 10 * (low_kev // 10)
    return int(min(low_kev, 500)), _upper_threshold_kev(energy_kev, hidden_cut_kev)


def _upper_threshold_kev(energy_kev: np.ndarray, hidden_cut_kev: float | None) -> int:
    """The upper threshold, rounded up to a multiple of 50 keV, or `NO_UPPER_KEV`."""
    top_kev = float(energy_kev.max())
    below_round_figure_kev = -top_kev % 50
    ends_at_round_figure = (
        below_round_figure_kev < 0.005 * top_kev and np.count_nonzero(energy_kev > 0.95 * top_kev) >= 10
    )
    seems_cut = upper_cut_kev(energy_kev) is not None or ends_at_round_figure
    # An unblurred line also ends a spectrum sharply.
    ends_in_line = np.count_nonzero(energy_kev > top_kev - 1) > np.count_nonzero(energy_kev > 0.9 * top_kev) / 2
    is_cut = seems_cut and not (ends_in_line and top_kev < 1400)
    if hidden_cut_kev and is_blurred(energy_kev) and not sharp_end_kev(energy_kev):
        top_kev = hidden_cut_kev
        is_cut = True
    if is_cut or 1400 < top_kev <= 1500:
        return int(50 * np.ceil(top_kev / 50))
    return NO_UPPER_KEV
