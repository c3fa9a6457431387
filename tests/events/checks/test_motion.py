"""A scanner that moves is named, and a source that moves is not."""

import numpy as np
import pytest
from support import singles, write_root

import mplor_cli

COUNT = 16_000
SHARE = np.arange(COUNT) / COUNT
EVEN_MM = np.random.default_rng(1).uniform(-80, 80, COUNT)
BED = np.where(SHARE < 0.3, -1.0, 1.0)


def notes(z_mm, time_ns=1e9 * SHARE, **columns):
    path = write_root("a.root", singles(time_ns, globalPosZ=z_mm, **columns))
    return " ".join(mplor_cli.inspect(path)["files"][0]["notes"])


def seen_from(source_mm, half_mm):
    """The z at which a point source's photons reach a ring of radius 167.5 mm."""
    low, high = (np.sin(np.arctan((end_mm - source_mm) / 167.5)) for end_mm in (-half_mm, half_mm))
    return source_mm + 167.5 * np.tan(np.arcsin(np.random.default_rng(1).uniform(low, high)))


@pytest.mark.parametrize(
    "z_mm", [EVEN_MM + 80 * BED, EVEN_MM + 10 * BED, EVEN_MM + 200 * SHARE, 4 * (EVEN_MM // 4) + 6 * BED]
)
def test_the_hits_show_a_move(z_mm):
    assert "the scanner moves" in notes(z_mm)


@pytest.mark.parametrize("branch", ["axialPos", "rotationAngle"])
def test_gates_branches_show_a_move(branch):
    assert f"{branch} runs from -5 to 5" in notes(EVEN_MM, **{branch: 5 * BED})
    assert not notes(EVEN_MM, **{branch: np.full(COUNT, 5.0)})


def test_beds_in_files_of_their_own_are_named_and_get_no_scanner(caplog):
    files = [write_root(f"{z_mm}.root", singles(1e9 * SHARE, globalPosZ=EVEN_MM + z_mm)) for z_mm in (-80, 80)]
    assert "stands still" in mplor_cli.init(inputs=files)["scanner"]
    assert mplor_cli.load_config("scan.yaml").scanner is None and "the scanner moves" in caplog.text


@pytest.mark.parametrize("half_mm", [80, 500, 1500])
def test_a_source_may_move(half_mm):
    assert not notes(seen_from(half_mm * BED, half_mm))
    assert not notes(seen_from(half_mm * (3 * SHARE - 1.5), half_mm))


def test_decay_gaps_and_rows_in_order_of_height_raise_no_alarm():
    assert not notes(EVEN_MM, -1e9 * np.log1p(-SHARE))
    assert not notes(EVEN_MM + 30 * (EVEN_MM // 40) + 15)
    order = np.argsort(EVEN_MM)
    assert not notes(EVEN_MM[order], 1e9 * SHARE[order], eventID=order)
