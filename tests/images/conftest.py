"""Fixtures that this folder's tests share."""

import pytest
from scans import PHANTOM, scan


@pytest.fixture(scope="session")
def mixed(tmp_path_factory):
    """At a high rate, so that randoms matter."""
    return scan(tmp_path_factory.mktemp("mixed"), PHANTOM, "simulate={background_bq_per_ml: 4000, seconds: 1.2}")


@pytest.fixture(scope="session")
def point(tmp_path_factory):
    return scan(tmp_path_factory.mktemp("point"), "simulate.source_mm=[30,70,-20]", "resolution.time_fwhm_ps=200")
