"""Map a file's columns and units to GATE 9's, which mplor uses throughout.

A `raw_name` is a column's name in the file, and a plain `name` is ours. `where` is the start of an error message, and
names the file. `settings` is the config's `input` section.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, listed
from mplor_cli.base.tables import CHANNEL, MEASURED, POSITION, SOURCE_POSITION, TRUTH, UNBLURRED
from mplor_cli.base.units import PER_GATE9_UNIT
from mplor_cli.setup.config.files import Input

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
#: Further keys that `input.columns` accepts, and the columns that they stand for.
_SHORT_NAMES = {"x": "globalPosX", "y": "globalPosY", "z": "globalPosZ", "channel": CHANNEL}
#: The quantity of each column that has a unit.
_QUANTITY = {"time": "time", "energy": "energy"} | dict.fromkeys((*POSITION, *SOURCE_POSITION), "position")
#: The units that each quantity may have. GATE 9's comes first.
_UNITS = {"time": ("s", "ms", "us", "ns", "ps"), "energy": ("mev", "kev", "ev"), "position": ("mm", "cm", "m")}
#: The advice for a GATE file that holds no singles.
ENABLE_SINGLES = (
    "have GATE write singles (GATE 9: /gate/output/root/setRootSinglesFlag 1, or /gate/output/tree/addCollection "
    "Singles; GATE 10: give the last digitizer actor an output_filename)"
)
#: The advice for a list of coincidences that is given to a step which needs singles, or that comes after singles.
NEEDS_SINGLES = "only `run`, `coincide`, `inspect` and `init` read such lists, and not together with singles"
#: The advice for a PETsys file that holds coincidences.
PETSYS_SINGLES = "take the data with no coincidence trigger, and convert them with PETsys's convert_raw_to_singles"


class Column(NamedTuple):
    """How one of our columns is made from a file's: raw value / divisor - offset."""

    raw_name: str
    dtype: np.dtype  # as we store it
    divisor: float = 1.0  # how many of the file's unit make one of ours
    offset: float = 0.0  # in our unit


#: A file's columns, by our names.
Layout = dict[str, Column]


def _normalised(name: str) -> str:
    """A name in lower case with no spaces or underscores, so that Event ID, event_id and eventID are one name."""
    return re.sub(r"[\s_]", "", name).lower()


def find_names(raw_names: Iterable[str], settings: Input) -> dict[str, str]:
    """Match our columns to a file's, by GATE's names or by `input.columns`. Returns {our name: raw name}.

    An exact spelling wins over a normalised one. A column that `input.columns` names is not looked for by GATE's names.
    """
    raw_names = list(raw_names)
    by_spelling = {_normalised(name): name for name in raw_names} | {name: name for name in raw_names}
    matched = {}
    for name, choices in _NAMES.items():
        for choice in choices:
            if match := by_spelling.get(choice) or by_spelling.get(_normalised(choice)):
                matched[name] = match
                break
    for name, raw_name in _configured_columns(settings).items():
        matched.pop(name, None)
        if match := by_spelling.get(raw_name) or by_spelling.get(_normalised(raw_name)):
            matched[name] = match
    return matched


def find_channel(raw_names: Iterable[str], settings: Input) -> str | None:
    """The raw name of the column that holds each single's channel, or None if the file has none."""
    by_spelling = {_normalised(name): name for name in raw_names}
    configured = _configured_columns(settings).get(CHANNEL)
    choices = (configured,) if configured else _CHANNEL_NAMES
    for choice in choices:
        if match := by_spelling.get(_normalised(choice)):
            return match
    return None


def _configured_columns(settings: Input) -> dict[str, str]:
    """The config's `input.columns` as {our name: raw name}. Refuses a key that is none of our columns."""
    known = {name.lower(): name for name in (*_NAMES, CHANNEL)} | _SHORT_NAMES
    for key in settings.columns:
        if key.lower() not in known:
            raise ConfigError(
                f"input.columns.{key}: not a column that can be mapped; use {listed([*_SHORT_NAMES, *_NAMES])}"
            )
    return {known[key.lower()]: raw_name for key, raw_name in settings.columns.items()}


def missing_names(raw_names: Collection[str], settings: Input) -> list[str]:
    """The needed columns that a file lacks: the time, energy and position, and any that `input.columns` names.

    A channel stands in for the position. A column in `input.columns` is listed by the raw name that is given there.
    """
    present = set(find_names(raw_names, settings))
    configured = _configured_columns(settings)
    if find_channel(raw_names, settings):
        present |= {name for name in POSITION if name not in configured}
    needed = dict.fromkeys((*MEASURED, *configured))
    return [configured.get(name, name) for name in needed if name not in present]


def refuse_missing(dtypes: dict[str, np.dtype], settings: Input, where: str) -> None:
    """Refuse a file that lacks a needed column. One that holds coincidences gets a message of its own."""
    if missing := missing_names(dtypes, settings):
        if "time1" in dtypes or "GlobalTime1" in dtypes:
            cure = PETSYS_SINGLES if "channelID1" in dtypes else f"{NEEDS_SINGLES}; for another step, {ENABLE_SINGLES}"
            raise InputError(f"{where} holds coincidences ({listed(dtypes, 6)}), not singles; {cure}")
        raise InputError(
            f"{where} has no {listed(missing)}, only {listed(dtypes)}; have GATE write it (GATE 9: do not mask it "
            "with setSingleMask or disable its branch; GATE 10: list GlobalTime, TotalEnergyDeposit and "
            "PostPosition in the actor's attributes), or name your own column in input.columns"
        )


def layout_of(
    dtypes: dict[str, np.dtype], settings: Input, where: str, units: Mapping[str, str] | None = None
) -> Layout:
    """The layout of every column of a file that can be carried into the outputs, with the known ones first.

    The others keep their own names. Names that no script could type, such as a/b, are left out. `units` are those
    that the file itself gives its columns.
    """
    refuse_missing(dtypes, settings, where)
    matched = find_names(dtypes, settings)
    stated_units = units or {}
    layout = {}
    for name in _NAMES:
        if name not in matched:
            continue
        raw_name = matched[name]
        if name in _QUANTITY:
            unit = unit_of(name, raw_name, stated_units.get(raw_name), settings, where)
            layout[name] = Column(raw_name, np.dtype("f8" if name == "time" else "f4"), PER_GATE9_UNIT[unit])
        else:  # an id, which is stored as a whole number
            layout[name] = Column(raw_name, dtypes[raw_name] if dtypes[raw_name].kind in "iu" else np.dtype("i8"))

    for name, dtype in dtypes.items():
        is_extra = name not in matched.values() and name not in _NAMES
        if is_extra and re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            layout[name] = Column(name, _storable(dtype))
    layout.pop("inputID", None)  # each step numbers its inputs anew
    layout |= _turned(layout, settings.axis)
    return layout | _centred(layout, settings.centre_mm)


def _centred(layout: Layout, centre_mm: tuple[float, float, float]) -> Layout:
    """The layout's position columns, with offsets that measure them from the scanner's centre."""
    return {
        name: layout[name]._replace(offset=offset_mm)
        for names in (POSITION, SOURCE_POSITION)
        for name, offset_mm in zip(names, centre_mm, strict=True)
        if name in layout
    }


def _turned(layout: Layout, axis: str) -> Layout:
    """The layout's position columns, with the axes renamed in a cycle so that the scanner's is z.

    A cycle mirrors nothing, so left and right stay.
    """
    shift = "zxy".index(axis)
    return {
        name: layout[names[(index + shift) % 3]]
        for names in (POSITION, SOURCE_POSITION)
        if set(names) <= set(layout)
        for index, name in enumerate(names)
    }


def _storable(dtype: np.dtype) -> np.dtype:
    """The nearest type that a TTree can store. It has floats of only two sizes."""
    if dtype.kind != "f":
        return dtype
    return np.dtype("f4" if dtype.itemsize <= 4 else "f8")


def unit_of(name: str, raw_name: str, stated: str | None, settings: Input, where: str) -> str:
    """The unit of a time, energy or position column, as a key of `PER_GATE9_UNIT`.

    It is the one in `input.units`, or the one that the file has `stated`. If both are given they must agree. With
    neither, it is the unit that GATE gives a column of this raw name, and a name that is not GATE's is refused.
    """
    quantity = _QUANTITY[name]
    given = getattr(settings.units, quantity)
    if stated is not None and stated not in _UNITS[quantity]:
        raise InputError(f"{where} gives {raw_name} in {stated}, which is no unit of {quantity}; correct the header")
    if stated and given and stated != given:
        raise InputError(f"{where} gives {raw_name} in {stated}, but input.units.{quantity} is {given}; correct one")
    if given or stated:
        return str(given or stated)
    if _normalised(raw_name) not in map(_normalised, _NAMES[name]):
        raise ConfigError(f"input.columns takes {name} from {raw_name}; give its unit in input.units.{quantity}")
    is_gate10_time = _normalised(raw_name) == "globaltime"
    return "ns" if is_gate10_time else _UNITS[quantity][0]


def kept_names(layout: Layout, settings: Input, where: str) -> list[str]:
    """The columns that `input.keep` carries into the outputs, in the layout's order."""
    if settings.keep == "all":
        return list(layout)
    # What blur adds is always kept, so that `run` and the separate steps write the same branches.
    wanted = {*MEASURED, "fileID", *UNBLURRED}
    if settings.keep == "truth":
        wanted |= {*TRUTH, "EventKineticEnergy"}
    elif settings.keep != "none":
        # An earlier step may have renamed a branch, so its first name counts as well.
        our_name = {raw_name: name for name, raw_name in find_names(settings.keep, settings).items()}
        our_name |= {column.raw_name: name for name, column in layout.items()}
        our_name |= {name: name for name in layout}
        allowed = {*layout, *wanted, "inputID"}
        if unknown := [name for name in settings.keep if our_name.get(name, name) not in allowed]:
            raise InputError(
                f"{where} has no numeric branch {unknown[0]}, which input.keep lists; it has {listed(layout)}"
            )
        wanted |= {our_name.get(name, name) for name in settings.keep}
    return [name for name in layout if name in wanted]
