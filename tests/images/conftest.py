"""Fixtures that this folder's tests share."""

import pytest
from scans import PHANTOM, scan


@pytest.fixture(scope="session")
def mixed(tmp_path_factory):
    """At a high rate, so that randoms matter."""
    return scan(tmp_path_factory.mktemp("mixed"), PHANTOM, "simulate={background_bq_per_ml: 4000, seconds: 1.2}")
