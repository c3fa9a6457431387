"""The options that commands share, and how a function becomes a command."""

import functools
import json
import logging
from collections.abc import Callable
from typing import Any

import click

import mplor_cli
from mplor_cli.base.errors import warning_scope
from mplor_cli.commands.brief import BRIEFS, CommandCall
from mplor_cli.commands.printing import lines

Function = Callable[..., Any]

_COMMON = (
    click.option(
        "-c", "--config", "files", multiple=True, metavar="FILE", help="YAML config. Repeatable; later files win."
    ),
    click.option("--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override one key. Repeatable."),
    click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object."),
    click.option("--full", is_flag=True, help="Print the whole summary as text, and not only its main lines."),
    click.option("--force", is_flag=True, help="Replace outputs that exist."),
    click.option(
        "--jobs", type=click.IntRange(1, 4096), metavar="N", help="Cores to use. [default: all that are allowed]"
    ),
    click.option("--strict", is_flag=True, help="Make a warning an error, so that no output appears."),
    click.option("--quiet", is_flag=True, help="Show no progress bar."),
    click.option("--debug", is_flag=True, expose_value=False, help="Show a traceback on failure."),
)
shard = click.option(
    "--shard",
    metavar="I/N",
    help="Do the I-th of N shares, from 1; 'slurm' reads the job array. {shard} in an output's name becomes I.",
)
resume = click.option("--resume", is_flag=True, help="Skip if the output has the same inputs and config; else redo it.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Do the work on this Dask scheduler's workers.")
list_format = click.option(
    "--format", metavar="NAME", help="root, npy, stanford, castor, yrt-pet or petsird. [default: by the suffix]"
)
no_blur = click.option("--no-blur", is_flag=True, help="The singles are blurred already, or measured.")
doubles = click.option("--doubles", metavar="PATH", help="Also write the doubles as list-mode.")
save_model = click.option("--save-model", metavar="PATH", help="Save the physical method's model, for assign.model.")


def output(what: str, metavar: str = "PATH", required: bool = True) -> Callable[[Function], Function]:
    return click.option("-o", "--output", required=required, metavar=metavar, help=what)


class _WarningPrinter(logging.Handler):
    """Prints each warning once, and keeps it for the summary."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self.messages:
            self.messages.append(message)
            click.echo(f"mplor: warning: {message}", err=True)


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """--from takes all the names that follow it, as a shell's pattern leaves them."""
        spread: list[str] = []
        for word in args:
            goes_on = spread[-2:-1] == ["--from"] and not word.startswith("-")
            spread += ["--from", word] if goes_on else [word]
        return super().parse_args(ctx, spread)


def step(function: Function) -> click.Command:
    """Make a command of a function that takes `config` and `options`, and returns a summary."""

    @functools.wraps(function)
    def call(
        files: tuple[str, ...], overrides: tuple[str, ...], as_json: bool, full: bool, quiet: bool, **rest: Any
    ) -> int:
        config_flags = [word for name in files for word in ("-c", name)]
        config_flags += [word for setting in overrides for word in ("--set", setting)]
        if address := rest.pop("scheduler", None):
            overrides = (*overrides, f"cluster.scheduler={json.dumps(address)}")
        how = {name: rest.pop(name) for name in ("force", "jobs", "shard", "resume", "strict") if name in rest}
        printer = _WarningPrinter()
        log = logging.getLogger("mplor")
        log.addHandler(printer)
        try:
            with warning_scope(how["strict"]):
                config = mplor_cli.load_config(*files, overrides=overrides)
                summary = function(config=config, options=mplor_cli.Options(progress=not quiet, **how), **rest)
        finally:
            log.removeHandler(printer)
        with_warnings = summary | {"warnings": printer.messages}
        if as_json:
            click.echo(json.dumps(with_warnings, allow_nan=False))
        elif full:
            click.echo("\n".join(lines(summary)))
        else:
            brief = BRIEFS[function.__name__]
            click.echo("\n".join(brief(with_warnings, CommandCall(rest, config_flags, how.get("shard")))))
        return 0 if summary.get("usable", True) else 1

    own = list(getattr(function, "__click_params__", []))
    call.__click_params__ = []  # type: ignore[attr-defined]
    for option in reversed(_COMMON):
        option(call)
    call.__click_params__ += own  # type: ignore[attr-defined]
    return click.command(cls=_Command)(call)
