"""Fixtures for every test."""

import pytest
from hypothesis import HealthCheck, settings

from mplor_cli.commands.main import tune_process

tune_process()

settings.register_profile(
    "quick", max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The longest files go first, so that no core waits for one at the end.

    The manual's tests compile the loops, and the file beside them needs few of those.
    """
    first = {"test_manual.py": -2, "test_jit.py": -1}
    items.sort(key=lambda item: first.get(item.path.name, item.path.parent.name not in ("images", "studies")))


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
