"""Each channel's gain and saturation."""

from collections.abc import Callable, Iterable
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

#: Spectra are binned by the logarithm: each channel's in steps of half the narrowest peak, and their sum more finely.
_STEP = 0.01
_FINE_STEP = 0.002
#: A channel's gain may be this many bins from the usual, which is a factor of 2.7.
_REACH = 100
#: A channel's spectrum counts from this share of its peak, since noise and thresholds lie below that.
_LEAST_SHARE = 0.55
#: The first guess at a peak smooths over this many bins.
_SMOOTHING = 6.0
#: A line must be this far above 511 keV to show each channel's own saturation.
_FAR_LINE_KEV = 750.0
#: The line is held between these shares of its energy, and may move by this many bins.
_LINE_SPAN = (0.7, 1.35)
_LINE_REACH = 20
#: Beside a nearer line, pairs within these energies check the gains. They count from this share of the peak.
_PAIRS_KEV = (350.0, 800.0)
_PAIRS_FROM = 0.8
_PAIRS_REACH = 30


class Energies(NamedTuple):
    constants: Constants
    error_percent: np.ndarray  # of each gain
    scale: EnergyScale  # of the usual channel
    has_line: bool


def _edges(middle: float, below: float, above: float, step: float) -> np.ndarray:
    return middle + step * np.arange(-round(below / step), round(above / step) + 1)


def _spectra(values: Iterable[tuple[np.ndarray, np.ndarray]], edges: np.ndarray, channels: int) -> np.ndarray:
    """(channels, bins), of even bins."""
    counts = np.zeros((channels, len(edges) - 1), np.uint32)
    for index, value in values:
        at = np.floor((value - edges[0]) / (edges[1] - edges[0]))
        inside = (at >= 0) & (at < counts.shape[1])
        np.add.at(counts.ravel(), index[inside] * np.int64(counts.shape[1]) + at[inside].astype(np.int64), np.uint32(1))
    return counts


def spectrum(
    charges: Charges, value_of: Callable[[np.ndarray, np.ndarray], np.ndarray], edges: np.ndarray
) -> np.ndarray:
    """All channels' counts in even bins of a function of the channel and the charge's logarithm."""
    return _spectra(((0 * index, value_of(index, value)) for index, value in charges), edges, 1)[0].astype(np.int64)


def _fullest(counts: np.ndarray, edges: np.ndarray, smoothing: float) -> np.ndarray:
    """The bin of each spectrum that holds the most charge."""
    from scipy.ndimage import gaussian_filter1d

    weight = np.exp(edges[:-1] - edges[-1]).astype(np.float32)
    parts = np.array_split(counts, len(counts) // 4096 + 1)
    return np.concatenate(
        [gaussian_filter1d(part * weight, smoothing, mode="constant").argmax(axis=1) for part in parts]
    )


def _gains(charges: Charges, channels: ChannelMap, usual: float, mapper: Mapper) -> Alignment:
    """The logarithms of the gains, but for one constant. `usual` is that of a usual annihilation photon's charge."""
    edges = _edges(usual, 1.6, 2.2, _STEP)
    counts = _spectra(charges, edges, len(channels.number))
    middle = int(np.searchsorted(edges, usual))
    near = slice(middle - _REACH, middle + 60)  # beyond this a gamma's line would pass for the peak
    own = _fullest(counts[:, near], edges[near.start : near.stop + 1], _SMOOTHING) + near.start
    first = np.maximum(np.argmax(counts > 0, axis=1) + 1, np.minimum(own, middle) + round(np.log(_LEAST_SHARE) / _STEP))
    start = own - np.median(own[charges.is_used])
    pool = PooledValues(channels.number, channels.position_mm, max(float(np.std(start[charges.is_used])), 3.0))
    # A threshold may cut into the peak, but not lie far above it. Else the peak could pass for the gamma's line.
    least_shift = first - np.median(own[charges.is_used]) - 2 * _SMOOTHING
    spectra = ChannelSpectra(counts, first.clip(0, counts.shape[1] - 1), least_shift)
    shift, error = aligned(spectra, start, _REACH, pool, mapper)
    return Alignment(shift * _STEP, error * _STEP)


def _pair_peak(log_charge: np.ndarray, width: float) -> float:
    """Of (n, 2) pairs: where most have two like charges. Only annihilation photons come as such pairs."""
    alike = log_charge[np.abs(log_charge[:, 0] - log_charge[:, 1]) < 3 * width].mean(axis=1)
    edges = _edges(float(np.percentile(alike, 90)), 3.0, 3.0, _STEP / 2)
    return float(edges[_fullest(np.histogram(alike, edges)[0][None], edges, width / (_STEP / 2))[0]]) + _STEP / 4


def _own_saturation(
    charges: Charges, channels: ChannelMap, peak: np.ndarray, scale: EnergyScale, line_kev: float
) -> np.ndarray:
    """From where each channel shows the line. `peak` is its charge at 511 keV."""

    def ratio(energy_kev: np.ndarray | float, saturation_per_kev: np.ndarray | float) -> np.ndarray:
        return np.asarray(charge_of(energy_kev, saturation_per_kev) / charge_of(ANNIHILATION_KEV, saturation_per_kev))

    low, high = np.log(_LINE_SPAN)
    edges = _edges(np.log(line_kev), -low, high, _STEP / 2)
    size = len(peak)
    values = ((index, np.log(scale.energy_kev(np.exp(value) * scale.peak / peak[index]))) for index, value in charges)
    pool = PooledValues(channels.number, channels.position_mm, _LINE_REACH / 5)
    spectra = ChannelSpectra(_spectra(values, edges, size), np.zeros(size, int), np.full(size, -_LINE_REACH))
    shift = aligned(spectra, np.zeros(size), _LINE_REACH, pool).shift
    seen_kev = line_kev * np.exp(_STEP / 2 * (shift - np.average(shift, weights=charges.counts * charges.is_used)))
    trials = np.linspace(0.008, 5 * LEAST_SATURATION_PER_KEV, 2000)
    return np.asarray(np.interp(ratio(seen_kev, scale.saturation_per_kev), ratio(line_kev, trials), trials))


def _by_pairs(pairs: Iterable[Table], first: Constants, channels: ChannelMap, mapper: Mapper) -> Alignment:
    """What the logarithms of the gains lack, by the photons of pairs, whose energies are under the first constants."""
    low, high = np.log(np.divide(_PAIRS_KEV, ANNIHILATION_KEV))
    edges = _edges(0.0, -low, high, _STEP)
    size = len(channels.number)

    def over_peak(block: Table) -> tuple[np.ndarray, np.ndarray]:
        index = block["index"].ravel()
        bend = first.saturation_per_kev[0]
        return index, np.log(charge_of(block["energy_kev"].ravel(), bend) / charge_of(ANNIHILATION_KEV, bend))

    counts = _spectra(map(over_peak, pairs), edges, size)
    start = np.full(size, np.searchsorted(edges, np.log(_PAIRS_FROM)))
    pool = PooledValues(channels.number, channels.position_mm, 2.0)
    spectra = ChannelSpectra(counts, start, np.full(size, -_PAIRS_REACH))
    shift, error = aligned(spectra, np.zeros(size), _PAIRS_REACH, pool, mapper)
    return Alignment(shift * _STEP, error * _STEP)


def _scaled(scan: RawScan, gains: Alignment, index: np.ndarray, log_charge: np.ndarray) -> Energies:
    """With one saturation for all. The last two are of some (n, 2) pairs."""
    shift = gains.shift
    peak = _pair_peak(log_charge - shift[index], 0.02)
    edges = _edges(peak, 1.0, 2.2, _FINE_STEP)
    counts = spectrum(scan.charges, lambda index, value: value - shift[index], edges)
    if peak_sigma(np.exp(edges), counts, np.exp(peak)) * FWHM_PER_SIGMA > 0.5:
        raise InputError(
            f"{scan.label}: the channels' spectra show no photopeak; calibrate needs a scan of a positron emitter, "
            "with one crystal on each channel and thresholds below 511 keV"
        )
    scale, has_line = scale_of(np.exp(edges), counts, float(np.exp(peak)), scan.config.emitters)
    constants = Constants.of_energies(scale.gain_per_kev * np.exp(shift), np.full(len(shift), scale.saturation_per_kev))
    return Energies(constants, 100 * gains.error, scale, has_line)


def energies_of(scan: RawScan, mapper: Mapper) -> Energies:
    charges = scan.charges
    channels = scan.channels
    (index, charge) = scan.first_pairs()
    log_charge = np.log(charges.spread(charge.ravel(), np.random.default_rng(0))).reshape(-1, 2)
    gains = _gains(charges, channels, _pair_peak(log_charge, 0.1), mapper)
    found = _scaled(scan, gains, index, log_charge)
    if not found.has_line:
        return found
    if (line_kev := scan.config.emitters[0].main_line_kev) < _FAR_LINE_KEV:
        # Channels see the two lines in different shares, which passes for a gain. Pairs hold little of the gamma's.
        rest = _by_pairs(scan.events(found.constants, _PAIRS_KEV)[0], found.constants, channels, mapper)
        return _scaled(
            scan, Alignment(gains.shift + rest.shift, np.maximum(gains.error, rest.error)), index, log_charge
        )
    peaks = found.scale.peak * np.exp(gains.shift)
    saturation = _own_saturation(charges, channels, peaks, found.scale, line_kev)
    return found._replace(constants=Constants.of_energies(peaks / charge_of(ANNIHILATION_KEV, saturation), saturation))
