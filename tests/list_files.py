"""Lists of coincidences for the tests: a toy scan, a plain sorter, and a writer for each format.

None of it shares code with the product's readers or with its sorter.
"""

import itertools
from pathlib import Path

import numpy as np
from support import C_MM_PER_NS, write_root

import mplor_cli
from mplor_cli.physics.crystals import ring_crystals

WINDOW_NS = 4.0
OFFSET_NS = 100.0
LEAST_MODULES = 3


def scanner_of(name):
    return mplor_cli.load_config(overrides={"scanner": name}).scanner


def toy_scan(decays, seconds, gamma_share=0.5, scanner="inveon", detected=0.5, seed=1):
    """Singles at the crystals' centres, in time order. A pair lies about across the ring, and a gamma anywhere."""
    random = np.random.default_rng(seed)
    ring = scanner_of(scanner)
    around, rings = ring.crystals_around, ring.crystal_rings
    column = random.integers(around, size=(decays, 3))
    column[:, 1] = (column[:, 0] + around // 2 + random.integers(-around // 20, around // 20, decays)) % around
    level = random.integers(2, rings - 2, size=(decays, 3))
    level[:, 1] = rings - 1 - level[:, 0]
    is_seen = random.random((decays, 3)) < [detected, detected, detected * gamma_share]
    crystal = (level * around + column)[is_seen]
    event, photon = np.nonzero(is_seen)
    position_mm = ring_crystals(ring).centre_mm[crystal].astype("f4")
    flight_ns = np.linalg.norm(position_mm, axis=1) / C_MM_PER_NS
    time_s = random.uniform(0, seconds, decays)[event] + (flight_ns + random.normal(0, 0.3, len(event))) / 1e9
    table = {
        "eventID": event.astype("i4"),
        "time": time_s,
        "energy": (np.array([0.511, 0.511, 1.157])[photon] * random.normal(1, 0.05, len(event))).astype("f4"),
        **{f"globalPos{axis}": position_mm[:, i] for i, axis in enumerate("XYZ")},
        "crystal": crystal.astype("i4"),
        "module": (crystal % around // ring.crystals[0]).astype("i4"),
    }
    order = np.argsort(time_s)
    return {name: values[order] for name, values in table.items()}


def _windows(time_ns, offset_ns, every_single):
    """Each window that holds anything: its opener, and the singles in it."""
    first = np.maximum(np.searchsorted(time_ns, time_ns + offset_ns), np.arange(len(time_ns)) + 1)
    stop = np.searchsorted(time_ns, time_ns + offset_ns + WINDOW_NS)
    free_from = 0
    for opener in np.flatnonzero(stop > first).tolist():
        if every_single or opener >= free_from:
            free_from = stop[opener]
            yield opener, range(first[opener], stop[opener])


def sorted_pairs(singles, sorter="all_open", policy="takeAllGoods", offset_ns=0.0):
    """The (n, 2) rows of the singles that a scanner would write, window by window."""
    module = singles["module"].tolist()
    modules = max(module) + 1
    energy = singles["energy"].tolist()
    written = []
    for opener, partners in _windows(singles["time"] * 1e9, offset_ns, sorter in ("all_open", "sequential")):
        pairs = [(opener, partner) for partner in partners]
        if sorter == "one_window":
            pairs = list(itertools.combinations([opener, *partners], 2))
        if sorter == "sequential":
            pairs = pairs[:1]
        good = [(a, b) for a, b in pairs if LEAST_MODULES <= abs(module[a] - module[b]) <= modules - LEAST_MODULES]
        if policy == "takeWinnerOfGoods":
            good = sorted(good, key=lambda pair: -energy[pair[1]])[:1]
        if policy == "killAll" and len(pairs) > 1:
            good = []
        written += good
    return np.array(written, int).reshape(-1, 2)


def delayed_pairs(singles, policy="takeAllGoods"):
    return sorted_pairs(singles, policy=policy, offset_ns=OFFSET_NS)


def groups_of(pairs):
    """The sets of singles that some pairs connect."""
    group_of = {}
    for a, b in pairs.tolist():
        group = group_of.get(a, {a}) | group_of.get(b, {b})
        group_of |= dict.fromkeys(group, group)
    return {frozenset(group) for group in group_of.values()}


def gate_tree(singles, pairs):
    return {f"{name}{end + 1}": values[pairs[:, end]] for end in range(2) for name, values in singles.items()}


def write_gate(path, singles, prompts, delayeds=None):
    trees = {"Coincidences": prompts} | ({} if delayeds is None else {"delay": delayeds})
    return write_root(path, **{name: gate_tree(singles, pairs) for name, pairs in trees.items()})


def _with_tags(singles, pairs, words, tick_s, tag_of):
    """Events' words in the order of their first single, with a time tag at the start of each tick."""
    ticks = np.arange(int(singles["time"][-1] / tick_s) + 1)
    order = np.argsort(np.r_[ticks * tick_s, singles["time"][pairs[:, 0]]], kind="stable")
    return np.r_[tag_of(ticks), words][order]


def write_inveon(path, singles, prompts, delayeds):
    pairs = np.r_[prompts, delayeds]
    low, high = np.sort(singles["crystal"][pairs].astype("i8"), axis=1).T
    words = low | high << 19 | (np.arange(len(pairs)) < len(prompts)).astype("i8") << 42
    packets = _with_tags(singles, pairs, words, 200e-6, lambda ticks: ticks | 0xA0 << 36)
    packets.astype("<i8").view("u1").reshape(-1, 8)[:, :6].tofile(path)
    return Path(path)


MMR_HEADER = """!INTERFILE:=
!originating system:=2008
%SMS-MI header name space:=PETLINK bin address
name of data file := another_name.l
%energy window lower level (keV) [1]:=430
%energy window upper level (keV) [1]:=610
number of rings:=64
%LM event and tag words format (bits):=32
%axial compression:=1
%maximum ring difference:=60
%number of projections:=344
%number of views:=252
"""


def mmr_addresses(crystals):
    """The sinogram addresses of (n, 2) crystals, by a table of every bin. A pair that has none gets -1."""
    radial, view = np.meshgrid(np.arange(344) - 172, np.arange(252))
    bin_of = np.full((504, 504), -1)
    bin_of[(view + radial // 2) % 504, (view - (radial + 1) // 2 + 252) % 504] = view * 344 + radial + 172
    differences = [0, *(sign * size for size in range(1, 61) for sign in (-1, 1))]
    rings = [(k + max(0, -d), k + max(0, d)) for d in differences for k in range(64 - abs(d))]
    plane_of = np.full((64, 64), -1)
    plane_of[tuple(np.transpose(rings))] = np.arange(len(rings))
    ring, column = np.divmod(crystals, 448)
    place = column + column // 8 + 1
    is_swapped = (bin_of[place[:, 0], place[:, 1]] < 0)[:, None]
    ring, place = (np.where(is_swapped, values[:, ::-1], values) for values in (ring, place))
    bins = bin_of[place[:, 0], place[:, 1]]
    return np.where(bins < 0, -1, plane_of[ring[:, 0], ring[:, 1]] * 344 * 252 + bins)


def write_petlink(path, singles, prompts, delayeds, header=MMR_HEADER):
    pairs = np.r_[prompts, delayeds]
    words = mmr_addresses(singles["crystal"][pairs]) | (np.arange(len(pairs)) < len(prompts)).astype("i8") << 30
    assert (words >= 0).all()
    _with_tags(singles, pairs, words, 1e-3, lambda ticks: ticks | 1 << 31).astype("<u4").tofile(path)
    Path(f"{path}.hdr").write_text(header)
    return Path(path)


def write_petsird(path, singles, prompts, delayeds, policy="MULTIPLES_AS_ALL_COINCIDENCES", block_ms=1):
    """With TOF bins of 2 mm and energy bins of 25 keV. Only the geometry comes from mplor's own writer."""
    import petsird

    from mplor_cli.events.listmode.petsird_header import Binning, header_of

    config = mplor_cli.load_config(overrides={"scanner": "inveon", "resolution.time_fwhm_ps": 700})
    crystals = ring_crystals(config.scanner)
    binning = Binning.of(crystals, config)
    header = header_of(crystals, binning, config, triples=False)
    energy_edges, tof_edges = np.arange(350, 1501, 25, dtype="f4"), np.arange(-600, 601, 2, dtype="f4")
    header.scanner.event_energy_bin_edges = [petsird.BinEdges(edges=energy_edges)]
    header.scanner.tof_bin_edges = [[petsird.BinEdges(edges=tof_edges)]]
    header.scanner.prompt_event_policy = petsird.CoincidencePolicy[policy]
    energy_bin = np.searchsorted(energy_edges[1:-1], singles["energy"] * 1e3)
    bins = binning.places[singles["crystal"]] * (len(energy_edges) - 1) + energy_bin

    def events(pairs, offset_ns, block):
        pairs = pairs[(singles["time"][pairs[:, 0]] * 1e3 // block_ms) == block]
        earlier_ns = offset_ns - np.diff(singles["time"][pairs])[:, 0] * 1e9
        is_falling = bins[pairs[:, 0]] >= bins[pairs[:, 1]]
        tof = np.searchsorted(tof_edges[1:-1], np.where(is_falling, 1, -1) * earlier_ns * C_MM_PER_NS / 2)
        fields = zip(np.sort(bins[pairs], axis=1)[:, ::-1].tolist(), tof.tolist(), strict=True)
        return [[[petsird.CoincidenceEvent(detection_bins=pair, tof_idx=index) for pair, index in fields]]]

    with petsird.BinaryPETSIRDWriter(str(path)) as writer:
        writer.write_header(header)
        for block in range(int(singles["time"][-1] * 1e3 / block_ms) + 1):
            interval = petsird.TimeInterval(start=block * block_ms, stop=(block + 1) * block_ms)
            lists = {"prompt_events": events(prompts, 0, block), "delayed_events": events(delayeds, OFFSET_NS, block)}
            time_block = petsird.EventTimeBlock(time_interval=interval, **lists)
            writer.write_time_blocks([petsird.TimeBlock.EventTimeBlock(time_block)])
    return Path(path)
