"""The commands that simulate, reconstruct and study."""

from typing import Any

import click

import mplor_cli
from mplor_cli.commands import common
from mplor_cli.commands.common import output, step


@step
@output("The singles, a .root file in GATE 9's layout.")
@common.shard
@common.resume
@common.scheduler
def simulate(**arguments: Any) -> Any:
    """Simulate a scan with the built-in Monte Carlo.

    \b
    Example:
      mplor simulate -o singles.root --set isotope=Na-22 --set phantom=heterogeneity --set simulate.seconds=1
    """
    return mplor_cli.simulate(**arguments)


@step
@click.argument("listmode", nargs=-1, required=True)
@output("The image, .nii or .nii.gz. A PNG of slices goes beside it.")
@common.scheduler
def reconstruct(**arguments: Any) -> Any:
    """Reconstruct triples or doubles by TOF OSEM.

    They may be one file, or the files of all the shards.

    \b
    Example:
      mplor reconstruct listmode.root -c scan.yaml -o image.nii.gz --set reconstruct.attenuation=mu.mhd
    """
    return mplor_cli.reconstruct(**arguments)


@step
@click.argument("listmode", nargs=-1, required=True)
@click.option("--doubles", required=True, multiple=True, metavar="PATH...", help="The same scan's doubles, as .root.")
@output("A folder for the images and a report.", "DIR")
@common.scheduler
def unmix(**arguments: Any) -> Any:
    """Make an image of each tracer from one scan.

    The triples and the doubles may each be one file, or the files of all the shards.

    \b
    Example:
      mplor unmix listmode.root --doubles doubles.root -o images --set reconstruct.attenuation=mu.mhd
    """
    return mplor_cli.unmix(**arguments)


@step
@click.argument("inputs", nargs=-1, required=True, metavar="SINGLES...")
@output("A folder for the images and a report.", "DIR")
@common.no_blur
@common.scheduler
def lifetime(no_blur: bool, **arguments: Any) -> Any:
    """Measure and image how long the positrons live.

    \b
    Example:
      mplor lifetime 'jobs/*.root' -c scan.yaml -o lifetime --set lifetime.regions=labels.mhd
    """
    return mplor_cli.lifetime(blur=not no_blur, **arguments)


@step
@click.argument("name", type=click.Choice(["points", "threshold", "weights", "phantom", "rates"]))
@click.argument("inputs", nargs=-1, metavar="[SINGLES...]")
@output("A folder for the tables, figures and report.html.", "DIR")
@common.scheduler
def study(**arguments: Any) -> Any:
    """Run one of the paper's studies, or find the best protocol.

    `rates` gives each tracer's count rates and noise over study.sweep. With no singles, here or in study.inputs, a
    study simulates them.

    \b
    Example:
      mplor study points 'points/na22_*.root' -c configs/study-points.yaml --set isotope=Na-22 -o report
      mplor study rates -c configs/study-rates.yaml -o report
    """
    return mplor_cli.study(**arguments)


COMMANDS = (simulate, reconstruct, unmix, lifetime, study)
