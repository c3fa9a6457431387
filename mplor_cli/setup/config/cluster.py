"""The `cluster` section. It stands apart so that the code that runs jobs needs no other."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from mplor_cli.setup.values import Count, Positive, Section


class Cluster(Section):
    scheduler: str | None = None
    slurm: dict[str, Any] | None = None
    pbs: dict[str, Any] | None = None
    htcondor: dict[str, Any] | None = None
    jobs: Annotated[Count, Field(le=100_000)] = 1
    wait_seconds: Positive = 3600.0

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(kind is not None for kind in (self.scheduler, self.slurm, self.pbs, self.htcondor)) > 1:
            raise ValueError("give only one of scheduler, slurm, pbs and htcondor")
        return self
