"""What mplor is timed against: baselines.py uproot|inflate|opengate FILE..."""

import os
import struct
import sys
import time
from typing import Any

import uproot


def numeric_branches(tree: Any) -> list[Any]:
    return [branch for branch in tree.branches if isinstance(branch.interpretation, uproot.AsDtype)]


def read_with_uproot(path: str) -> float:
    with uproot.open(path) as file:
        tree = file["Singles"]
        tree.arrays([branch.name for branch in numeric_branches(tree)], library="np")
    return 0.0


def inflate(path: str) -> float:
    """The seconds that libdeflate spends on the numeric branches' baskets."""
    import deflate

    seconds = 0.0
    with uproot.open(path) as file, open(path, "rb") as raw:
        for branch in numeric_branches(file["Singles"]):
            places = zip(branch.member("fBasketSeek"), branch.member("fBasketBytes"), strict=True)
            for seek, size in list(places)[: int(branch.member("fWriteBasket"))]:
                basket = os.pread(raw.fileno(), int(size), int(seek))
                inflated, _, key_bytes = struct.unpack_from(">iIh", basket, 6)
                if basket[key_bytes : key_bytes + 2] == b"ZL":
                    start = time.perf_counter()
                    deflate.zlib_decompress(basket[key_bytes + 9 :], inflated)
                    seconds += time.perf_counter() - start
    return seconds


def sort_with_opengate(path: str) -> float:
    os.environ.setdefault("GATEONRTD", "1")  # the sorter needs none of Geant4's data
    from opengate.actors.coincidences import coincidences_sorter

    with uproot.open(path) as file:
        coincidences_sorter(file["Singles"], 3.0, "removeMultiples", 0.0, "xy", 1000.0)
    return 0.0


if __name__ == "__main__":
    task = {"uproot": read_with_uproot, "inflate": inflate, "opengate": sort_with_opengate}[sys.argv[1]]
    print(sum(map(task, sys.argv[2:])))
