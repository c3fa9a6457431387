"""How a step is run, as opposed to what it computes."""

import functools
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, ParamSpec, TypeVar

from mplor_cli.base.errors import ConfigError, warning_scope
from mplor_cli.running.cores import allowed_cores

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a step is run. None of these changes an event.

    Args:
        force: Replace outputs that exist.
        jobs: The number of cores to use. None takes all that this process is allowed.
        progress: Show a bar, in a terminal or in Jupyter.
        shard: `"I/N"` for the I-th of N shares of the work, from 1, or `"slurm"` to read both from a job array.
        resume: Skip the step if its output was made from the same inputs and config, and redo it if not.
        strict: Raise `MplorError` at a warning, and write nothing.
    """

    force: bool = False
    jobs: int | None = None
    progress: bool = False
    shard: str | None = None
    resume: bool = False
    strict: bool = False

    @property
    def cores(self) -> int:
        """The number of cores to use: `jobs`, or else all that this process is allowed."""
        if self.jobs is not None:
            if self.jobs < 1:
                raise ConfigError(f"--jobs {self.jobs}: give 1 or more")
            return self.jobs
        return allowed_cores()


def heeds_strict(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public function with a scope for its warnings, which is strict if its keyword `options` is."""

    @functools.wraps(step)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        strict = getattr(keywords.get("options"), "strict", False)
        with warning_scope(strict):
            return step(*arguments, **keywords)

    return call


class Shard(NamedTuple):
    """One of several shares of a command's work, as in `--shard 3/20`."""

    number: int  # from 1
    of: int  # the number of shards

    def named(self, name: str) -> str:
        """An output's name, with {shard} replaced by this shard's number, padded with zeros to the longest."""
        digits = len(str(self.of))
        return name.replace("{shard}", str(self.number).zfill(digits))

    def share(self, items: int) -> range:
        """This shard's range of the items. It is consecutive, so joining shards in order keeps the items' order."""
        return range((self.number - 1) * items // self.of, self.number * items // self.of)


def parse_shard(text: str | None) -> Shard | None:
    """Read the value of --shard: `I/N`, or `slurm` to take both from the job array."""
    if text is None:
        return None
    if text.lower() == "slurm":
        return _slurm_shard()
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise ConfigError(f"--shard {text}: expected I/N with I from 1 to N, such as 3/20, or the word slurm")
    return Shard(int(match[1]), int(match[2]))


def _slurm_shard() -> Shard:
    """The shard that this task of a SLURM job array stands for."""
    try:
        task, first, last, count = (int(os.environ[f"SLURM_ARRAY_TASK_{key}"]) for key in ("ID", "MIN", "MAX", "COUNT"))
        step = max(int(os.environ.get("SLURM_ARRAY_TASK_STEP", 1)), 1)
    except (KeyError, ValueError) as error:
        raise ConfigError(f"--shard slurm: no job array here ({error}); use sbatch --array, or give I/N") from error
    if (last - first) // step + 1 != count:
        raise ConfigError("--shard slurm: the array's task ids have gaps; give --shard $SLURM_ARRAY_TASK_ID/N instead")
    return Shard((task - first) // step + 1, count)
