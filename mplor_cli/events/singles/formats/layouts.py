"""Map a file's columns and units to GATE 9's."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, listed
from mplor_cli.base.tables import CHANNEL, DECAY_IDS, MEASURED, POSITION, SOURCE_POSITION, TRUTH, UNBLURRED
from mplor_cli.base.units import PER_GATE9_UNIT
from mplor_cli.setup.config.schema import Input

#: For each of our columns, the names that GATE 9 and GATE 10 give it, best first.
_NAMES = {
    "runID": ("runID",),
    "eventID": ("eventID",),
    "sourceID": ("sourceID",),
    **{name: (name, f"EventPosition_{name[-1]}") for name in SOURCE_POSITION},
    "time": ("time", "GlobalTime"),
    "energy": ("energy", "TotalEnergyDeposit"),
    **{
        name: (name, *(f"{stem}_{name[-1]}" for stem in ("PostPosition", "Position", "PrePosition")))
        for name in POSITION
    },
    "rsectorID": ("rsectorID",),
}
_CHANNEL_NAMES = (CHANNEL, "channel")
_SHORT_NAMES = {"x": "globalPosX", "y": "globalPosY", "z": "globalPosZ", "channel": CHANNEL}
_QUANTITY = {"time": "time", "energy": "energy"} | dict.fromkeys((*POSITION, *SOURCE_POSITION), "position")
#: GATE 9's comes first.
_UNITS = {"time": ("s", "ms", "us", "ns", "ps"), "energy": ("mev", "kev", "ev"), "position": ("mm", "cm", "m")}


class Column(NamedTuple):
    raw_name: str
    dtype: np.dtype  # as we store it
    divisor: float = 1.0
    offset: float = 0.0  # taken off after the division


Layout = dict[str, Column]


def _plain(name: str) -> str:
    """Event ID, event_id and eventID are one name."""
    return re.sub(r"[\s_]", "", name).lower()


def find_names(raw_names: Iterable[str], settings: Input) -> dict[str, str]:
    """Our names for those of a file's columns that GATE or `input.columns` names."""
    raw_names = list(raw_names)
    by_case = {_plain(name): name for name in raw_names} | {name: name for name in raw_names}
    found = {}
    for name, choices in _NAMES.items():
        present = [by_case.get(choice) or by_case.get(_plain(choice)) for choice in choices]
        if any(present):
            found[name] = next(filter(None, present))
    for name, raw_name in _mapping(settings).items():
        found.pop(name, None)
        if match := by_case.get(raw_name) or by_case.get(_plain(raw_name)):
            found[name] = match
    return found


def find_channel(raw_names: Iterable[str], settings: Input) -> str | None:
    by_case = {_plain(name): name for name in raw_names}
    choices = [given] if (given := _mapping(settings).get(CHANNEL)) else _CHANNEL_NAMES
    return next(filter(None, (by_case.get(_plain(choice)) for choice in choices)), None)


def _mapping(settings: Input) -> dict[str, str]:
    known = {name.lower(): name for name in (*_NAMES, CHANNEL)} | _SHORT_NAMES
    for key in settings.columns:
        if key.lower() not in known:
            raise ConfigError(
                f"input.columns.{key}: not a column that can be mapped; use {listed([*_SHORT_NAMES, *_NAMES])}"
            )
    return {known[key.lower()]: raw_name for key, raw_name in settings.columns.items()}


def missing_names(raw_names: Collection[str], settings: Input) -> list[str]:
    """A channel stands for a position."""
    found = find_names(raw_names, settings)
    mapping = _mapping(settings)
    if channel := find_channel(raw_names, settings):
        found |= {name: channel for name in POSITION if name not in mapping}
    return [mapping.get(name, name) for name in dict.fromkeys((*MEASURED, *mapping)) if name not in found]


def refuse_missing(dtypes: dict[str, np.dtype], settings: Input, where: str) -> None:
    if missing := missing_names(dtypes, settings):
        if "time1" in dtypes or "GlobalTime1" in dtypes:
            cure = PETSYS_SINGLES if "channelID1" in dtypes else ENABLE_SINGLES
            raise InputError(f"{where} holds coincidences ({listed(dtypes, 6)}), not singles; {cure}")
        raise InputError(
            f"{where} has no {listed(missing)}, only {listed(dtypes)}; have GATE write it (GATE 9: do not mask it "
            "with setSingleMask or disable its branch; GATE 10: list GlobalTime, TotalEnergyDeposit and "
            "PostPosition in the actor's attributes), or name your own column in input.columns"
        )


def layout_of(
    dtypes: dict[str, np.dtype], settings: Input, where: str, units: Mapping[str, str] | None = None
) -> Layout:
    """Every column that can travel. Names that no script could type, such as a/b, are left out.

    `units` are those that the file itself gives its columns.
    """
    refuse_missing(dtypes, settings, where)
    found = find_names(dtypes, settings)
    layout = {}
    for name, raw_name in ((name, found[name]) for name in _NAMES if name in found):
        if name in _QUANTITY:
            unit = unit_of(name, raw_name, (units or {}).get(raw_name), settings, where)
            layout[name] = Column(raw_name, np.dtype("f8" if name == "time" else "f4"), PER_GATE9_UNIT[unit])
        else:
            layout[name] = Column(raw_name, dtypes[raw_name] if dtypes[raw_name].kind in "iu" else np.dtype("i8"))
    for name, dtype in dtypes.items():
        if name not in found.values() and name not in _NAMES and re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            layout[name] = Column(name, _storable(dtype))
    layout.pop("inputID", None)
    layout |= _turned(layout, settings.axis)
    return layout | _centred(layout, settings.centre_mm)


def _centred(layout: Layout, centre_mm: tuple[float, float, float]) -> Layout:
    """The positions, measured from the scanner's centre."""
    return {
        name: layout[name]._replace(offset=offset_mm)
        for names in (POSITION, SOURCE_POSITION)
        for name, offset_mm in zip(names, centre_mm, strict=True)
        if name in layout
    }


def _turned(layout: Layout, axis: str) -> Layout:
    """The positions, with their axes renamed in a cycle so that the scanner's is z. Left and right stay."""
    shift = "zxy".index(axis)
    return {
        name: layout[names[(index + shift) % 3]]
        for names in (POSITION, SOURCE_POSITION)
        if set(names) <= set(layout)
        for index, name in enumerate(names)
    }


ENABLE_SINGLES = (
    "have GATE write singles (GATE 9: /gate/output/root/setRootSinglesFlag 1, or /gate/output/tree/addCollection "
    "Singles; GATE 10: give the last digitizer actor an output_filename)"
)


PETSYS_SINGLES = "take the data with no coincidence trigger, and convert them with PETsys's convert_raw_to_singles"


def _storable(dtype: np.dtype) -> np.dtype:
    """A TTree has floats of two sizes."""
    return np.dtype("f4" if dtype.itemsize <= 4 else "f8") if dtype.kind == "f" else dtype


def unit_of(name: str, raw_name: str, stated: str | None, settings: Input, where: str) -> str:
    """The config's unit or the file's own, or else the one that GATE gives a column of this name."""
    quantity = _QUANTITY[name]
    given = getattr(settings.units, quantity)
    if stated is not None and stated not in _UNITS[quantity]:
        raise InputError(f"{where} gives {raw_name} in {stated}, which is no unit of {quantity}; correct the header")
    if stated and given and stated != given:
        raise InputError(f"{where} gives {raw_name} in {stated}, but input.units.{quantity} is {given}; correct one")
    if given or stated:
        return str(given or stated)
    if _plain(raw_name) not in map(_plain, _NAMES[name]):
        raise ConfigError(f"input.columns takes {name} from {raw_name}; give its unit in input.units.{quantity}")
    return "ns" if _plain(raw_name) == "globaltime" else _UNITS[quantity][0]


def kept_names(layout: Layout, settings: Input, where: str) -> list[str]:
    """The columns that `input.keep` lets travel, in the layout's order."""
    if settings.keep == "all":
        return list(layout)
    # What blur adds always travels, so that `run` and the separate steps write the same branches.
    wanted = {*MEASURED, DECAY_IDS[0], *UNBLURRED}
    if settings.keep == "truth":
        wanted |= {*TRUTH, "EventKineticEnergy"}
    elif settings.keep != "none":
        # An earlier step may have renamed a branch, so its first name counts as well.
        ours = {raw_name: name for name, raw_name in find_names(settings.keep, settings).items()}
        ours |= {column.raw_name: name for name, column in layout.items()} | {name: name for name in layout}
        if unknown := [name for name in settings.keep if ours.get(name, name) not in {*layout, *wanted, "inputID"}]:
            raise InputError(
                f"{where} has no numeric branch {unknown[0]}, which input.keep lists; it has {listed(layout)}"
            )
        wanted |= {ours.get(name, name) for name in settings.keep}
    return [name for name in layout if name in wanted]
