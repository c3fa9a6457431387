"""The `mplor` command, and the one place where failures become exit codes."""

import contextlib
import ctypes
import gc
import os
import signal
import sys
import threading
from types import FrameType

import click

from mplor_cli.base.errors import ConfigError, MplorError
from mplor_cli.base.version import __version__
from mplor_cli.commands import events, images

EXIT_FAILED = 1
EXIT_USAGE = 2
EXIT_INTERRUPTED = 130


class _InOrder(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_InOrder, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="mplor")
@click.option("--debug", is_flag=True, expose_value=False, help="Show a traceback on failure.")
def cli() -> None:
    """Multiplexed PET: from GATE's singles to list-mode triples and images of two tracers.

    \b
    Example:
      mplor run singles.root -o listmode.root --set isotope=Na-22
      mplor evaluate listmode.root
    """


for _command in (*events.COMMANDS, *images.COMMANDS):
    cli.add_command(_command)


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Unwind, so that workers stop and partial files go. A second signal must not cut that short."""
    for other in (signal.SIGINT, signal.SIGTERM):
        signal.signal(other, signal.SIG_IGN)
    raise KeyboardInterrupt


def _listen() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)


def _unraisable(details: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception from a finalizer or a C callback, so an interrupt that lands in one is sent again."""
    if not issubclass(details.exc_type, KeyboardInterrupt):
        sys.__unraisablehook__(details)
        return
    _listen()
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()


def exit_code(arguments: list[str]) -> int:
    try:
        return int(cli.main(arguments, prog_name="mplor", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        click.echo("mplor: interrupted", err=True)
        return EXIT_INTERRUPTED
    except Exception as error:
        if "--debug" in arguments:
            raise
        known = isinstance(error, MplorError | OSError)
        message = error if known else f"unexpected {type(error).__name__}: {error}; --debug shows where"
        click.echo(f"mplor: error: {message}", err=True)
        return EXIT_USAGE if isinstance(error, ConfigError) else EXIT_FAILED


def _keep_freed_memory() -> None:
    """glibc would hand each block's arrays back to the system, and fault them in again for the next.

    With one arena, what one thread has freed serves the others.
    """
    trim_threshold = -1
    mmap_threshold = -3
    most_arenas = -8
    with contextlib.suppress(OSError, AttributeError):
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(mmap_threshold, 16 << 20)
        libc.mallopt(trim_threshold, 128 << 20)
        libc.mallopt(most_arenas, 1)


def tune_process() -> None:
    """Settings for speed that only a process's owner may make, before it imports numpy."""
    # --jobs alone decides how many cores are used.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    _keep_freed_memory()
    # Python would keep searching the libraries' many objects for garbage, and once more at the exit.
    gc.set_threshold(50_000, 2, 10)
    sys.setswitchinterval(0.0005)  # a thread that comes back from a kernel would wait 5 ms for its turn


def main() -> None:
    tune_process()
    sys.unraisablehook = _unraisable
    _listen()
    status = exit_code(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
