"""The sample of the input that every check looks at. Its size is bounded, and no chunk size or core count changes it.

A sample is a few *stretches* of adjacent rows, spread over the input, so that coincident singles stay together. It
offers a check three views of them:

- `singles`: the rows as they were read, with their `energy_kev` and `position_mm`.
- `photons`: another `Sample`, of the singles that the step will group, after merging and the energy window.
- `pairs` and `triples`: the coincidences among those. They hold row numbers of `photons`, and not of `singles`.

So the energies of the triples are `sample.photons.energy_kev[sample.triples]`.

A sample holds only the columns that `sample_of_singles` asks for. Add one there if a new check needs it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.tables import (
    DECAY_IDS,
    DOUBLES,
    MEASURED,
    POSITION,
    TRIPLES,
    Table,
    concat,
    per_photon,
    photon_names,
    ranges,
    rows,
    take,
    vectors,
)
from mplor_cli.base.units import KEV_PER_MEV, NS_PER_S, PS_PER_S
from mplor_cli.events.coincidences.grouping import group_by_window, members_of
from mplor_cli.events.coincidences.pulse_merging import merge_pulses, merging_reach_mm
from mplor_cli.events.singles.blur import decay_number
from mplor_cli.events.singles.bursts import Bursts, bursts_of
from mplor_cli.events.singles.part import Part, sample_of_part
from mplor_cli.events.summary import summary_of
from mplor_cli.events.survey.bore import Bore, bore_of, from_axis_mm, hollowness
from mplor_cli.events.survey.photopeak import is_blurred, lacks_photopeak
from mplor_cli.events.survey.sharpness import Width, position_fwhm_mm, time_fwhm_ps
from mplor_cli.events.survey.spectrum import SpectrumFit
from mplor_cli.io.products import Product
from mplor_cli.physics.response import in_energy_window
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.config.schema import Config

#: The usual number of singles in a sample, at most.
SAMPLE_ROWS = 65_536
#: At most this many files or acquisitions are sampled.
_MOST_PARTS = 8
#: The stretches are about this many in all, but at least two from each part that is not read whole.
_STRETCHES = 8
#: Singles this close in time may be one decay's, in any scanner.
PAIR_SPAN_NS = 12.0
#: The offset of the delayed window, whose pairs estimate the randoms.
_DELAY_NS = 200.0
#: A single is paired with at most this many later ones in each window.
_MOST_PARTNERS = 8
#: The share of a skimmed sample's pairs that may be randoms, if its file has no estimate of them.
_SKIMMED_SLACK = 0.45
#: Fewer true pairs than this give no share.
_LEAST_PAIRS = 30
#: The triples show a time blur from about 100 ps on. Rounding to finer steps than this stays well below that.
_COARSE_STEP_PS = 50.0
#: A sample of coincidences sets its events this far apart in time.
_EVENT_SPACING_S = 1e-6
#: The branches in which GATE 9 writes the scanner's place, with their units.
MOTION_BRANCHES = {"axialPos": "mm", "rotationAngle": "degrees"}
#: The names that a branch of statistical weights may have.
_WEIGHT = re.compile(r"(event|track|particle|photon|stat|statistical)?_?weights?", re.IGNORECASE)


class Pairs(NamedTuple):
    """Pairs of singles that are close in time or of one decay, with delayed pairs to cancel the randoms among them.

    Each array has one value for each pair. A single may be in several pairs.
    """

    #: The row of one single, in the sample's `photons`.
    first: np.ndarray
    #: The row of the other.
    second: np.ndarray
    #: How far apart their times are. For a delayed pair, the window's offset is taken off first.
    apart_ps: np.ndarray
    #: 1 for a prompt pair and -1 for a delayed one, so that randoms cancel in any weighted sum.
    weight: np.ndarray
    #: The share of the pairs that may be randoms which no delayed pair cancels.
    slack: float = 0.0

    def share(self, marked: np.ndarray, among: np.ndarray) -> float:
        """A lower bound on the share of the true pairs in the mask `among` that are also in the mask `marked`.

        Three standard deviations and the `slack` are taken off, so it may be negative. It is zero if the true pairs
        are too few to tell.
        """
        true_pairs = self.weight[among].sum()
        if true_pairs < max(_LEAST_PAIRS, 4 * np.sqrt(np.count_nonzero(among))):
            return 0.0
        is_counted = marked & among
        least_marked = self.weight[is_counted].sum() - 3 * np.sqrt(np.count_nonzero(is_counted))
        return float(least_marked / true_pairs) - self.slack


@dataclass
class Sample:
    """Some of the input's singles, as the step will find them before any blur of its own, with the step's config.

    What follows from them is computed when a check first asks for it, and then cached. The simulation's event ids
    are used only if the config groups by event.
    """

    #: The input's name, for messages.
    label: str
    #: Tables of adjacent rows, with time in s, energy in MeV and position in mm.
    stretches: list[Table]
    config: Config
    #: Whether the step will blur the singles.
    blurs: bool = False
    #: The blur that their file records, if mplor has blurred them already.
    applied: Resolution | None = None
    #: The names of the trees that are read from the first file.
    trees: Sequence[str] = ()
    #: Whether the singles were taken from coincidences, and not from a file of singles.
    grouped: bool = False
    #: The randoms over all those coincidences, if their file has an estimate. A random triple counts twice.
    random_share: float | None = None
    #: The file or acquisition that each stretch is from. It is empty for a sample of coincidences.
    parts: Sequence[Part] = ()

    def with_config(self, config: Config) -> "Sample":
        """The same singles with another config. Nothing that was cached carries over."""
        return replace(self, config=config)

    def by_part(self) -> list["Sample"]:
        """Split the sample into one for each file or acquisition. A sample of coincidences gives none."""
        samples: dict[int, Sample] = {}
        for part, table in zip(self.parts, self.stretches, strict=False):
            if id(part) not in samples:
                samples[id(part)] = replace(self, label=part.label, stretches=[], parts=())
            sample = samples[id(part)]
            sample.stretches.append(table)
            sample.parts = [*sample.parts, part]
        return list(samples.values())

    @cached_property
    def singles(self) -> Table:
        """All the stretches as one table of n singles. It need not be in time order."""
        return concat(self.stretches)

    @cached_property
    def energy_kev(self) -> np.ndarray:
        """Each single's energy, as (n,)."""
        return self.singles["energy"].astype(np.float64) * KEV_PER_MEV

    @cached_property
    def position_mm(self) -> np.ndarray:
        """Each single's hit, as (n, 3)."""
        return vectors(self.singles, POSITION)

    @cached_property
    def bore(self) -> Bore:
        """The inner radius and the length that the hits show. The sample must not be empty."""
        return bore_of(self.position_mm)

    @cached_property
    def hollowness(self) -> float:
        """The innermost hits' distance from the z axis, over the median one. A ring around z gives nearly one."""
        return hollowness(self.position_mm)

    @cached_property
    def typical_radius_mm(self) -> float:
        """The hits' median distance from the z axis, or zero if there are none."""
        return float(np.median(from_axis_mm(self.position_mm))) if rows(self.singles) else 0.0

    @cached_property
    def is_blurred(self) -> bool | None:
        """Whether the energies are blurred, or None if too few lie near 511 keV to tell."""
        return is_blurred(self.energy_kev)

    @cached_property
    def time_blur_ps(self) -> Width | None:
        """The FWHM of one single's time, if the triples show it."""
        if self.clock_step_ps > _COARSE_STEP_PS:  # a coarse clock would pass for a blur
            return None
        photons = self.photons
        triples = self.triples
        return time_fwhm_ps(photons.singles["time"][triples], photons.energy_kev[triples], photons.position_mm[triples])

    @cached_property
    def position_blur_mm(self) -> float | None:
        """The FWHM of the positions, if they are plainly blurred."""
        return position_fwhm_mm(self.position_mm)

    @property
    def has_blurred_times(self) -> bool:
        """Whether the triples rule out exact times."""
        return self.time_blur_ps is not None and self.time_blur_ps.least > 0

    @cached_property
    def has_photopeak(self) -> bool:
        """Whether the energies have a peak at 511 keV. Too few to tell count as having one."""
        return not lacks_photopeak(self.energy_kev)

    @cached_property
    def spectrum(self) -> SpectrumFit:
        """Fits of the energy spectrum. Each includes the config's isotopes that have a delayed gamma, such as Zr-89."""
        with_delayed_gamma = [isotope for isotope in self.config.isotopes.values() if isotope.delayed_modes]
        return SpectrumFit(self.energy_kev, always=with_delayed_gamma)

    @cached_property
    def _merged(self) -> list[Table]:
        """Each stretch in time order, with the rows of one photon joined if the config asks for that."""
        settings = self.config.coincide
        stretches = []
        for table in self.stretches:
            table = take(table, np.argsort(table["time"], kind="stable"))
            if settings.merge_within_mm and not self.grouped and not lacks_clock(table["time"]):
                table = merge_pulses(
                    table,
                    np.array([0, rows(table)]),
                    merging_reach_mm(settings, self.applied),
                    settings.window_ns / NS_PER_S,
                )
            stretches.append(table)
        return stretches

    @cached_property
    def photons(self) -> "Sample":
        """The singles that will be grouped: merged, inside the energy window, and each stretch in time order."""
        window_kev = self.config.coincide.energy_window_kev
        stretches = [take(table, in_energy_window(table["energy"], window_kev)) for table in self._merged]
        return replace(self, stretches=stretches)

    @cached_property
    def is_skimmed(self) -> bool:
        """Whether the lone singles have been removed, so that only the coincidences are left."""
        counts = np.zeros(len(Bursts._fields))
        for table in self._merged:
            # With no clock, the decays' numbers stand in for their times in seconds.
            time_s = decay_number(table) if "eventID" in table and lacks_clock(table["time"]) else table["time"]
            counts += bursts_of(time_s.astype(np.float64), vectors(table, POSITION), np.ones(rows(table), bool))
        return self.grouped or Bursts(*counts.tolist()).lack_lone_singles

    @cached_property
    def clock_step_ps(self) -> float:
        """The smallest difference that the files can hold between the sampled times. It is zero with no `parts`."""
        steps_s = []
        for part, table in zip(self.parts, self.stretches, strict=False):
            largest_s = float(np.abs(table["time"]).max(initial=0))
            steps_s.append(part.clock_step_s(largest_s))
        return max(steps_s, default=0.0) * PS_PER_S

    @cached_property
    def pairs(self) -> Pairs:
        """The pairs of `photons` within `PAIR_SPAN_NS` of each other, whatever the config's window, and delayed ones.

        If the config groups by event, they are the pairs from one decay instead.
        """
        by_event = self.config.coincide.group_by == "event"
        batches = []
        first_row = 0
        for table in self.photons.stretches:
            for pairs in _pairs_in(table, by_event, self.grouped):
                batches.append(pairs._replace(first=pairs.first + first_row, second=pairs.second + first_row))
            first_row += rows(table)
        return Pairs(
            first=np.concatenate([pairs.first for pairs in batches]),
            second=np.concatenate([pairs.second for pairs in batches]),
            apart_ps=np.concatenate([pairs.apart_ps for pairs in batches]),
            weight=np.concatenate([pairs.weight for pairs in batches]),
            slack=self._uncancelled_share(),
        )

    def _uncancelled_share(self) -> float:
        """The pairs' `slack`. Where the lone singles are gone, so are the delayed pairs, and the randoms stay."""
        if self.config.coincide.group_by != "window" or not self.is_skimmed:
            return 0.0
        return _SKIMMED_SLACK if self.random_share is None else 1.5 * self.random_share

    @cached_property
    def triples(self) -> np.ndarray:
        """The groups of exactly three `photons` in one of the config's coincidence windows, as (triples, 3) rows."""
        batches = [np.empty((0, 3), np.int64)]
        first_row = 0
        for table in self.photons.stretches:
            if not lacks_clock(table["time"]):
                starts = group_by_window(table["time"], self.config.coincide.window_ns / NS_PER_S)
                batches.append(members_of(starts, 3) + first_row)
            first_row += rows(table)
        return np.concatenate(batches)


def lacks_clock(time_s: np.ndarray) -> bool:
    """Whether sorted times are too dense for any source, as when the clock never advanced."""
    if len(time_s) <= 20:
        return False
    gaps_s = np.diff(time_s)
    return bool(np.median(gaps_s) < 1 / NS_PER_S and np.percentile(gaps_s, 90) < 5 / NS_PER_S)


def _pairs_in(table: Table, by_event: bool, grouped: bool) -> list[Pairs]:
    """The prompt pairs of one stretch that is in time order, and then its delayed pairs if it can have any."""
    time_s = table["time"]
    if by_event and "eventID" in table:
        ids = np.stack([table[name] for name in DECAY_IDS if name in table])
        order = np.lexsort(ids)
        order = order[table["eventID"][order] >= 0]  # noise singles have negative ids
        decay = np.cumsum(np.diff(ids[:, order], prepend=-1).any(axis=0))
        end_of_decay = np.searchsorted(decay, decay, "right")
        return [_paired(time_s, order, np.arange(len(order)) + 1, end_of_decay)]

    order = np.arange(rows(table))
    if lacks_clock(time_s):
        no_rows = order[:0]
        return [_paired(time_s, order, no_rows, no_rows)]

    span_s = PAIR_SPAN_NS / NS_PER_S
    prompt = _paired(time_s, order, order + 1, np.searchsorted(time_s, time_s + span_s))
    if grouped:
        return [prompt]
    delay_s = _DELAY_NS / NS_PER_S
    begin = np.searchsorted(time_s, time_s + delay_s)
    end = np.searchsorted(time_s, time_s + delay_s + span_s)
    return [prompt, _paired(time_s, order, begin, end, delay_s)]


def _paired(time_s: np.ndarray, order: np.ndarray, begin: np.ndarray, end: np.ndarray, delay_s: float = 0.0) -> Pairs:
    """Pair each row `order[i]` with the rows `order[begin[i] : end[i]]`, or with the first few of them.

    With a `delay_s`, they are delayed pairs.
    """
    first_places, second_places = ranges(begin, np.clip(end - begin, 0, _MOST_PARTNERS))
    first = order[first_places]
    second = order[second_places]
    apart_ps = np.abs(time_s[second] - time_s[first] - delay_s) * PS_PER_S
    return Pairs(first, second, apart_ps, weight=np.full(len(first), -1.0 if delay_s else 1.0))


def weight_branch(names: Sequence[str]) -> str | None:
    """The first of these branch names that looks like that of a statistical weight, if any does."""
    return next((name for name in names if _WEIGHT.fullmatch(name)), None)


def sample_of_singles(parts: Sequence[Part], config: Config, blurs: bool, total_rows: int = SAMPLE_ROWS) -> Sample:
    """Read a sample of up to `total_rows` singles, from a few of the parts, spread over their list.

    `blurs` says whether the step will blur the singles.
    """
    filled = [part for part in parts if part.rows]
    if not filled:
        filled = list(parts[:1])
    places = np.linspace(0, len(filled) - 1, min(len(filled), _MOST_PARTS)).astype(int)
    chosen = [filled[place] for place in places]
    first = chosen[0]

    ids = DECAY_IDS if config.coincide.group_by == "event" else ()
    wanted = (*MEASURED, *ids, *MOTION_BRANCHES, weight_branch(list(first.layout)))
    names = [name for name in wanted if name and all(name in part.layout for part in chosen)]

    rows_each = total_rows // len(chosen)
    stretches_each = max(_STRETCHES // len(chosen), 2)
    stretches = []
    part_of_stretch = []
    for part in chosen:
        for table in sample_of_part(part, names, rows_each, stretches_each):
            stretches.append(table)
            part_of_stretch.append(part)

    label = first.label
    if len(chosen) > 1:
        label += f" (sampled with {len(chosen) - 1} more)"
    record = first.source.record
    applied = Resolution(**record.resolution_applied) if record and record.resolution_applied else None
    return Sample(label, stretches, config, blurs, applied, trees=first.source.trees, parts=part_of_stretch)


def _sampled_events(photons: int) -> int:
    """How many doubles or triples a sample takes. Each kind gives up to half of its singles."""
    return SAMPLE_ROWS // 2 // photons


def sample_of_groups(label: str, tables: Sequence[Table], config: Config, applied: dict[str, Any] | None) -> Sample:
    """Make a sample from the photons in the first rows of some tables, each of doubles or of triples.

    `applied` holds the keys of the `Resolution` that their file records, if it records one.
    """
    stretches = []
    for whole in tables:
        photons = 3 if "time3" in whole else 2
        table = take(whole, slice(_sampled_events(photons)))
        singles = {name: per_photon(table, name, photons).ravel() for name in MEASURED}
        # Each event gets a time of its own, since those of separate jobs may coincide.
        event_s = np.repeat(np.arange(rows(table)) * _EVENT_SPACING_S, photons)
        within_event_s = singles["time"] - np.repeat(table["time1"], photons)
        stretches.append(singles | {"time": within_event_s + event_s})
    return Sample(label, stretches, config, applied=Resolution(**applied) if applied else None, grouped=True)


def sample_of_coincidences(file: Product, config: Config) -> Sample:
    """Read a sample from the first triples and doubles of a file of coincidences.

    The doubles are left out if an energy window of their own has taken out their gammas.
    """
    photons_by_tree = {TRIPLES: 3}
    if not config.coincide.doubles_energy_window_kev:
        photons_by_tree[DOUBLES] = 2
    tables = [
        next(file.tables(tree, photon_names(MEASURED, photons), _sampled_events(photons)))
        for tree, photons in photons_by_tree.items()
    ]
    sample = sample_of_groups(str(file.path), tables, config, file.info.resolution_applied)
    counts = summary_of(file.info)
    if randoms := counts.get("estimated_randoms"):
        random_pairs = randoms["doubles"] + 2 * randoms["triples"]
        sample.random_share = random_pairs / max(counts["doubles"] + counts["triples"], 1)
    return sample
