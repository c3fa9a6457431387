"""Each list-mode format, decoded by its own rule."""

import itertools
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import uproot
from support import C_MM_PER_NS, ONE_CORE, SAMPLES, config, decay, joined, mplor, read_tree, singles, write_root

import mplor_cli

C_MM_PER_PS = C_MM_PER_NS / 1000
WITH_CRYSTALS = (".Cdh", ".lmDat", ".petsird")
SUFFIXES = (".root", ".npy", ".lm", *WITH_CRYSTALS)
SAMPLE = SAMPLES / "na22_x50_z0.root"
PETCOIL = ("scanner=petcoil2", "resolution.time_fwhm_ps=200")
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


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_tof_points_at_the_source_in_any_order(suffix):
    assert_at_the_sources(*run(in_every_order(), suffix, *WIDE))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_any_photon_may_come_first(suffix):
    """The prompt gamma arrives first, between the pair and last, with either photon of the pair ahead."""
    tables, sources = [], []
    for index, (x_mm, early_ns) in enumerate(itertools.product((100, -100), (0.6, 0, -0.6))):
        tables.append(decay((x_mm, 0, 0), HITS, [511, 511, 1275], 1e6 * (index + 1)))
        tables[-1]["time"][2] -= early_ns / 1e9
        sources.append((x_mm, 0, 0))
    assert len({tuple(np.argsort(table["time"])) for table in tables}) == 6
    triples, _ = run(write_root("singles.root", joined(tables)), suffix, *WIDE, "assign.method=mle-energy")
    np.testing.assert_allclose(triples.points_mm, sources, atol=0.51)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_no_axis_is_flipped_or_swapped(suffix):
    settings = (
        *PETCOIL,
        "simulate.source_mm=[30,70,-20]",
        "simulate.seconds=1",
        "coincide.doubles_energy_window_kev=[425,600]",
    )
    mplor_cli.simulate("singles.root", config(*settings), options=ONE_CORE)
    for events in run("singles.root", suffix, *settings, blur=True):
        distance_mm = np.linalg.norm(events.points_mm - (30, 70, -20), axis=1)
        assert len(distance_mm) > 100
        assert np.median(distance_mm) < 20  # a Gaussian of 18 mm alone gives 12


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
def test_assign_run_and_export_write_the_same_bytes(suffix):
    settings, source = config(*WIDE), in_every_order()
    run(source, suffix, *WIDE)
    run(source, ".root", *WIDE)
    mplor_cli.coincide(source, "grouped.root", settings, options=ONE_CORE)
    mplor_cli.assign("grouped.root", f"a/triples{suffix}", settings, doubles=f"a/doubles{suffix}", options=ONE_CORE)
    for kind in ("triples", "doubles"):
        mplor_cli.export(f"{kind}.root", f"b/{kind}{suffix}", options=ONE_CORE)  # the file knows its scanner
        for name in json.loads(Path(f"{kind}{suffix}.json").read_text())["file_bytes"]:
            assert Path(name).read_bytes() == Path("a", name).read_bytes() == Path("b", name).read_bytes(), name


@pytest.mark.parametrize(
    ("name", "suffix"),
    [("root", ".root"), ("npy", ".npy"), ("stanford", ".lm"), ("CASToR", ".Cdh"), ("yrt-pet", ".lmDat")],
)
def test_format_overrides_the_suffix(name, suffix):
    arguments = {"doubles": "doubles.bin", "format": name, "blur": False, "options": ONE_CORE}
    mplor_cli.run(in_every_order(), "triples.lm", config(*WIDE), **arguments)
    assert_at_the_sources(read("triples.lm", suffix), read("doubles.bin", suffix))


def test_the_command_takes_a_format_and_refuses_an_unknown_one():
    run(in_every_order(), ".root", *WIDE)
    done = mplor("export", "triples.root", "-o", "out.bin", "--format", "yrt-pet", "--json")
    assert json.loads(done.stdout)["events"] == len(read("out.bin", ".lmDat").first_mm) == 6
    refused = mplor("export", "triples.root", "-o", "out.txt")
    assert refused.returncode == 2
    assert ".Cdh (castor)" in refused.stderr


@pytest.mark.parametrize("suffix", SUFFIXES[1:])
def test_headers_give_the_resolution_of_a_difference(suffix):
    run(in_every_order(), suffix, *WIDE)
    for name in (f"triples{suffix}", f"doubles{suffix}"):
        record = json.loads(Path(f"{name}.json").read_text())
        assert record["tof_fwhm_ps"] == pytest.approx(282.84, abs=0.01)
        assert {"format_version", "mplor_version", "config", "inputs", "counts", "acquisitions"} <= set(record)
        assert record["counts"]["triples"] == 6
        if suffix == ".Cdh":
            assert float(keys_of(name)["TOF resolution (ps)"]) == pytest.approx(282.84, abs=0.01)
        if suffix == ".petsird":
            assert Petsird(Path(name)).scanner.tof_resolution[0][0] == pytest.approx(282.84 * C_MM_PER_PS / 2, abs=0.01)


def test_petsird_holds_whole_triples():
    run(in_every_order(), ".petsird", *WIDE)
    file = Petsird(Path("triples.petsird"))
    triples = [event for block in file.blocks for event in block.triple_events[0][0][0]]
    hits, energy = file.hits(triples, 3)
    flight_mm = np.linalg.norm(hits - SOURCE, axis=2)
    tof_mm = file.tof_mm[np.array([event.tof_indices for event in triples])]
    assert len(triples) == 6
    np.testing.assert_allclose(tof_mm, (flight_mm[:, :1] - flight_mm[:, 1:]) / 2, atol=0.51)
    true_kev = np.where(hits[:, :, 1] > 300, 1275, 511)
    assert ((file.energy_edges[energy] <= true_kev) & (true_kev < file.energy_edges[energy + 1])).all()
    assert not any(block.triple_events for block in Petsird(Path("doubles.petsird")).blocks)
    command = [sys.executable, "-m", "petsird.helpers.analysis", "-i", "triples.petsird"]
    assert "Number of prompt events: 6" in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


@pytest.mark.parametrize("times_ns", [[], [1000]], ids=["no singles", "no coincidences"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_empty_input_gives_valid_empty_files(suffix, times_ns):
    source = write_root("singles.root", singles(times_ns))
    assert [len(events.first_mm) for events in run(source, suffix, *WIDE)] == [0, 0]
    run(source, ".root", *WIDE)
    mplor_cli.export("triples.root", f"again{suffix}", options=ONE_CORE)
    assert len(read(f"again{suffix}").first_mm) == 0


@pytest.mark.parametrize("suffix", WITH_CRYSTALS)
def test_acquisitions_follow_each_other_on_one_clock(suffix):
    sources = [in_every_order("a.root"), write_root("empty.root", singles([])), in_every_order("b.root")]
    triples, doubles = run(sources, suffix, *WIDE)
    np.testing.assert_allclose(triples.points_mm, [SOURCE] * 12, atol=0.51)
    assert (np.diff(triples.time_ms.astype(int)) > 0).all()
    assert triples.time_ms[5] < doubles.time_ms[0] < doubles.time_ms[3] <= triples.time_ms[6] < doubles.time_ms[4]


@pytest.mark.parametrize("suffix", WITH_CRYSTALS)
def test_chunks_change_no_byte(suffix):
    data = Path("triples.Cdf" if suffix == ".Cdh" else f"triples{suffix}")
    run(in_every_order(), suffix, *WIDE)
    whole = data.read_bytes()
    run("singles.root", suffix, *WIDE, "input.chunk_rows=2")
    assert data.read_bytes() == whole


@pytest.mark.parametrize("suffix", WITH_CRYSTALS)
@pytest.mark.parametrize(
    "scanner",
    [
        "petcoil2",
        "{inner_radius_mm: 157.5, modules: 16, crystals: [16, 15], crystal_mm: [3.3, 3.3, 20], module_rings: 3, "
        "ring_gap_mm: 4, first_module_deg: 22.5}",
    ],
    ids=["petcoil2", "three rings"],
)
def test_hits_go_to_their_own_crystals(suffix, scanner):
    exact = run(SAMPLE, ".root", f"scanner={scanner}")[0]
    snapped = run(SAMPLE, suffix, f"scanner={scanner}")[0]
    assert len(snapped.first_mm) == len(exact.first_mm) > 1000
    for hit in (exact.first_mm, exact.second_mm):
        offsets = np.stack([snapped.first_mm - hit, snapped.second_mm - hit])
        assert np.linalg.norm(offsets, axis=2).min(axis=0).max() < 11
        assert np.abs(offsets[:, :, 2]).min(axis=0).max() < (1.67 if scanner == "petcoil2" else 3.7)


def user_table():
    angle = np.radians(np.arange(0, 360, 0.5))
    ring = np.stack([np.cos(angle), np.sin(angle), 0 * angle], axis=1)
    return np.vstack([np.hstack([400 * ring + (0, 0, z_mm), ring]) for z_mm in (-4, 0, 4)])


TABLE_WRITERS = {
    "crystals.lut": lambda name, table: table.astype("<f4").tofile(name),
    "crystals.npy": lambda name, table: np.save(name, table[:, :3]),
    "crystals.csv": lambda name, table: np.savetxt(name, table, delimiter=",", header="x,y,z,u,v,w", comments=""),
    "crystals.txt": lambda name, table: np.savetxt(name, table[:, :3], newline="\r\n", encoding="utf-16"),
}


@pytest.mark.parametrize(
    ("name", "suffix"),
    [*itertools.product(TABLE_WRITERS, [".lmDat"]), ("crystals.lut", ".Cdh"), ("crystals.lut", ".petsird")],
)
def test_a_users_table_of_crystals(name, suffix):
    TABLE_WRITERS[name](name, user_table())
    assert_at_the_sources(*run(in_every_order(), suffix, f"scanner={{lut: {name}}}", *WIDE[1:]))
    if suffix == ".lmDat":
        written = np.fromfile("triples_scanner.lut", "<f4").reshape(-1, 6)
        np.testing.assert_allclose(written, user_table(), atol=1e-4)
        assert json.loads(Path("triples_scanner.json").read_text())["numRings"] == 3


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.lut", b""),
        ("a.lut", bytes(50)),
        ("a.lut", bytes(48)),
        ("a.npy", b"text"),
        ("a.txt", b"1 2\n3 4\n"),
        ("a.txt", b"1 2 3\n4\n"),
    ],
)
def test_a_bad_table_is_named(name, content):
    Path(name).write_bytes(content)
    with pytest.raises(mplor_cli.InputError, match=name):
        run(in_every_order(), ".Cdh", f"scanner={{lut: {name}}}")


@pytest.mark.parametrize("suffix", WITH_CRYSTALS)
def test_a_wrong_or_missing_scanner_is_refused_and_leaves_nothing(suffix):
    with pytest.raises(mplor_cli.MplorError, match="wrong scanner"):
        run(SAMPLE, suffix, WIDE_RING)
    with pytest.raises(mplor_cli.ConfigError, match="scanner=petcoil2"):
        run(SAMPLE, suffix)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(("dropped", "rings"), [(0, 3), (1, 1)])
def test_yrt_pet_gets_a_table_in_rings_if_it_has_any(dropped, rings):
    np.save("crystals.npy", np.random.default_rng(1).permutation(user_table()[dropped:]))
    assert_at_the_sources(*run(in_every_order(), ".lmDat", "scanner={lut: crystals.npy}", *WIDE[1:]))
    assert json.loads(Path("triples_scanner.json").read_text())["numRings"] == rings
    if rings > 1:
        assert (np.diff(np.fromfile("triples_scanner.lut", "<f4")[2::6]) >= 0).all()


def test_castor_needs_a_tof_resolution():
    run(in_every_order(), ".root", *WIDE)
    with pytest.raises(mplor_cli.ConfigError, match="TOF resolution of 0"):
        mplor_cli.export("doubles.root", "doubles.Cdh", config("resolution.time_fwhm_ps=0"))


def test_a_companion_that_exists_is_not_replaced():
    Path("out.Cdf").write_text("older")
    with pytest.raises(mplor_cli.MplorError, match=r"out\.Cdf.*--force"):
        mplor_cli.run(SAMPLE, "out.Cdh", config(*PETCOIL), options=mplor_cli.Options(jobs=1))
    assert [path.read_text() for path in Path().iterdir()] == ["older"]


def test_root_outputs_are_ttrees():
    settings = config(*WIDE)
    run(in_every_order(), ".root", *WIDE)
    mplor_cli.blur("singles.root", "blurred.root", settings, options=ONE_CORE)
    mplor_cli.coincide("blurred.root", "grouped.root", settings, options=ONE_CORE)
    mplor_cli.merge("triples.root", "merged.root", options=ONE_CORE)
    for path in Path().glob("*.root"):
        with path.open("rb") as handle, uproot.open(handle) as file:
            assert {kind for key, kind in file.classnames().items() if key != "mplor;1"} == {"TTree"}
