"""The list of tracers, and the part that each plays."""

import pytest
from support import config

import mplor_cli
from mplor_cli.physics.lines import boundaries_kev
from mplor_cli.setup.config.loader import inherited

THREE = "tracers=[I-124, Sc-44, F-18]"


def loaded(*overrides):
    return mplor_cli.load_config(overrides=overrides)


def roles(settings):
    return [(key, one.name) for key, one in settings.isotopes.items()]


@pytest.mark.parametrize(
    ("overrides", "keys", "emitters"),
    [
        ([THREE], ["isotope", "second_isotope", "pure_isotope"], "Sc-44 and I-124"),
        (
            [THREE, "isotope=44sc", "pure_isotope=F-18"],
            ["second_isotope", "isotope", "pure_isotope"],
            "Sc-44 and I-124",
        ),
        (["tracers=[Rb-82, Na-22, I-124]"], ["pure_isotope", "isotope", "second_isotope"], "Na-22 and I-124"),
        (["tracers=[I-124, Sc-44]"], ["isotope", "pure_isotope"], "Sc-44 and I-124"),
        (["isotope=Sc-44", "pure_isotope=I-124"], ["isotope", "pure_isotope"], "Sc-44"),
    ],
)
def test_the_tracer_with_the_fewest_gammas_is_the_pure_one(overrides, keys, emitters):
    assert (list(loaded(*overrides).isotopes), loaded(*overrides).emitter_names) == (keys, emitters)


def test_two_listed_tracers_are_the_two_keys():
    assert roles(loaded("tracers=[Zr-89, I-124]")) == roles(loaded("isotope=I-124", "pure_isotope=Zr-89"))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["tracers=[Na-22]"], "two or three different"),
        (["tracers=[Na-22, 22Na, F-18]"], "two or three different"),
        (["tracers=[Na-22, I-124, As-72, F-18]"], "two or three different"),
        (["tracers=[Na-22, C-11, F-18]"], "nothing tells C-11 from F-18"),
        (["tracers=Na-22"], "expected a list"),
        ([THREE, "isotope=Na-22"], "isotope: does not fit `tracers`.* I-124 or Sc-44"),
        ([THREE, "pure_isotope=Zr-89"], "pure_isotope: does not fit `tracers`.* F-18"),
        (["reconstruct.frames_s=[0, 2, 2]"], "rising edges"),
        (["reconstruct.frames_s=[5]"], "rising edges"),
    ],
)
def test_what_is_refused(overrides, message):
    with pytest.raises(mplor_cli.ConfigError, match=message):
        loaded(*overrides)


def test_a_record_lends_its_tracers_unless_the_config_has_others():
    recorded = loaded(THREE).model_dump(mode="json")
    for given, expected in (
        ([], ["I-124", "Sc-44", "F-18"]),
        (["isotope=Sc-44"], ["I-124", "Sc-44", "F-18"]),
        (["isotope=Na-22"], ["Na-22", "F-18"]),
        (["tracers=[Na-22, C-11]"], ["Na-22", "C-11"]),
    ):
        assert [name for _, name in roles(inherited(loaded(*given), recorded, ()))] == expected


def test_lines_are_parted_three_sigma_above_the_lower_one_or_halfway():
    far, near = loaded(THREE), loaded("tracers=[Na-22, Sc-44, F-18]", "resolution.energy_fwhm_percent=6")
    assert boundaries_kev(far.emitters, far.resolution) == pytest.approx([602.7 * (1 + 3 * 0.12 / 2.355)], abs=0.1)
    assert boundaries_kev(near.emitters, near.resolution) == pytest.approx([2 / (1 / 1157 + 1 / 1274.5)], abs=0.1)
    with pytest.raises(mplor_cli.ConfigError, match=r"Na-22 and Sc-44 cannot be told apart.* 7\.6% or better"):
        boundaries_kev(near.emitters, config().resolution)
