"""Small simulated scans as another program would write them: with no record, in scanners that are not the paper's."""

import functools

import numpy as np
from support import config

from mplor_cli.simulation.scan import configured_scan, simulate_slice

#: A point of Sc-44 far off the axis of a clinical ring.
CLINICAL = ("isotope=Sc-44", "scanner=vereos", "simulate={source_mm: [150, -60, 20], activity_bq: 3e5, seconds: 1}")
MOUSE = ("scanner=inveon", "simulate={source_mm: [15, 10, -5], activity_bq: 1e5, seconds: 1}")


@functools.cache
def _simulated(*overrides):
    scan = configured_scan(config("scanner=petcoil2", "phantom=point", *overrides))
    return simulate_slice(scan.world, scan.slices()[0])


def simulated(*overrides):
    return dict(_simulated(*overrides))


def some(table, which):
    return {name: column[which] for name, column in table.items()}


def blurred(table, time_fwhm_ps=0, percent=0, position_fwhm_mm=0, power=1):
    """As a digitizer blurs it. The energy's width is `percent` at 511 keV, and grows by this power."""
    energy, time, *place = np.random.default_rng(1).standard_normal((5, len(table["time"]))) / 2.355
    moved = {f"globalPos{axis}": position_fwhm_mm * noise for axis, noise in zip("XYZ", place, strict=True)}
    moved |= {"energy": energy * percent * 0.00511 * (table["energy"] / 0.511) ** power}
    moved |= {"time": time * time_fwhm_ps / 1e12}
    return table | {name: (table[name] + by).astype(table[name].dtype) for name, by in moved.items()}


def split(table, share=0.4, step_mm=4):
    """As a readout by crystal gives it: some photons leave their energy in two."""
    generator = np.random.default_rng(1)
    twice, part = (
        generator.random(len(table["time"])) < share,
        generator.uniform(0.3, 0.7, len(table["time"])).astype("f4"),
    )
    first = table | {"energy": np.where(twice, table["energy"] * part, table["energy"])}
    second = table | {
        "energy": table["energy"] * (1 - part),
        "time": table["time"] + 2e-11,
        "globalPosZ": table["globalPosZ"] + step_mm,
    }
    both = {name: np.concatenate([first[name], second[name][twice]]) for name in table}
    return some(both, np.argsort(both["time"]))


def turned(table, order):
    return table | {
        f"{stem}Pos{new}": table[f"{stem}Pos{old}"]
        for stem in ("global", "source")
        for new, old in zip("XYZ", order, strict=True)
    }


def scaled(table, factor):
    return table | {name: table[name] * np.float32(factor) for name in table if "Pos" in name}
