"""The table of isotopes, and a user's own."""

import pytest
from triples import NA22, outcome

from mplor_cli.setup.isotopes import tabulated


@pytest.mark.parametrize(
    ("name", "positrons", "line_kev", "per_positron", "range_mm"),
    [("Na-22", 0.8996, 1274.5, 0.999, 0.52), ("124I", 0.2269, 602.7, 0.524, 3.5), ("as72", 0.8785, 834.0, 0.796, 5.1),
     ("Y-86", 0.3195, 1076.6, 0.884, 2.7), ("94mTc", 0.7015, 871.0, 0.994, 4.7), ("52Mn", 0.294, 1434.1, 1.0, 0.58)],
)  # fmt: skip
def test_the_isotope_table_holds_the_evaluated_data(name, positrons, line_kev, per_positron, range_mm):
    isotope = tabulated(name)
    assert (isotope.positron_fraction, isotope.lines[0].per_positron) == pytest.approx(
        (positrons, per_positron), abs=0.004
    )
    assert isotope.main_line_kev == line_kev
    assert isotope.positron_range_mm == pytest.approx(range_mm, rel=0.06)


def test_an_isotope_can_be_defined_in_the_config():
    own = "isotope={name: Xx-1, lines: [{energy_kev: 1274.5, per_positron: 0.999}]}"
    model, accuracy = outcome(NA22, own)
    table_model, table_accuracy = outcome(NA22)
    assert (model["shares"], accuracy) == (table_model["shares"], table_accuracy)


def test_a_transition_from_zero_to_zero_gives_no_photon():
    gammas_kev = [gamma for mode in tabulated("As-72").decay_modes() for gamma in mode.gammas_kev]
    assert [any(abs(gamma - kev) < 1 for gamma in gammas_kev) for kev in (691, 834)] == [False, True]


@pytest.mark.parametrize(
    ("name", "positrons", "range_mm", "minutes"),
    [("64Cu", 0.175, 0.7, 762), ("N-13", 0.998, 1.8, 9.97), ("o15", 0.999, 3.0, 2.04)],
)
def test_pure_emitters_have_their_published_ranges(name, positrons, range_mm, minutes):
    isotope = tabulated(name)
    assert not isotope.lines
    found = isotope.positron_fraction, isotope.positron_range_mm, 0.6931 / isotope.decay_rate_per_s / 60
    assert found == pytest.approx((positrons, range_mm, minutes), rel=0.03)
