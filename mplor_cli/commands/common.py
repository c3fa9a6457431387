"""The options that commands share, and how a function becomes a command."""

import functools
import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

import mplor_cli
from mplor_cli.base.errors import warning_scope
from mplor_cli.commands.brief import BRIEFS, CommandCall
from mplor_cli.commands.printing import lines

Function = Callable[..., Any]

#: The command-line options that go into `mplor_cli.Options`, under the same names.
_RUN_OPTIONS = ("force", "jobs", "shard", "resume", "strict")
#: The options of every command.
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

# The options that only some commands take.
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
    """The -o option, with `what` as its help."""
    return click.option("-o", "--output", required=required, metavar=metavar, help=what)


class _WarningPrinter(logging.Handler):
    """Prints each warning once, and keeps it for the summary."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self.messages:
            self.messages.append(message)
            click.echo(f"mplor: warning: {message}", err=True)


class _Command(click.Command):
    """A command whose options for several files take all the names that follow, as a shell's pattern leaves them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Rewrite `--from a b` as `--from a --from b`, and then parse as usual."""
        greedy = {option.opts[0] for option in self.params if str(option.metavar).endswith("...")}
        # An argument that the command needs may also come after such an option's one value.
        if not args or args[0].startswith("-"):
            greedy &= {"--from"}
        rewritten: list[str] = []
        for word in args:
            if len(rewritten) >= 2 and rewritten[-2] in greedy and not word.startswith("-"):
                rewritten.append(rewritten[-2])
            rewritten.append(word)
        return super().parse_args(ctx, rewritten)


@contextmanager
def _printed_warnings() -> Iterator[list[str]]:
    """Print the warnings of a block as they come, and collect them in the list that this gives."""
    printer = _WarningPrinter()
    log = logging.getLogger("mplor")
    log.addHandler(printer)
    try:
        yield printer.messages
    finally:
        log.removeHandler(printer)


def _config_flags(files: tuple[str, ...], overrides: tuple[str, ...]) -> list[str]:
    """The words of -c and --set that would give a further command the same config."""
    flags = []
    for name in files:
        flags += ["-c", name]
    for setting in overrides:
        flags += ["--set", setting]
    return flags


def step(function: Function) -> click.Command:
    """Make a command of a function that takes `config` and `options`, and returns a summary.

    The command has the common options beside the function's own. It loads the config, calls the function, and prints
    the summary. Its exit status is 1 if the summary says that the input is not `usable`.
    """

    @functools.wraps(function)
    def call(
        files: tuple[str, ...], overrides: tuple[str, ...], as_json: bool, full: bool, quiet: bool, **arguments: Any
    ) -> int:
        config_flags = _config_flags(files, overrides)
        if address := arguments.pop("scheduler", None):
            overrides = (*overrides, f"cluster.scheduler={json.dumps(address)}")
        run_options = {name: arguments.pop(name) for name in _RUN_OPTIONS if name in arguments}

        with _printed_warnings() as warnings, warning_scope(run_options["strict"]):
            config = mplor_cli.load_config(*files, overrides=overrides)
            options = mplor_cli.Options(progress=not quiet, **run_options)
            summary = function(config=config, options=options, **arguments)

        with_warnings = summary | {"warnings": warnings}
        if as_json:
            click.echo(json.dumps(with_warnings, allow_nan=False))
        elif full:
            click.echo("\n".join(lines(summary)))
        else:
            brief = BRIEFS[function.__name__]
            command_call = CommandCall(arguments, config_flags, run_options.get("shard"))
            click.echo("\n".join(brief(with_warnings, command_call)))
        return 0 if summary.get("usable", True) else 1

    # click keeps the parameters in reverse, so this puts the function's own before the common ones in --help.
    function_parameters = list(getattr(function, "__click_params__", []))
    call.__click_params__ = []  # type: ignore[attr-defined]
    for option in reversed(_COMMON):
        option(call)
    call.__click_params__ += function_parameters  # type: ignore[attr-defined]
    return click.command(cls=_Command)(call)
