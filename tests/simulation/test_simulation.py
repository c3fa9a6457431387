import numpy as np
import pytest
from scipy import stats
from support import ONE_CORE, SAMPLES, config, read_tree

import mplor_cli
from mplor_cli.base import rng
from mplor_cli.setup.materials import coefficients
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.physics import photons, sampling, transport
from mplor_cli.simulation.physics.world import mapped_medium, ring_of, water_medium


def draws(function, *arguments, uniforms=1, count=20_000):
    """The function's last arguments are uniform draws."""
    chances = np.random.default_rng(1).uniform(1e-7, 1 - 1e-7, (count, uniforms)).astype("f4")
    return np.array([function(*arguments, *row) for row in chances])


def queue_of(count, **fields):
    queue = photons.empty_queues(1)[0]
    for name, value in fields.items():
        queue[getattr(photons, name) :][:count] = value
    return queue


def simulated(*overrides):
    summary = mplor_cli.simulate("singles.root", config(*overrides), options=ONE_CORE)
    return summary, read_tree("singles.root", "Singles")


@pytest.mark.parametrize("energy_kev", [511.0, 1274.5])
def test_compton_follows_klein_nishina(energy_kev):
    cosine = draws(sampling.compton_cosine, np.float32(energy_kev))
    scattered_kev = np.array([sampling.scattered_kev(np.float32(energy_kev), one) for one in cosine.astype("f4")])
    grid = np.linspace(-1, 1, 4001)
    ratio = 1 / (1 + energy_kev / 511 * (1 - grid))
    up_to = np.cumsum(ratio**3 + ratio - ratio**2 * (1 - grid**2))
    assert stats.kstest(cosine, lambda x: np.interp(x, grid, up_to / up_to[-1])).pvalue > 0.001
    np.testing.assert_allclose(1 / scattered_kev - 1 / energy_kev, (1 - cosine) / 511, rtol=1e-5, atol=1e-9)


def test_directions_are_isotropic_and_turn_by_the_angle():
    directions = draws(sampling.isotropic, uniforms=2)
    assert all(stats.kstest(axis, "uniform", (-1, 2)).pvalue > 0.001 for axis in directions.T)
    old = (0.6, 0.0, -0.8)
    new = draws(sampling.turned, old, 0.3, np.sqrt(1 - 0.3**2), count=3000)
    np.testing.assert_allclose([new @ old, np.linalg.norm(new, axis=1)], np.full((2, 3000), [[0.3], [1]]), atol=1e-5)
    np.testing.assert_allclose(new.mean(axis=0), 0.3 * np.array(old), atol=0.04)


@pytest.mark.parametrize(
    "medium",
    [water_medium([Shape(radius_mm=100)], []), mapped_medium(np.full((50, 50, 50), 0.5), 8.0)],
    ids=["shape", "map"],
)
def test_water_attenuates_exponentially(medium):
    assert coefficients("water")[0, 511] == pytest.approx(0.0096, rel=0.01)
    ring, unscattered = ring_of(config("scanner=mct").scanner, (0, 1500)), 0
    for key in range(5):
        queue, count = queue_of(2000, DX=1, ENERGY=511), 2000
        while count:  # any scatter takes a photon below this floor
            transport.step_in_water(rng.key_of(key, count), queue, count, medium, ring, 511.0)
            unscattered += np.count_nonzero(queue[photons.FATE :][:count] == transport.LEAVES)
            count = photons.sift(queue, count, transport.GOES_ON, queue, 0, np.zeros(2000, "u4"))
    assert unscattered / 10_000 == pytest.approx(np.exp(-0.96), abs=0.015)


def test_the_series_for_the_logarithm_and_the_circle():
    chances = np.geomspace(2.0**-24, 1 - 2.0**-24, 3000).astype("f4")
    np.testing.assert_allclose([sampling.exponential(one) for one in chances], -np.log(chances), rtol=1e-6, atol=1e-6)
    chances = np.linspace(0, 1, 1001, dtype="f4")
    points = np.array([sampling.on_circle(one) for one in chances]) @ [1, 1j]
    np.testing.assert_allclose(points, -np.exp(2j * np.pi * chances.astype(float)), atol=3e-6)


def test_a_photon_below_the_threshold_still_adds_to_another_in_its_module():
    scan = (
        "scanner={inner_radius_mm: 50, modules: 4, crystals: [25, 50], crystal_mm: [4, 4, 60]}",
        "isotope={name: X, lines: [{energy_kev: 1000}, {energy_kev: 200}]}",
        "simulate.seconds=3",
    )
    counts = []
    for low_kev in (0, 460):
        energy = simulated(*scan, f"simulate.energy_window_kev=[{low_kev},1500]")[1]["energy"]
        counts.append(np.isclose(energy, 1.2).sum())
    assert counts[1] == pytest.approx(counts[0], abs=4 * np.sqrt(2 * counts[0]))
    assert counts[0] > 1000


def test_counts_and_spectrum_are_gates():
    gate = read_tree(SAMPLES / "i124_x50_z0_delayed.root", "Singles")["TotalEnergyDeposit"]
    _, ours = simulated("isotope=I-124", "simulate.source_mm=[50,0,0]", "simulate.seconds=100")
    groups = mplor_cli.coincide("singles.root", "c.root", config("coincide.group_by=event"))
    assert [groups["singles"], groups["doubles"], groups["triples"]] == pytest.approx([433905, 51305, 3305], rel=0.1)
    edges = [0.46, 0.505, 0.515, 0.595, 0.61, 0.715, 0.73, 1.0, 1.5]
    shares = [np.histogram(energy, edges)[0] / len(energy) for energy in (ours["energy"], gate)]
    np.testing.assert_allclose(*shares, atol=0.025)


def test_decays_are_poisson_and_fill_their_sources():
    phantom = (
        "phantom={sources: [{radius_mm: 20, centre_mm: [30, 0, 0], isotope: 1}, {radius_mm: 10, length_mm: 40, "
        "pure_isotope: 2}]}"
    )
    summary, singles = simulated(phantom, "simulate.seconds=4")
    assert summary["decays"] == pytest.approx(700 * 4 * (33.51 + 2 * 12.57), rel=0.01)
    first = np.unique(singles["eventID"], return_index=True)[1]
    gaps = np.diff(singles["time"][first])
    assert stats.kstest(gaps / gaps.mean(), "expon").pvalue > 0.001
    x, y, z = (singles[f"sourcePos{axis}"] for axis in "XYZ")
    pure = singles["sourceID"] == 1
    assert np.sqrt((x - 30) ** 2 + y**2 + z**2)[~pure].max() == pytest.approx(20, abs=0.1)
    assert (np.hypot(x, y)[pure].max(), np.abs(z[pure]).max()) == pytest.approx((10, 20), abs=0.1)
    assert np.percentile(singles["energy"][pure], 99) == pytest.approx(0.511)


def test_the_pair_is_delayed_and_not_quite_collinear():
    sharp = "isotope={name: X, positron_range_mm: 0, lines: [{energy_kev: 1000}]}"
    simulated(
        sharp,
        "phantom={sources: [{radius_mm: 0.01, isotope: 1}]}",
        "simulate.background_bq_per_ml=1e13",
        "simulate.seconds=4",
        "simulate.annihilation_delay_ps=400",
    )
    mplor_cli.run("singles.root", "out.root", config(sharp, "coincide.group_by=event"), blur=False)
    events = read_tree("out.root", "Coincidences")
    clean = np.isclose(events["energy1"], 0.511) & np.isclose(events["energy2"], 0.511)
    assert np.mean((events["time1"] - events["time3"])[clean]) * 1e12 == pytest.approx(400, rel=0.1)
    one, two = (
        np.stack([events[f"globalPos{axis}{n}"][clean] for axis in "XYZ"], axis=1).astype(float) for n in (1, 2)
    )
    sine = np.linalg.norm(np.cross(one, two), axis=1) / np.linalg.norm(one, axis=1) / np.linalg.norm(two, axis=1)
    assert np.percentile(sine, 2) > 1e-4  # photoelectric pairs would give zero


def test_hits_lie_in_the_modules_of_any_ring():
    ring = (
        "scanner={inner_radius_mm: 120, modules: 7, crystals: [20, 10], crystal_mm: [4, 4, 15], module_rings: 2, "
        "ring_gap_mm: 30, first_module_deg: 10}"
    )
    singles = simulated(ring, "simulate.seconds=3")[1]
    place = singles["globalPosX"] + 1j * singles["globalPosY"]
    module = np.rint((np.degrees(np.angle(place)) - 10) / (360 / 7)) % 7
    local = place * np.exp(-1j * np.radians(10 + module * 360 / 7))
    assert (local.real.min(), local.real.max(), np.abs(local.imag).max()) == pytest.approx((120, 135, 40), abs=0.1)
    assert (np.abs(singles["globalPosZ"]).min(), np.abs(singles["globalPosZ"]).max()) == pytest.approx(
        (15, 55), abs=0.1
    )
    assert stats.chisquare(np.bincount(module.astype(int))).pvalue > 0.001


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("simulate.source_mm=[150,0,0]", "the bore ends"),
        ("simulate.tracers=pure_isotope", "no source"),
        ("simulate.activity_bq=1e13", "the limit"),
        ("scanner={lut: a.lut}", "ring of modules"),
        ("simulate.energy_window_kev=[600,1500]", "no pair"),
    ],
)
def test_impossible_scans_are_refused(override, message):
    with pytest.raises(mplor_cli.ConfigError, match=message):
        simulated(override)


def test_decays_follow_the_half_life():
    settings = config("isotope=O-14", "simulate={seconds: 141.212, activity_bq: 1000, decay: true}")
    assert mplor_cli.simulate("singles.root", settings)["decays"] == pytest.approx(750 * 70.606 / np.log(2), rel=0.015)
    unknown = config("isotope={name: X-1, lines: [{energy_kev: 900, per_positron: 1}]}", "simulate.decay=true")
    with pytest.raises(mplor_cli.ConfigError, match="half_life_seconds"):
        mplor_cli.simulate("other.root", unknown)


def test_the_nema_body_holds_its_volume():
    settings = config("scanner=mct", "phantom=nema-iec", "simulate={seconds: 0.01, tracers: pure_isotope}")
    area_mm2 = np.pi * (147**2 + 77**2) / 2 + 140 * 77 - np.pi * 25**2
    spheres_mm3 = np.pi / 6 * sum(size**3 for size in (10, 13, 17, 22, 28, 37))
    expected = 0.01 * 700 * (180 * area_mm2 + 3 * spheres_mm3) / 1000
    assert mplor_cli.simulate("singles.root", settings)["decays"] == pytest.approx(expected, rel=0.015)
