"""The names and units of columns, and which of them travel."""

import numpy as np
import pytest
from singles_files import (
    LAB_UNITS,
    MEASURED,
    TABLE,
    as_gate10,
    assert_holds,
    assert_refused,
    csv,
    in_lab_units,
    read,
    saved,
    structured,
)
from support import ONE_CORE, config, singles, write_root

import mplor_cli
from mplor_cli import ConfigError, InputError

MAPPED = "input.columns={time: t, energy: e, x: px, y: py, z: pz}"


def test_only_time_energy_and_position_are_required():
    write_root("a.root", {name: TABLE[name] for name in MEASURED})
    assert_holds(read("a.root"))
    assert mplor_cli.run("a.root", "lm.root", config(), options=ONE_CORE)["lone"] == 6
    with pytest.raises(InputError, match="has no event ids"):
        mplor_cli.coincide("a.root", "c.root", config("coincide.group_by=event"), options=ONE_CORE)


def test_columns_and_units():
    lab = in_lab_units(TABLE)
    np.save("a.npy", structured(lab))
    for path in (write_root("a.root", events=lab), "a.npy", saved("a.csv", csv(lab))):
        assert_holds(read(path, MAPPED, LAB_UNITS))
        assert_refused(path, "give its unit in input.units.time", MAPPED, error=ConfigError)
        assert_refused(path, "has no when, only t, e, px", MAPPED, LAB_UNITS, "input.columns.time=when")
    assert_refused("a.root", "input.columns.tme: not a column", "input.columns.tme=t", error=ConfigError)


def test_one_config_serves_every_step():
    settings = config(MAPPED, LAB_UNITS, "input.tree=events", "input.keep=[e]")
    mplor_cli.blur(write_root("a.root", events=in_lab_units(TABLE)), "b.root", settings, options=ONE_CORE)
    assert mplor_cli.coincide("b.root", "c.root", settings, options=ONE_CORE)["lone"] == 6


def test_ids_stored_as_floats():
    assert read(write_root("a.root", TABLE | {"eventID": np.arange(6.0)}))["eventID"].tolist() == list(range(6))
    for bad in (np.nan, 0.5):
        write_root("a.root", TABLE | {"eventID": np.array([0, 1, bad, 3, 4, 5])})
        assert_refused("a.root", f"eventID is {bad} in row 2")


def test_wrong_units_are_refused_with_the_cure():
    write_root("a.root", TABLE | {"energy": TABLE["energy"] * 1000})
    assert_refused("a.root", r"input\.units\.energy: keV")
    assert_holds(read("a.root", "input.units.energy=keV"))
    assert_refused(write_root("a.root", TABLE), "no energy reaches 5 keV", "input.units.energy=keV")
    in_m = singles(1000 * np.arange(100))
    write_root("a.root", in_m | {name: in_m[name] / 1000 for name in MEASURED[2:]})
    assert_refused("a.root", r"input\.units\.position: m")


@pytest.mark.parametrize(
    ("keep", "kept"),
    [
        ("all", {"runID", "eventID", "sourceID", "crystalID"}),
        ("truth", {"runID", "eventID", "sourceID"}),
        ("none", set()),
        ("[crystalID, EventID]", {"crystalID", "eventID"}),
    ],
)
def test_keep(keep, kept):
    write_root("a.root", as_gate10(TABLE) | {"sourceID": np.arange(6), "crystalID": np.arange(6)})
    names = {name for name in read("a.root", f"input.keep={keep}") if not name.startswith("unblurred")}
    assert names == {"inputID", *MEASURED, *kept}


def test_keep_names_a_branch_that_is_not_there():
    assert_refused(write_root("a.root", TABLE), "no numeric branch crystal, .* it has runID", "input.keep=[crystal]")
