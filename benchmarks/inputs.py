"""Inputs for the pipeline's benchmark: inputs.py simulated OUT, or ordered|shuffled|threads OUT SINGLES COUNT."""

import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import uproot

import mplor_cli

BASKET_BYTES = 32_000
Columns = dict[str, np.ndarray]
GATE10_NAMES = {"runID": "RunID", "eventID": "EventID", "time": "GlobalTime", "energy": "TotalEnergyDeposit"}
GATE10_NAMES |= {f"globalPos{axis}": f"PostPosition_{axis}" for axis in "XYZ"}
GATE10_NAMES |= {f"sourcePos{axis}": f"EventPosition_{axis}" for axis in "XYZ"}


def write(path: Path, tables: Iterable[Columns], rows_per_basket: int) -> None:
    uproot.ZLIB.library = "deflate"  # the same format, written several times as fast
    with uproot.recreate(path, compression=uproot.ZLIB(1)) as file:
        tree = None
        for table in tables:
            if tree is None:
                types = {name: column.dtype for name, column in table.items()}
                tree = file.mktree("Singles", types)
            for start in range(0, len(next(iter(table.values()))), rows_per_basket):
                tree.extend({name: column[start : start + rows_per_basket] for name, column in table.items()})


def simulated(path: Path) -> None:
    """0.1 s of the heterogeneity phantom."""
    config = mplor_cli.load_config(overrides={"isotope": "Na-22", "phantom": "heterogeneity", "simulate.seconds": 0.1})
    mplor_cli.simulate(path, config)
    with uproot.open(path) as file:
        ours = file["Singles"].arrays(library="np")
    ours["time"] = ours["time"] * 1e9
    table = {new: ours[old].astype("i4" if old.endswith("ID") else "f8") for old, new in GATE10_NAMES.items()}
    write(path, [table], BASKET_BYTES // 8)


def as_gate9(path: Path) -> Columns:
    """All of GATE 9's numeric branches. The ids follow from the position, and the scatter counts are made up."""
    with uproot.open(path) as file:
        theirs = file["Singles"].arrays(list(GATE10_NAMES.values()), library="np")
    table = {old: theirs[new].astype("i4" if old.endswith("ID") else "f4") for old, new in GATE10_NAMES.items()}
    table["time"] = theirs["GlobalTime"] / 1e9
    turns = np.arctan2(table["globalPosY"], table["globalPosX"]) / (2 * np.pi) + 1 + 1 / 32
    zeros = np.zeros(len(turns), "i4")
    draw = np.random.default_rng(1).poisson
    ids = {
        "sourceID": table["eventID"] % 2,
        "gantryID": zeros,
        "rsectorID": turns * 16 % 16,
        "moduleID": zeros,
        "submoduleID": zeros,
        "crystalID": turns * 256 % 16 + 16 * ((table["globalPosZ"] + 80) // (10 / 3)),
        "layerID": zeros,
        "comptonPhantom": draw(0.3, len(turns)),
        "comptonCrystal": draw(0.8, len(turns)),
        "RayleighPhantom": draw(0.01, len(turns)),
        "RayleighCrystal": draw(0.08, len(turns)),
    }
    table |= {name: column.astype("i4") for name, column in ids.items()}
    return table | {"axialPos": zeros.astype("f4"), "rotationAngle": zeros.astype("f4")}


def repeated(singles: Path, count: int, shuffled: bool) -> Iterable[Columns]:
    """Copies one after another in time. If `shuffled`, each decay goes to a random one of the stretches."""
    table = as_gate9(singles)
    seconds = float(table["time"].max()) + 1e-6
    decays = int(table["eventID"].max()) + 1
    stretch = np.random.default_rng(2).integers(count, size=decays)[table["eventID"]] if shuffled else 0
    for copy in range(count):
        place = (copy + stretch) % count
        yield table | {
            "time": table["time"] + place * seconds,
            "eventID": (table["eventID"] + place * decays).astype("i4"),
        }


def as_threads(singles: Path, threads: int) -> Iterable[Columns]:
    """Each thread's decays in time order, and one thread's after the other's."""
    with uproot.open(singles) as file:
        table = file["Singles"].arrays(filter_name=lambda name: name != "inputID", library="np")
    for thread in range(threads):
        own = np.flatnonzero(table["eventID"] % threads == thread)
        own = own[np.argsort(table["time"][own], kind="stable")]
        yield {name: column[own] for name, column in table.items()}


if __name__ == "__main__":
    task, output, *rest = sys.argv[1:]
    if task == "simulated":
        simulated(Path(output))
    elif task == "threads":
        write(Path(output), as_threads(Path(rest[0]), int(rest[1])), BASKET_BYTES // 4)
    else:
        write(Path(output), repeated(Path(rest[0]), int(rest[1]), task == "shuffled"), BASKET_BYTES // 4)
