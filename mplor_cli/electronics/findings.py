"""What a calibration found, how far it can be trusted, and what the scan left open.

The two fits meet here. A new constant goes into `_constants_of`, and from there into channels.csv by itself. To report
it, add it to `_energy_summary` or `_time_summary`, each of whose entries also becomes a row of the page.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mplor_cli.base.errors import listed
from mplor_cli.base.tables import Summary
from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, LIGHT_MM_PER_PS, pair_fwhm_ps
from mplor_cli.electronics.energies import Energies, spectrum
from mplor_cli.electronics.physics.offsets import WALKS, Clocks
from mplor_cli.electronics.physics.saturation import LEAST_SATURATION_PER_KEV
from mplor_cli.electronics.scan import MOST_OFFSET_PS, RawScan
from mplor_cli.electronics.times import TimeFit, has_attenuation
from mplor_cli.events.singles.channels.constants import Constants, charge_of, walk_terms

#: The summary lists at most this many dead channels, and as many noisy ones.
_MOST_LISTED = 1000
#: An error of this share of the resolution's sigma widens the resolution by a tenth.
_TOLERATED = 0.46
#: A source that is smaller than this share of the bore's radius gives each crystal few partners.
_SMALL_SOURCE = 0.05
#: Over this RMS radius attenuation distorts the image by some millimetres.
_LARGE_SOURCE_MM = 40.0
#: The pairs' residuals form a sharp peak only if their density's core holds this share of them.
_LEAST_PEAK_SHARE = 0.1
#: If a larger share of the sound channels is in no usable event, that gets a note.
_MOST_UNSEEN_SHARE = 0.01
#: Where channels usually have fewer singles than this, a dead one does not show.
_LEAST_SINGLES_FOR_DEAD = 40
#: A peak that is near a place lies within this share of it.
_NEAR_SHARE = 0.05


def fwhm_of(edges: np.ndarray, counts: np.ndarray, near: float | None = None) -> float:
    """The FWHM of a histogram's highest peak, or of the peak `near` a place, in the unit of its even bins."""
    from scipy.ndimage import gaussian_filter1d

    smooth = gaussian_filter1d(counts.astype(float), 1)
    if near is None:
        top = int(np.argmax(smooth))
    else:
        middles = (edges[1:] + edges[:-1]) / 2
        is_near = np.abs(middles / near - 1) < _NEAR_SHARE
        top = int(np.argmax(smooth * is_near))
    half = smooth[top] / 2
    width_bins = 0.0
    for side in (smooth[top:], smooth[top::-1]):
        flank = np.append(side, 0)  # so that it always falls to half
        end = int(np.argmax(flank <= half))
        width_bins += float(np.interp(half, flank[[end, end - 1]], [end, end - 1]))
    return width_bins * float(edges[1] - edges[0])


def _constants_of(energies: Energies, clocks: Clocks, singles: np.ndarray) -> Constants:
    """Join the two fits' constants. The offsets' mean, weighted by each channel's `singles`, is made zero."""
    channels = len(clocks.offset_ps)
    walk_ps, walk2_ps = clocks.slopes_ps[:WALKS]
    return Constants(
        gain_per_kev=energies.constants.gain_per_kev,
        saturation_per_kev=energies.constants.saturation_per_kev,
        offset_ps=clocks.offset_ps - np.average(clocks.offset_ps, weights=singles),
        walk_ps=np.full(channels, walk_ps),
        walk2_ps=np.full(channels, walk2_ps),
    )


class CalibrationResult:
    """A scan's fitted constants, with the table, the summary and the warnings that are made from them.

    Means and spreads are over the singles: each sound channel weighs as much as it has counted.
    """

    def __init__(self, scan: RawScan, energies: Energies, times: TimeFit) -> None:
        self.scan = scan
        self.energies = energies
        self.times = times
        self._singles = scan.charges.counts * scan.charges.is_used
        self.constants = _constants_of(energies, times.clocks, self._singles)
        self._line_kev = scan.config.emitters[0].main_line_kev if energies.has_line else None
        self._offset_error_ps = self._spread(times.errors_ps)
        self._gain_error_percent = float(np.sqrt(np.average(energies.error_percent**2, weights=self._singles)))

    def _spread(self, values: np.ndarray) -> float:
        """The standard deviation, over the singles, of a value that each channel has."""
        mean = np.average(values, weights=self._singles)
        return float(np.sqrt(np.average((values - mean) ** 2, weights=self._singles)))

    @cached_property
    def spectra(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The edges in keV of the singles' spectrum, and its counts `before` and `after` the calibration.

        Before it, one factor for all channels puts the usual one's peak at 511 keV.
        """
        charges = self.scan.charges
        top_kev = max(1.35 * self._line_kev, 1000) if self._line_kev else 1000
        edges_kev = np.arange(0, top_kev, 5.0)
        kev_per_charge = ANNIHILATION_KEV / np.median(self._peak_charges[charges.is_used])

        def raw_kev(index: np.ndarray, log_charge: np.ndarray) -> np.ndarray:
            return np.asarray(kev_per_charge * np.exp(log_charge))

        def calibrated_kev(index: np.ndarray, log_charge: np.ndarray) -> np.ndarray:
            return self.constants.at(index).energy_kev(np.exp(log_charge))

        before = spectrum(charges, raw_kev, edges_kev)
        after = spectrum(charges, calibrated_kev, edges_kev)
        return edges_kev, {"before": before, "after": after}

    @cached_property
    def residuals_ps(self) -> list[dict[str, np.ndarray]]:
        """The residuals `before` and `after` the calibration: of the pairs' sample, then of the triples' if any.

        Only the true walk is taken off, so scatter's detours stay in them.
        """
        offset_ps, slopes_ps = self.times.clocks
        is_true_walk = np.arange(len(slopes_ps)) < WALKS
        clocks_at = {
            "before": Clocks(np.zeros_like(offset_ps), np.zeros_like(slopes_ps)),
            "after": Clocks(offset_ps, slopes_ps * is_true_walk),
        }
        return [
            {when: self.times.residuals_ps(event_class.sample, clocks) for when, clocks in clocks_at.items()}
            for event_class in self.times.classes
        ]

    @property
    def _peak_charges(self) -> np.ndarray:
        """Each channel's charge at 511 keV."""
        return np.asarray(self.constants.gain_per_kev * charge_of(ANNIHILATION_KEV, self.constants.saturation_per_kev))

    @cached_property
    def _pair_fwhm_ps(self) -> dict[str, float]:
        """The FWHM of the pairs' residuals `before` and `after` the calibration, rounded to 10 ps."""
        fwhm_ps = {}
        for when, residual_ps in self.residuals_ps[0].items():
            quartile_ps = max(np.percentile(np.abs(residual_ps), 25), 1)
            edges_ps = np.linspace(-15, 15, 121) * quartile_ps
            counts, _ = np.histogram(residual_ps, edges_ps)
            fwhm_ps[when] = round(fwhm_of(edges_ps, counts), -1)
        return fwhm_ps

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of channels.csv. Each field of `Constants` is one, and times are rounded to 0.1 ps."""
        constants = {
            name: values.round(1) if name.endswith("_ps") else values
            for name, values in self.constants._asdict().items()
        }
        # An offset's error has a part of the channel's own. What the overall error leaves over is shared by all.
        own_error_ps = 1 / np.sqrt(self.times.information + 1 / self.times.own_spread_ps**2)
        shared_error_ps2 = max(self._offset_error_ps**2 - np.average(own_error_ps**2, weights=self._singles), 0)
        return {
            "channel": self.scan.channels.number,
            **constants,
            "status": self.scan.status,
            "singles": self.scan.charges.counts,
            "gain_error_percent": self.energies.error_percent.round(2),
            "offset_error_ps": np.sqrt(own_error_ps**2 + shared_error_ps2).round(0),
        }

    def summary(self) -> Summary:
        """The figures that `calibrate` returns."""
        scan = self.scan
        number = scan.channels.number
        return {
            "singles": sum(file["singles"] for file in scan.record.inputs),
            "channels": len(number),
            "dead": int(scan.dead.sum()),
            "noisy": int(scan.noisy.sum()),
            "dead_channels": number[scan.dead][:_MOST_LISTED].tolist(),
            "noisy_channels": number[scan.noisy][:_MOST_LISTED].tolist(),
            "energy": self._energy_summary(),
            "time": self._time_summary(),
            "notes": list(self._notes()),
        }

    def _energy_summary(self) -> Summary:
        edges_kev, spectra = self.spectra
        return {
            "gain_spread_percent": round(100 * self._spread(np.log(self._peak_charges)), 2),
            "gain_error_percent": round(self._gain_error_percent, 2),
            "line_kev": self._line_kev,
            "saturation_per_kev": round(self.energies.scale.saturation_per_kev, 6) if self._line_kev else None,
            "peak_fwhm_percent": {
                when: round(100 * fwhm_of(edges_kev, counts, near=ANNIHILATION_KEV) / ANNIHILATION_KEV, 1)
                for when, counts in spectra.items()
            },
        }

    def _time_summary(self) -> Summary:
        classes = self.times.classes
        walk_covariance = self.times.slopes_covariance[:WALKS, :WALKS]
        summary: Summary = {
            "pairs": classes[0].events,
            "triples": sum(triples.events for triples in classes[1:]),
            "offset_spread_ps": round(self._spread(self.constants.offset_ps)),
            "offset_error_ps": round(self._offset_error_ps),
            "walk_ps": round(self.constants.walk_ps[0]),
            "walk2_ps": round(self.constants.walk2_ps[0]),
            "walk_error_ps": round(np.sqrt(walk_covariance[0, 0])),
            "pair_fwhm_ps": self._pair_fwhm_ps,
        }
        if self._line_kev:  # the error of the walk at the gamma's line
            terms = walk_terms(np.array(self._line_kev))
            summary["gamma_error_ps"] = round(np.sqrt(terms @ walk_covariance @ terms))
        return summary

    def _notes(self) -> Iterator[str]:
        """What this scan cannot fix, however well the fits went."""
        scan = self.scan
        if self._line_kev:
            yield (
                f"the gamma's line is taken to be {scan.config.emitters[0].name}'s {self._line_kev:g} keV; a wrong "
                "isotope would pass for another saturation"
            )
        else:
            yield (
                "with no gamma line the energies are calibrated at 511 keV only: the saturation is left open, so "
                "higher energies may read low, and the walk above 511 keV is extrapolated"
            )
        yield (
            "offsets that rise steadily across the scanner only shift the source, so they are found from where the "
            f"LORs put it; each mm of error in that place gives {1 / LIGHT_MM_PER_PS:.1f} ps, which seldom matters"
        )
        if self.times.source.size_mm < _SMALL_SOURCE * scan.radius_mm:
            has_triples = len(self.times.classes) > 1
            outcome = "rests on the gammas alone" if has_triples else "is left open, and matters for a larger object"
            yield (
                "the source is small, so each crystal pairs only with those opposite it; an offset that those "
                f"share {outcome}"
            )
        unseen_share = np.mean(self.times.information[~scan.dead & ~scan.noisy] == 0)
        if unseen_share > _MOST_UNSEEN_SHARE:
            yield (
                f"{unseen_share:.0%} of the channels saw no usable pair or gamma, and have only their neighbours' "
                "offset"
            )
        if scan.usual_counts.max() < _LEAST_SINGLES_FOR_DEAD:
            yield "the channels have too few singles for a dead one to show"

    def warnings(self) -> Iterator[str]:
        """The reasons to doubt the constants. Each names the scan, and says what to do."""
        for doubts in (self._doubts_of_isotope(), self._doubts_of_channels(), self._doubts_of_fits()):
            for message in doubts:
                yield f"{self.scan.label}: {message}"

    def _doubts_of_isotope(self) -> Iterator[str]:
        config = self.scan.config
        if config.emitters and not self._line_kev:
            yield (
                f"its spectrum shows no line of {config.emitter_names}, so it is calibrated at 511 keV only, and "
                "the saturation is left open; check `isotope`, and that no upper threshold cuts the line off"
            )
        if config.isotope is None:
            yield "the config names no isotope, so it is calibrated at 511 keV only; set `isotope`, even if it is F-18"
        is_at_lower_limit = self.energies.scale.saturation_per_kev < 0.9 * LEAST_SATURATION_PER_KEV
        if self._line_kev and is_at_lower_limit:
            yield f"its gamma's line lies above {self._line_kev:g} keV even with no saturation; check `isotope`"

    def _doubts_of_channels(self) -> Iterator[str]:
        scan = self.scan
        if scan.noisy.any():
            share = scan.charges.counts[scan.noisy].sum() / scan.charges.counts.sum()
            yield (
                f"noisy channels ({listed(scan.channels.number[scan.noisy], 8)}) give {share:.1%} of its singles, "
                "which every step will drop; to keep one, make its status ok in channels.csv"
            )

    def _doubts_of_fits(self) -> Iterator[str]:
        scan = self.scan
        density = self.times.pair_density
        if density.share[density.core] < _LEAST_PEAK_SHARE or density.sigma_ps > MOST_OFFSET_PS / 8:
            yield (
                "its pairs' time differences form no sharp peak, so the offsets are in doubt; lower the activity, "
                f"check the map of channels, and take off any offsets of over {MOST_OFFSET_PS / 1e3:g} ns first"
            )

        errors = []
        pair_over_single = pair_fwhm_ps(1)  # the ratio of their time resolutions
        if self._offset_error_ps > _TOLERATED * density.sigma_ps / pair_over_single:
            errors.append(f"the offsets are uncertain by {self._offset_error_ps:.0f} ps")
        if self._gain_error_percent > _TOLERATED * self.energies.scale.fwhm_percent / FWHM_PER_SIGMA:
            errors.append(f"the gains are uncertain by {self._gain_error_percent:.1f}%")
        if errors:
            yield (
                f"with {np.median(scan.usual_counts):.0f} singles for each channel, {' and '.join(errors)}, which "
                "worsens the resolution; calibrate on a longer scan, of a source that is some centimetres wide"
            )

        knows_attenuation = has_attenuation(scan.config) or scan.config.reconstruct.attenuation == "none"
        if self.times.source.size_mm > _LARGE_SOURCE_MM and not knows_attenuation:
            yield (
                "the object is large, but its attenuation is not given, so the offsets may be off by tens of ps from "
                "side to side; set reconstruct.attenuation, or to `none` if there is none"
            )
