"""Fixtures that this folder's tests share."""

import shutil

import pytest
from job_files import FILES, SCAN
from support import (
    ONE_CORE,
    config,
    read_tree,
    write_root,
)

import mplor_cli


@pytest.fixture(scope="session")
def whole(tmp_path_factory):
    """A folder with job files whose clocks and ids all start at 0, and what one core makes of them."""
    folder = tmp_path_factory.mktemp("whole")
    (folder / "jobs").mkdir()
    for number in range(FILES):
        mplor_cli.simulate(folder / "scan.root", config(*SCAN, f"seed={FILES - number}"), options=ONE_CORE)
        table = read_tree(folder / "scan.root", "Singles")
        del table["inputID"]
        write_root(folder / "jobs" / f"job_{8 + number}.root", table)
    mplor_cli.run(
        folder / "jobs/*.root", folder / "all.root", config(), doubles=folder / "pairs.root", options=ONE_CORE
    )
    return folder


@pytest.fixture
def jobs(whole):
    shutil.copytree(whole / "jobs", "jobs")
    return "jobs/*.root"
