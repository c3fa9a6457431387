"""A bounded sample of the input, which depends on no chunk size or core count."""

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
from mplor_cli.events.singles.part import Part, stretches_of
from mplor_cli.events.summary import summary_of
from mplor_cli.events.survey.bore import Bore, bore_of, from_axis_mm, hollowness
from mplor_cli.events.survey.photopeak import is_blurred, lacks_photopeak
from mplor_cli.events.survey.sharpness import Width, position_fwhm_mm, time_fwhm_ps
from mplor_cli.events.survey.spectrum import SpectrumFit
from mplor_cli.io.products import Product
from mplor_cli.physics.response import in_energy_window
from mplor_cli.setup.config.schema import Config, Resolution

SAMPLE_ROWS = 65_536
_MOST_PARTS = 8
_STRETCHES = 8
#: Singles this close in time may be one decay's, in any scanner.
PAIR_SPAN_NS = 12.0
_DELAY_NS = 200.0
_MOST_PARTNERS = 8
_SKIMMED_SLACK = 0.45
#: The triples show a time blur from about 100 ps on. Rounding to finer steps than this stays well below that.
_COARSE_STEP_PS = 50.0
#: Where GATE 9 writes the scanner's place, and in what unit.
MOTION_BRANCHES = {"axialPos": "mm", "rotationAngle": "degrees"}
_WEIGHT = re.compile(r"(event|track|particle|photon|stat|statistical)?_?weights?", re.IGNORECASE)


class Pairs(NamedTuple):
    """Pairs of singles, as rows of the sample. Delayed ones weigh -1, so that randoms cancel in any sum."""

    first: np.ndarray
    second: np.ndarray
    apart_ps: np.ndarray
    weight: np.ndarray
    #: The share of them that may be randoms which no delayed pair cancels.
    slack: float = 0.0

    def share(self, marked: np.ndarray, among: np.ndarray) -> float:
        """The marked ones' share of the true pairs `among` them, at the least."""
        total = self.weight[among].sum()
        if total < max(30, 4 * np.sqrt(np.count_nonzero(among))):
            return 0.0
        return (
            float((self.weight[marked & among].sum() - 3 * np.sqrt(np.count_nonzero(marked & among))) / total)
            - self.slack
        )


@dataclass
class Sample:
    """Singles as the step will find them. Only grouping by event looks at an id."""

    label: str
    stretches: list[Table]  # of adjacent rows
    config: Config
    blurs: bool = False  # whether the step will blur them
    applied: Resolution | None = None  # the blur that their file records
    trees: Sequence[str] = ()
    grouped: bool = False  # whether they come from coincidences
    random_share: float | None = None  # of those, if their file has an estimate
    parts: Sequence[Part] = ()  # the one that each stretch is from

    def under(self, config: Config) -> "Sample":
        return replace(self, config=config)

    def by_part(self) -> list["Sample"]:
        """A sample of its own for each file or acquisition."""
        found: dict[int, Sample] = {}
        for part, table in zip(self.parts, self.stretches, strict=False):
            own = found.setdefault(id(part), replace(self, label=part.label, stretches=[], parts=()))
            own.stretches, own.parts = [*own.stretches, table], [*own.parts, part]
        return list(found.values())

    @cached_property
    def singles(self) -> Table:
        return concat(self.stretches)

    @cached_property
    def energy_kev(self) -> np.ndarray:
        return self.singles["energy"].astype(np.float64) * KEV_PER_MEV

    @cached_property
    def position_mm(self) -> np.ndarray:
        return vectors(self.singles, POSITION)

    @cached_property
    def bore(self) -> Bore:
        return bore_of(self.position_mm)

    @cached_property
    def hollowness(self) -> float:
        """Around z."""
        return hollowness(self.position_mm)

    @cached_property
    def typical_radius_mm(self) -> float:
        return float(np.median(from_axis_mm(self.position_mm))) if rows(self.singles) else 0.0

    @cached_property
    def is_blurred(self) -> bool | None:
        return is_blurred(self.energy_kev)

    @cached_property
    def time_blur_ps(self) -> Width | None:
        """The FWHM of one single's time, if the triples show it. A coarse clock would pass for a blur."""
        if self.clock_step_ps > _COARSE_STEP_PS:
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
        return bool(self.time_blur_ps and self.time_blur_ps.least)

    @cached_property
    def has_photopeak(self) -> bool:
        return not lacks_photopeak(self.energy_kev)

    @cached_property
    def spectrum(self) -> SpectrumFit:
        return SpectrumFit(self.energy_kev, [one for one in self.config.isotopes.values() if one.delayed_modes])

    @cached_property
    def _merged(self) -> list[Table]:
        """Each stretch in time order, with the rows of one photon joined if the config asks for that."""
        settings = self.config.coincide
        stretches = []
        for table in self.stretches:
            table = take(table, np.argsort(table["time"], kind="stable"))
            if settings.merge_within_mm and not self.grouped and not is_crowded(table["time"]):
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
        return replace(self, stretches=[take(one, in_energy_window(one["energy"], window_kev)) for one in self._merged])

    @cached_property
    def is_skimmed(self) -> bool:
        """Whether the lone singles have been removed, so that only the coincidences are left."""
        counts = np.zeros(len(Bursts._fields))
        for table in self._merged:
            # With no clock, the decays' numbers stand in for their times in seconds.
            time_s = decay_number(table) if "eventID" in table and is_crowded(table["time"]) else table["time"]
            counts += bursts_of(time_s.astype(np.float64), vectors(table, POSITION), np.ones(rows(table), bool))
        return self.grouped or Bursts(*counts.tolist()).lack_lone_singles

    @cached_property
    def clock_step_ps(self) -> float:
        """The smallest difference that the files can hold between the sampled times."""
        steps_s = [
            part.clock_step_s(float(np.abs(table["time"]).max(initial=0)))
            for part, table in zip(self.parts, self.stretches, strict=False)
        ]
        return max(steps_s, default=0.0) * PS_PER_S

    @cached_property
    def pairs(self) -> Pairs:
        """Of `photons`."""
        found = []
        first_row = 0
        for table in self.photons.stretches:
            for pairs in _pairs_in(table, self.config.coincide.group_by == "event", self.grouped):
                found.append(pairs._replace(first=pairs.first + first_row, second=pairs.second + first_row))
            first_row += rows(table)
        first, second, apart_ps, weight = (np.concatenate(column) for column in list(zip(*found, strict=True))[:4])
        # Where the lone singles are gone, so are the delayed pairs, and the randoms stay.
        uncancelled = self.config.coincide.group_by == "window" and self.is_skimmed
        slack = _SKIMMED_SLACK if self.random_share is None else 1.5 * self.random_share
        return Pairs(first, second, apart_ps, weight, slack * uncancelled)

    @cached_property
    def triples(self) -> np.ndarray:
        """(n, 3) rows of `photons` that share a window."""
        found = [np.empty((0, 3), np.int64)]
        first_row = 0
        for table in self.photons.stretches:
            if not is_crowded(table["time"]):
                starts = group_by_window(table["time"], self.config.coincide.window_ns / NS_PER_S)
                found.append(members_of(starts, 3) + first_row)
            first_row += rows(table)
        return np.concatenate(found)


def is_crowded(time_s: np.ndarray) -> bool:
    """Whether sorted times are too dense for any source, as when the clock never advanced."""
    return (
        len(time_s) > 20
        and bool(np.median(np.diff(time_s)) < 1 / NS_PER_S)
        and bool(np.percentile(np.diff(time_s), 90) < 5 / NS_PER_S)
    )


def _pairs_in(table: Table, by_event: bool, grouped: bool) -> list[Pairs]:
    time_s = table["time"]
    order = np.arange(rows(table))
    if by_event and "eventID" in table:
        ids = np.stack([table[name] for name in DECAY_IDS if name in table])
        order = np.lexsort(ids)
        order = order[table["eventID"][order] >= 0]
        decay = np.cumsum(np.diff(ids[:, order], prepend=-1).any(axis=0))
        spans = [(0.0, np.arange(len(order)) + 1, np.searchsorted(decay, decay, "right"))]
    elif is_crowded(time_s):
        spans = [(0.0, order[:0], order[:0])]
    else:
        span_s = PAIR_SPAN_NS / NS_PER_S
        delay_s = _DELAY_NS / NS_PER_S
        spans = [(0.0, order + 1, np.searchsorted(time_s, time_s + span_s))]
        if not grouped:
            spans.append(
                (delay_s, np.searchsorted(time_s, time_s + delay_s), np.searchsorted(time_s, time_s + delay_s + span_s))
            )
    found = []
    for delay_s, begin, end in spans:
        first, second = (order[at] for at in ranges(begin, np.clip(end - begin, 0, _MOST_PARTNERS)))
        apart_ps = np.abs(time_s[second] - time_s[first] - delay_s) * PS_PER_S
        found.append(Pairs(first, second, apart_ps, np.full(len(first), -1.0 if delay_s else 1.0)))
    return found


def weight_branch(names: Sequence[str]) -> str | None:
    return next((name for name in names if _WEIGHT.fullmatch(name)), None)


def sample_of_singles(parts: Sequence[Part], config: Config, blurs: bool, total_rows: int = SAMPLE_ROWS) -> Sample:
    """From a few of the parts, spread over their list."""
    filled = [part for part in parts if part.rows] or list(parts[:1])
    chosen = [filled[at] for at in np.linspace(0, len(filled) - 1, min(len(filled), _MOST_PARTS)).astype(int)]
    ids = DECAY_IDS if config.coincide.group_by == "event" else ()
    wanted = (*MEASURED, *ids, *MOTION_BRANCHES, weight_branch(list(chosen[0].layout)))
    names = [name for name in wanted if name and all(name in part.layout for part in chosen)]
    each = total_rows // len(chosen), max(_STRETCHES // len(chosen), 2)
    record = chosen[0].source.record
    stretches = [(part, table) for part in chosen for table in stretches_of(part, names, *each)]
    return Sample(
        chosen[0].label + (f" (sampled with {len(chosen) - 1} more)" if len(chosen) > 1 else ""),
        [table for _, table in stretches],
        config,
        blurs,
        Resolution(**record.resolution_applied) if record and record.resolution_applied else None,
        chosen[0].source.trees,
        parts=[part for part, _ in stretches],
    )


def sample_of_groups(label: str, tables: Sequence[Table], config: Config, applied: dict[str, Any] | None) -> Sample:
    """The photons of the first rows of tables of doubles or of triples."""
    stretches = []
    for whole in tables:
        photons = 3 if "time3" in whole else 2
        table = take(whole, slice(SAMPLE_ROWS // 2 // photons))
        singles = {name: per_photon(table, name, photons).ravel() for name in MEASURED}
        # Each event gets a time of its own, since those of separate jobs may coincide.
        own_s = np.repeat(np.arange(rows(table)) * 1e-6, photons)
        stretches.append(singles | {"time": singles["time"] - np.repeat(table["time1"], photons) + own_s})
    return Sample(label, stretches, config, applied=Resolution(**applied) if applied else None, grouped=True)


def sample_of_coincidences(file: Product, config: Config) -> Sample:
    """The photons of the first triples, and of the doubles if no window of their own has taken out the gammas."""
    kinds = ((TRIPLES, 3), (DOUBLES, 2))[: 1 if config.coincide.doubles_energy_window_kev else 2]
    tables = [next(file.tables(tree, photon_names(MEASURED, n), SAMPLE_ROWS // 2 // n)) for tree, n in kinds]
    sample = sample_of_groups(str(file.path), tables, config, file.info.resolution_applied)
    counts = summary_of(file.info)
    if randoms := counts.get("estimated_randoms"):
        sample.random_share = (randoms["doubles"] + 2 * randoms["triples"]) / max(
            counts["doubles"] + counts["triples"], 1
        )
    return sample
