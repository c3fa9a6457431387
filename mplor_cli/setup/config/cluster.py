"""The config's `cluster` section. It has its own module, so that the code that runs jobs imports no other section."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from mplor_cli.setup.values import Count, Positive, Section


class Cluster(Section):
    """Where Dask's workers come from: a running scheduler, or a batch system. With neither, work stays local."""

    scheduler: str | None = None  # the address of one that is running
    #: Each of these three holds dask-jobqueue's arguments for that batch system.
    slurm: dict[str, Any] | None = None
    pbs: dict[str, Any] | None = None
    htcondor: dict[str, Any] | None = None
    jobs: Annotated[Count, Field(le=100_000)] = 1  # the worker jobs to submit
    wait_seconds: Positive = 3600.0  # how long to wait while there is no worker

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(kind is not None for kind in (self.scheduler, self.slurm, self.pbs, self.htcondor)) > 1:
            raise ValueError("give only one of scheduler, slurm, pbs and htcondor")
        return self
