"""The paper's likelihood, benchmarks and thresholds, against plain formulas."""

import itertools
import math

import numpy as np
import pytest
from support import SAMPLES, config, decay, read_record, read_tree
from triples import HITS, SOURCE, assigned

import mplor_cli
from mplor_cli.base.tables import Hits
from mplor_cli.events.assignment.methods import REASONS, Candidates, assign_lors
from mplor_cli.physics.geometry import chord_in_cylinder
from mplor_cli.setup.config.reconstruct import Fov

C_MM_PER_S = 299_792_458_000.0
FWHM = 2 * math.sqrt(2 * math.log(2))
LORS = [(0, 1, 2), (1, 2, 0), (0, 2, 1)]


def log_normal(x, mean, sigma):
    return -((x - mean) ** 2) / (2 * sigma**2) - math.log(sigma * math.sqrt(2 * math.pi))


def plain_energy(pair, gamma, line, floor):
    terms = [(e, 511) for e in pair] + [(max(gamma, floor), line)]
    return sum(log_normal(e, centre, 0.12 * centre / FWHM) for e, centre in terms)


def plain_time(p, t_s):
    one, two = (0, 1) if t_s[0] <= t_s[1] else (1, 0)
    direction = (p[two] - p[one]) / np.linalg.norm(p[two] - p[one])
    x = (p[one] + p[two]) / 2 + C_MM_PER_S * (t_s[one] - t_s[two]) / 2 * direction
    t0 = t_s[two] - np.linalg.norm(p[two] - x) / C_MM_PER_S
    return log_normal(t_s[2], t0 + np.linalg.norm(p[2] - x) / C_MM_PER_S, 500e-12 / FWHM)


def random_hits(count=200):
    rng = np.random.default_rng(1)
    angle = rng.uniform(0, 2 * np.pi, (count, 3))
    position = np.stack([165 * np.cos(angle), 165 * np.sin(angle), rng.uniform(-120, 120, (count, 3))], axis=-1)
    return Hits(rng.uniform(0, 1500, (count, 3)), rng.uniform(450, 1350, (count, 3)), position)


@pytest.mark.parametrize(
    ("isotope", "line", "floor"), [("22Na", 1274.5, 750), ("i124", 602.7, 0), ("Sc-44", 1157, 750)]
)
def test_scores_choice_and_posterior(isotope, line, floor):
    hits, settings = random_hits(), config(f"isotope={isotope}", "assign.time_weight=0.5")
    candidates = Candidates(hits, settings)
    result = assign_lors(candidates, settings.assign)
    assert result.accepted.any()
    for row in range(len(hits)):
        e, p, t = hits.energy_kev[row], hits.position_mm[row], hits.time_ps[row] * 1e-12
        energy = np.array([plain_energy(e[[a, b]], e[g], line, floor) for a, b, g in LORS])
        time = np.array([plain_time(p[list(lor)], t[list(lor)]) for lor in LORS])
        np.testing.assert_allclose(candidates.energy_log[row], energy, rtol=1e-9)
        np.testing.assert_allclose(candidates.time_log[row], time, rtol=1e-7, atol=1e-7)
        score = np.where(candidates.in_fov[row], energy + 0.5 * time, -np.inf)
        assert result.accepted[row] == np.isfinite(score).any()
        if result.accepted[row]:
            assert result.choice[row] == np.argmax(score)
            assert result.chosen(result.scores.posterior)[row] == pytest.approx(1 / np.exp(score - score.max()).sum())


def test_the_fov_test_equals_walking_along_the_segment():
    start, end = random_hits(400).position_mm.swapaxes(0, 1)[:2]
    points = start[:, None] + np.linspace(0, 1, 4001)[:, None] * (end - start)[:, None]
    inside = (np.hypot(points[..., 0], points[..., 1]) <= 105) & (np.abs(points[..., 2]) <= 80)
    enter, leave = chord_in_cylinder(start, end, Fov())
    np.testing.assert_allclose(np.maximum(leave - enter, 0), inside.mean(axis=1), atol=1e-3)


@pytest.mark.parametrize("method", ["mle", "mle-energy", "mle-time", "benchmark", "physical"])
def test_the_pair_comes_first_in_all_six_orders(method):
    orders = [list(order) for order in itertools.permutations(range(3))]
    energies = np.array([511, 511, 1274.5])
    decays = [decay(SOURCE, np.array(HITS)[o], energies[o], 1000 * (i + 1)) for i, o in enumerate(orders)]
    summary, events, _ = assigned(decays, f"assign.method={method}")
    assert summary["assigned"] == 6
    np.testing.assert_allclose(events["energy3"], 1.2745)
    np.testing.assert_allclose(events["timeLogProbability"], 21.354, atol=1e-3)
    assert ("posterior" in events) == (method != "benchmark")
    assert ("trueProbability" in events) == (method == "physical")


@pytest.mark.parametrize("method", ["mle", "benchmark", "physical"])
def test_degenerate_triples_give_no_nan(method):
    twice = decay(SOURCE, [HITS[0], HITS[0], HITS[1]], [511, 1274, 511], 1000)
    thrice = decay(SOURCE, [HITS[0]] * 3, [511, 511, 1274], 2000)
    axial = decay((0, 0, 0), [(0, 0, -150), (0, 0, 150), HITS[2]], [511, 511, 0], 3000)
    _, *trees = assigned([twice, thrice, axial], f"assign.method={method}")
    assert all(np.isfinite(column).all() for tree in trees for column in tree.values())
    assert trees[1]["reason"][0] == REASONS.index("outside_fov")


def test_the_benchmarks():
    sets = [(511, 511, 650.1), (511, 511, 649), (511, 700, 1274), (440, 511, 1274)]
    decays = [decay(SOURCE, HITS, energies, 1000 * (i + 1)) for i, energies in enumerate(sets)]
    summary, events, _ = assigned(decays, "assign.method=benchmark")
    assert (events["eventID1"].tolist(), summary["rejected"]) == ([1, 4], {"benchmark_energy": 2})
    _, events, _ = assigned(decays, "assign.method=benchmark", "assign.benchmark_pair_window_kev=[450,650]")
    assert events["eventID1"].tolist() == [1]
    # The most energetic photon cannot be the gamma here, since the other two miss the FOV.
    _, events, _ = assigned([decay(SOURCE, HITS, (620, 590, 500))], "assign.method=benchmark", "isotope=I-124")
    assert events["energy3"].tolist() == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("cut", "kept"),
    [
        (["assign.min_time_log_probability=19"], 3),
        (["assign.max_time_residual_sigma=1.5"], 2),
        (["assign.min_time_log_probability=19", "assign.time_log_probability=full"], 5),
    ],
)
def test_time_thresholds(cut, kept):
    """19 lies at 2.17 sigma_t, or at 8.3 for the six-factor product."""
    decays = [decay(SOURCE, HITS, (511, 511, 1274), 1000 * (i + 1)) for i in range(6)]
    for table, sigmas in zip(decays, (0, 1.4, 2.1, 2.25, 8.2, 8.5), strict=True):
        table["time"][2] += sigmas * 500e-12 / FWHM
    summary, events, _ = assigned(decays, *cut)
    assert events["eventID1"].tolist() == list(range(1, kept + 1))
    assert summary["rejected"] == {"time_threshold": 6 - kept}


def test_the_posterior_threshold_rejects_a_tie():
    corners = [(160 * math.cos(a), 160 * math.sin(a), 0) for a in np.radians([0, 120, 240])]
    tie = [decay((0, 0, 0), corners, (511, 511, 511))]
    assert assigned(tie)[1]["posterior"].tolist() == pytest.approx([1 / 3], abs=1e-3)
    assert assigned(tie, "assign.min_posterior=0.5")[0]["rejected"] == {"posterior_threshold": 1}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("assign.min_time_log_probability=22", "no event can pass 21.35"),
        ("resolution.time_fwhm_ps=0", "needs a width"),
        ("isotope=F-18", "no prompt gamma"),
        ("isotope=null", "needs the isotope"),
    ],
)
def test_hopeless_settings_are_refused(override, message, tmp_path):
    with pytest.raises(mplor_cli.ConfigError, match=message):
        mplor_cli.run(SAMPLES / "na22_x50_z0.root", "out.root", config(override))
    assert not list(tmp_path.iterdir())


def test_truth_never_reaches_a_decision():
    table = read_tree(SAMPLES / "na22_x50_z0.root", "Singles")
    scrambled = table | {name: table[name][::-1].copy() for name in ("eventID", "sourcePosX", "sourcePosZ")}
    for method in ("mle", "physical"):
        ours, theirs = (assigned([singles], f"assign.method={method}")[1] for singles in (table, scrambled))
        for name in ("time1", "time3", "posterior"):
            np.testing.assert_array_equal(ours[name], theirs[name])


def test_idle_keys_and_another_isotope_get_warnings(caplog):
    mplor_cli.blur(SAMPLES / "na22_x50_z0.root", "blurred.root", config("seed=7"))
    mplor_cli.run("blurred.root", "out.root", config("isotope=Sc-44", "assign.time_walk_ps=900"), blur=False)
    assert "makes no use of time_walk_ps" in caplog.text
    assert "was made for Na-22" in caplog.text
    assert read_record("out.root")["config"]["seed"] == 7
