"""Skipping work that is done, and redoing work that is not."""

import shutil
from pathlib import Path

import pytest
import uproot
from job_files import run_shards
from support import (
    SAMPLE,
    config,
)

import mplor_cli
from mplor_cli import MplorError, Options


def test_a_shard_is_skipped_only_if_nothing_changed(jobs):
    def skipped(*settings, **options):
        return run_shards(jobs, [1], 2, *settings, **options)[0].get("skipped", False)

    first = run_shards(jobs, [1], 2)[0]
    assert run_shards(jobs, [1], 2)[0] == first | {"skipped": True}
    assert skipped("input.chunk_rows=77")
    assert not skipped(force=True)
    Path("pairs_part_1.root").unlink()
    assert not skipped()
    with pytest.raises(MplorError, match="--resume or --force"):
        skipped("seed=2")
    assert not skipped("seed=2", resume=True)
    shutil.copy("jobs/job_11.root", "jobs/job_12.root")  # another shard's
    assert skipped("seed=2")
    shutil.copy("jobs/job_11.root", "jobs/job_8.root")
    assert not skipped("seed=2", resume=True)


@pytest.mark.parametrize("lost", ["out.Cdf", "out_castor/scanner/petcoil2.lut", "out.Cdh"])
def test_resume_redoes_an_output_that_lost_a_file(jobs, lost):
    def skipped():
        return "skipped" in mplor_cli.run(
            jobs, "out.Cdh", config("scanner=petcoil2"), options=Options(jobs=1, resume=True)
        )

    assert [skipped(), skipped()] == [False, True]
    content = Path(lost).read_bytes()
    Path(lost).unlink()
    assert not skipped()
    assert Path(lost).read_bytes() == content


def test_resume_never_replaces_a_strangers_file(jobs):
    Path("out.root").write_text("a thesis")
    with pytest.raises(MplorError, match="--force"):
        mplor_cli.run(jobs, "out.root", config(), options=Options(jobs=1, resume=True))
    assert Path("out.root").read_text() == "a thesis"


def test_resume_never_replaces_a_file_that_the_user_put_among_its_own(jobs):
    def run(*settings, **more):
        mplor_cli.run(jobs, "out.Cdh", config("scanner=petcoil2", *settings), options=Options(resume=True), **more)

    run()
    Path("model.json").write_text("notes")
    with pytest.raises(MplorError, match=r"model\.json: the output exists"):
        run("assign.method=physical", save_model="model.json")
    Path("out.Cdh").write_text("a header that the user edited")
    with pytest.raises(MplorError, match=r"out\.Cdh: the output exists"):
        run("seed=2")
    assert Path("model.json").read_text() == "notes"
    assert Path("out.Cdh").read_text() == "a header that the user edited"


def test_resume_keeps_a_root_file_to_which_the_user_has_added():
    mplor_cli.run(SAMPLE, "a.root", config())
    with uproot.update("a.root") as file:
        file["mine"] = "a week's work"
    with pytest.raises(mplor_cli.MplorError, match="--force"):
        mplor_cli.run(SAMPLE, "a.root", config("seed=2"), options=mplor_cli.Options(resume=True))
    assert uproot.open("a.root")["mine"] == "a week's work"
