"""What a calibration found, how far it can be trusted, and what the scan left open."""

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

_MOST_LISTED = 1000
#: An error of this share of the resolution's sigma widens the resolution by a tenth.
_TOLERATED = 0.46
#: A source that is smaller than this share of the bore's radius gives each crystal few partners.
_SMALL_SOURCE = 0.05
#: Over this RMS radius attenuation distorts the image by some millimetres.
_LARGE_SOURCE_MM = 40.0
_LEAST_PEAK_SHARE = 0.1
WHEN = ("before", "after")


def fwhm_of(edges: np.ndarray, counts: np.ndarray, near: float | None = None) -> float:
    """Of the peak that lies near a place, or of the highest one."""
    from scipy.ndimage import gaussian_filter1d

    smooth = gaussian_filter1d(counts.astype(float), 1)
    middles = (edges[1:] + edges[:-1]) / 2
    top = int(np.argmax(smooth if near is None else smooth * (np.abs(middles / near - 1) < 0.05)))
    width = 0.0
    for side in (smooth[top:], smooth[top::-1]):
        end = int(np.argmax(np.append(side, 0) <= smooth[top] / 2))
        width += float(np.interp(smooth[top] / 2, np.append(side, 0)[[end, end - 1]], [end, end - 1]))
    return width * float(edges[1] - edges[0])


class CalibrationResult:
    def __init__(self, scan: RawScan, energies: Energies, times: TimeFit) -> None:
        self.scan = scan
        self.energies = energies
        self.times = times
        self._weights = scan.charges.counts * scan.charges.is_used
        offset_ps = times.clocks.offset_ps
        (walk_ps, walk2_ps) = times.clocks.slopes_ps[:2]
        self.constants = Constants(
            *energies.constants[:2],
            offset_ps - np.average(offset_ps, weights=self._weights),
            *(np.full(len(offset_ps), value) for value in (walk_ps, walk2_ps)),
        )
        self._line_kev = scan.config.emitters[0].main_line_kev if energies.has_line else None
        self._offset_error_ps = self._spread(times.errors_ps)
        self._gain_error_percent = float(np.sqrt(np.average(energies.error_percent**2, weights=self._weights)))

    def _spread(self, values: np.ndarray) -> float:
        """Over the singles."""
        return float(
            np.sqrt(np.average((values - np.average(values, weights=self._weights)) ** 2, weights=self._weights))
        )

    @cached_property
    def spectra(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Before the calibration, one factor for all channels puts the usual one's peak at 511 keV."""
        edges_kev = np.arange(0, max(1.35 * (self._line_kev or 0), 1000), 5.0)
        per_charge = ANNIHILATION_KEV / np.median(self._peaks[self.scan.charges.is_used])
        before = spectrum(self.scan.charges, lambda index, value: per_charge * np.exp(value), edges_kev)
        after = spectrum(
            self.scan.charges, lambda index, value: self.constants.at(index).energy_kev(np.exp(value)), edges_kev
        )
        return edges_kev, dict(zip(WHEN, (before, after), strict=True))

    @cached_property
    def residuals_ps(self) -> list[dict[str, np.ndarray]]:
        """Of the pairs' sample, and of the triples' if there are any. Scatter's detours stay in them."""
        offset_ps, slopes_ps = self.times.clocks
        clocks = (
            Clocks(0 * offset_ps, 0 * slopes_ps),
            Clocks(offset_ps, slopes_ps * (np.arange(len(slopes_ps)) < WALKS)),
        )
        return [
            {when: self.times.residuals_ps(own.sample, one) for when, one in zip(WHEN, clocks, strict=True)}
            for own in self.times.classes
        ]

    @property
    def _peaks(self) -> np.ndarray:
        return np.asarray(self.constants.gain_per_kev * charge_of(ANNIHILATION_KEV, self.constants.saturation_per_kev))

    @cached_property
    def _pair_fwhm_ps(self) -> dict[str, float]:
        found = {}
        for when, residual_ps in self.residuals_ps[0].items():
            edges_ps = np.linspace(-15, 15, 121) * max(np.percentile(np.abs(residual_ps), 25), 1)
            found[when] = round(fwhm_of(edges_ps, np.histogram(residual_ps, edges_ps)[0]), -1)
        return found

    def columns(self) -> dict[str, np.ndarray]:
        own_ps = 1 / np.sqrt(self.times.information + 1 / self.times.own_spread_ps**2)
        shared_ps2 = max(self._offset_error_ps**2 - np.average(own_ps**2, weights=self._weights), 0)
        return {
            "channel": self.scan.channels.number,
            **{
                name: values.round(1) if name.endswith("_ps") else values
                for name, values in self.constants._asdict().items()
            },
            "status": self.scan.status,
            "singles": self.scan.charges.counts,
            "gain_error_percent": self.energies.error_percent.round(2),
            "offset_error_ps": np.sqrt(own_ps**2 + shared_ps2).round(0),
        }

    def summary(self) -> Summary:
        scan = self.scan
        scale = self.energies.scale
        (edges_kev, spectra) = self.spectra
        number = scan.channels.number
        events = [own.events for own in self.times.classes]
        energy = {
            "gain_spread_percent": round(100 * self._spread(np.log(self._peaks)), 2),
            "gain_error_percent": round(self._gain_error_percent, 2),
            "line_kev": self._line_kev,
            "saturation_per_kev": round(scale.saturation_per_kev, 6) if self._line_kev else None,
            "peak_fwhm_percent": {
                when: round(100 * fwhm_of(edges_kev, counts, ANNIHILATION_KEV) / ANNIHILATION_KEV, 1)
                for when, counts in spectra.items()
            },
        }
        time = {
            "pairs": events[0],
            "triples": sum(events[1:]),
            "offset_spread_ps": round(self._spread(self.constants.offset_ps)),
            "offset_error_ps": round(self._offset_error_ps),
            "walk_ps": round(self.constants.walk_ps[0]),
            "walk2_ps": round(self.constants.walk2_ps[0]),
            "walk_error_ps": round(np.sqrt(self.times.slopes_covariance[0, 0])),
            "pair_fwhm_ps": self._pair_fwhm_ps,
        }
        if self._line_kev:
            terms = walk_terms(np.array(self._line_kev))
            time["gamma_error_ps"] = round(np.sqrt(terms @ self.times.slopes_covariance[:2, :2] @ terms))
        return {
            "singles": sum(one["singles"] for one in scan.record.inputs),
            "channels": len(number),
            **{name: int(marked.sum()) for name, marked in (("dead", scan.dead), ("noisy", scan.noisy))},
            "dead_channels": number[scan.dead][:_MOST_LISTED].tolist(),
            "noisy_channels": number[scan.noisy][:_MOST_LISTED].tolist(),
            "energy": energy,
            "time": time,
            "notes": list(self._notes()),
        }

    def _notes(self) -> Iterator[str]:
        """What the scan cannot fix."""
        scan = self.scan
        source = self.times.source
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
        if source.size_mm < _SMALL_SOURCE * scan.radius_mm:
            yield (
                "the source is small, so each crystal pairs only with those opposite it; an offset that those "
                + (
                    "share rests on the gammas alone"
                    if self.times.classes[1:]
                    else "share is left open, and matters for a larger object"
                )
            )
        if (unseen := np.mean(self.times.information[~scan.dead & ~scan.noisy] == 0)) > 0.01:
            yield f"{unseen:.0%} of the channels saw no usable pair or gamma, and have only their neighbours' offset"
        if scan.usual_counts.max() < 40:
            yield "the channels have too few singles for a dead one to show"

    def warnings(self) -> Iterator[str]:
        yield from (f"{self.scan.label}: {message}" for message in self._doubts())

    def _doubts(self) -> Iterator[str]:
        scan = self.scan
        scale = self.energies.scale
        pairs = self.times.pairs
        if scan.config.emitters and not self._line_kev:
            yield (
                f"its spectrum shows no line of {scan.config.emitter_names}, so it is calibrated at 511 keV only, and "
                "the saturation is left open; check `isotope`, and that no upper threshold cuts the line off"
            )
        if scan.config.isotope is None:
            yield "the config names no isotope, so it is calibrated at 511 keV only; set `isotope`, even if it is F-18"
        if self._line_kev and scale.saturation_per_kev < 0.9 * LEAST_SATURATION_PER_KEV:
            yield f"its gamma's line lies above {self._line_kev:g} keV even with no saturation; check `isotope`"
        if scan.noisy.any():
            share = scan.charges.counts[scan.noisy].sum() / scan.charges.counts.sum()
            yield (
                f"noisy channels ({listed(scan.channels.number[scan.noisy], 8)}) give {share:.1%} of its singles, "
                "which every step will drop; to keep one, make its status ok in channels.csv"
            )
        if pairs.share[pairs.core] < _LEAST_PEAK_SHARE or pairs.sigma_ps > MOST_OFFSET_PS / 8:
            yield (
                "its pairs' time differences form no sharp peak, so the offsets are in doubt; lower the activity, "
                f"check the map of channels, and take off any offsets of over {MOST_OFFSET_PS / 1e3:g} ns first"
            )
        errors = []
        if self._offset_error_ps > _TOLERATED * pairs.sigma_ps / pair_fwhm_ps(1):
            errors.append(f"the offsets are uncertain by {self._offset_error_ps:.0f} ps")
        if self._gain_error_percent > _TOLERATED * scale.fwhm_percent / FWHM_PER_SIGMA:
            errors.append(f"the gains are uncertain by {self._gain_error_percent:.1f}%")
        if errors:
            yield (
                f"with {np.median(scan.usual_counts):.0f} singles for each channel, {' and '.join(errors)}, which "
                "worsens the resolution; calibrate on a longer scan, of a source that is some centimetres wide"
            )
        if self.times.source.size_mm > _LARGE_SOURCE_MM and not (
            has_attenuation(scan.config) or scan.config.reconstruct.attenuation == "none"
        ):
            yield (
                "the object is large, but its attenuation is not given, so the offsets may be off by tens of ps from "
                "side to side; set reconstruct.attenuation, or to `none` if there is none"
            )
