"""Time `mplor run --doubles` against plain uproot and the inflate floor, and the other steps against their own marks.

Every figure is of a whole process, and every ratio is within this one run. With no --singles, the
input is simulated and written in GATE 10's layout, in 32 kB baskets.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from images import RELEASE, unmixing
from long_scan import long_scan
from measuring import HERE, MPLOR, Cost, against, make, measure, released, show

NA22 = ("--set", "isotope=Na-22")
FIRST_RELEASE = "eedaa6e"


def run_mplor(
    files: list[Path], folder: Path, repeats: int = 1, settings: Sequence[object] = NA22, **variables: str
) -> Cost:
    outputs = ("-o", folder / "listmode.root", "--doubles", folder / "doubles.root", "--force")
    return measure(*MPLOR, "run", *files, *outputs, *settings, repeats=repeats, folder=folder, **variables)


def compare(title: str, files: list[Path], folder: Path, options: argparse.Namespace, sorter: bool) -> Cost:
    print(title)
    ours = run_mplor(files, folder, options.repeats)
    show("mplor run --doubles", ours)
    plain = measure(sys.executable, HERE / "baselines.py", "uproot", *files, repeats=options.repeats)
    show("uproot, reading only", plain, f"mplor takes {ours.seconds / plain.seconds:.2f} of its time")
    floor = float(subprocess.check_output([sys.executable, HERE / "baselines.py", "inflate", *files]))
    print(
        f"  {'inflating alone':<36}{floor:8.2f} s CPU             mplor uses {ours.cpu_seconds / floor:.1f} times that"
    )
    if sorter and options.opengate_python:
        peer = measure(options.opengate_python, HERE / "baselines.py", "opengate", *files)
        show("opengate's sorter", peer, f"mplor is {peer.seconds / ours.seconds:.1f} times as fast")
    return ours


def grow(label: str, files: list[Path], folder: Path, base: Cost) -> None:
    against(label, cost := run_mplor(files, folder), base)
    input_mb = sum(path.stat().st_size for path in files) / 1e6
    print(
        f"  {'its scratch space':<26}{cost.scratch_mb:8.0f} MB, which is {cost.scratch_mb / input_mb:.2f} of its input"
    )


def copies(singles: Path, folder: Path, count: int) -> list[Path]:
    paths = [folder / f"job_{number}.root" for number in range(count)]
    return [path if path.exists() else Path(shutil.copyfile(singles, path)) for path in paths]


def reading(folder: Path, options: argparse.Namespace) -> None:
    singles = options.singles or folder / "singles.root"
    count = options.copies
    one = folder / "one.root"
    if options.singles is None:
        make("simulated", singles)
    sample = [HERE.parent / "sample_data" / "i124_x50_z0_delayed.root"]
    run_mplor([singles], folder)  # compiles the kernels
    print(f"Start-up, with {len(os.sched_getaffinity(0))} cores")
    show("mplor --help", measure(*MPLOR, "--help", repeats=5))
    show("the sample file", run_mplor(sample, folder, 3))
    base = compare(f"{count} copies of {singles.name}", copies(singles, folder, count), folder, options, sorter=True)
    if package := released(RELEASE, folder):
        files = copies(singles, folder, count)
        releases = (str(package), str(HERE.parent))
        pairs = [[run_mplor(files, folder, PYTHONPATH=one) for one in releases] for _ in range(2 + options.repeats)]
        theirs, ours = map(min, zip(*pairs, strict=True))
        show(RELEASE, theirs, f"this release takes {ours.seconds / theirs.seconds:.2f} of its time")
    if options.large:
        grow("ten times the files", copies(singles, folder, 10 * count), folder, base)
    for path in folder.glob("job_*.root"):
        path.unlink()
    for order, title in (("ordered", "in time order"), ("shuffled", "with its times spread over all its rows")):
        make(order, one, singles, count)
        title = f"One file of as many singles, with all GATE 9's branches, {title}"
        base = compare(title, [one], folder, options, sorter=False)
        if options.large:
            make(order, one, singles, 10 * count)
            grow("ten times the rows", [one], folder, base)


def torso_config(folder: Path) -> tuple[str, Path]:
    measure(sys.executable, HERE / "torso.py", "write", folder)
    return "-c", folder / "torso.yaml"


def threads(folder: Path, options: argparse.Namespace) -> None:
    print("A torso's singles")
    settings = torso_config(folder)
    singles = folder / "torso.root"
    one = folder / "one.root"
    measure(*MPLOR, "simulate", *settings, "-o", singles, "--force")
    costs = []
    for count in (1, 8):
        make("threads", one, singles, count)
        costs.append(run_mplor([one], folder, options.repeats, settings))
    show("in time order", costs[0])
    against("as eight threads' blocks", costs[1], costs[0])


def assigning(folder: Path, options: argparse.Namespace) -> None:
    print("assign, for 300,000 triples")
    singles, blurred, grouped, model = (folder / name for name in ("a.root", "b.root", "c.root", "model.json"))
    measure(*MPLOR, "simulate", *NA22, "--set", "simulate.seconds=1500", "-o", singles)
    measure(*MPLOR, "blur", singles, "--set", "input.keep=none", "-o", blurred)
    measure(*MPLOR, "coincide", blurred, "-o", grouped)
    assign = (*MPLOR, "assign", grouped, "-o", singles, "--force")
    physical = ("--set", "assign.method=physical")
    measure(*assign, *physical, "--save-model", model)
    show("mle", base := measure(*assign, repeats=2 + options.repeats))
    saved = measure(*assign, *physical, "--set", f"assign.model={model}", repeats=2 + options.repeats)
    against("physical, saved model", saved, base)


def simulating(folder: Path, options: argparse.Namespace) -> None:
    print("Ten million decays in a torso's map")
    if not (package := released(FIRST_RELEASE, folder)):
        return

    def seconds(package: Path) -> float:
        environment = os.environ | {"PYTHONPATH": str(package)}
        return float(subprocess.check_output([sys.executable, HERE / "torso.py", "time"], env=environment))

    pairs = [(seconds(package), seconds(HERE.parent)) for _ in range(options.repeats)]
    first, ours = map(min, zip(*pairs, strict=True))
    print(
        f"  {'the first release':<26}{first:8.2f} s\n  {'this one':<26}{ours:8.2f} s   {ours / first:.2f} of its time"
    )


def imaging(folder: Path, options: argparse.Namespace) -> None:
    """Only with --large. The first calls compile the kernels."""
    if not options.large:
        return
    settings = torso_config(folder)
    singles = folder / "torso.root"
    commands = {
        "unmix": (folder / "listmode.root", "--doubles", folder / "doubles.root"),
        "lifetime": (singles,),
    }
    bases: dict[str, Cost] = {}
    for seconds in (0.3, 3):
        print(f"{seconds} s of a torso")
        measure(*MPLOR, "simulate", *settings, "--set", f"simulate.seconds={seconds}", "-o", singles, "--force")
        run_mplor([singles], folder, settings=(*settings, "--set", "input.keep=none"))
        for name, inputs in commands.items():
            command = (*MPLOR, name, *inputs, *settings, "--force", "-o", folder / name)
            if name in bases:
                against(name, measure(*command, MPLOR_CACHE_GB="0"), bases[name])
            else:
                show(name, bases.setdefault(name, measure(*command, repeats=2, MPLOR_CACHE_GB="0")))


PARTS = {part.__name__: part for part in (reading, threads, assigning, simulating, unmixing, long_scan, imaging)}


def _absolute(name: str) -> Path:
    return Path(name).absolute()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--singles", type=_absolute, help="a GATE 10 file with a Singles tree")
    parser.add_argument("--scans", type=_absolute, nargs="+", help="configs for unmix, each beside its singles.root")
    parser.add_argument("--copies", type=int, default=60)
    parser.add_argument("--repeats", type=int, default=2, help="take the fastest of this many runs")
    parser.add_argument("--large", action="store_true", help="also run ten times the input, which needs about 20 GB")
    parser.add_argument("--opengate-python", help="a Python with opengate installed; its sorter needs --singles")
    parser.add_argument("--scratch", help="the folder for the inputs and outputs")
    parser.add_argument("--keep", type=_absolute, help="use this folder and leave it, so that a rerun compiles nothing")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="the parts to run")
    options = parser.parse_args()
    for name in options.only:
        if options.keep:
            (options.keep / name).mkdir(parents=True, exist_ok=True)
            PARTS[name](options.keep / name, options)
            continue
        with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
            PARTS[name](Path(folder).absolute(), options)


if __name__ == "__main__":
    main()
