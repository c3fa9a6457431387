"""The config's `coincide` section: how singles become doubles and triples, in mplor or in a scanner's own sorter."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from mplor_cli.setup.values import Auto, Count, Distance, EnergyWindow, Positive, Section, Whole, Word, as_list

#: GATE's policies for making doubles from a group of more than two singles.
PolicyName = Literal[
    "killAll",
    "takeAllGoods",
    "takeWinnerOfGoods",
    "takeWinnerIfIsGood",
    "takeWinnerIfAllAreGoods",
    "killAllIfMultipleGoods",
]
#: The ways in which a scanner pairs its singles for a list of coincidences. `events/lists/sorter.py` explains them.
SorterName = Literal["all_open", "one_window", "one_window_opener", "sequential"]
#: What a list of coincidences may lack.
Unmeasured = Literal["time", "energy"]
#: Lower-case spellings of GATE's policies, with the names that other releases give them.
_POLICIES = {name.lower(): name for name in get_args(PolicyName)} | {
    "removemultiples": "killAll",
    "takeifonlyonegood": "killAllIfMultipleGoods",
    "takewinnerifonlyonegood": "killAllIfMultipleGoods",
    # Up to GATE 9.2 a group that these keep whole is never written.
    "keepifallaregoods": "killAll",
    "keepifanyisgood": "killAll",
    "keepifonlyonegood": "killAll",
}


def _policy(value: Any) -> Any:
    return _POLICIES.get(str(value).strip().lower(), value)


def _sorted_words(value: Any) -> Any:
    """Put a list of words in a fixed order, so that equal lists make equal records."""
    return sorted({str(word).strip().lower() for word in as_list(value)})


Policy = Annotated[PolicyName, BeforeValidator(_policy)]


class Coincide(Section):
    """The `coincide` section: how singles are grouped into doubles and triples, prompt and delayed."""

    group_by: Annotated[Literal["window", "event"], Word] = "window"
    window_ns: Annotated[Positive, Field(le=1e6)] = 3.0
    event_span_ns: Positive = 1000.0
    energy_window_kev: EnergyWindow | None = None
    doubles_energy_window_kev: EnergyWindow | None = None
    min_sector_difference: Whole = 0
    sectors: Annotated[Count, Field(le=1_000_000)] | None = None
    min_distance_mm: Distance = 0.0
    min_transaxial_mm: Distance = 0.0
    max_axial_mm: Distance | None = None
    merge_within_mm: Annotated[Distance, Field(le=1000)] = 0.0
    multiples: Policy = "killAll"
    larger_groups: Annotated[Literal["drop", "triples"], Word] = "drop"
    delayed_offset_ns: Annotated[Positive | None, Auto] = None
    delayed_windows: Annotated[Whole, Field(le=64)] = 4
    delayed_min_sector_difference: Whole | None = None
    delayed_multiples: Policy | None = None
    #: With a sorter, the events are those of a list of pairs, whose rows are joined. `multiples` is then its policy.
    sorter: Annotated[SorterName | None, Word] = None
    #: What the rows of that list do not hold.
    unmeasured: Annotated[tuple[Unmeasured, ...], BeforeValidator(_sorted_words)] = ()
    #: In a list with no times, rows are joined if they share a crystal and are at most this far apart.
    reach_rows: Annotated[Count, Field(le=64)] = 4

    @model_validator(mode="before")
    @classmethod
    def _with_sorters_policy(cls, data: Any) -> Any:
        """Let a sorter write all good pairs by default, since only then does its list hold all the triples."""
        has_sorter = isinstance(data, dict) and data.get("sorter")
        return {"multiples": "takeAllGoods"} | data if has_sorter else data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not 2 * self.window_ns <= self.offset_ns <= max(1e4, 100 * self.window_ns):
            raise ValueError("delayed_offset_ns must be from 2 windows to the larger of 100 windows and 10000")
        if self.sectors and self.min_sector_difference > self.sectors // 2:
            raise ValueError(f"no two of {self.sectors} sectors differ by {self.min_sector_difference}")
        if self.sorter and self.group_by == "event":
            raise ValueError("a scanner's sorter knows no events; set group_by: window, or remove sorter")
        if self.unmeasured and not self.sorter:
            raise ValueError("unmeasured describes a list of coincidences; set sorter too")
        return self

    @property
    def offset_ns(self) -> float:
        """The delayed windows' offset: `delayed_offset_ns`, or by default the longer of 100 ns and 8 windows."""
        return self.delayed_offset_ns or max(100.0, 8 * self.window_ns)

    @property
    def has_delayed(self) -> bool:
        """Whether delayed events are made, from which the randoms are estimated."""
        return self.group_by == "window" and self.delayed_windows > 0
