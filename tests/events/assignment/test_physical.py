"""The physical method: its formulas, and what it estimates."""

import nibabel
import numpy as np
import pytest
from scipy import integrate, stats
from support import ONE_CORE, assert_same_trees, config, decay, read_tree, write_root
from triples import I124, NA22, outcome

import mplor_cli
from mplor_cli.base.tables import hits_of, join_photons
from mplor_cli.events.assignment.physical import spectra
from mplor_cli.events.assignment.physical.chord import Chords
from mplor_cli.events.assignment.physical.estimate import loss_to_hidden_tail, setting_of
from mplor_cli.events.assignment.physical.model_source import TripleSample
from mplor_cli.events.assignment.physical.slow_delay import Residuals, mixture_in_matter
from mplor_cli.events.assignment.physical.timing import delayed_gaussian, timing_table
from mplor_cli.setup.delays import DelayComponent
from mplor_cli.setup.isotopes import tabulated

SHARP = ("resolution.time_fwhm_ps=100", "resolution.energy_fwhm_percent=18")
C = 0.299792458


@pytest.mark.parametrize("mean_ps", [3.0, 120.0, 2000.0])
def test_the_delayed_gaussian_is_scipys(mean_ps):
    residual = np.linspace(-5000, 400, 200)
    expected = stats.exponnorm.pdf(-residual, mean_ps / 80, scale=80)
    np.testing.assert_allclose(delayed_gaussian(residual, 80.0, mean_ps), expected, rtol=1e-4, atol=1e-200)


def test_the_chord_integral_equals_quadrature():
    settings, hit_mm = config("resolution.position_fwhm_mm=0"), [(-160, 30, 0), (160, 30, 0), (20, -165, 40)]
    singles = decay((40, 30, 0), hit_mm, (511, 511, 1274))
    singles["time"] += [200e-12, 90e-12, 0]
    hits, sigma = hits_of(join_photons(singles, np.array([[0, 1, 2]]))), 500 / 2.35482
    table = timing_table([[DelayComponent(mean_ps=120)]], settings.resolution, 0.0, 3000.0)
    t = hits.time_ps[0]

    def density(t0, x):
        """Of the three times, for an annihilation at x and t0."""
        path = np.linalg.norm(np.subtract(hit_mm[2], (x, 30, 0)))
        pair = stats.norm.pdf(t[0], t0 + (x + 160) / C, sigma) * stats.norm.pdf(t[1], t0 + (160 - x) / C, sigma)
        return pair * stats.exponnorm.pdf(t0 + path / C - t[2], 120 / sigma, scale=sigma) / (path * 320) ** 2

    x, t0 = np.linspace(-1, 1, 301) * np.sqrt(105**2 - 30**2), np.linspace(-2000, 2000, 401)
    expected = integrate.simpson([integrate.simpson(density(t0, place), x=t0) for place in x], x=x)
    assert Chords(hits, setting_of(settings)).integrals(table, None).triple[0, 0, 0] == pytest.approx(
        expected, rel=0.01, abs=0
    )


def test_every_energy_shape_is_a_density():
    basis = spectra.basis_for(tabulated("Y-86"), 12.0, "proportional", 460.0, 1500.0)
    shapes = np.vstack([basis.annihilation, basis.gamma, basis.scattered])
    np.testing.assert_allclose(shapes.sum(axis=1) * spectra.STEP_KEV, 1, atol=0.002)


@pytest.mark.parametrize("delay_ps", [0, 120, 400])
def test_it_finds_the_delay_and_keeps_its_accuracy(delay_ps, caplog):
    added = ("isotope=I-124", *SHARP, f"blur.annihilation_delay_ps={delay_ps}")
    model, physical = outcome(I124, *added)
    assert not caplog.text
    assert model["mean_delay_ps"] == pytest.approx(delay_ps, rel=0.15, abs=10)
    assert (model["time_walk_ps"], model["threshold_kev"]) == (0, 460)
    mle, benchmark = (outcome(I124, *added, f"assign.method={name}")[1] for name in ("mle", "benchmark"))
    assert physical > max(mle + (0.1 if delay_ps else -0.003), benchmark + 0.01)
    assert ("physical" in caplog.text) == bool(delay_ps)


def test_it_finds_a_walk_and_gains_by_it():
    walking = (*SHARP, "blur.time_walk_ps=600")
    model, corrected = outcome(NA22, *walking)
    assert model["time_walk_ps"] == pytest.approx(600, abs=70)
    assert corrected > outcome(NA22, *walking, "assign.time_walk_ps=0")[1]


def test_it_finds_a_low_threshold():
    mplor_cli.simulate("low.root", config("simulate.energy_window_kev=[250,1500]", "simulate.seconds=5"))
    assert outcome("low.root")[0]["threshold_kev"] == 250


def test_knowing_the_modules_resolutions_helps():
    modules = "resolution.module_time_fwhm_ps=[60,900,60,900,60,900,60,900,60,900,60,900,60,900,60,900]"
    settings = ("isotope=I-124", "resolution.energy_fwhm_percent=25", "coincide.group_by=event")
    mplor_cli.blur(I124, "blurred.root", config(*settings, modules))
    known = outcome("blurred.root", *settings, blur=False)[1]
    assert known > outcome("blurred.root", *settings, "resolution.time_fwhm_ps=638", blur=False)[1]


def test_a_prior_from_the_data_or_an_image_settles_doubtful_triples():
    settings = ("isotope=I-124", "resolution.energy_fwhm_percent=18")
    flat = outcome(I124, *settings, "assign.positron_range=true", "assign.non_collinearity=true")[1]
    assert outcome(I124, *settings, "assign.prior=self")[1] > max(0.99, flat + 0.02)
    for x_mm, helps in ((50, True), (-50, False)):
        affine = np.diag([4.0, 4, 4, 1])
        affine[:3, 3] = (x_mm - 4, -4, -4)
        nibabel.save(nibabel.Nifti1Image(np.ones((3, 3, 3), "f4"), affine), "prior.nii")
        assert (outcome(I124, *settings, "assign.prior=prior.nii")[1] > 0.99) == helps


def test_the_posterior_is_a_probability():
    outcome(I124, "isotope=I-124", "resolution.energy_fwhm_percent=18")
    summary, posterior = mplor_cli.evaluate("out.root"), read_tree("out.root", "Coincidences")["posterior"]
    assert posterior.mean() == pytest.approx(summary["accuracy_of_assigned"], abs=0.02)


def test_chunks_cores_steps_and_a_saved_model_change_nothing():
    settings = ("assign.method=physical", "assign.prior=self")
    mplor_cli.run(NA22, "a.root", config(*settings), save_model="model.json", options=ONE_CORE)
    mplor_cli.blur(NA22, "blurred.root", config())
    mplor_cli.coincide("blurred.root", "c.root")
    mplor_cli.assign("c.root", "b.root", config(*settings, "input.chunk_rows=97"), options=mplor_cli.Options(jobs=2))
    mplor_cli.assign("c.root", "saved.root", config("assign.method=physical", "assign.model=model.json"))
    for other in ("b.root", "saved.root"):
        assert_same_trees("a.root", other, "Coincidences", "Rejected")


def test_the_sample_is_bounded_and_independent_of_the_cuts():
    singles = read_tree(NA22, "Singles")
    hits = hits_of(join_photons(singles, np.arange(3000).reshape(-1, 3)))
    whole, pieces = TripleSample(50), TripleSample(50)
    whole.add(hits)
    for start in reversed(range(0, 1000, 37)):
        pieces.add(hits[start : start + 37])
    assert len(whole.hits()) == 50
    np.testing.assert_array_equal(whole.hits().energy_kev, pieces.hits().energy_kev)


def test_a_model_for_other_data_is_refused(tmp_path):
    outcome(NA22, save_model="model.json")
    for override, message in (("isotope=I-124", "isotope"), (SHARP[0], "resolution"), ("assign.prior=self", "differs")):
        with pytest.raises(mplor_cli.MplorError, match=message):
            outcome(NA22, "assign.model=model.json", override)
    (tmp_path / "model.json").write_text((tmp_path / "model.json").read_text()[:500])
    with pytest.raises(mplor_cli.InputError, match="not a model"):
        outcome(NA22, "assign.model=model.json")


def test_few_or_no_triples_fall_back_on_the_defaults(caplog):
    one = decay((50, 0, 0), [(-160, 0, 0), (160, 0, 0), (0, 160, 30)], (511, 511, 1274))
    assert outcome(write_root("one.root", one))[1] == 1
    assert "only 1 triples" in caplog.text
    assert outcome(write_root("none.root", {name: column[:0] for name, column in one.items()}))[1] is None


def test_true_probability_is_a_better_filter_than_the_threshold():
    mplor_cli.simulate("singles.root", config("phantom=heterogeneity", "simulate.seconds=0.4"))
    kept = mplor_cli.run("singles.root", "mle.root", config("assign.min_time_log_probability=19"))["assigned"]
    mplor_cli.run("singles.root", "all.root", config("assign.method=physical"))
    least = np.sort(read_tree("all.root", "Coincidences")["trueProbability"])[-kept]
    mplor_cli.run("singles.root", "cut.root", config("assign.method=physical", f"assign.min_true_probability={least}"))
    assert mplor_cli.evaluate("cut.root")["good_fraction"] > mplor_cli.evaluate("mle.root")["good_fraction"] + 0.03


def test_it_sees_a_slow_delay_that_the_window_cuts_off():
    scan = config("simulate={annihilation_delay_ps: tissue, seconds: 0.6, activity_bq: 4e6}")
    mplor_cli.simulate("slow.root", scan)
    model = outcome("slow.root", "resolution.time_fwhm_ps=200")[0]
    assert model["mean_delay_ps"] == pytest.approx(0.1 * 125 + 0.6 * 400 + 0.3 * 2000, rel=0.15)


@pytest.mark.parametrize(
    ("means_ps", "shares", "slow"), [((125, 400, 1900), (0.1, 0.6, 0.3), 0.3), ((400,), (1,), 0), ((800,), (1,), 0)]
)
def test_matters_tail_is_inferred_behind_a_short_window_but_not_invented(means_ps, shares, slow):
    rng, setting, count = np.random.default_rng(1), setting_of(config("resolution.time_fwhm_ps=900")), 20_000
    value_ps = rng.normal(0, 1.67**0.5 * 900 / 2.355, count) - rng.exponential(rng.choice(means_ps, count, p=shares))
    value_ps = value_ps[np.abs(value_ps) < 2700]
    delay = mixture_in_matter(Residuals(value_ps, 0 * value_ps - 2700, 0 * value_ps + 2700), setting) or ()
    assert sum(part.share for part in delay if part.mean_ps > 1000) == pytest.approx(slow, abs=0.04)


@pytest.mark.parametrize(
    ("true_delay", "time_fwhm_ps", "window_ns", "is_hidden"),
    [("tissue", 900, 1, True), (0, 200, 1, False), (120, 900, 4, False)],
)
def test_a_short_window_can_hide_the_delay_of_tissue(true_delay, time_fwhm_ps, window_ns, is_hidden):
    def triples(delay):
        settings = config(
            f"simulate={{annihilation_delay_ps: {delay}, seconds: 15}}",
            f"resolution.time_fwhm_ps={time_fwhm_ps}",
            f"coincide.window_ns={window_ns}",
        )
        mplor_cli.simulate("singles.root", settings, options=ONE_CORE)
        mplor_cli.run("singles.root", "out.root", settings, options=ONE_CORE)
        return hits_of(read_tree("out.root", "Coincidences")), settings

    hits, settings = triples(true_delay)
    loss = loss_to_hidden_tail(hits, settings, (DelayComponent(mean_ps=120 if true_delay else 0),))
    assert loss == pytest.approx(1 - len(hits) / len(triples(120)[0]) if is_hidden else 0, abs=0.06)
