"""Each channel's time offset, and the time walk."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import Table, concat, rows, take
from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, LIGHT_MM_PER_PS
from mplor_cli.electronics.energies import Energies
from mplor_cli.electronics.physics.false_walk import FalseWalk
from mplor_cli.electronics.physics.offsets import (
    SIGNS,
    SLOPES,
    Clocks,
    add_information,
    by_channel,
    residuals_ps,
    strays,
    terms_of,
)
from mplor_cli.electronics.physics.pooling import Evidence, PooledValues
from mplor_cli.electronics.physics.residuals import Density
from mplor_cli.electronics.physics.source_image import SourceImage
from mplor_cli.electronics.scan import FEW_PAIRS_CURE, RawScan
from mplor_cli.events.singles.channels.channel_map import ChannelMap
from mplor_cli.images.corrections.attenuation import attenuation_of, water_in
from mplor_cli.io.spool import Spool
from mplor_cli.running.options import Options
from mplor_cli.running.progress import progress_bar
from mplor_cli.setup.config.schema import Config

#: The fit runs twice. The second time its image leaves out the randoms that the first has shown.
_TURNS = (6, 6)
_IMAGE_PAIRS = 200_000
_DENSITY_EVENTS = 40_000
LEAST_TRIPLES = 300
#: A pair is used if the image accounts for this share of its LOR's events.
_LEAST_TRUE_SHARE = 0.4
#: In standard deviations of a pair's residual: what the second image and the triples keep.
_PROMPT_SIGMAS = 3.5
#: Priors. The walk may be anything. Its square's term is half of it for 1 / E, and minus half for a logarithm.
_WIDEST_WALK_PS = 5000.0
_CURVED_SHARE = 0.3
#: Scatter delays a photon by up to light's time across the object's radius, and by this much in the crystals.
_LEAST_DETOUR_PS = 20.0
#: A detour of that length costs half the energy, which a walk counts as 0.4.
_DETOUR_PER_LOSS = 2.5
#: A gamma and an annihilation photon differ by the positron's life.
_OTHER_KIND_PS = 1000.0
_STRAY_BINS = 96
_LEAST_PAIRS = 1000
#: An annihilation photon is taken from this energy up to so many sigmas above the peak, or halfway to a gamma's line.
_LOWEST_KEV = 400.0
_PEAK_SIGMAS = 2.0
_PS_PER_MM = 2 / LIGHT_MM_PER_PS


def _sample(blocks: Iterable[Table], total: int, most: int) -> Table:
    return concat(take(block, np.arange(0, rows(block), -(-total // most))) for block in blocks)


@dataclass
class _Class:
    """The pairs or the triples that the image accounts for."""

    blocks: Spool[Table]
    sample: Table
    events: int
    density: Density | None = None

    @property
    def signs(self) -> np.ndarray:
        return SIGNS[self.sample["index"].shape[1]]


class TimeFit:
    """The events are blocks with each photon's `index` in the map, `time_ps` and `energy_kev`."""

    def __init__(
        self,
        channels: ChannelMap,
        source: SourceImage,
        window_ps: float,
        false_walks: Sequence[FalseWalk],
        scratch: Path,
    ) -> None:
        self._at_mm = channels.position_mm
        self.source = source
        self._scratch = scratch
        self._window_ps = window_ps
        self._false_walks = false_walks
        self._pool = PooledValues(channels.number, channels.position_mm, 300.0)
        self._slopes_ps = np.zeros(SLOPES)
        self.slopes_covariance = np.eye(SLOPES)
        self.classes: list[_Class] = []
        self.information = np.zeros(len(channels.number))  # of each channel's own events, per ps squared

    @property
    def clocks(self) -> Clocks:
        return Clocks(self._pool.values, self._slopes_ps)

    @property
    def errors_ps(self) -> np.ndarray:
        """One random draw of what the offsets are wrong by."""
        return self._pool.errors

    @property
    def own_spread_ps(self) -> float:
        return float(np.sqrt(self._pool.own_variance))

    @property
    def pairs(self) -> Density:
        assert self.classes[0].density is not None
        return self.classes[0].density

    def run(self, pairs: Iterable[Table], triples: Iterable[Table], counts: tuple[int, int]) -> Iterator[None]:
        """Yields after each turn."""
        shown = _sample(pairs, counts[0], _IMAGE_PAIRS)
        for stage, turns in enumerate(_TURNS):
            self.source.fit(
                *self._at_mm[(take(shown, self._are_prompt(self._located(shown))) if stage else shown)["index"].T]
            )
            before = self.classes
            self.classes = self.classes[:1]
            found = [
                self._class(pairs, counts[0], False),
                self._class(triples, counts[1], stage > 0) if counts[1] else None,
            ]
            self.classes = [one for one in found if one and (one is found[0] or one.events >= LEAST_TRIPLES)]
            for old, new in zip(before, self.classes, strict=False):
                new.density = old.density
                old.blocks.discard()
            for turn in range(turns):
                self._turn(with_walk=bool(stage or turn > 2))
                if turn in (1, 3):
                    self._pool.move(self._strays())
                yield

    def _located(self, block: Table) -> Table:
        along_mm, variance_mm2, true_share = self.source.along(*self._at_mm[block["index"][:, :2].T])
        return block | {
            "expected_ps": (_PS_PER_MM * along_mm).astype(np.float32),
            "spread_ps2": (_PS_PER_MM**2 * variance_mm2).astype(np.float32),
            "terms": terms_of(block["energy_kev"], self._false_walks),
            "is_true": true_share > _LEAST_TRUE_SHARE,
        }

    def _are_prompt(self, block: Table) -> np.ndarray:
        pair = {name: values[:, :2] if values.ndim > 1 else values for name, values in block.items()}
        variance_ps2 = self.pairs.sigma_ps**2 + np.where(
            block["is_true"], block["spread_ps2"], (_PS_PER_MM * self.source.size_mm) ** 2
        )
        return np.asarray(self.residuals_ps(pair, self.clocks) ** 2 < _PROMPT_SIGMAS**2 * variance_ps2)

    def _class(self, blocks: Iterable[Table], total: int, prompt_only: bool) -> _Class:
        spool = Spool[Table](self._scratch)
        events = 0
        for block in map(self._located, blocks):
            block = take(block, block["is_true"] & (self._are_prompt(block) if prompt_only else True))
            spool.extend([block])
            events += rows(block)
        return _Class(spool, _sample(spool, max(events, 1), _DENSITY_EVENTS), events)

    def residuals_ps(self, block: Table, clocks: Clocks) -> np.ndarray:
        is_pair = block["index"].shape[1] == 2
        return residuals_ps(block, clocks, self._at_mm, 0.0 if is_pair else self.pairs.sigma_ps**2)

    def _own_ps2(self, block: Table) -> np.ndarray:
        """The variance that the source's extent adds. A triple's pair narrows it, and the gamma sees a part."""
        spread_ps2 = block["spread_ps2"]
        if block["index"].shape[1] == 2:
            return spread_ps2
        return np.asarray(spread_ps2 / (1 + spread_ps2 / np.float32(self.pairs.sigma_ps**2)) / 12)

    def _refit(self, own: _Class) -> float:
        """Fit a class's density, and return the information that a unit of an event's weight stands for.

        The offsets have been fitted to these events, so their errors are added again. Else the density would narrow.
        """
        residual_ps = self.residuals_ps(own.sample, Clocks(self._pool.values + self._pool.errors, self._slopes_ps))
        own_ps2 = self._own_ps2(own.sample)
        density = own.density or Density.first(residual_ps, 2 * self._window_ps, len(own.signs) == 2)
        own.density = density.refitted(residual_ps, own_ps2, 25)
        slope, weight = own.density.score(residual_ps, own_ps2)
        return float(np.sum(slope.astype(float) ** 2) / max(weight.sum(dtype=float), 1e-300))

    def _turn(self, with_walk: bool) -> None:
        """One step of Fisher's scoring."""
        size = len(self._at_mm)
        clocks = self.clocks
        random = np.random.default_rng(2)
        weights = Spool[tuple[np.ndarray, np.ndarray]](self._scratch)
        (pull, diagonal, noise) = np.zeros((3, size))
        normal = np.zeros((SLOPES + 1, SLOPES + 1))
        wanted = np.zeros(SLOPES + 1)
        for own in self.classes:
            worth = self._refit(own)
            assert own.density is not None
            for block in own.blocks:
                slope, weight = own.density.score(self.residuals_ps(block, clocks), self._own_ps2(block))
                index = block["index"]
                weight = weight * np.float32(worth)
                weights.extend([(index, weight)])
                pull += by_channel(index, own.signs, slope, size)
                diagonal += by_channel(index, own.signs**2, weight, size)
                noise += by_channel(index, own.signs, np.sqrt(weight) * random.standard_normal(len(weight)), size)
                # The last column is the annihilation's delay, which the triples' density takes up.
                terms = np.c_[own.signs @ block["terms"], np.full(len(weight), len(own.signs) == 3)]
                normal = normal + (terms.T * weight) @ terms
                wanted = wanted + terms.T @ slope

        def information(values: np.ndarray) -> np.ndarray:
            sums = np.zeros((size, 2))
            columns = np.ascontiguousarray(values.T)
            for index, weight in weights:
                add_information(index, SIGNS[index.shape[1]], weight, columns, sums)
            return sums.T

        self._pool.update(
            Evidence(information, diagonal, pull + information(np.array([clocks.offset_ps] * 2))[0], noise)
        )
        weights.discard()
        self.information = diagonal
        if with_walk:
            self._step_slopes(normal, wanted)

    def _step_slopes(self, normal: np.ndarray, wanted: np.ndarray) -> None:
        detour_ps = np.hypot(_LEAST_DETOUR_PS, self.source.size_mm / LIGHT_MM_PER_PS)
        curved_ps = _CURVED_SHARE * abs(self._slopes_ps[0]) + 1
        impostors_ps = [detour_ps, _DETOUR_PER_LOSS * detour_ps, _OTHER_KIND_PS]
        prior = 1 / np.array([_WIDEST_WALK_PS, curved_ps, *impostors_ps * 2, self._window_ps]) ** 2
        covariance = np.linalg.inv(normal + np.diag(prior))
        step = covariance @ (wanted - prior * np.append(self._slopes_ps, 0))
        self._slopes_ps = self._slopes_ps + step[:-1]
        self.slopes_covariance = covariance[:-1, :-1]
        for own in self.classes[1:]:
            own.density = own.density and own.density._replace(mean_ps=own.density.mean_ps + step[-1])

    def _strays(self) -> np.ndarray:
        shifts_ps = np.linspace(-self._window_ps, self._window_ps, _STRAY_BINS + 1)
        counts = np.zeros((len(self._at_mm), len(shifts_ps)), np.float32)
        clocks = self.clocks
        for block in self.classes[0].blocks:
            late_ps = np.outer(self.residuals_ps(block, clocks), SIGNS[2])
            at = np.rint((late_ps / self._window_ps + 1) * _STRAY_BINS / 2).astype(np.int64)
            inside = (at >= 0) & (at <= _STRAY_BINS)
            np.add.at(counts.ravel(), (block["index"] * np.int64(len(shifts_ps)) + at)[inside], np.float32(1))
        return strays(
            counts, shifts_ps, float(np.sqrt(self.pairs.sigma_ps**2 + self.classes[0].sample["spread_ps2"].mean()))
        )


def has_attenuation(config: Config) -> bool:
    source = config.reconstruct.attenuation
    return source != "none" and (source != "phantom" or config.phantom is not None)


def time_fit_of(scan: RawScan, energies: Energies, scratch: Path, options: Options) -> TimeFit:
    config = scan.config
    sigma_kev = energies.scale.fwhm_percent / 100 / FWHM_PER_SIGMA * ANNIHILATION_KEV
    line_kev = config.emitters[0].main_line_kev if energies.has_line else ANNIHILATION_KEV
    top_kev = min([ANNIHILATION_KEV + _PEAK_SIGMAS * sigma_kev, *(one.pair_ceiling_kev for one in config.emitters)])
    attenuation = attenuation_of(config) if has_attenuation(config) else water_in(())
    pairs, triples = scan.events(energies.constants, (_LOWEST_KEV, top_kev))
    if pairs.rows < _LEAST_PAIRS:
        raise InputError(f"{scan.label}: holds only {pairs.rows} annihilation pairs; {FEW_PAIRS_CURE}")
    source = SourceImage(scan.channels.position_mm[~scan.dead & ~scan.noisy], attenuation.transmission)
    shown = _sample(pairs, pairs.rows, _IMAGE_PAIRS)["energy_kev"].ravel()
    false_walks = [FalseWalk.among(shown, ANNIHILATION_KEV, line_kev, energies.scale.sigma_kev)]
    if triples.rows:
        shown = _sample(triples, triples.rows, _IMAGE_PAIRS)["energy_kev"][:, 2]
        false_walks += [FalseWalk.among(shown, line_kev, ANNIHILATION_KEV, energies.scale.sigma_kev)]
    fit = TimeFit(scan.channels, source, scan.window_ps, false_walks, scratch)
    with progress_bar(options, "offsets", sum(_TURNS), "turns") as bar:
        for _ in fit.run(pairs, triples, (pairs.rows, triples.rows * energies.has_line)):
            bar.update()
            if fit.classes[0].events < _LEAST_PAIRS / 2:
                raise InputError(f"{scan.label}: its pairs' LORs show no source inside the bore; {FEW_PAIRS_CURE}")
    return fit
