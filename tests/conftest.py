"""Fixtures for every test."""

import pytest
from hypothesis import HealthCheck, settings

from mplor_cli.commands.main import tune_process

tune_process()

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


#: The longest files come first, so that no core waits for one at the end. The very first compiles the simulation, and
#: the other core meanwhile runs tests that need none, or it would compile the same.
FIRST = (
    *("test_manual", "images/test_gate_mouse", "base/", "tomography/", "setup/test_config", "events/singles/"),
    *("io/test_viewer", "events/survey/", "commands/", "running/", "images/", "positronium/", "electronics/"),
    *("studies/", "events/checks/", "reports/", "events/assignment/"),
)


def pytest_collection_modifyitems(items):
    def place(item):
        return next((n for n, start in enumerate(FIRST) if item.nodeid.startswith(f"tests/{start}")), len(FIRST))

    items.sort(key=place)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def every_panel_has_labels(monkeypatch):
    """Whatever report a test makes."""
    from mplor_cli.io.report import figures

    plain = figures.axis_labels

    def checked(axis):
        assert all(plain(axis)), f"the panel {axis.get_title()!r} lacks a label"
        assert not any(image.get_label().startswith("_") for image in axis.images)
        return plain(axis)

    monkeypatch.setattr(figures, "axis_labels", checked)
