"""A detector's losses against their formulas, and its faults as a summary of singles shows them."""

import itertools
import math

import numpy as np
import pytest
from support import config

from mplor_cli.events.survey.thresholds import sharp_start_kev
from mplor_cli.images.detector.physics import depth_fit, efficiency, faults
from mplor_cli.images.detector.physics.axial import NODES
from mplor_cli.physics.detector.losses import Losses, live_share
from mplor_cli.physics.detector.summary import ENERGY_BINS, SinglesSummary, energies_of, summary_of_singles

RING = config("scanner=inveon").scanner  # 16 modules around and 4 along, each of which is one block
BLOCKS, KEY = 64, np.uint64(1)


def even_singles(count, per_s, low_kev=0):
    """Poisson singles all over the ring, with the block that each is in."""
    random = np.random.default_rng(5)
    around, along = random.integers(16, size=count), random.integers(4, size=count)
    angle, aside_mm = around * 2 * np.pi / 16, random.uniform(-15, 15, count)
    kev = np.where(random.random(count) < 0.8, 511, random.uniform(350, 511, count)) + random.normal(0, 35, count)
    table = {
        "time": np.cumsum(random.exponential(1 / per_s, count)),
        "energy": (kev / 1000).astype("f4"),
        "globalPosX": (85.5 * np.cos(angle) - aside_mm * np.sin(angle)).astype("f4"),
        "globalPosY": (85.5 * np.sin(angle) + aside_mm * np.cos(angle)).astype("f4"),
        "globalPosZ": ((along - 1.5) * RING.ring_pitch_mm + random.uniform(-15, 15, count)).astype("f4"),
        "block": along * 16 + around,
    }
    return {name: column[kev > low_kev] for name, column in table.items()}


def summary(table):
    return summary_of_singles(table, len(table["time"]))


@pytest.mark.parametrize(("paralysable", "share"), [(True, math.exp(-0.3)), (False, 1 / 1.3)])
def test_dead_time_keeps_the_textbook_share_and_the_measured_rate_gives_it_back(paralysable, share):
    kept = Losses(RING, dead_time_s=3e-6, paralysable=paralysable).survivors(even_singles(200_000, BLOCKS * 1e5), KEY)
    assert len(kept["time"]) / 200_000 == pytest.approx(share, abs=0.004)
    assert live_share(np.array(0.3 * share), paralysable) == pytest.approx(share)


def test_the_efficiencies_of_the_whole_the_block_and_the_crystal_multiply():
    by_block, by_crystal = np.where(np.arange(BLOCKS) == 21, 0.5, 1), np.full(320 * 80, 0.8)
    table = even_singles(400_000, 1e6)
    kept = Losses(RING, 0.9, by_block, by_crystal).survivors(table, KEY)
    shares = np.bincount(kept["block"]) / np.bincount(table["block"])
    np.testing.assert_allclose(shares, 0.72 * by_block, atol=0.025)


@pytest.mark.parametrize(("dead_ns", "paralysable"), [(400, None), (3000, True), (3000, False)])
def test_the_dead_time_shows_as_a_hole(dead_ns, paralysable):
    losses = Losses(RING, dead_time_s=dead_ns / 1e9, paralysable=paralysable is not False)
    kept = losses.survivors(even_singles(500_000, 6e6), KEY)
    found = faults.dead_time(summary(kept), RING, len(kept["time"]) / kept["time"][-1])
    assert found.ns == pytest.approx(dead_ns, rel=0.08)
    assert found.paralysable in ((paralysable,) if paralysable is not None else (None, True))


def test_an_ideal_detector_shows_no_fault():
    found = summary(even_singles(200_000, 2e6))
    assert faults.dead_time(found, RING, 2e6).ns == 0
    dead, can_tell = faults.dead_blocks(found, RING)
    assert can_tell.all()
    assert not dead.any()
    assert sharp_start_kev(energies_of(found.spectrum)) is None


@pytest.mark.parametrize(
    "blocks", [[5], [0, 1, 47], [*range(16, 32)], [*range(48, 64)], [n for n in range(64) if 3 <= n % 8 < 7]]
)
def test_dead_blocks_are_found_alone_side_by_side_as_a_ring_and_as_arcs(blocks):
    table = even_singles(30_000, 1e6)
    table = {name: column[~np.isin(table["block"], blocks)] for name, column in table.items()}
    assert np.flatnonzero(faults.dead_blocks(summary(table), RING)[0]).tolist() == blocks


def test_a_few_singles_cannot_show_a_dead_block():
    assert not np.any(faults.dead_blocks(summary(even_singles(300, 1e6)), RING))


@pytest.mark.parametrize("low_kev", [425, 452])
def test_a_threshold_after_the_blur_is_a_sharp_edge(low_kev):
    spectrum = summary(even_singles(100_000, 1e6, low_kev)).spectrum
    assert sharp_start_kev(energies_of(spectrum)) == pytest.approx(low_kev, abs=1)


def test_summaries_of_different_lengths_add_up():
    table = even_singles(5000, 1e6)
    middle = np.abs(table["globalPosZ"]) < 20
    parts = [summary({name: column[mask] for name, column in table.items()}) for mask in (middle, ~middle)]
    whole, added = summary(table), sum(parts, SinglesSummary.empty())
    for name in ("rows", "spectrum", "places"):
        np.testing.assert_array_equal(getattr(added, name), getattr(whole, name))


def peak(kev, width_kev=30):
    shape = np.exp(-0.5 * ((2 * np.arange(ENERGY_BINS) + 1 - kev) / width_kev) ** 2)
    return shape / shape.sum()


def pure_emitter(chance):
    """A million decays whose two photons are each stopped with this chance."""
    decays = np.zeros((6, 6))
    decays[1:3, 0] = 2e6 * chance * (1 - chance), 1e6 * chance**2
    return efficiency.Yield(decays, 2e6 * chance * peak(511), np.ones(NODES))


def test_the_singles_for_each_pair_give_the_efficiency():
    """With a chance c for each photon, there are c / 2 pairs for each single, whatever the activity."""
    settings = config()
    counted = efficiency.counted_band(None, settings.resolution, 1500, has_doubles=True)
    by_depth = [[pure_emitter(1 - math.exp(-depth_mm / 15))] for depth_mm in depth_fit.DEPTHS_MM]
    chance = 0.8 * (1 - math.exp(-1))
    spectrum = 14e6 * chance * peak(511)
    measured = efficiency.MeasuredSingles({"doubles": 7e6 * chance**2}, spectrum, spectrum, counted, 0.01)
    fit = depth_fit.DepthScan.of(by_depth, measured).best_fit(depth_fit.Prior(depth_mm=15, efficiency=1))
    assert fit.efficiency * (1 - math.exp(-fit.depth_mm / 15)) == pytest.approx(chance, rel=0.01)


def gamma_emitter(chance):
    """A million decays whose two photons and gamma are each stopped with this chance."""
    decays = np.zeros((6, 6))
    for photons, gammas in itertools.product(range(3), range(2)):
        stopped = photons + gammas
        decays[photons, gammas] = 1e6 * math.comb(2, photons) * chance**stopped * (1 - chance) ** (3 - stopped)
    return efficiency.Yield(decays, 2e6 * chance * peak(511), np.ones(NODES))


@pytest.mark.parametrize("depth_mm", [10, 20])
def test_the_fit_between_the_simulated_depths_finds_the_true_efficiency(depth_mm):
    """In the thinnest crystals the emitter alone would give too many doubles, so the closure has a kink."""

    def yields(depth_mm):
        chance = 0.6 * (1 - math.exp(-depth_mm / 15))
        return [gamma_emitter(chance), pure_emitter(chance)]

    amounts = np.array([1.0, 0.3])
    events = {name: amounts @ [one.events(name, 0.85) for one in yields(depth_mm)] for name in ("triples", "doubles")}
    spectrum = 0.85 * amounts @ [one.spectrum for one in yields(depth_mm)]
    measured = efficiency.MeasuredSingles(events, spectrum, spectrum, spectrum > 0, 0.0)
    scan = depth_fit.DepthScan.of([yields(one) for one in depth_fit.DEPTHS_MM], measured)
    fit = scan.best_fit(depth_fit.Prior(depth_mm, efficiency=0.85))
    assert fit.depth_mm == pytest.approx(depth_mm, rel=0.03)
    assert fit.efficiency == pytest.approx(0.85, rel=0.03)


@pytest.mark.parametrize(("event_class", "photons"), [("doubles", 2), ("triples", 3)])
def test_the_singles_closure_goes_as_its_power_of_the_efficiency(event_class, photons):
    """Each decay's photons would all be stopped, but the true detector keeps 0.9 of them."""
    decays = np.zeros((6, 6))
    decays[2, photons - 2] = 1
    spectrum = 1e6 * 0.9 * peak(511)
    measured = efficiency.MeasuredSingles({event_class: 1e6 * 0.9**photons}, spectrum, spectrum, spectrum > 0, 0.0)
    yields = [efficiency.Yield(decays, peak(511), np.ones(NODES))]
    assert measured.closure(yields, 1.0) == pytest.approx(0.9 ** (photons - 1))
    assert measured.closure_power(yields, 1.0) == pytest.approx(photons - 1)


def test_a_second_tracer_with_many_singles_for_each_pair_weakens_the_closure():
    """The emitter's photons are all stopped, and it gives 1 - e doubles for each triple if a share e is kept."""
    emitter, pure = np.zeros((2, 6, 6))
    emitter[2, 1] = pure[2, 0] = 1

    def power(pure_singles):
        spectra = peak(511), pure_singles * peak(511)
        yields = [efficiency.Yield(*one, np.ones(NODES)) for one in zip((emitter, pure), spectra, strict=True)]
        measured = efficiency.MeasuredSingles(
            {"triples": 1e6, "doubles": 3e6}, peak(511), peak(511), peak(511) > 0, 0.0
        )
        return measured.closure_power(yields, 0.5)

    def singles(pure_singles, kept):
        emitter_decays = 1 / kept**3
        return kept * (emitter_decays + pure_singles * (3 / kept**2 - emitter_decays * (1 - kept)))

    assert power(1.0) == pytest.approx(1)
    assert power(5.0) == pytest.approx(math.log(singles(5, 0.5) / singles(5, 0.475)) / math.log(0.95))
    assert power(5.0) < 0.5


def test_another_source_in_a_spectrum_is_found_only_where_it_is():
    tracers, other = 1e6 * peak(511), 2e5 * peak(700, 150)
    assert efficiency.amount_of(other, [tracers], 0.7 * tracers + 1.2 * other) == pytest.approx(1.2)
    assert efficiency.amount_of(other, [tracers], 0.7 * tracers) == 0
    assert efficiency.amount_of(other, [tracers], tracers + 2e5 * peak(1157)) == 0


def test_the_shape_of_a_spectrum_shows_its_continuum_and_not_its_resolution():
    def spectrum(continuum, width=1.0):
        return 1e6 * peak(511, 30 * width), 2e5 * (peak(1157, 60 * width) + continuum * peak(800, 200))

    def misfit(*tracers):
        yields = [efficiency.Yield(None, one, None) for one in tracers]
        return np.square(efficiency.MeasuredSingles({}, measured, measured, None, 0).shape_misfit(yields)).sum()

    measured = np.array([0.7, 1.5]) @ spectrum(0.6)
    assert misfit(*spectrum(0.6)) < 0.01
    assert misfit(*spectrum(0.45)) > 3 * misfit(*spectrum(0.6, 1.05))
    assert misfit(*spectrum(0.45)) > 20


def test_rival_detectors_widen_the_error_only_as_far_as_they_fit():
    assert depth_fit.spread_among([0.0, 0.3], [5.0, 5.0]) == pytest.approx(0.3 / math.sqrt(2))
    assert depth_fit.spread_among([0.3, 0.0], [45.0, 5.0]) < 1e-4
    decays = np.zeros((6, 6))
    decays[2, 1] = 1
    by_depth = [efficiency.Yield(decays * depth_mm**2, peak(511), np.ones(NODES)) for depth_mm in depth_fit.DEPTHS_MM]
    assert depth_fit.log_triples(by_depth, depth_fit.DetectorFit(0, 10, 0.5, 1)) == pytest.approx(math.log(100 / 8))
