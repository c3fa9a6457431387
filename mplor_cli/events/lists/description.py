"""Learn from a sample of a list how the scanner made it, so that the simulation can make its events alike.

The cuts come from the extremes that the rows show. Those lie within the true cuts, but only by what a list of this
length never had, so a simulation loses next to nothing by them.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.base.errors import Notice
from mplor_cli.base.tables import POSITION, Table, join_photons, rows, take, vectors
from mplor_cli.base.units import KEV_PER_MEV, NS_PER_S
from mplor_cli.events.coincidences.grouper import pair_rules
from mplor_cli.events.coincidences.grouping import members_of
from mplor_cli.events.coincidences.policies import sector_differences, squared_distances_mm2
from mplor_cli.events.lists.formats.source import ListSource
from mplor_cli.events.lists.joining import Matched, shared_by_distance
from mplor_cli.events.lists.rows import IS_DELAYED, KEY, end_pairs, ends_of
from mplor_cli.events.lists.sorter import pairs_written
from mplor_cli.events.survey import thresholds
from mplor_cli.events.survey.photopeak import is_blurred
from mplor_cli.events.survey.ring import at_centres
from mplor_cli.physics.response import energy_sigma_kev
from mplor_cli.setup.config.loader import with_overrides
from mplor_cli.setup.config.schema import Config

#: The sorters and policies that keep triples. One that writes fewer rows comes first, and wins a tie.
_SORTERS = (
    ("all_open", "takeWinnerIfAllAreGoods"),
    ("all_open", "killAllIfMultipleGoods"),
    ("all_open", "takeWinnerIfIsGood"),
    ("all_open", "takeWinnerOfGoods"),
    ("sequential", "takeAllGoods"),
    ("one_window_opener", "takeAllGoods"),
    ("one_window", "takeAllGoods"),
    ("all_open", "takeAllGoods"),
)
#: With fewer triples than this, the sample does not tell those apart.
_LEAST_TRIPLES = 30
#: The likeliest sorter must give the very rows of this share of the triples.
_LEAST_AGREEMENT = 0.95
#: In a list with no times, rows that are up to this many reaches apart show how many share a crystal by chance.
_CHANCE_REACHES = 4
#: A count differs from chance if it does by this many standard deviations.
_SIGMAS = 4.0
#: Triples with their rows further apart than the reach may be this share of all, with no warning.
_MOST_BEYOND_REACH = 0.02
#: Where every good pair is written, most triples with three good pairs have three rows. It is never under this share.
_LEAST_CLOSED_SHARE = 0.2
#: The delayed window may seem this much shorter than the prompt one with no warning.
_DELAYED_WINDOW_TOLERANCE = 0.05
#: That is judged from at least so many delayed rows.
_LEAST_DELAYED_ROWS = 300
#: The blur lifts or lowers 3 energies in 100,000 by more than this many sigmas.
_BLUR_SIGMAS = 4.0


class Description(NamedTuple):
    """How a list was made."""

    config: Config  # the user's, completed
    learned: dict[str, Any]  # the dotted keys that the format, the header or the rows gave, with their values
    notices: list[Notice]


def is_stated(config: Config, key: str) -> bool:
    """Whether the user gave a dotted key a value."""
    section, _, name = key.rpartition(".")
    holder = getattr(config, section) if section else config
    return name in holder.model_fields_set and (getattr(holder, name) is not None or name == "time_fwhm_ps")


def _tenths_up(value: float) -> float:
    """The next multiple of 0.1 above a value."""
    return (math.floor(10 * value) + 1) / 10


class _Learner:
    """Completes a config from a sample of a list's rows, which are in the list's order."""

    def __init__(self, source: ListSource, sample: Table, given: Config) -> None:
        self._source = source
        self._sample = sample
        self._given = given
        self._ends = ends_of(sample)
        self.config = given
        self.learned: dict[str, Any] = {}
        self.notices: list[Notice] = []

    def set(self, values: dict[str, Any]) -> None:
        """Set dotted keys, whatever the user gave."""
        self.config = with_overrides(self.config, values)
        self.learned |= values

    def fill(self, values: dict[str, Any]) -> None:
        """Set those of some dotted keys that have no value yet."""
        self.set({key: value for key, value in values.items() if not is_stated(self.config, key)})

    def note(self, text: str, casts_doubt: bool = True) -> None:
        self.notices.append(Notice(f"{self._source.path}: {text}", casts_doubt))

    def learn_format(self) -> None:
        """Take what the format and the header say. The user may add to what is unmeasured, but not take from it."""
        settings = dict(self._source.settings)
        unmeasured = {*settings.pop("coincide.unmeasured", ()), *self._given.coincide.unmeasured}
        self.fill({"coincide.sorter": "all_open"} | settings)
        self.set({"coincide.unmeasured": sorted(unmeasured)})
        if "time" in unmeasured:
            self.fill({"resolution.time_fwhm_ps": "none"})
        if not self._source.keys.are_exact or at_centres(vectors(self._ends, POSITION)):
            self.fill({"resolution.position_fwhm_mm": 0})

    def learn_geometry(self) -> None:
        """Narrow the cuts on a pair's sectors and distances to what the rows show."""
        settings = self.config.coincide
        pairs = end_pairs(self._sample)[~self._sample[IS_DELAYED]]
        transaxial_mm2, axial_mm2 = squared_distances_mm2(self._ends, pairs)
        least_mm = max(_tenths_up(math.sqrt(transaxial_mm2.min())) - 0.2, settings.min_transaxial_mm)
        most_mm = min(_tenths_up(math.sqrt(axial_mm2.max())), settings.max_axial_mm or math.inf)
        self.set({"coincide.min_transaxial_mm": round(least_mm, 1), "coincide.max_axial_mm": most_mm})
        rules, _ = pair_rules(self.config, trusts_ids=False)
        if rules.sectors > 1:
            self.set({"coincide.min_sector_difference": int(sector_differences(self._ends, pairs, rules).min())})

    def learn_windows(self) -> None:
        """Take the coincidence window and the delayed one's offset from the rows' times, if they have any."""
        is_delayed = self._sample[IS_DELAYED]
        if not is_delayed.any():
            self.set({"coincide.delayed_windows": 0})
        apart_ns = np.abs(self._sample["time2"] - self._sample["time1"]) * NS_PER_S
        if not self._source.keys.are_exact:
            if apart_ns.any():
                self.set({"coincide.window_ns": _tenths_up(apart_ns.max())})
            return
        window_ns = _tenths_up(apart_ns[~is_delayed].max())
        if not is_delayed.any():
            self.set({"coincide.window_ns": window_ns})
            return
        first_ns = float(apart_ns[is_delayed].min())
        delayed_window_ns = float(np.ptp(apart_ns[is_delayed]))
        is_well_sampled = np.count_nonzero(is_delayed) >= _LEAST_DELAYED_ROWS
        # The prompts hold as many randoms as the delayed rows, so those would fill their window too.
        if is_well_sampled and abs(delayed_window_ns / window_ns - 1) > _DELAYED_WINDOW_TOLERANCE:
            self.note(
                f"its delayed window is {delayed_window_ns:.3g} ns long and its prompt one {window_ns:g} ns, so the "
                "randoms are wrong by that ratio; set coincide.window_ns to the shorter"
            )
        if first_ns < 2 * window_ns:
            self.note(f"its delayed rows begin only {first_ns:.3g} ns late, so they are not used; check input.tree")
            self.set({"coincide.window_ns": window_ns, "coincide.delayed_windows": 0})
            return
        offset_ns = round(first_ns - max(window_ns - delayed_window_ns, 0) / 2, 1)
        self.set({"coincide.window_ns": window_ns, "coincide.delayed_offset_ns": max(offset_ns, 2 * window_ns)})

    def _keep_to_header(self, can_cut: bool) -> None:
        """Take the header's energy window. The user's can narrow it only if the rows have energies to cut by."""
        stated_kev = self._given.coincide.energy_window_kev
        self.set({"coincide.energy_window_kev": self._source.settings["coincide.energy_window_kev"]})
        header_kev = self.config.coincide.energy_window_kev
        if stated_kev is None or header_kev is None or stated_kev == header_kev:
            return
        if can_cut:
            self.set({"coincide.energy_window_kev": np.clip(stated_kev, *header_kev).tolist()})
            return
        self.note(
            f"its header's energy window of {header_kev[0]:g} to {header_kev[1]:g} keV is used, and not the config's, "
            "since its rows have no energies to cut by; remove coincide.energy_window_kev, or correct the header",
            casts_doubt=False,
        )

    def learn_energies(self) -> None:
        """Take the energy window from the rows' energies, and give the simulation a window that holds it."""
        energy_kev = self._ends["energy"].astype(np.float64) * KEV_PER_MEV
        has_energies = bool(np.ptp(energy_kev) > 0)
        before_blur_kev = None
        if "coincide.energy_window_kev" in self._source.settings:
            self._keep_to_header(has_energies)
        elif has_energies:
            low_kev, high_kev = thresholds.detector_window_kev(energy_kev)
            seen_kev = [math.floor(energy_kev.min()), high_kev]
            if high_kev < thresholds.NO_UPPER_KEV:
                seen_kev[1] = math.ceil(energy_kev.max())
            stated_kev = self._given.coincide.energy_window_kev or (0, math.inf)
            self.set({"coincide.energy_window_kev": np.clip(seen_kev, *stated_kev).tolist()})
            if not thresholds.sharp_start_kev(energy_kev):  # the threshold came before any blur
                before_blur_kev = low_kev
            if is_blurred(energy_kev) is False and self.config.resolution.energy_fwhm_percent:
                self.note(
                    f"its energies are exact, but the results are reported under the resolution "
                    f"{self.config.resolution}; a list cannot be blurred after its sorter, so blur it in GATE's "
                    "digitizer, or keep the singles"
                )
        window_kev = self.config.coincide.energy_window_kev
        if window_kev is None:
            if not is_stated(self.config, "simulate.energy_window_kev"):
                self.note(
                    "it does not say what its energy window was, which images need; set coincide.energy_window_kev"
                )
            return
        low_sigma_kev, high_sigma_kev = energy_sigma_kev(np.array(window_kev), self.config.resolution)
        lowest_kev = max(math.floor(window_kev[0] - _BLUR_SIGMAS * low_sigma_kev), 0)
        highest_kev = math.ceil(window_kev[1] + _BLUR_SIGMAS * high_sigma_kev)
        self.fill({"simulate.energy_window_kev": [before_blur_kev or lowest_kev, highest_kev]})

    def _agreement(self, triples: Table, has_row: np.ndarray, sorter: str, policy: str) -> float:
        """The share of the triples for which a sorter and a policy give exactly the list's rows."""
        config = with_overrides(self.config, {"coincide.sorter": sorter, "coincide.multiples": policy})
        rules, _ = pair_rules(config, trusts_ids=False)
        return float((pairs_written(triples, config.coincide, rules) == has_row).all(axis=1).mean())

    def learn_sorter(self) -> None:
        """Find the sorter and its policy from the rows of the triples, or that it keeps none."""
        groups = Matched(self._sample, self._source.keys, self.config.coincide.reach_rows).groups()
        members = members_of(groups.starts, 3)
        triples = join_photons(groups.singles, members)
        has_row = groups.pairs_with_rows(members, ~self._sample[IS_DELAYED])
        is_exact = self._source.keys.are_exact
        if not (len(members) if is_exact else self._shares_beyond_chance()):
            self._note_no_triples("one_window")
            return
        # If every single opens a window, even killAll leaves the few triples whose ends are over a window apart.
        if is_exact and self._agreement(triples, has_row, "all_open", "killAll") == 1:
            self._note_no_triples("all_open")
            return
        if self.config.coincide.multiples == "killAll":  # which would have left none
            self.set({"coincide.multiples": "takeAllGoods"})
        if len(members) < _LEAST_TRIPLES:
            return
        if is_exact:
            self._fit_sorter(triples, has_row)
        else:
            rules, _ = pair_rules(self.config, trusts_ids=False)
            self._check_all_pairs(groups.good_pairs(members, rules), has_row)

    def _note_no_triples(self, likely_sorter: str) -> None:
        """Say that the list holds no triples. Unless the user describes its sorter, that is taken to drop them."""
        self.note(
            "it holds no triples: its sorter drops the groups of more than two singles or takes one pair of each, or "
            "there were none; only a list with every good pair, as from GATE's takeAllGoods, tells two tracers apart",
            casts_doubt=False,
        )
        if not is_stated(self._given, "coincide.sorter"):
            self.set({"coincide.sorter": likely_sorter, "coincide.multiples": self._given.coincide.multiples})

    def _shares_beyond_chance(self) -> bool:
        """Whether neighbouring rows share a crystal more often than chance gives. It warns if further ones do too."""
        reach = self.config.coincide.reach_rows
        by_reach = np.reshape(shared_by_distance(self._sample, _CHANCE_REACHES * reach), (-1, reach)).sum(axis=1)
        within, beyond, *_, by_chance = by_reach.tolist()
        if beyond - by_chance > _MOST_BEYOND_REACH * within + _SIGMAS * math.sqrt(beyond + by_chance):
            self.note(
                f"{beyond - by_chance:,} of its rows share a crystal with one more than {reach} rows back, beside "
                f"{within - by_chance:,} within that, so triples are lost; raise coincide.reach_rows"
            )
        return bool(within - by_chance > _SIGMAS * math.sqrt(by_chance))

    def _fit_sorter(self, triples: Table, has_row: np.ndarray) -> None:
        """Set the sorter and the policy that give most of the triples' very rows. A stated one wins a tie."""
        settings = self.config.coincide
        stated = [(settings.sorter, settings.multiples)] if is_stated(self._given, "coincide.sorter") else []
        agreements = {kind: self._agreement(triples, has_row, str(kind[0]), kind[1]) for kind in (*stated, *_SORTERS)}
        sorter, policy = max(agreements, key=agreements.__getitem__)
        self.set({"coincide.sorter": sorter, "coincide.multiples": policy})
        if agreements[sorter, policy] < _LEAST_AGREEMENT:
            self.note(
                f"no sorter that mplor knows writes the rows that it has for {1 - agreements[sorter, policy]:.0%} of "
                "its triples, so their simulation may be wrong; check `scanner`, or calibrate with a known source"
            )

    def _check_all_pairs(self, is_good: np.ndarray, has_row: np.ndarray) -> None:
        """Warn if a list with no times lacks the third row of triples that should have one. Both arrays are (n, 3)."""
        is_closed = np.asarray(has_row[is_good.all(axis=1)].all(axis=1))
        lacks_rows = len(is_closed) >= _LEAST_TRIPLES and is_closed.mean() < _LEAST_CLOSED_SHARE
        if lacks_rows and self.config.coincide.sorter == "all_open":
            self.note(
                "its triples have two rows even where all three pairs are good, so its sorter does not write every "
                "good pair, and their simulation is wrong; set coincide.sorter to sequential or one_window_opener"
            )

    def learn_delayed_policy(self) -> None:
        """Note if the delayed sorter drops the windows that hold two singles. Then no opener has two rows."""
        delayed = take(self._sample, self._sample[IS_DELAYED])
        if not self._source.keys.are_exact:
            return
        repeats = [rows(delayed) - len(np.unique(delayed[f"{KEY}{end}"])) for end in "12"]
        repeated_openers, repeated_partners = repeats
        keeps_all = repeated_openers > 0 or repeated_partners < _SIGMAS**2
        self.set({"coincide.delayed_multiples": "takeAllGoods" if keeps_all else "killAll"})

    def check_resolution(self) -> None:
        """Warn of each width that the list's events or their simulation need, and that nobody has given."""
        if missing := list(_missing_widths(self.config)):
            self.note(f"the default resolution is assumed, {self.config.resolution}; set {' and '.join(missing)}")


def _missing_widths(config: Config) -> Iterator[str]:
    """The keys of the time and the energy resolution, if they have only their defaults."""
    if not is_stated(config, "resolution.time_fwhm_ps") and not config.resolution.module_time_fwhm_ps:
        yield "resolution.time_fwhm_ps"
    if not is_stated(config, "resolution.energy_fwhm_percent"):
        yield "resolution.energy_fwhm_percent"


def config_for_format(source: ListSource, given: Config) -> Config:
    """The user's config with the format's own scanner, if it names none. A cut by sectors needs that."""
    if given.scanner or "scanner" not in source.settings:
        return given
    return with_overrides(given, {"scanner": source.settings["scanner"]})


def described(source: ListSource, sample: Table, given: Config) -> Description:
    """Complete the user's config for a list. `sample` has some prompt rows, which have passed the user's own cuts."""
    learner = _Learner(source, sample, given)
    learner.learn_format()
    learner.learn_geometry()
    learner.learn_windows()
    learner.learn_energies()
    learner.learn_sorter()
    learner.learn_delayed_policy()
    learner.check_resolution()
    return Description(learner.config, learner.learned, learner.notices)
