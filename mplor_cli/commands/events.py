"""The commands from singles to list-mode."""

from typing import Any

import click

import mplor_cli
from mplor_cli.commands import common
from mplor_cli.commands.common import output, step

singles = click.argument("inputs", nargs=-1, required=True, metavar="SINGLES...")


@step
@click.argument("folder", default=".", metavar="[DIR]")
@click.option("--from", "inputs", multiple=True, metavar="SINGLES...", help="Write scan.yaml to suit these files.")
def init(**arguments: Any) -> Any:
    """Write commented configs to start from.

    With --from it works out the isotope, the scanner and the windows from your singles, or from a scanner's list
    of coincidences.

    \b
    Example:
      mplor init . --from 'jobs/*.root'
    """
    return mplor_cli.init(**arguments)


@step
@click.argument("inputs", nargs=-1, required=True, metavar="FILE...")
@output("A folder for a page with plots of the data and of what the config assumes.", "DIR", required=False)
def inspect(**arguments: Any) -> Any:
    """Say what files hold, and what would stop or mislead a run.

    The exit status is 1 if something would stop it.

    \b
    Example:
      mplor inspect 'jobs/*.root' -c scan.yaml -o check
    """
    return mplor_cli.inspect(**arguments)


@step
@singles
@output("The blurred singles, a .root file.")
@common.shard
@common.resume
@common.scheduler
def blur(**arguments: Any) -> Any:
    """Blur the time, energy and position of singles.

    \b
    Example:
      mplor blur singles.root -o blurred.root --set resolution.time_fwhm_ps=200
    """
    return mplor_cli.blur(**arguments)


@step
@singles
@output("The doubles and triples, a .root file.")
@common.shard
@common.resume
@common.scheduler
def coincide(**arguments: Any) -> Any:
    """Group singles, or a list's rows, into doubles and triples.

    \b
    Example:
      mplor coincide blurred.root -o coincidences.root --set coincide.window_ns=3
    """
    return mplor_cli.coincide(**arguments)


@step
@click.argument("coincidences")
@output("List-mode: .root, .npy, .lm, .Cdh, .lmDat or .petsird.")
@common.doubles
@common.list_format
@common.save_model
@common.resume
def assign(**arguments: Any) -> Any:
    """Choose each triple's line of response.

    \b
    Example:
      mplor assign coincidences.root -o listmode.root --set isotope=Na-22
    """
    return mplor_cli.assign(**arguments)


@step
@singles
@output("List-mode: .root, .npy, .lm, .Cdh, .lmDat or .petsird.")
@common.doubles
@common.no_blur
@common.list_format
@common.save_model
@common.shard
@common.resume
@common.scheduler
def run(no_blur: bool, **arguments: Any) -> Any:
    """Blur, coincide and assign in one pass.

    It also takes a scanner's list of coincidences, which it does not blur.

    \b
    Example:
      mplor run 'jobs/*.root' -o listmode.root --doubles doubles.root --set isotope=I-124
    """
    return mplor_cli.run(blur=not no_blur, **arguments)


@step
@click.argument("path", nargs=-1, required=True, metavar="LISTMODE... | IMAGE")
@output("A folder for a report with plots.", "DIR", required=False)
@click.option("--doubles", multiple=True, metavar="PATH", help="Doubles to measure too. They may also be named above.")
def evaluate(path: tuple[str, ...], doubles: tuple[str, ...], **arguments: Any) -> Any:
    """Measure accuracy, or an image's CRC and XR.

    Files of one method are pooled, and different methods on the same triples are compared. Doubles get their true,
    scattered and random shares.

    \b
    Example:
      mplor evaluate 'parts/listmode_*.root' -o report
      mplor evaluate mle.root physical.root --doubles doubles.root
    """
    return mplor_cli.evaluate(path + doubles, **arguments)


@step
@click.argument("listmode")
@output("List-mode: .npy, .lm, .Cdh, .lmDat or .petsird.")
@common.list_format
@click.option("--corrections", is_flag=True, help="Add what CASToR or YRT-PET needs for a quantitative image.")
@click.option("--triples", metavar="PATH", help="With doubles: the scan's triples, to correct for the gamma emitters.")
def export(**arguments: Any) -> Any:
    """Write ROOT list-mode in another program's format.

    \b
    Example:
      mplor export listmode.root -c scan.yaml -o castor/triples.Cdh
      mplor export doubles.root -c scan.yaml -o castor/pure.Cdh --corrections --triples listmode.root
    """
    return mplor_cli.export(**arguments)


@step
@click.argument("inputs", nargs=-1, required=True, metavar="FILE...")
@output("The joined file. List-mode can take any format.")
@common.list_format
def merge(**arguments: Any) -> Any:
    """Join the outputs of shards, and add their counts.

    \b
    Example:
      mplor merge 'parts/listmode_*.root' -o listmode.root
    """
    return mplor_cli.merge(**arguments)


@step
@singles
@output("A folder for channels.csv and a report.", "DIR")
def calibrate(**arguments: Any) -> Any:
    """Find each channel's energy scale and time offset from raw singles.

    \b
    Example:
      mplor calibrate singles.ldat -o calibration --set input.channels=map_channel.tsv --set isotope=Na-22
    """
    return mplor_cli.calibrate(**arguments)


COMMANDS = (init, inspect, calibrate, run, blur, coincide, assign, evaluate, export, merge)
