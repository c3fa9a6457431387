"""Fit each channel's time offset, and the time walk that all channels share.

A time stamp is late by its channel's offset, plus some slopes that are each multiplied by a term of the photon's
energy. `electronics/physics/offsets.py` holds that model. The fit goes like this:

1. A non-TOF image of the source predicts each pair's time difference. What is left is the pair's residual. A triple's
   residual is how much later its gamma came than its pair predicts.
2. A density is fitted to the residuals. It gives randoms and tails little weight.
3. The offsets and the slopes take one step of Fisher's scoring under that density.

Steps 2 and 3 make one turn. Start at `time_fit_of`.

A block is a table of n events with k photons each: two for pairs, and three for triples, with the gamma last. Its
columns are (n, k): each photon's `index` in the map of channels, its `time_ps` and its `energy_kev`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import Table, concat, rows, take
from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, LIGHT_MM_PER_PS
from mplor_cli.electronics.charges import Blocks
from mplor_cli.electronics.energies import Energies
from mplor_cli.electronics.physics.false_walk import FalseWalk
from mplor_cli.electronics.physics.offsets import (
    PAIR,
    SIGNS,
    SLOPES,
    TRIPLE,
    Clocks,
    add_information,
    by_channel,
    coarse_corrections_ps,
    photons_in,
    residuals_ps,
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

#: The turns of each of the fit's two stages. The second stage's image leaves out the randoms that the first has shown.
_TURNS = (6, 6)
#: The slopes stay at zero for this many turns of the first stage.
_TURNS_WITHOUT_WALK = 3
#: After these turns of each stage, counted from zero, the clocks that are far off are searched for.
_SEARCH_TURNS = (1, 3)
#: That search tries shifts in this many steps across the window.
_SEARCH_STEPS = 96

#: The most events from which the image is made, or a spectrum is fitted for the false walk.
_IMAGE_PAIRS = 200_000
#: The most events that a density is fitted to.
_DENSITY_EVENTS = 40_000
#: The rounds of a density's fit in each turn.
_DENSITY_ROUNDS = 25
#: A scan with fewer pairs is refused, and so is one whose image accounts for less than half as many.
_LEAST_PAIRS = 1000
#: With fewer triples than this, the fit uses the pairs alone.
LEAST_TRIPLES = 300
#: A pair is used if the image accounts for this share of its LOR's events.
_LEAST_TRUE_SHARE = 0.4
#: In standard deviations of a pair's residual: what the second stage keeps for its image and its triples.
_PROMPT_SIGMAS = 3.5
#: An annihilation photon is taken from this energy upwards.
_LOWEST_KEV = 400.0
#: It is taken up to so many sigmas above the peak, or halfway to a gamma's line if that is lower.
_PEAK_SIGMAS = 2.0

#: The first guess at the spread of the offsets.
_FIRST_SPREAD_PS = 300.0
#: The prior's width for the walk, which may be anything.
_WIDEST_WALK_PS = 5000.0
#: The prior's width for the walk's square term, as a share of the walk. That share is a half for a walk as 1 / E, and
#: minus a half for a logarithm.
_CURVED_SHARE = 0.3
#: Scatter delays a photon by up to light's time across the object's radius, and by this much in the crystals.
_LEAST_DETOUR_PS = 20.0
#: A detour of that length costs half the energy, which a walk counts as 0.4. This is the inverse.
_DETOUR_PER_LOSS = 2.5
#: The prior's width for a gamma that is taken for an annihilation photon, or the reverse. The two differ by the
#: positron's life.
_OTHER_KIND_PS = 1000.0

#: How a pair's time difference changes as its decay moves along the LOR.
_PS_PER_MM = 2 / LIGHT_MM_PER_PS


def _sample(blocks: Iterable[Table], total: int, most: int) -> Table:
    """Evenly spaced rows of blocks that hold `total` rows, so that up to about `most` are left."""
    step = math.ceil(total / most)
    return concat(take(block, np.arange(0, rows(block), step)) for block in blocks)


@dataclass
class _EventClass:
    """The pairs or the triples that the image accounts for."""

    blocks: Spool[Table]  # all of them, with the columns that `TimeFit._with_predictions` adds
    sample: Table  # those that the density is fitted to
    events: int
    density: Density | None = None  # of their residuals

    @property
    def photons(self) -> int:
        """The number of photons in each event."""
        return photons_in(self.sample)


class _Sums(NamedTuple):
    """What one pass over the events gives for a step of Fisher's scoring.

    A pull is the gradient of the log-likelihood. The slopes' arrays have one more entry than there are slopes: the last
    is for the annihilation's delay, which the triples' density takes up.
    """

    offset_pull: np.ndarray  # (channels,)
    offset_diagonal: np.ndarray  # (channels,): the diagonal of the information matrix
    offset_noise: np.ndarray  # (channels,): a random pull, as the data's noise would give it
    #: Each block's `index` and its events' weights. They stand for the offsets' whole information matrix.
    weights: Spool[tuple[np.ndarray, np.ndarray]]
    slope_pull: np.ndarray  # (SLOPES + 1,)
    slope_information: np.ndarray  # (SLOPES + 1, SLOPES + 1)


class TimeFit:
    """The fit of the offsets and the slopes to a scan's pairs and triples. It holds the result once `run` has ended."""

    def __init__(
        self,
        channels: ChannelMap,
        source: SourceImage,
        window_ps: float,
        false_walks: Sequence[FalseWalk],
        scratch: Path,
    ) -> None:
        self._position_mm = channels.position_mm
        self.source = source
        self._scratch = scratch
        self._window_ps = window_ps
        self._false_walks = false_walks
        self._offsets = PooledValues(channels.number, channels.position_mm, _FIRST_SPREAD_PS)
        self._slopes_ps = np.zeros(SLOPES)
        #: (SLOPES, SLOPES), in ps squared.
        self.slopes_covariance = np.eye(SLOPES)
        #: The pairs, and then the triples if they are used.
        self.classes: list[_EventClass] = []
        #: (channels,): the information that each channel's own events give on its offset, per ps squared.
        self.information = np.zeros(len(channels.number))

    @property
    def clocks(self) -> Clocks:
        """The present estimate of the offsets and the slopes."""
        return Clocks(self._offsets.values, self._slopes_ps)

    @property
    def errors_ps(self) -> np.ndarray:
        """One random draw of the offsets' errors, (channels,)."""
        return self._offsets.errors

    @property
    def own_spread_ps(self) -> float:
        """The standard deviation of that part of an offset which a channel does not share with its neighbours."""
        return float(np.sqrt(self._offsets.own_variance))

    @property
    def pair_density(self) -> Density:
        """The density of the pairs' residuals. It exists from the first turn on."""
        assert self.classes[0].density is not None
        return self.classes[0].density

    def run(self, pairs: Blocks, triples: Blocks | None) -> Iterator[None]:
        """Fit to these events, and yield after each turn. With no `triples` it uses the pairs alone."""
        image_pairs = _sample(pairs, pairs.rows, _IMAGE_PAIRS)
        for stage, turns in enumerate(_TURNS):
            has_clocks = stage > 0  # only then can the times tell the randoms apart
            self._fit_image(image_pairs, prompt_only=has_clocks)
            self._select_events(pairs, triples, prompt_triples_only=has_clocks)
            for turn in range(turns):
                self._turn(with_walk=has_clocks or turn >= _TURNS_WITHOUT_WALK)
                if turn in _SEARCH_TURNS:
                    self._offsets.move(self._coarse_corrections_ps())
                yield

    def residuals_ps(self, block: Table, clocks: Clocks) -> np.ndarray:
        """The (n,) residuals of a block of one of the `classes`, under these clocks."""
        pair_variance_ps2 = 0.0 if photons_in(block) == PAIR else self.pair_density.sigma_ps**2
        return residuals_ps(block, clocks, self._position_mm, pair_variance_ps2)

    def _fit_image(self, pairs: Table, prompt_only: bool) -> None:
        """Make the source's image from these pairs, or only from those whose times fit the previous image."""
        if prompt_only:
            pairs = take(pairs, self._are_prompt(self._with_predictions(pairs)))
        first_mm, second_mm = self._position_mm[pairs["index"].T]
        self.source.fit(first_mm, second_mm)

    def _select_events(self, pairs: Blocks, triples: Blocks | None, prompt_triples_only: bool) -> None:
        """Choose the `classes` anew, by the present image. Each takes over the density of the one that it replaces."""
        classes = [self._event_class(pairs, prompt_only=False)]
        if triples is not None:
            triple_class = self._event_class(triples, prompt_only=prompt_triples_only)
            if triple_class.events >= LEAST_TRIPLES:
                classes.append(triple_class)
        for old, new in zip(self.classes, classes, strict=False):
            new.density = old.density
            old.blocks.discard()
        self.classes = classes

    def _event_class(self, blocks: Iterable[Table], prompt_only: bool) -> _EventClass:
        """Park on disk the events that the image accounts for, or only those of them whose pair is prompt."""
        spool = Spool[Table](self._scratch)
        events = 0
        for block in map(self._with_predictions, blocks):
            is_selected = block["is_true"]
            if prompt_only:
                is_selected = is_selected & self._are_prompt(block)
            block = take(block, is_selected)
            spool.extend([block])
            events += rows(block)
        return _EventClass(spool, _sample(spool, max(events, 1), _DENSITY_EVENTS), events)

    def _with_predictions(self, block: Table) -> Table:
        """A block with four more columns, which hold for as long as the image stays the same.

        - `expected_ps`, (n,): the mean that the image gives the first photon's time less the second's.
        - `spread_ps2`, (n,): the variance that it gives that difference.
        - `terms`, (n, k, SLOPES): what each slope is multiplied by.
        - `is_true`, (n,): whether the image accounts for enough of the events on the pair's LOR.
        """
        first_mm, second_mm = self._position_mm[block["index"][:, :PAIR].T]
        along_mm, variance_mm2, true_share = self.source.along(first_mm, second_mm)
        return block | {
            "expected_ps": (_PS_PER_MM * along_mm).astype(np.float32),
            "spread_ps2": (_PS_PER_MM**2 * variance_mm2).astype(np.float32),
            "terms": terms_of(block["energy_kev"], self._false_walks),
            "is_true": true_share > _LEAST_TRUE_SHARE,
        }

    def _are_prompt(self, block: Table) -> np.ndarray:
        """Which events' pairs have a residual near zero. Those that do not are taken for randoms.

        Where the image does not account for a LOR, the whole source's size stands in for the spread along it.
        """
        pairs = {name: values[:, :PAIR] if values.ndim > 1 else values for name, values in block.items()}
        whole_source_ps2 = (_PS_PER_MM * self.source.size_mm) ** 2
        extent_ps2 = np.where(block["is_true"], block["spread_ps2"], whole_source_ps2)
        variance_ps2 = self.pair_density.sigma_ps**2 + extent_ps2
        return np.asarray(self.residuals_ps(pairs, self.clocks) ** 2 < _PROMPT_SIGMAS**2 * variance_ps2)

    def _extent_ps2(self, block: Table) -> np.ndarray:
        """The (n,) variance that the source's extent along the LOR adds to each event's residual."""
        spread_ps2 = block["spread_ps2"]
        if photons_in(block) == PAIR:
            return spread_ps2
        # A triple's pair narrows the spread by its TOF. The gamma's flight then changes by half of the pair's time
        # difference, times a cosine. Over all directions that is a twelfth of the variance.
        narrowed_ps2 = spread_ps2 / (1 + spread_ps2 / np.float32(self.pair_density.sigma_ps**2))
        return np.asarray(narrowed_ps2 / 12)

    def _turn(self, with_walk: bool) -> None:
        """Refit the densities, and take one step of Fisher's scoring. The slopes move only `with_walk`."""
        clocks = self.clocks
        sums = self._sum_over_events(clocks)
        self._step_offsets(sums, clocks.offset_ps)
        sums.weights.discard()
        self.information = sums.offset_diagonal
        if with_walk:
            self._step_slopes(sums)

    def _refit_density(self, event_class: _EventClass) -> float:
        """Fit a class's density, and return the information that a unit of an event's weight stands for.

        The offsets have been fitted to these events, so their errors are added again. Else the density would narrow.
        """
        clocks = Clocks(self._offsets.values + self._offsets.errors, self._slopes_ps)
        residual_ps = self.residuals_ps(event_class.sample, clocks)
        extent_ps2 = self._extent_ps2(event_class.sample)
        density = event_class.density
        if density is None:
            density = Density.first(residual_ps, 2 * self._window_ps, is_centred=event_class.photons == PAIR)
        event_class.density = density.refitted(residual_ps, extent_ps2, _DENSITY_ROUNDS)
        pull, weight = event_class.density.score(residual_ps, extent_ps2)
        return float(np.sum(pull.astype(float) ** 2) / max(weight.sum(dtype=float), 1e-300))

    def _sum_over_events(self, clocks: Clocks) -> _Sums:
        """Refit each class's density, and add up its events' pulls and information under these clocks."""
        channels = len(self._position_mm)
        random = np.random.default_rng(2)
        weights = Spool[tuple[np.ndarray, np.ndarray]](self._scratch)
        offset_pull = np.zeros(channels)
        offset_diagonal = np.zeros(channels)
        offset_noise = np.zeros(channels)
        slope_pull = np.zeros(SLOPES + 1)
        slope_information = np.zeros((SLOPES + 1, SLOPES + 1))
        for event_class in self.classes:
            information_per_weight = self._refit_density(event_class)
            assert event_class.density is not None
            signs = SIGNS[event_class.photons]
            for block in event_class.blocks:
                pull, weight = event_class.density.score(self.residuals_ps(block, clocks), self._extent_ps2(block))
                weight = weight * np.float32(information_per_weight)
                noise = np.sqrt(weight) * random.standard_normal(len(weight))

                index = block["index"]
                weights.extend([(index, weight)])
                offset_pull += by_channel(index, signs, pull, channels)
                offset_diagonal += by_channel(index, signs**2, weight, channels)
                offset_noise += by_channel(index, signs, noise, channels)

                delay_term = np.full(len(weight), event_class.photons == TRIPLE)
                terms = np.c_[signs @ block["terms"], delay_term]  # (n, SLOPES + 1)
                slope_information = slope_information + (terms.T * weight) @ terms
                slope_pull = slope_pull + terms.T @ pull
        return _Sums(offset_pull, offset_diagonal, offset_noise, weights, slope_pull, slope_information)

    def _step_offsets(self, sums: _Sums, offset_ps: np.ndarray) -> None:
        """Solve for new offsets, from sums that were taken at `offset_ps`."""

        def information_times(values: np.ndarray) -> np.ndarray:
            """The information matrix times each row of (2, channels) values."""
            products = np.zeros((len(offset_ps), 2))
            columns = np.ascontiguousarray(values.T)
            for index, weight in sums.weights:
                add_information(index, SIGNS[index.shape[1]], weight, columns, products)
            return products.T

        # `Evidence` needs the pull at offsets of zero. The product takes two rows, so the offsets are given twice.
        pull_at_zero = sums.offset_pull + information_times(np.array([offset_ps, offset_ps]))[0]
        self._offsets.update(Evidence(information_times, sums.offset_diagonal, pull_at_zero, sums.offset_noise))

    def _prior_sigmas_ps(self) -> np.ndarray:
        """The widths of Gaussian priors around zero: for each slope, in the order of `terms_of`, and for the delay."""
        curved_ps = _CURVED_SHARE * abs(self._slopes_ps[0]) + 1
        detour_ps = np.hypot(_LEAST_DETOUR_PS, self.source.size_mm / LIGHT_MM_PER_PS)
        false_walk_ps = [detour_ps, _DETOUR_PER_LOSS * detour_ps, _OTHER_KIND_PS]
        return np.array(
            [
                _WIDEST_WALK_PS,
                curved_ps,
                *false_walk_ps,  # of the pairs' photons
                *false_walk_ps,  # of the gammas
                self._window_ps,  # the annihilation's delay
            ]
        )

    def _step_slopes(self, sums: _Sums) -> None:
        """Solve for new slopes. The step of the annihilation's delay goes into the triples' density."""
        prior_precision = 1 / self._prior_sigmas_ps() ** 2
        covariance = np.linalg.inv(sums.slope_information + np.diag(prior_precision))
        step_ps = covariance @ (sums.slope_pull - prior_precision * np.append(self._slopes_ps, 0))
        self._slopes_ps = self._slopes_ps + step_ps[:SLOPES]
        self.slopes_covariance = covariance[:SLOPES, :SLOPES]
        delay_step_ps = step_ps[SLOPES]
        for triples in self.classes[1:]:
            if triples.density is not None:
                triples.density = triples.density._replace(mean_ps=triples.density.mean_ps + delay_step_ps)

    def _coarse_corrections_ps(self) -> np.ndarray:
        """What to add to the offset of each channel whose pairs plainly peak away from zero. It is zero for others."""
        pairs = self.classes[0]
        shifts_ps = np.linspace(-self._window_ps, self._window_ps, _SEARCH_STEPS + 1)
        counts = np.zeros((len(self._position_mm), len(shifts_ps)), np.float32)
        clocks = self.clocks
        for block in pairs.blocks:
            late_ps = np.outer(self.residuals_ps(block, clocks), SIGNS[PAIR])  # (n, 2): each against its partner
            bins = np.rint((late_ps / self._window_ps + 1) * _SEARCH_STEPS / 2).astype(np.int64)
            inside = (bins >= 0) & (bins <= _SEARCH_STEPS)
            cells = block["index"] * np.int64(len(shifts_ps)) + bins
            np.add.at(counts.ravel(), cells[inside], np.float32(1))
        sigma_ps = float(np.sqrt(self.pair_density.sigma_ps**2 + pairs.sample["spread_ps2"].mean()))
        return coarse_corrections_ps(counts, shifts_ps, sigma_ps)


def has_attenuation(config: Config) -> bool:
    """Whether the config gives the object's attenuation, by a map or by a phantom."""
    if config.reconstruct.attenuation == "phantom":
        return config.phantom is not None
    return config.reconstruct.attenuation != "none"


def _pair_window_kev(config: Config, energies: Energies) -> tuple[float, float]:
    """The energies between which a single is taken for an annihilation photon."""
    sigma_kev = energies.scale.fwhm_percent / 100 / FWHM_PER_SIGMA * ANNIHILATION_KEV
    peak_top_kev = ANNIHILATION_KEV + _PEAK_SIGMAS * sigma_kev
    ceilings_kev = [emitter.pair_ceiling_kev for emitter in config.emitters]
    return _LOWEST_KEV, min([peak_top_kev, *ceilings_kev])


def _false_walks(config: Config, energies: Energies, pairs: Blocks, triples: Blocks) -> list[FalseWalk]:
    """The false walk's terms for the pairs' photons, and then for the gammas if there are any triples."""
    line_kev = config.emitters[0].main_line_kev if energies.has_line else ANNIHILATION_KEV
    pair_kev = _sample(pairs, pairs.rows, _IMAGE_PAIRS)["energy_kev"].ravel()
    false_walks = [FalseWalk.among(pair_kev, ANNIHILATION_KEV, line_kev, energies.scale.sigma_kev)]
    if triples.rows:
        gamma_kev = _sample(triples, triples.rows, _IMAGE_PAIRS)["energy_kev"][:, 2]
        false_walks.append(FalseWalk.among(gamma_kev, line_kev, ANNIHILATION_KEV, energies.scale.sigma_kev))
    return false_walks


def time_fit_of(scan: RawScan, energies: Energies, scratch: Path, options: Options) -> TimeFit:
    """Find a scan's pairs and triples under its calibrated energies, and fit the offsets and the walk to them.

    The triples are used only if the spectrum shows a gamma's line.
    """
    config = scan.config
    pair_window_kev = _pair_window_kev(config, energies)
    attenuation = attenuation_of(config) if has_attenuation(config) else water_in(())
    pairs, triples = scan.events(energies.constants, pair_window_kev)
    if pairs.rows < _LEAST_PAIRS:
        raise InputError(f"{scan.label}: holds only {pairs.rows} annihilation pairs; {FEW_PAIRS_CURE}")

    source = SourceImage(scan.channels.position_mm[~scan.dead & ~scan.noisy], attenuation.transmission)
    fit = TimeFit(scan.channels, source, scan.window_ps, _false_walks(config, energies, pairs, triples), scratch)
    uses_triples = energies.has_line and triples.rows > 0
    with progress_bar(options, "offsets", sum(_TURNS), "turns") as bar:
        for _ in fit.run(pairs, triples if uses_triples else None):
            bar.update()
            if fit.classes[0].events < _LEAST_PAIRS / 2:
                raise InputError(f"{scan.label}: its pairs' LORs show no source inside the bore; {FEW_PAIRS_CURE}")
    return fit
