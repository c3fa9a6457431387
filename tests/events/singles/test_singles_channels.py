"""Singles that hold a channel: PETsys's and PETSIRD's files, maps of channels, and tables of constants."""

from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from raw_files import DAY_PS, GROUP, SINGLE, write_map
from support import SHARED, config, needs_shared, read_record, read_tree, write_root

import mplor_cli
from mplor_cli import InputError

NUMBER = np.array([3, 70, 4096 + 5, 131_072 + 4096 + 64 + 9])
PLACE_MM = np.array([[80.0, 0, 1], [0, 80, 2], [-80, 0, 3], [0, -80, 4]])
ROW = np.array([2, 0, 3, 1, 1, 0])
AFTER_PS = np.array([7, 1, 2_000_003, 2_000_002, 5_000_000_001, 1_500_000_000_001])
KEV = np.array([511, 480, 1275, 511, 300, 600], "f4")
MAPPED = {"input.channels": "map_channel.tsv", "input.units.energy": "keV"}


@pytest.fixture(autouse=True)
def the_map(in_own_folder):
    write_map("map_channel.tsv", NUMBER, PLACE_MM)


def records(dtype=SINGLE):
    made = np.zeros(len(ROW), dtype)
    made["time"], made["energy"], made["channel"] = 100 * DAY_PS + AFTER_PS, KEV, NUMBER[ROW]
    if dtype == GROUP:
        made["size"], made["place"] = [2, 2, 2, 2, 1, 1], [0, 1, 0, 1, 0, 0]
    return made


def as_binary(made):
    made.tofile("a.ldat")
    return "a.ldat"


def as_text(made):
    Path("a.txt").write_text("".join("\t".join(f"{x:f}" if isinstance(x, float) else str(x) for x in row) + "\n"
                                     for row in made.tolist()))  # fmt: skip
    return "a.txt"


def as_root(made):
    zeros = dict.fromkeys(("tot", "x", "y", "z"), np.zeros(len(made), "f4"))
    own = {"time": made["time"].copy(), "energy": made["energy"].copy(), "channelID": made["channel"].copy()}
    return write_root("a.root", data=own | zeros)


def read(path, keys=MAPPED):
    return ak.to_numpy(mplor_cli.read(path, config=keys))


def assert_is_the_table(found, after_ps=AFTER_PS, kev=KEV):
    np.testing.assert_allclose((found["time"] - found["time"][0]) * 1e12, after_ps - after_ps[0], rtol=0, atol=0.01)
    np.testing.assert_allclose(1000 * found["energy"], kev, rtol=1e-6)
    np.testing.assert_array_equal(np.transpose([found[f"globalPos{axis}"] for axis in "XYZ"]), PLACE_MM[ROW])


@pytest.mark.parametrize("dtype", [SINGLE, GROUP], ids=["singles", "groups"])
@pytest.mark.parametrize("writer", [as_binary, as_text, as_root])
def test_petsys_loses_no_picosecond_after_100_days(writer, dtype):
    assert_is_the_table(read(writer(records(dtype)), MAPPED | {"input.chunk_rows": 4}))


@pytest.mark.parametrize("pulse", [1, 5, 6.25])
def test_the_origin_is_recorded_and_the_triggers_pulses_are_counted(pulse):
    pulses = np.array([(100 * DAY_PS + 9, pulse, 4000), (100 * DAY_PS + 99, -pulse, 4000)], SINGLE)
    path = as_binary(np.concatenate([records(), pulses]))
    summary = mplor_cli.coincide(path, "c.root", MAPPED)
    assert [summary[name] for name in ("singles", "singles_masked", "doubles", "lone")] == [8, 2, 2, 2]
    assert read_record("c.root")["acquisitions"][0]["origin_s"] == 100 * 86_400
    assert read_tree("c.root", "Doubles")["channelID1"].tolist() == NUMBER[[0, 1]].tolist()


@pytest.mark.parametrize(
    ("header", "ids"), [("channel,x,y,z", NUMBER), ("crystal_id,x,y,z", NUMBER), ("x,y,z", np.arange(4))]
)
def test_any_table_may_have_a_channel_and_any_table_of_crystals_may_place_it(header, ids):
    places = np.c_[ids, PLACE_MM][:, -len(header.split(",")) :]
    np.savetxt("crystals.csv", places, "%d", ",", header=header, comments="")
    np.savetxt("a.csv", np.c_[ids[ROW], KEV, AFTER_PS], "%d", ";", header="ch;e;t", comments="")
    columns, units = {"time": "t", "energy": "e", "channel": "ch"}, {"time": "ps", "energy": "keV"}
    assert_is_the_table(read("a.csv", {"input": {"channels": "crystals.csv", "columns": columns, "units": units}}))


def test_a_laboratorys_own_constants_are_applied_by_their_formula():
    gain, bend, offset_ps, walk_ps = np.array([0.02, 0.03, 0.04, 0.05]), 4e-4, np.array([0, -700, 250, 1200]), 300
    made = records()
    made["energy"] = gain[ROW] * (1 - np.exp(-bend * KEV.astype(float))) / bend
    late_ps = offset_ps[ROW] + walk_ps * (np.sqrt(511 / KEV.astype(float)) - 1)
    made["time"] += np.rint(late_ps).astype(int)
    table = np.c_[NUMBER, gain, [bend] * 4, offset_ps, [walk_ps] * 4][::-1]
    names = "channel,gain_per_kev,saturation_per_kev,offset_ps,walk_ps"
    np.savetxt("own.csv", table, delimiter=",", header=names, comments="")
    keys = {"input.channels": "map_channel.tsv", "input.calibration": "own.csv"}
    assert_is_the_table(read(as_binary(made), keys), AFTER_PS + np.rint(late_ps) - late_ps)
    mplor_cli.coincide("a.ldat", "c.root", keys)
    assert read_record("c.root")["inputs"][0]["calibration"]
    assert read_record("c.root")["config"]["input"]["calibration"] == "own.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("channel,gain_per_kev\n3,1\n70,1\n4101,1\n", "channel 135241 in row 2, which is not in the calibration"),
        ("channel,gain_per_kev,offset_ns\n3,1,0\n", "no column 'offset_ns'; the nearest is offset_ps"),
        ("channel,gain_per_kev\n3,1\n3,2\n", "channel 3 has two rows"),
        ("channel,gain_per_kev\n3,0\n", "gain_per_kev 0, outside"),
        ("channel,gain_per_kev,status\n3,1,hot\n", "the status 'hot'"),
        ("3,1\n70,1\n", "needs a header"),
    ],
)
def test_a_faulty_calibration_is_named(text, message):
    Path("own.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read(as_binary(records()), {"input.channels": "map_channel.tsv", "input.calibration": "own.csv"})


def test_a_map_that_is_missing_short_or_all_zeros_is_named():
    path = as_binary(records())
    with pytest.raises(InputError, match="a channel and no position; name the map"):
        read(path, {})
    for name, number, place_mm, message in (
        ("short.tsv", NUMBER[:3], PLACE_MM[:3], "channel 135241 in row 2, which has no place in the map"),
        ("zeros.tsv", NUMBER, 0 * PLACE_MM, "every channel's position is zero"),
    ):
        write_map(name, number, place_mm)
        with pytest.raises(InputError, match=message):
            read(path, MAPPED | {"input.channels": name})


def test_a_cut_file_is_named():
    Path("a.ldat").write_bytes(records().tobytes()[:-5])
    with pytest.raises(InputError, match="the last 16-byte record is cut"):
        read("a.ldat")
    Path("a.lidx").write_text("0\t160\t0.0\t0.0\n")
    with pytest.raises(InputError, match=r"cut short of its \.lidx"):
        read(as_binary(records()))


def pairs(dtype, count=400):
    made = np.zeros(2 * count, dtype)
    made["time"], made["energy"] = np.repeat(10**7 * np.arange(1, count + 1), 2) + np.tile([0, 300], count), 511
    made["channel"] = np.tile(NUMBER[[0, 2]], count)
    return made


def test_coincidence_records_are_named():
    made = pairs(GROUP)
    made["size"] = 1
    Path("a.txt").write_text("1\t0\t100\t30.5\t3\t1\t0\t400\t29.5\t4101\n" * 3)
    for path in (as_binary(made), "a.txt"):
        with pytest.raises(InputError, match="holds PETsys's coincidences"):
            read(path)


def test_data_taken_only_in_coincidence_are_named(caplog):
    read(as_binary(np.delete(pairs(SINGLE), np.s_[::4])))
    assert not caplog.text
    read(as_binary(pairs(SINGLE)))
    assert "taken only in coincidence" in caplog.text


@pytest.mark.parametrize("step", ["blur", "coincide", "run", "lifetime"])
def test_raw_charges_reach_no_step(step):
    with pytest.raises(InputError, match=r"uncalibrated.*mplor calibrate"):
        getattr(mplor_cli, step)(as_binary(records()), "out.root", config("input.channels=map_channel.tsv"))


def write_petsird(path, policy="ALL", alignment=None, beds_mm=None):
    """Four modules of one crystal each, which lies 80 mm out before its module is turned. The bins are 1 keV wide.

    `alignment` is a turn in degrees and a shift. `beds_mm` are the bed's places before and after the first time block.
    """
    import petsird

    def moved(degrees, shift_mm):
        cos, sin = np.cos(np.radians(degrees)).round(), np.sin(np.radians(degrees)).round()
        matrix = np.c_[[[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]], shift_mm]
        return petsird.RigidTransformation(matrix=matrix.astype("f4"))

    corners = [petsird.Coordinate(c=np.array([x, y, z], "f4")) for x in (0, 10) for y in (-1, 1) for z in (-1, 1)]
    crystal = petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=corners))
    elements = petsird.ReplicatedBoxSolidVolume(object=crystal, transforms=[moved(0, (75, 0, 0))])
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements),
        transforms=[moved(90 * turn, (0, 0, turn + 1)) for turn in range(4)],
    )
    scanner = petsird.ScannerInformation(
        scanner_geometry=petsird.ScannerGeometry(replicated_modules=[modules]),
        event_energy_bin_edges=[petsird.BinEdges(edges=np.arange(199.5, 1500, dtype="f4"))],
        single_event_policy=petsird.SingleEventPolicy[policy],
        gantry_alignment=alignment and moved(*alignment),
    )
    from petsird.helpers import make_detection_bin

    def block(ms):
        singles = [
            petsird.SingleEvent(
                detection_bin=make_detection_bin(
                    scanner, 0, petsird.ExpandedDetectionBin(module_index=row, energy_index=int(kev) - 200)
                ),
                time_offset_in_time_block=after_ps % 10**9,
            )
            for row, kev, after_ps in zip(ROW.tolist(), KEV, AFTER_PS.tolist(), strict=True)
            if after_ps // 10**9 == ms
        ]
        interval = petsird.TimeInterval(start=4 * 10**9 + ms, stop=4 * 10**9 + ms + 1)
        return petsird.TimeBlock.EventTimeBlock(petsird.EventTimeBlock(time_interval=interval, single_events=[singles]))

    blocks = [block(ms) for ms in np.unique(AFTER_PS // 10**9).tolist()]
    for place, z_mm in zip((0, 2), beds_mm or (), strict=False):
        bed = petsird.BedMovementTimeBlock(transform=moved(0, (0, 0, z_mm)))
        blocks.insert(place, petsird.TimeBlock.BedMovementTimeBlock(bed))
    with petsird.BinaryPETSIRDWriter(path) as writer:
        writer.write_header(petsird.Header(scanner=scanner))
        writer.write_time_blocks(blocks)
    return path


def test_petsird_singles_bring_their_own_map(caplog):
    assert_is_the_table(read(write_petsird("a.petsird"), {}))
    assert not caplog.text
    read(write_petsird("b.petsird", "REJECT_IF_NOT_IN_COINCIDENCE"), {})
    assert "taken only in coincidence" in caplog.text
    with pytest.raises(InputError, match="with no singles"):
        read(write_petsird("c.petsird", "NONE"), {})
    Path("cut.petsird").write_bytes(Path("a.petsird").read_bytes()[:-9])
    with pytest.raises(InputError, match="cut short"):
        read("cut.petsird", {})


def test_petsird_crystals_follow_the_gantrys_alignment():
    plain = read(write_petsird("a.petsird"), {})
    aligned = read(write_petsird("b.petsird", alignment=(90, (1, 2, 3))), {})
    expected = {"X": 1 - plain["globalPosY"], "Y": 2 + plain["globalPosX"], "Z": 3 + plain["globalPosZ"]}
    for axis, place_mm in expected.items():
        np.testing.assert_allclose(aligned[f"globalPos{axis}"], place_mm, atol=1e-4)


@pytest.mark.parametrize(("beds_mm", "has_moved"), [([0], False), ([40], False), ([40, 40], False), ([0, 40], True)])
def test_a_petsird_bed_gets_a_warning_only_if_it_moves(beds_mm, has_moved, caplog):
    read(write_petsird("a.petsird", beds_mm=beds_mm), {})
    assert ("moving bed" in caplog.text) == has_moved


@needs_shared
@pytest.mark.parametrize(("name", "dtype", "rows"), [("groups", GROUP, 94_828), ("singles", SINGLE, 20)])
def test_measured_files(name, dtype, rows, caplog):
    path = SHARED / "public" / f"petsys_{name}.ldat"
    plain = np.fromfile(path, dtype)
    number = np.unique(plain["channel"])
    write_map("own.tsv", number, np.c_[np.full(len(number), 90), number % 64, number // 64])
    found = read(path, {"input.channels": "own.tsv"})
    assert len(found) == rows
    np.testing.assert_array_equal(found["energy"], plain["energy"])
    np.testing.assert_array_equal(found["globalPosY"], plain["channel"] % 64)
    np.testing.assert_array_equal(np.rint((found["time"] - found["time"][0]) * 1e12), plain["time"] - plain["time"][0])
    assert "uncalibrated" in caplog.text
    assert ("only in coincidence" in caplog.text) == (name == "groups")


@pytest.mark.parametrize("per_s", [1e5, 7e6, 1e7, 1.2e7, 5e7])
@pytest.mark.parametrize("seed", range(4))
def test_groups_of_one_hit_are_no_coincidences_at_any_rate(per_s, seed):
    made = np.resize(records(GROUP)[-1:], 4096)
    made["time"] = np.cumsum(np.random.default_rng(seed).exponential(1e12 / per_s, 4096))
    assert len(mplor_cli.read(as_binary(made), config=MAPPED)) == 4096
    made["time"] = np.repeat(made["time"][::2], 2) + np.tile([0, 2000], 2048)
    with pytest.raises(InputError, match="coincidences"):
        mplor_cli.read(as_binary(made), config=MAPPED)


def test_a_map_in_metres_is_refused_unless_that_unit_is_given():
    write_map("map_channel.tsv", NUMBER, PLACE_MM / 1000)
    with pytest.raises(InputError, match=r"map_channel\.tsv: .* probably in metres"):
        mplor_cli.calibrate(as_binary(records()), "out", {"input.channels": "map_channel.tsv"})
    singles = mplor_cli.read(as_binary(records()), config=MAPPED | {"input.units.position": "m"})
    np.testing.assert_allclose(singles.globalPosX, PLACE_MM[ROW, 0])


@pytest.mark.parametrize("form", ["petsys", "table"])
def test_a_map_with_no_number_in_a_row_is_refused_with_the_line(form):
    places_mm = np.where(PLACE_MM == 3, np.nan, PLACE_MM)
    write_map("map_channel.tsv", NUMBER, places_mm)
    if form == "table":
        np.savetxt("map_channel.tsv", np.c_[NUMBER, places_mm], "%g", ",", header="channel,x,y,z", comments="")
    with pytest.raises(InputError, match=f"line {3 + (form == 'table')}: .*nan"):
        mplor_cli.read(as_binary(records()), config=MAPPED)
