"""The study's clock, and its subjects' doses."""

import json
import math
from pathlib import Path

import nibabel
import numpy as np
import pytest
from support import config

from mplor_cli import ConfigError
from mplor_cli.images.corrections.attenuation import AttenuationMap
from mplor_cli.images.data.scan_time import ScanTime, on_protocol_clock, warn_if_clocks_restart
from mplor_cli.images.doses import Subjects, check_doses
from mplor_cli.images.regions.places import warn_if_misplaced
from mplor_cli.images.regions.tables import RegionTables, RegionValues
from mplor_cli.images.regions.weights import RegionWeights
from mplor_cli.images.tracers import tracers_of
from mplor_cli.io.labels.reading import read_labels
from mplor_cli.io.record import AcquisitionSpan
from mplor_cli.setup.config.loader import inherited
from mplor_cli.tomography.grid import Grid

F18_HALF_LIFE_S = 109.77 * 60
F18_PER_S = math.log(2) / F18_HALF_LIFE_S
GRID = Grid((40, 20, 20), 1.0)
X_MM = GRID.centres_mm()[..., 0]
PATH = Path("listmode.root")


def with_protocol(*overrides, **protocol):
    return config(f"protocol={json.dumps(protocol)}", *overrides)


def dosed(time, activity_mbq=4, **more):
    return {"doses": {"f-18": {"activity_mbq": activity_mbq, "time": time}}} | more


def restarting(*singles):
    return [AcquisitionSpan(number, 0.5, 1200.5, singles=count) for number, count in enumerate(singles)]


@pytest.mark.parametrize(
    "starts",
    [
        [2400, 0, 1200],
        ["10:10", "9:30", "09:50:00"],
        ["2026-03-05 00:10", "2026-03-04T23:30", "2026-03-04 23:50"],
        ["2026-03-04 10:10+01:00", "2026-03-04 08:30Z", "2026-03-04 9:50+01:00"],
    ],
)
def test_each_files_start_puts_it_on_one_clock(starts):
    clock = ScanTime(on_protocol_clock(restarting(1, 1, 1), with_protocol(starts=starts).protocol, PATH))
    assert clock.exposure_s(F18_PER_S) == pytest.approx(-math.expm1(-3600 * F18_PER_S) / F18_PER_S)
    times_s = np.full(3, 10.5)
    assert clock.times_s({"inputID": np.arange(3), "time1": times_s, "time2": times_s}).tolist() == [2410, 10, 1210]


def test_one_start_keeps_the_files_own_clocks_and_another_number_is_refused():
    spans = [AcquisitionSpan(0, 5, 10), AcquisitionSpan(1, 20, 30), AcquisitionSpan(2, 30, 31)]
    clock = ScanTime(on_protocol_clock(spans, with_protocol(starts="1:00").protocol, PATH))
    assert (clock.start_s, clock.end_s) == (3600, 26)
    with pytest.raises(ConfigError, match=r"3 separate files, but protocol\.starts has 2"):
        on_protocol_clock(spans, with_protocol(starts=[0, 9]).protocol, PATH)


@pytest.mark.parametrize(
    ("spans", "overrides", "warns"),
    [
        (restarting(10**6, 940_000, 890_000), [], True),
        (restarting(10**6, 940_000, 890_000), ["protocol.starts=[0, 1200, 2400]"], False),
        (restarting(10**6, 1_002_000, 999_000), [], False),  # the jobs of one simulation
        (restarting(1000, 940, 1080), [], False),  # noise
        ([AcquisitionSpan(0, 0, 1200, singles=10**6), AcquisitionSpan(1, 1200, 2400, singles=9 * 10**5)], [], False),
        ([AcquisitionSpan(0, 0, 1, singles=10**6), AcquisitionSpan(1, 0, 1, singles=9 * 10**5)], [], False),
    ],
)
def test_clocks_that_start_again_get_a_warning(spans, overrides, warns, caplog):
    warn_if_clocks_restart(spans, config(*overrides), PATH)
    assert ("protocol.starts" in caplog.text) == warns


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        ({"starts": "10:30", "subjects": {"a": dosed(-600)}}, "seconds and times of day"),
        ({"subjects": {"a": dosed("9:30")}}, "protocol.starts"),
        ({"starts": "0:10", "subjects": {"a": dosed("23:30")}}, "midnight"),
        ({"starts": "10.30", "subjects": {"a": dosed("9.30")}}, "write 10:30"),
        ({"starts": "103000", "subjects": {"a": dosed("093000")}}, "write 09:30:00"),
        ({"starts": "25:00"}, "time of day such as"),
        ({"starts": "2026-03-04"}, "time of day such as"),
        ({"subjects": {"a": {}, "b": {"centre_mm": [0, 0, 0]}}}, "centre_mm"),
        ({"subjects": {"a": {"weight_kg": 1}}}, "nearest valid key is protocol.subjects.a.weight_g"),
        ({"subjects": {"a": dosed(3600)}}, "3600 s after the scan's start"),
        ({"subjects": {"a": {"doses": {"FDG": {"activity_mbq": 1, "time": 0}}}}}, "no such tracer"),
    ],
)
def test_a_protocol_that_cannot_be_right_is_refused(protocol, message):
    with pytest.raises(ConfigError, match=message):
        check_doses(with_protocol(**protocol), end_s=600)


def test_doses_need_the_decay_correction():
    with pytest.raises(ConfigError, match="decay_correction"):
        check_doses(with_protocol("reconstruct.decay_correction=false", subjects={"a": dosed(0)}), end_s=600)


def test_a_later_step_takes_the_recorded_protocol_unless_it_gives_its_own_subjects():
    earlier = with_protocol(starts="2026-03-04 10:30", subjects={"a": dosed("2026-03-04 09:30")})
    recorded = json.loads(json.dumps(earlier.model_dump(mode="json")))
    assert inherited(config(), recorded, []).protocol == earlier.protocol
    later = inherited(with_protocol(subjects={"b": {"weight_g": 20}}), recorded, []).protocol
    assert (later.starts, list(later.subjects)) == (earlier.protocol.starts, ["b"])


def two_mice(activity_mbq=4, weight_g=20, right_s=0):
    """At the scan's start, the left one has 2 MBq of F-18 left. The right one gets its 8 MBq then."""
    left = dosed(-F18_HALF_LIFE_S, activity_mbq, centre_mm=[-10, 0, 0], weight_g=weight_g)
    settings = with_protocol(subjects={"left": left, "right": dosed(right_s, 8, centre_mm=[10, 0, 0])})
    return Subjects(settings.protocol, tracers_of(settings), GRID, ScanTime([AcquisitionSpan(0, 0, 3600)]))


def regions_of(labels):
    nibabel.save(nibabel.Nifti1Image(labels.astype(np.uint8), GRID.affine), "labels.nii")
    return RegionWeights(read_labels(Path("labels.nii"), config("images.label_names={1: liver}").images), GRID)


def test_each_subjects_organs_are_over_its_own_dose(caplog):
    regions = regions_of(np.array([1, 3, 2])[np.digitize(X_MM, [-10, 10])])
    tables = RegionTables(regions, "Bq/mL", two_mice())
    values = RegionValues(*np.outer([1e5, 1e3, 8e4, 5e2], np.ones(3)))
    left, right, both = tables.summary(1, values, []).values()
    assert (left["name"], left["subject"], right["subject"], both["subject"]) == ("liver", "left", "right", None)
    expected = {"percent_id_per_ml": 5, "percent_id_per_ml_error": 0.05, "suv": 1, "mean_suv": 0.8, "total_bq": 4e5}
    assert {key: left[key] for key in expected} == pytest.approx(expected, rel=1e-3)
    assert (right["percent_id_per_ml"], right["percent_id"], right["suv"]) == (1.25, 5, None)
    assert both["percent_id_per_ml"] is None and "region 3 lies in several subjects" in caplog.text
    assert "suv" not in tables.summary(0, values, [])["1"]  # the other tracer has no dose
    assert tables.summary(1, values, [values, values])["2"]["percent_id"] == [5, 5]


def test_a_dose_that_came_during_the_scan_counts_from_then(caplog):
    decays = 8e6 * -math.expm1(-2400 * F18_PER_S) / F18_PER_S
    at_start_bq = decays / (-math.expm1(-3600 * F18_PER_S) / F18_PER_S)
    image = (X_MM > 0) * at_start_bq / 8  # in 8 mL
    assert two_mice(right_s=1200).summary(1, image)["right"]["percent_id"] == pytest.approx(100, rel=1e-3)
    check_doses(with_protocol("reconstruct.frames_s=[0, 9]", subjects={"a": dosed(1200)}), end_s=3600)
    assert not caplog.text
    check_doses(with_protocol(subjects={"a": dosed(1200)}), end_s=3600)
    assert "frames_s, such as [1200, 3600]" in caplog.text


def test_each_subjects_part_of_an_image_has_its_own_factor():
    factors = two_mice().factor_images(1)
    np.testing.assert_allclose(factors["percent_id_per_ml"], np.where(X_MM < 0, 100 / 2e6, 100 / 8e6), rtol=1e-3)
    np.testing.assert_allclose(factors["suv"], np.where(X_MM < 0, 20 / 2e6, 0), rtol=1e-3)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({}, ""),
        ({"activity_mbq": 1}, "160% of the dose"),
        ({"activity_mbq": 4e3}, "0.04%"),
        ({"weight_g": 0.02}, "grams"),
    ],
)
def test_a_dose_or_a_weight_that_the_images_rule_out_gets_a_warning(mistake, message, caplog):
    two_mice(**mistake).warn_if_unlikely([np.full(GRID.shape, 1e5)] * 2, np.ones(GRID.shape))
    assert message in caplog.text and bool(caplog.text) == bool(message)


@pytest.mark.parametrize(
    ("from_mm", "has_map", "message"),
    [(-12, True, ""), (8, True, "region 1 (liver) lies outside the body"), (8, False, "next to no activity")],
)
def test_labels_that_miss_the_body_or_the_activity_get_a_warning(from_mm, has_map, message, caplog):
    body = (X_MM < 0).astype(np.float32)
    regions = regions_of((from_mm < X_MM) & (from_mm + 5 > X_MM))
    warn_if_misplaced(regions, AttenuationMap(GRID, body * has_map), [body, 0.001 + 5 * body], GRID)
    assert message in caplog.text and bool(caplog.text) == bool(message)
