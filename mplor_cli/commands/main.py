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

# The parameters of glibc's `mallopt`, as malloc.h numbers them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_MIB = 1 << 20


class _InOrder(click.Group):
    """A group whose --help lists the commands in the order in which they were added, and not by name."""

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
    """Handle a signal by unwinding, so that workers stop and partial files go. A second signal is ignored."""
    for other in (signal.SIGINT, signal.SIGTERM):
        signal.signal(other, signal.SIG_IGN)
    raise KeyboardInterrupt


def _handle_interrupts() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)


def _unraisable(details: "sys.UnraisableHookArgs") -> None:
    """Send an interrupt again if it was lost. Python drops an exception from a finalizer or a C callback."""
    if not issubclass(details.exc_type, KeyboardInterrupt):
        sys.__unraisablehook__(details)
        return
    _handle_interrupts()
    threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()


def exit_code(arguments: list[str]) -> int:
    """Run one command line, print any failure as a message, and return the exit status."""
    try:
        status = cli.main(arguments, prog_name="mplor", standalone_mode=False)
        return int(status) if status else 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        click.echo("mplor: interrupted", err=True)
        return EXIT_INTERRUPTED
    except Exception as error:
        if "--debug" in arguments:
            raise
        is_expected = isinstance(error, MplorError | OSError)
        message = error if is_expected else f"unexpected {type(error).__name__}: {error}; --debug shows where"
        click.echo(f"mplor: error: {message}", err=True)
        return EXIT_USAGE if isinstance(error, ConfigError) else EXIT_FAILED


def _keep_freed_memory() -> None:
    """Have glibc keep freed memory for reuse. With another C library this does nothing.

    It would otherwise hand each block's arrays back to the system, and fault them in again for the next. With one
    arena, what one thread has freed serves the others.
    """
    with contextlib.suppress(OSError, AttributeError):
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(_M_MMAP_THRESHOLD, 16 * _MIB)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * _MIB)
        libc.mallopt(_M_ARENA_MAX, 1)


def tune_process() -> None:
    """Tune the whole process for speed. Only the process's owner may call this, before it imports numpy."""
    # --jobs alone decides how many cores are used.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    _keep_freed_memory()
    # Python would keep searching the libraries' many objects for garbage, and once more at the exit.
    gc.set_threshold(50_000, 2, 10)
    sys.setswitchinterval(0.0005)  # a thread that comes back from a kernel would wait 5 ms for its turn


def main() -> None:
    """The entry point of the `mplor` program."""
    tune_process()
    sys.unraisablehook = _unraisable
    _handle_interrupts()
    status = exit_code(sys.argv[1:])
    gc.freeze()
    sys.exit(status)
