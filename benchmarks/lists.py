"""Time `run` on a list of coincidences, and on the same rows ten times over.

usage: lists.py LIST CONFIG, where LIST is an Inveon's .lst file or a ROOT file with GATE 9's trees
"""

import sys
import tempfile
from pathlib import Path

import uproot
from measuring import measure, show

COPIES = 10
ROWS_PER_BASKET = 100_000


def write_copies(source: Path, target: Path) -> None:
    """Write a list that holds the source's scan again and again."""
    if source.suffix == ".lst":  # its time tags are only counted
        target.write_bytes(source.read_bytes() * COPIES)
        return
    with uproot.open(source) as original, uproot.recreate(target, compression=uproot.ZLIB(1)) as file:
        seconds = original["Coincidences"]["time2"].array(library="np").max()
        for name in ("Coincidences", "delay"):
            table = original[name].arrays(library="np")
            tree = file.mktree(name, {branch: column.dtype for branch, column in table.items()})
            for copy in range(COPIES):
                later = table | {branch: table[branch] + copy * seconds for branch in ("time1", "time2")}
                for start in range(0, len(table["time1"]), ROWS_PER_BASKET):
                    tree.extend({branch: column[start : start + ROWS_PER_BASKET] for branch, column in later.items()})


def main() -> None:
    source, config = (Path(name).absolute() for name in sys.argv[1:])
    with tempfile.TemporaryDirectory() as folder:
        copies = Path(folder) / f"copies{source.suffix}"
        write_copies(source, copies)
        outputs = "-o", f"{folder}/triples.root", "--doubles", f"{folder}/doubles.root", "--force"
        once, tenfold = (
            measure(sys.executable, "-m", "mplor_cli", "run", path, "-c", config, *outputs, repeats=2)
            for path in (source, copies)
        )
    show("the list", once)
    ratios = f"{tenfold.seconds / once.seconds:.1f} times the time, {tenfold.peak_mb / once.peak_mb:.2f} the memory"
    show(f"{COPIES} times its rows", tenfold, ratios)


if __name__ == "__main__":
    main()
