"""Singles as .npy, and as GATE's ASCII and binary output."""

import numpy as np
import pytest
from singles_files import (
    LAB_UNITS,
    TABLE,
    assert_holds,
    assert_refused,
    gate_ascii,
    gate_binary,
    in_lab_units,
    read,
    saved,
    structured,
)


@pytest.mark.parametrize("order", "<>")
def test_npy(order):
    extras = {"comptVolName": np.full(6, b"NULL", "S32"), "half": np.arange(6, dtype="f2")}
    np.save("a.Singles.npy", structured(TABLE | extras, order))
    assert_holds(read("a.Singles.npy", "input.chunk_rows=4"), TABLE | extras, [*TABLE, "half"])


@pytest.mark.parametrize("memory_order", "CF")
def test_a_plain_npy_matrix_by_column_numbers(memory_order):
    np.save("a.npy", np.array(np.column_stack(list(in_lab_units(TABLE).values())), order=memory_order))
    numbered = "input.columns={time: 1, energy: 2, x: 3, y: 4, z: 5}"
    assert_holds(read("a.npy", numbered, LAB_UNITS, "input.chunk_rows=4"))
    assert_refused("a.npy", "only 1, 2, 3, 4, 5.*input.columns")


def test_npy_that_holds_no_table():
    for array in (np.arange(6.0), np.array([{"time": 1}]), np.zeros((2, 2, 2)), np.zeros((0, 0))):
        np.save("a.npy", array)
        assert_refused("a.npy", "structured array")


@pytest.mark.parametrize("levels", [6, 3, 4, 5])
@pytest.mark.parametrize(("writer", "rtol"), [(gate_ascii, 5e-4), (gate_binary, 0)])
def test_gates_ascii_and_binary(writer, rtol, levels):
    found = read(saved("aSingles.dat", writer(TABLE, levels)), "input.chunk_rows=4")
    assert_holds(found, names=TABLE, rtol=rtol)
    assert (found["sourcePosY"][0], found["sourceID"][0], found["comptonCrystal"][0]) == (-2.5, 1, 1)
    assert found["rsectorID" if levels == 6 else "level1ID"].tolist() == list(range(6))
