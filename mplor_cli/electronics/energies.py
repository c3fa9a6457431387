"""Fit each channel's gain and saturation, which turn its charges into energies.

The model is charge = g (1 - exp(-b E)) / b, with the gain g and the saturation b. `energies_of` takes these steps:

1. Find the channels' gains relative to each other, by shifting their spectra until all agree.
2. Fit the energy scale to the sum of the shifted spectra. That gives one saturation for all channels.
3. If the gamma's line is far above 511 keV, find each channel's own saturation from it. If it is near, correct the
   gains by the photons of pairs, and repeat step 2.

Spectra are binned by the logarithm, so that a gain is a shift. A step or a width is then a relative one.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import Table
from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA
from mplor_cli.electronics.charges import Charges
from mplor_cli.electronics.physics.gains import Alignment, ChannelSpectra, Mapper, aligned
from mplor_cli.electronics.physics.pooling import PooledValues
from mplor_cli.electronics.physics.saturation import LEAST_SATURATION_PER_KEV, EnergyScale, peak_sigma, scale_of
from mplor_cli.electronics.scan import RawScan
from mplor_cli.events.singles.channels.channel_map import ChannelMap
from mplor_cli.events.singles.channels.constants import Constants, charge_of

#: The width of a bin in a channel's spectrum: half that of the narrowest peak.
_STEP = 0.01
#: The width of a bin in the sum of all channels' spectra.
_FINE_STEP = 0.002
#: A channel's gain may be this many bins from the usual, which is a factor of 2.7.
_REACH = 100
#: The first guess at a peak looks only this many bins above the usual. Beyond, a gamma's line would pass for the peak.
_GUESS_REACH_ABOVE = 60
#: The first guess at a peak smooths over this many bins.
_SMOOTHING = 6.0
#: A channel's spectrum counts from this share of its peak, since noise and thresholds lie below that.
_LEAST_SHARE = 0.55
#: The relative width that is assumed for the pairs' peak while the gains are unknown.
_RAW_PEAK_WIDTH = 0.1
#: The same, once the gains have been taken off.
_ALIGNED_PEAK_WIDTH = 0.02
#: A peak whose relative FWHM is above this is no photopeak.
_WIDEST_PEAK = 0.5

#: A line must lie above this to show each channel's own saturation.
_FAR_LINE_KEV = 750.0
#: The spectrum of such a line runs between these shares of its energy.
_LINE_SPAN = (0.7, 1.35)
#: The width of a bin in that spectrum.
_LINE_STEP = _STEP / 2
#: The line may move by this many of those bins.
_LINE_REACH = 20
#: The most saturation that a single channel is given.
_MOST_OWN_SATURATION_PER_KEV = 0.008

#: Beside a nearer line, pairs within these energies check the gains.
_PAIRS_KEV = (350.0, 800.0)
#: Their spectra count from this share of the peak.
_PAIRS_FROM = 0.8
#: They may move a gain by this many bins.
_PAIRS_REACH = 30


class Energies(NamedTuple):
    """The result of the energy calibration."""

    constants: Constants  # each channel's gain and saturation; the times' constants are still zero
    error_percent: np.ndarray  # of each channel's gain
    scale: EnergyScale  # of the usual channel
    has_line: bool  # whether the spectrum shows a gamma's line, without which the saturation is left at zero


def _edges(middle: float, below: float, above: float, step: float) -> np.ndarray:
    """The edges of even bins, which reach `below` and `above` the edge at `middle`."""
    return middle + step * np.arange(-round(below / step), round(above / step) + 1)


def _spectra(blocks: Iterable[tuple[np.ndarray, np.ndarray]], edges: np.ndarray, channels: int) -> np.ndarray:
    """Each channel's histogram, (channels, bins), of blocks of channel indices and values. The bins must be even."""
    bins = len(edges) - 1
    counts = np.zeros((channels, bins), np.uint32)
    for index, value in blocks:
        bin_number = np.floor((value - edges[0]) / (edges[1] - edges[0]))
        inside = (bin_number >= 0) & (bin_number < bins)
        cells = index[inside] * np.int64(bins) + bin_number[inside].astype(np.int64)
        np.add.at(counts.ravel(), cells, np.uint32(1))
    return counts


def spectrum(
    charges: Charges, value_of: Callable[[np.ndarray, np.ndarray], np.ndarray], edges: np.ndarray
) -> np.ndarray:
    """One histogram for all channels, in even bins, of `value_of(index, log_charge)` for each single."""
    as_one_channel = ((np.zeros_like(index), value_of(index, log_charge)) for index, log_charge in charges)
    return _spectra(as_one_channel, edges, channels=1)[0].astype(np.int64)


def _fullest_bins(counts: np.ndarray, log_edges: np.ndarray, smoothing: float) -> np.ndarray:
    """For each of some (spectra, bins) counts, the bin that holds the most charge. `smoothing` is a sigma in bins."""
    from scipy.ndimage import gaussian_filter1d

    relative_charge = np.exp(log_edges[:-1] - log_edges[-1]).astype(np.float32)
    fullest = []
    for batch in np.array_split(counts, len(counts) // 4096 + 1):
        smooth = gaussian_filter1d(batch * relative_charge, smoothing, mode="constant")
        fullest.append(smooth.argmax(axis=1))
    return np.concatenate(fullest)


def _log_pair_peak(log_charge: np.ndarray, width: float) -> float:
    """The logarithm of the charge of 511 keV, from those of (n, 2) pairs' charges and the peak's relative width.

    It is where most pairs have two like charges. Only annihilation photons come as such pairs.
    """
    is_alike = np.abs(log_charge[:, 0] - log_charge[:, 1]) < 3 * width
    pair_means = log_charge[is_alike].mean(axis=1)
    step = _STEP / 2
    edges = _edges(float(np.percentile(pair_means, 90)), below=3.0, above=3.0, step=step)
    counts, _ = np.histogram(pair_means, edges)
    peak_bin = _fullest_bins(counts[None], edges, smoothing=width / step)[0]
    return float(edges[peak_bin]) + step / 2


def _log_gains(charges: Charges, channels: ChannelMap, log_peak: float, mapper: Mapper) -> Alignment:
    """The logarithms of the channels' gains, but for one constant, and their errors.

    `log_peak` is the logarithm of an annihilation photon's charge in the usual channel.
    """
    edges = _edges(log_peak, below=1.6, above=2.2, step=_STEP)
    counts = _spectra(charges, edges, len(channels.number))

    expected_bin = int(np.searchsorted(edges, log_peak))
    low = expected_bin - _REACH
    high = expected_bin + _GUESS_REACH_ABOVE
    peak_bin = _fullest_bins(counts[:, low:high], edges[low : high + 1], _SMOOTHING) + low
    median_bin = np.median(peak_bin[charges.is_used])
    guessed_shift = peak_bin - median_bin

    above_threshold_bin = np.argmax(counts > 0, axis=1) + 1
    least_share_bin = np.minimum(peak_bin, expected_bin) + round(np.log(_LEAST_SHARE) / _STEP)
    first_bin = np.maximum(above_threshold_bin, least_share_bin)
    # A threshold may cut into the peak, but not lie far above it. Else the peak could pass for the gamma's line.
    least_shift = first_bin - median_bin - 2 * _SMOOTHING
    spectra = ChannelSpectra(counts, first_bin.clip(0, counts.shape[1] - 1), least_shift)

    spread_bins = max(float(np.std(guessed_shift[charges.is_used])), 3.0)
    pool = PooledValues(channels.number, channels.position_mm, spread_bins)
    shift, error = aligned(spectra, guessed_shift, _REACH, pool, mapper)
    return Alignment(shift * _STEP, error * _STEP)


def _with_common_saturation(
    scan: RawScan, log_gains: Alignment, pair_index: np.ndarray, pair_log_charge: np.ndarray
) -> Energies:
    """Fit one energy scale to all channels' singles, once their relative gains are taken off.

    The channel indices and log-charges of some pairs, both (n, 2), show which peak is that of 511 keV.
    """
    shift = log_gains.shift
    log_peak = _log_pair_peak(pair_log_charge - shift[pair_index], _ALIGNED_PEAK_WIDTH)
    edges = _edges(log_peak, below=1.0, above=2.2, step=_FINE_STEP)
    counts = spectrum(scan.charges, lambda index, log_charge: log_charge - shift[index], edges)
    if peak_sigma(np.exp(edges), counts, np.exp(log_peak)) * FWHM_PER_SIGMA > _WIDEST_PEAK:
        raise InputError(
            f"{scan.label}: the channels' spectra show no photopeak; calibrate needs a scan of a positron emitter, "
            "with one crystal on each channel and thresholds below 511 keV"
        )
    scale, has_line = scale_of(np.exp(edges), counts, float(np.exp(log_peak)), scan.config.emitters)
    gain_per_kev = scale.gain_per_kev * np.exp(shift)
    saturation_per_kev = np.full(len(shift), scale.saturation_per_kev)
    return Energies(Constants.of_energies(gain_per_kev, saturation_per_kev), 100 * log_gains.error, scale, has_line)


def _saturation_by_channel(
    charges: Charges, channels: ChannelMap, peak_charge: np.ndarray, scale: EnergyScale, line_kev: float
) -> np.ndarray:
    """Each channel's saturation per keV, from where it shows the gamma's line. `peak_charge` is its charge at 511 keV.

    The line's place under the common `scale` gives the ratio of its charge to the peak's, and that fixes a saturation.
    """

    def log_energies() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for index, log_charge in charges:
            usual_charge = np.exp(log_charge) * scale.peak / peak_charge[index]
            yield index, np.log(scale.energy_kev(usual_charge))

    size = len(peak_charge)
    low, high = np.log(_LINE_SPAN)
    edges = _edges(np.log(line_kev), below=-low, above=high, step=_LINE_STEP)
    pool = PooledValues(channels.number, channels.position_mm, first_spread=_LINE_REACH / 5)
    counts = _spectra(log_energies(), edges, size)
    spectra = ChannelSpectra(counts, first=np.zeros(size, int), least_shift=np.full(size, -_LINE_REACH))
    shift = aligned(spectra, np.zeros(size), _LINE_REACH, pool).shift

    mean_shift = np.average(shift, weights=charges.counts * charges.is_used)
    seen_kev = line_kev * np.exp(_LINE_STEP * (shift - mean_shift))
    seen_ratio = _charge_over_peak(seen_kev, scale.saturation_per_kev)
    trials_per_kev = np.linspace(_MOST_OWN_SATURATION_PER_KEV, 5 * LEAST_SATURATION_PER_KEV, 2000)
    trial_ratios = _charge_over_peak(line_kev, trials_per_kev)  # they rise, as `interp` needs
    return np.asarray(np.interp(seen_ratio, trial_ratios, trials_per_kev))


def _charge_over_peak(energy_kev: np.ndarray | float, saturation_per_kev: np.ndarray | float) -> np.ndarray:
    """An energy's charge over that of 511 keV, which does not depend on the gain."""
    return np.asarray(charge_of(energy_kev, saturation_per_kev) / charge_of(ANNIHILATION_KEV, saturation_per_kev))


def _log_gain_corrections(
    pairs: Iterable[Table], saturation_per_kev: float, channels: ChannelMap, mapper: Mapper
) -> Alignment:
    """What the logarithms of the gains still lack, by the spectra of the photons of pairs, and its errors.

    The pairs' energies are under the gains so far, and this saturation.
    """

    def log_charges(block: Table) -> tuple[np.ndarray, np.ndarray]:
        return block["index"].ravel(), np.log(_charge_over_peak(block["energy_kev"].ravel(), saturation_per_kev))

    size = len(channels.number)
    low, high = np.log(np.divide(_PAIRS_KEV, ANNIHILATION_KEV))
    edges = _edges(0.0, below=-low, above=high, step=_STEP)
    counts = _spectra(map(log_charges, pairs), edges, size)
    first_bin = np.full(size, np.searchsorted(edges, np.log(_PAIRS_FROM)))
    pool = PooledValues(channels.number, channels.position_mm, first_spread=2.0)
    spectra = ChannelSpectra(counts, first_bin, least_shift=np.full(size, -_PAIRS_REACH))
    shift, error = aligned(spectra, np.zeros(size), _PAIRS_REACH, pool, mapper)
    return Alignment(shift * _STEP, error * _STEP)


def energies_of(scan: RawScan, mapper: Mapper) -> Energies:
    """Calibrate a scan's energies. `mapper` works like `map`, and may share batches of channels between threads."""
    charges = scan.charges
    channels = scan.channels
    pair_index, pair_charge = scan.first_pairs()
    pair_log_charge = np.log(charges.dithered(pair_charge.ravel(), np.random.default_rng(0))).reshape(-1, 2)
    log_gains = _log_gains(charges, channels, _log_pair_peak(pair_log_charge, _RAW_PEAK_WIDTH), mapper)
    energies = _with_common_saturation(scan, log_gains, pair_index, pair_log_charge)
    if not energies.has_line:
        return energies

    line_kev = scan.config.emitters[0].main_line_kev
    if line_kev < _FAR_LINE_KEV:
        # Channels see the two lines in different shares, which passes for a gain. Pairs hold little of the gamma's.
        pairs = scan.events(energies.constants, _PAIRS_KEV)[0]
        correction = _log_gain_corrections(pairs, energies.constants.saturation_per_kev[0], channels, mapper)
        log_gains = Alignment(log_gains.shift + correction.shift, np.maximum(log_gains.error, correction.error))
        return _with_common_saturation(scan, log_gains, pair_index, pair_log_charge)

    peak_charge = energies.scale.peak * np.exp(log_gains.shift)
    saturation_per_kev = _saturation_by_channel(charges, channels, peak_charge, energies.scale, line_kev)
    gain_per_kev = peak_charge / charge_of(ANNIHILATION_KEV, saturation_per_kev)
    return energies._replace(constants=Constants.of_energies(gain_per_kev, saturation_per_kev))
