"""Singles that can be in no event are left out early, and that changes nothing."""

from unittest import mock

import numpy as np
import pytest
from grouped import WINDOW_NS, coincide, saved
from support import assert_same_trees

from mplor_cli import InputError
from mplor_cli.events.coincidences.grouper import Grouper
from mplor_cli.events.coincidences.lone_singles import Windows, may_be_in_events
from mplor_cli.events.coincidences.randoms import third_photon_shifts_s

TREES = ("Doubles", "Triples", "DelayedDoubles", "DelayedTriples")


@pytest.mark.parametrize("start_ns", [0, 1e13], ids=["early", "late"])
@pytest.mark.parametrize(
    ("gap_ns", "settings"),
    [
        (60, []),
        (60, ["coincide.delayed_windows=0"]),
        (25, ["coincide.delayed_offset_ns=8", "coincide.multiples=takeAllGoods", "input.chunk_rows=700"]),
        (200, ["coincide.delayed_offset_ns=1000", "coincide.delayed_windows=30"]),
        (1.5, []),
    ],
)
def test_the_events_are_those_of_all_the_singles(start_ns, gap_ns, settings):
    """Times are whole nanoseconds, so many lie on a window's edge."""
    generator = np.random.default_rng(1)
    path = saved(start_ns + generator.permutation(np.rint(np.cumsum(generator.exponential(gap_ns, 6000)))))
    sifted = coincide(path, *settings)
    with mock.patch.object(Grouper, "sieve", None):
        assert coincide(path, *settings, output="all.root") == sifted
    assert sifted["doubles"] > 50
    assert_same_trees("out.root", "all.root", *TREES[: 4 if sifted.get("delayed_doubles") else 2])


def test_only_singles_in_some_window_and_at_the_ends_are_kept():
    windows = Windows.of(WINDOW_NS * 1e-9, 100e-9, third_photon_shifts_s(100e-9, WINDOW_NS * 1e-9, 2))
    ends = dict.fromkeys((0, 90, 9_000, 9_100), True)
    prompt = {1000: True, 1003: True, 1050: False, 1120: True, 1135: False}  # thirds come after 112 to 128 ns
    delayed = {2000: True, 2095: False, 2102: True, 2127: True}
    alone = {3000: False, 3005: False, 3120: False}
    time_ns, expected = zip(*sorted((ends | prompt | delayed | alone).items()), strict=True)
    assert may_be_in_events(np.array(time_ns) * 1e-9, windows).tolist() == list(expected)


def test_a_bystander_s_sector_is_still_checked():
    path = saved([0, 1000, 2000, 3000, 4000], rsectorID=np.array([0, 1, 16, 2, 3]))
    with pytest.raises(InputError, match="rsectorID 16 is not one of 16"):
        coincide(path, "coincide.sectors=16", "coincide.min_sector_difference=2")
