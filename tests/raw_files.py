"""Singles as a scanner's electronics would write them, from exact ones. It shares no code with the calibration."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.physics.crystals import ring_crystals

SINGLE = np.dtype([("time", "<i8"), ("energy", "<f4"), ("channel", "<i4")])
GROUP = np.dtype([("size", "u1"), ("place", "u1"), *SINGLE.descr])
DAY_PS = 86_400 * 10**12


class Faults(NamedTuple):
    gain_spread: float = 0.15
    saturation_kev: float = 2500.0
    saturation_spread: float = 0.0
    chip_offset_ps: float = 600.0
    own_offset_ps: float = 200.0
    walk_ps: float = 500.0
    walk_power: float = 0.5
    fwhm_percent: float = 12.0
    fwhm_ps: float = 250.0


class Raw(NamedTuple):
    records: np.ndarray
    number: np.ndarray
    position_mm: np.ndarray
    gain: np.ndarray
    offset_ps: np.ndarray
    crystal: np.ndarray  # of each record
    energy_kev: np.ndarray  # as a calibrated detector would give them
    time_s: np.ndarray

    def write(self, folder=Path()):
        """Returns the config keys that read it."""
        self.records.tofile(folder / "singles.ldat")
        write_map(folder / "map_channel.tsv", self.number, self.position_mm)
        return {"input.channels": str(folder / "map_channel.tsv")}


def write_map(path, number, position_mm):
    wiring = np.c_[number // 131_072, number // 4096 % 32, number // 64 % 64, number % 64, np.zeros((len(number), 3))]
    np.savetxt(path, np.c_[wiring, position_mm], ["%d"] * 7 + ["%.3f"] * 3, delimiter="\t")


def raw_of(singles, scanner, faults=Faults(), seed=1):  # noqa: B008
    """A chip reads 64 crystals in a row, and every fourth chip number is left out."""
    random, crystals = np.random.default_rng(seed), ring_crystals(scanner)
    crystal = crystals.locate(np.stack([singles[f"globalPos{axis}"] for axis in "XYZ"], axis=1).astype(float))[0]
    count, exact_kev = len(crystals.centre_mm), 1000.0 * singles["energy"]
    chip = np.arange(count) // 64
    number = 64 * (chip + chip // 3) + np.arange(count) % 64
    gain = 0.04 * np.exp(random.normal(0, faults.gain_spread, count))
    full_kev = faults.saturation_kev * np.exp(random.normal(0, faults.saturation_spread, count))
    offset_ps = random.normal(0, faults.chip_offset_ps, chip[-1] + 1)[chip] + random.normal(
        0, faults.own_offset_ps, count
    )
    energy_kev = np.maximum(random.normal(exact_kev, faults.fwhm_percent / 235.5 * np.sqrt(511 * exact_kev)), 1)
    time_s = random.normal(singles["time"], faults.fwhm_ps * 1e-12 / 2.355)
    late_ps = offset_ps[crystal] + faults.walk_ps * ((511 / energy_kev) ** faults.walk_power - 1)
    records = np.zeros(len(crystal), SINGLE)
    records["time"], records["channel"] = np.rint(1e12 * time_s + late_ps).astype("i8") + 99 * DAY_PS, number[crystal]
    records["energy"] = (gain * full_kev)[crystal] * (1 - np.exp(-energy_kev / full_kev[crystal]))
    order = np.argsort(records["time"] // 5000, kind="stable")
    return Raw(
        records[order], number, crystals.centre_mm, gain, offset_ps, crystal[order], energy_kev[order], time_s[order]
    )
