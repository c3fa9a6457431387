"""Known decays, and a reader for each list-mode format that shares no code with the product."""

import itertools
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from support import C_MM_PER_NS, ONE_CORE, SAMPLES, config, decay, joined, read_tree, write_root

import mplor_cli

C_MM_PER_PS = C_MM_PER_NS / 1000
WITH_CRYSTALS = (".Cdh", ".lmDat", ".petsird")
SAMPLE = SAMPLES / "na22_x50_z0.root"
# Crystals are centred on the axes, 400 mm out.
WIDE_RING = "scanner={name: wide, inner_radius_mm: 390, modules: 20, crystals: [25, 5], crystal_mm: [4, 4, 20]}"
WIDE = (WIDE_RING, "resolution.time_fwhm_ps=200", "fov.radius_mm=200")
SOURCE = (100, 0, 0)
HITS = np.array([(-400, 0, 0), (400, 0, 0), (0, 400, 0)], float)


class Events(NamedTuple):
    first_mm: np.ndarray
    second_mm: np.ndarray
    towards_second_mm: np.ndarray  # from the middle of the LOR
    time_ms: np.ndarray | None = None

    @property
    def points_mm(self):
        along = self.second_mm - self.first_mm
        along = along / np.linalg.norm(along, axis=1, keepdims=True)
        return (self.first_mm + self.second_mm) / 2 + along * self.towards_second_mm[:, None]


def from_columns(table):
    first, second = (np.stack([table[f"globalPos{axis}{n}"] for axis in "XYZ"], axis=1) for n in (1, 2))
    return Events(first, second, (table["time1"] - table["time2"]) * 1e12 * C_MM_PER_PS / 2)


def read_stanford(path):
    values = np.fromfile(path, "<f4").reshape(-1, 10)
    assert not values[:, [4, 8, 9]].any()
    return Events(values[:, 0:3], values[:, 5:8], -values[:, 3] / 2)


def keys_of(path):
    return dict(line.split(": ", 1) for line in Path(path).read_text().splitlines())


def from_crystals(records, lut_path, crystals):
    lut = np.fromfile(lut_path, "<f4").reshape(crystals, 6)
    np.testing.assert_allclose(np.linalg.norm(lut[:, 3:], axis=1), 1, atol=1e-6)
    assert ((lut[:, :2] * lut[:, 3:5]).sum(axis=1) > 0).all(), "the vectors point outward"
    return Events(lut[records["a"], :3], lut[records["b"], :3], records["tof"] * C_MM_PER_PS / 2, records["ms"])


def read_castor(path):
    header = keys_of(path)
    assert (header["Data mode"], header["Data type"], header["TOF information flag"]) == ("list-mode", "PET", "1")
    fields = [("ms", "<u4"), ("tof", "<f4"), ("a", "<u4"), ("b", "<u4")]
    records = np.frombuffer((path.parent / header["Data filename"]).read_bytes(), fields)
    assert len(records) == int(header["Number of events"])
    assert (np.abs(records["tof"]) <= float(header["List TOF measurement range (ps)"]) / 2).all()
    start_ms, duration_ms = (round(1000 * float(header[key])) for key in ("Start time (s)", "Duration (s)"))
    assert ((records["ms"] >= start_ms) & (records["ms"] < start_ms + duration_ms)).all()
    scanner = path.parent / f"{path.stem}_castor" / "scanner" / header["Scanner name"]
    crystals = int(keys_of(scanner.with_suffix(".hscan"))["number of elements"])
    return from_crystals(records, scanner.with_suffix(".lut"), crystals)


def read_yrt(path):
    scanner = json.loads(path.with_name(f"{path.stem}_scanner.json").read_text())
    records = np.frombuffer(path.read_bytes(), [("ms", "<u4"), ("a", "<u4"), ("b", "<u4"), ("tof", "<f4")])
    crystals = scanner["detsPerRing"] * scanner["numRings"] * scanner["numDOI"]
    return from_crystals(records, path.parent / scanner["detCoord"], crystals)


class Petsird:
    def __init__(self, path):
        petsird = pytest.importorskip("petsird")
        with path.open("rb") as file, petsird.BinaryPETSIRDReader(file) as reader:
            self.scanner = reader.read_header().scanner
            self.blocks = [block.value for block in reader.read_time_blocks()]
        modules = self.scanner.scanner_geometry.replicated_modules[0]
        outer = np.array([transform.matrix for transform in modules.transforms])
        inner = np.array([transform.matrix[:, 3] for transform in modules.object.detecting_elements.transforms])
        self.centres = (np.einsum("mij,ej->mei", outer[:, :, :3], inner) + outer[:, None, :, 3]).reshape(-1, 3)
        self.energy_edges = self.scanner.event_energy_bin_edges[0].edges
        edges = self.scanner.tof_bin_edges[0][0].edges
        self.tof_mm = (edges[1:] + edges[:-1]) / 2

    def hits(self, events, photons):
        """Each photon's crystal centre and energy bin."""
        bins = np.array([event.detection_bins for event in events], int).reshape(-1, photons)
        assert (np.diff(bins) <= 0).all()
        crystal, energy = np.divmod(bins, len(self.energy_edges) - 1)
        return self.centres[crystal], energy

    def pairs(self):
        events = [event for block in self.blocks for event in block.prompt_events[0][0]]
        time_ms = [block.time_interval.start for block in self.blocks for _ in block.prompt_events[0][0]]
        hits = self.hits(events, 2)[0]
        return Events(hits[:, 0], hits[:, 1], self.tof_mm[[event.tof_idx for event in events]], np.array(time_ms))


READERS = {
    ".root": lambda path: from_columns(read_tree(path, "Coincidences")),
    ".npy": lambda path: from_columns(np.load(path)),
    ".lm": read_stanford,
    ".Cdh": read_castor,
    ".lmDat": read_yrt,
    ".petsird": lambda path: Petsird(path).pairs(),
}


def read(name, suffix=None):
    return READERS[suffix or Path(name).suffix](Path(name))


def run(inputs, suffix, *settings, blur=False):
    """The triples and the doubles."""
    if suffix == ".petsird":
        pytest.importorskip("petsird")
    names = f"triples{suffix}", f"doubles{suffix}"
    mplor_cli.run(inputs, names[0], config(*settings), doubles=names[1], blur=blur, options=ONE_CORE)
    return read(names[0]), read(names[1])


def in_every_order(path="singles.root"):
    """Six triples and four doubles. The rows take every order, and so do the hits' times and crystals."""
    tables = []
    for index, order in enumerate(map(list, itertools.permutations(range(3)))):
        tables.append(decay(SOURCE, HITS[order], np.array([511, 511, 1275])[order], 1e6 * (index + 1)))
    for index, (side, order) in enumerate(itertools.product((1, -1), ([0, 1], [1, 0]))):
        tables.append(decay((100 * side, 0, 0), HITS[order], [511, 511], 1e6 * (index + 10)))
    return write_root(path, joined(tables))


def assert_at_the_sources(triples, doubles):
    np.testing.assert_allclose(triples.points_mm, [SOURCE] * 6, atol=0.51)
    np.testing.assert_allclose(doubles.points_mm, [SOURCE] * 2 + [(-100, 0, 0)] * 2, atol=0.51)
