"""The positron's spectrum, its range, and what becomes of one that leaves the body."""

import json

import numpy as np
import pytest
from support import SHARED, config, needs_shared

from mplor_cli.base import rng
from mplor_cli.base.tables import concat
from mplor_cli.setup.delays import NO_DELAY
from mplor_cli.setup.isotopes import Isotope, tabulated
from mplor_cli.setup.phantoms import Shape
from mplor_cli.setup.scanners import Scanner
from mplor_cli.simulation.physics import beta, photons, positrons, rays, transport
from mplor_cli.simulation.physics.world import Emitter, Voxels, mapped_medium, positron_ranges_mm, ring_of, water_medium
from mplor_cli.simulation.scan import configured_scan, scan_of, simulate_slice
from mplor_cli.tomography.grid import Grid

KEY = rng.key_of("positrons")
F18, FAST = tabulated("F-18"), Isotope(name="X", positron_range_mm=5)
WATER = water_medium([Shape(radius_mm=100)], [])


def ends_mm(medium, isotope, count=2000):
    """(3, count): where positrons from the origin stop or leave."""
    ranges_mm = positron_ranges_mm(isotope, [mode for mode in isotope.decay_modes() if mode.positron_kev is not None])
    queue = photons.empty_queues(1)[0]
    positrons.through_matter(KEY, queue, count, ranges_mm, medium, np.zeros(count, "u4"))
    return np.array([queue[axis:][:count] for axis in (photons.X, photons.Y, photons.Z)])


def singles_of(scan):
    return concat([simulate_slice(scan.world, part) for part in scan.slices()])


@pytest.mark.parametrize(("mean_kev", "charge", "endpoint_kev"), [(250, 8, 634), (632, 20, 1474), (687, 52, 1535)])
def test_the_mean_energy_gives_the_evaluated_endpoint(mean_kev, charge, endpoint_kev):
    """F-18, Sc-44 and I-124, from ENSDF."""
    assert beta.endpoint_kev(mean_kev, charge) == pytest.approx(endpoint_kev, rel=0.015)


def test_the_range_is_icrus_and_gives_back_the_energy():
    energies_kev = np.array([200.0, 500, 1000, 2000])
    ranges_mm = beta.csda_range_mm(energies_kev)
    np.testing.assert_allclose(ranges_mm, [0.449, 1.766, 4.367, 9.785], rtol=0.02)
    np.testing.assert_allclose([beta.energy_left_kev(one) for one in ranges_mm], energies_kev)


def test_the_walk_spreads_as_transport_theory_says():
    """With a transport mean free path of the range that is left, the mean square distance is half the range squared."""
    queue = photons.empty_queues(1)[0]
    ranges_mm = np.full((1, beta.QUANTILE_STEPS + 1), 3, "f4")
    positrons.through_matter(KEY, queue, 2000, ranges_mm, WATER, np.zeros(2000, "u4"))
    squares_mm2 = sum(queue[axis:][:2000] ** 2 for axis in (photons.X, photons.Y, photons.Z))
    assert np.sqrt(squares_mm2.mean()) == pytest.approx(3 / np.sqrt(2), rel=0.06)


def test_the_range_has_a_long_tail():
    lengths_mm = np.linalg.norm(ends_mm(WATER, F18), axis=0)
    assert 3.3 * lengths_mm.mean() < lengths_mm.max() < 2.45  # the range at the endpoint


def test_the_range_follows_the_density():
    lung = np.full((40, 40, 40), 0.25)
    np.testing.assert_allclose(ends_mm(mapped_medium(lung, 5.0), FAST), 4 * ends_mm(WATER, FAST), atol=1e-3)


@pytest.mark.parametrize("gap", [0, 0.3])
def test_a_layer_counts_by_its_mass(gap):
    """Across flat layers, the mass that a positron passes is the same as in water."""
    layers = np.ones(81)
    layers[41:43] = gap
    density = np.broadcast_to(layers, (81, 81, 81))
    depth_mm = np.interp(ends_mm(mapped_medium(density, 2.0), FAST)[2], np.arange(-81, 82, 2), np.cumsum([0, *layers]))
    in_water_mm = ends_mm(WATER, FAST)[2]
    assert np.mean(2 * depth_mm - 81 > 2) == pytest.approx(np.mean(in_water_mm > 2), abs=0.02)


@pytest.mark.parametrize(
    "medium", [water_medium([], []), mapped_medium(np.pad(np.zeros((3, 3, 3)), 1, constant_values=1), 1.0)]
)
def test_one_that_begins_in_air_moves_as_in_water(medium):
    np.testing.assert_array_equal(ends_mm(medium, FAST), ends_mm(WATER, FAST))
    assert not escapes(medium, FAST, np.zeros((5000, 3)), KEY).any()


def escapes(*given):
    return np.isnan(positrons.stops_mm(*given)[:, 0])


def test_one_with_no_range_stays():
    assert not ends_mm(WATER, Isotope(name="X", positron_range_mm=0)).any()


def test_shapes_and_maps_let_as_many_escape():
    rod = Shape(radius_mm=4, length_mm=6, centre_mm=(1, 0, 0))
    centres_mm = Grid((60, 60, 60), 0.2).centres_mm()
    inside = rod.contains(centres_mm)
    media = water_medium([rod], []), mapped_medium(inside, 0.2)
    shares = [escapes(medium, FAST, centres_mm[inside], KEY).mean() for medium in media]
    assert shares[0] == pytest.approx(shares[1], abs=0.01)
    assert escapes(WATER, F18, np.tile([0, 0, 99.9999], (5000, 1)), KEY).mean() > 0.5
    assert not escapes(WATER, F18, np.tile([0, 0, 97.5], (5000, 1)), KEY).any()


def test_a_line_meets_the_module_that_small_steps_find():
    scanner = Scanner(
        inner_radius_mm=30, modules=5, crystals=(8, 4), crystal_mm=(4, 4, 15), module_rings=3, ring_gap_mm=8
    )
    ring, generator, steps_mm = ring_of(scanner, (0, 1500)), np.random.default_rng(1), np.arange(2000) * 0.08
    queue, wrong, hits = photons.empty_queues(1)[0], 0, 0
    for start, direction in zip(
        generator.uniform(-1, 1, (300, 3)) * [15, 15, 50], generator.normal(size=(300, 3)), strict=True
    ):
        unit = direction / np.linalg.norm(direction)
        for axis, field in enumerate((photons.X, photons.Y, photons.Z)):
            queue[field:][:2000] = start[axis] + steps_mm * unit[axis]
        transport._modules(queue, 2000, ring)
        modules = queue[photons.MATTER :][:2000]
        first = np.argmax(modules >= 0)
        length_mm, module = rays.to_module(ring, tuple(start), tuple(unit))
        hits += module >= 0
        wrong += module != modules[first] or (module >= 0 and abs(length_mm - steps_mm[first]) > 0.09)
    assert hits > 80
    assert wrong <= 1  # a corner between two steps


@pytest.mark.parametrize("cover", [False, True])
def test_an_escaped_positron_gives_its_energy_to_a_module_unless_there_is_a_cover(cover):
    settings = config(
        "scanner=inveon",
        "isotope={name: X, positron_range_mm: 5, lines: [{energy_kev: 1, per_positron: 0}]}",
        "phantom={water: [{radius_mm: 0.1}], sources: [{radius_mm: 0.1, isotope: 1}]}",
        "simulate={background_bq_per_ml: 5e9, seconds: 1, energy_window_kev: [0, 9000]}",
        f"detector.cover={cover}",
    )
    scan = configured_scan(settings)
    singles = singles_of(scan)
    total_mev = np.bincount(singles["eventID"], singles["energy"])
    share = np.count_nonzero(total_mev) / scan.activity_bq
    if cover:
        assert total_mev.max() == pytest.approx(1.022)
        assert 0.2 < share < 0.62
    else:
        assert np.mean(total_mev[total_mev > 0] > 1.03) > 0.6
        assert share == pytest.approx(63.6 / np.hypot(63.6, 81), abs=0.025)  # the ring's share of all directions
    assert np.hypot(singles["globalPosX"], singles["globalPosY"]).min() > 80.499


@needs_shared
@pytest.mark.parametrize("tracer", ["I-124", "Sc-44"])
def test_a_mouse_gives_gates_counts(tracer):
    with np.load(SHARED / "gate10" / "mixtures" / "mouse.npz") as archive:
        scene, sizes = json.loads(archive["scene.json"]), np.bincount(archive[f"{tracer}/size"].ravel())
    sizes[1] = scene["recorded"][tracer]["lone"]
    grid, decays = Grid((100, 100, 181), scene["voxel_mm"]), 3e6
    at_mm = grid.centres_mm() - scene["centre_mm"]
    across = np.linalg.norm(at_mm[..., :2] / scene["semi_axes_mm"], axis=-1)
    body = (across <= 1) & (np.abs(at_mm[..., 2]) <= scene["length_mm"] / 2)
    levels = body.astype(float)
    for part in scene["parts"]:
        shape = Shape(radius_mm=part["radius_mm"], length_mm=part.get("length_mm"), centre_mm=part["at_mm"])
        levels[shape.contains(at_mm)] = part["levels"][scene["tracers"].index(tracer)]
    emitter = Emitter(Voxels(levels, grid.affine), tabulated(tracer), 0, decays)
    how = (Scanner(**scene["scanner"]), scene["energy_window_kev"], NO_DELAY, 1.0, KEY)
    ours = np.bincount(np.bincount(singles_of(scan_of([emitter], mapped_medium(body, grid.voxel_mm), *how))["eventID"]))
    ours, gate = ours / decays, sizes / scene["recorded"][tracer]["decays"]
    assert ours @ np.arange(len(ours)) == pytest.approx(gate @ np.arange(len(gate)), rel=0.03)
    assert ours[2] == pytest.approx(gate[2], rel=0.03)
    assert ours[3] == pytest.approx(gate[3], rel=0.06)
