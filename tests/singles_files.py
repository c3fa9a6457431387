"""One small table of singles, written in each format."""

from pathlib import Path

import numpy as np
import pytest
from support import ONE_CORE, config, read_tree, singles

import mplor_cli
from mplor_cli import InputError

NO_BLUR = [f"resolution.{key}=0" for key in ("time_fwhm_ps", "energy_fwhm_percent", "position_fwhm_mm")]
MEASURED = ("time", "energy", "globalPosX", "globalPosY", "globalPosZ")
TABLE = singles(
    1e6 + 1234.567 * np.arange(6), energy=[0.511, 0.511, 1.275, 0.5, 0.603, 0.47], globalPosZ=np.arange(6) - 2.5
)
LAB_UNITS = "input.units={time: ps, energy: keV, position: cm}"


def read(inputs, *overrides):
    mplor_cli.blur(inputs, "out.root", config(*NO_BLUR, *overrides), options=ONE_CORE)
    return read_tree("out.root", "Singles")


def assert_holds(found, expected=TABLE, names=MEASURED, rtol=2e-7):
    for name in names:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-15 if name == "time" else rtol, err_msg=name)
    assert [found[name].dtype for name in MEASURED] == ["f8", "f4", "f4", "f4", "f4"]


def assert_refused(inputs, pattern, *overrides, error=InputError):
    before = set(Path().iterdir())
    with pytest.raises(error, match=pattern):
        read(inputs, *overrides)
    assert set(Path().iterdir()) == before


def rows_of(table, start, stop=None):
    return {name: column[start:stop] for name, column in table.items()}


def as_gate10(table):
    names = {"RunID": table["runID"], "EventID": table["eventID"], "GlobalTime": table["time"] * 1e9}
    positions = {f"PostPosition_{axis}": table[f"globalPos{axis}"].astype("f8") for axis in "XYZ"}
    return names | {"TotalEnergyDeposit": table["energy"].astype("f8")} | positions


def in_lab_units(table):
    positions = {f"p{axis.lower()}": table[f"globalPos{axis}"].astype("f8") / 10 for axis in "XYZ"}
    return {"t": np.rint(table["time"] * 1e12).astype("i8"), "e": table["energy"].astype("f8") * 1000} | positions


def structured(table, order="<"):
    records = np.zeros(len(next(iter(table.values()))), [(k, v.dtype.newbyteorder(order)) for k, v in table.items()])
    for name, column in table.items():
        records[name] = column
    return records


def gate_rows(table, levels):
    """The fields of GATE's ASCII and binary singles."""
    for row, (run, event) in enumerate(zip(table["runID"], table["eventID"], strict=True)):
        yield [run, event, 1], [1.5, -2.5, 3.5], [row] * levels, [table[name][row] for name in MEASURED], [0, 1, 0, 0]


def gate_ascii(table, levels=6):
    lines = []
    for ids, source, volumes, (time, *measured), counts in gate_rows(table, levels):
        fields = [*(f"{n:7d}" for n in ids), *(f"{x:10.3e}" for x in source), *(f"{n:5d}" for n in volumes)]
        fields += [f"{time:30.23e}", *(f"{x:10.3e}" for x in measured), *(f"{n:4d}" for n in counts)]
        lines.append(" ".join([*fields, "NULL", "water_phys"]) + "\n")
    return "".join(lines)


def gate_binary(table, levels=6):
    return b"".join(
        b"".join(
            np.array(part, kind).tobytes() for part, kind in zip(row, ("<i4", "<f8", "<i4", "<f8", "<i4"), strict=True)
        )
        + b"NULL\0\0\0\0water_ph"
        for row in gate_rows(table, levels)
    )


def csv(table, separator=","):
    rows = [list(table), *zip(*(map(repr, column.tolist()) for column in table.values()), strict=True)]
    return "".join(separator.join(row) + "\n" for row in rows)


def saved(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name
