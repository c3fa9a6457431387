"""How the classes' errors reach each tracer's total, and when they make it doubtful."""

import numpy as np
import pytest

from mplor_cli.images.checks.total_errors import noise_factor, total_errors
from mplor_cli.images.checks.verdict import doubts_about_total

#: The gamma emitter gives all the triples and three quarters of the doubles.
EVENTS = np.array([[1e4, 0], [3e5, 1e5]])
NONE = np.zeros(2)


def test_the_pure_emitter_gets_the_noise_of_what_is_taken_off():
    errors = total_errors(EVENTS, np.array([0.01, 0.002]), np.ones(2), NONE)
    assert errors.noise == pytest.approx([0.01, np.hypot(3 * 0.01, 4 * 0.002)], rel=1e-3)
    assert errors.excess == pytest.approx([0, 0], abs=1e-9)


def test_too_much_of_one_tracer_is_too_little_of_the_other():
    """The true doubles are 3e5 / 1.1 of the first and the rest of the second."""
    errors = total_errors(EVENTS, NONE, np.array([1.1, 1.0]), NONE)
    assert errors.excess == pytest.approx([0.1, 1e5 / (4e5 - 3e5 / 1.1) - 1], rel=1e-3)


def test_a_faint_tracers_closure_casts_no_doubt_on_the_other():
    errors = total_errors(np.array([[1e3, 0], [1e4, 2e5]]), np.array([0.03, 0.002]), np.array([1.2, 1.0]), NONE + 0.01)
    assert "about 20% too high" in doubts_about_total(errors, 0, 0.04)[0]
    assert doubts_about_total(errors, 1, 0.03) == []


@pytest.mark.parametrize(
    ("noise", "scale_error", "words"),
    [(0.01, 0.045, None), (0.01, None, None), (0.1, 0.03, "few events"), (0.01, 0.1, "scale"), (2, None, "absent")],
)
def test_noise_and_the_scales_error_count_together(noise, scale_error, words):
    errors = total_errors(np.array([[1e4]]), np.array([noise]), np.ones(1), np.zeros(1))
    assert [words in doubt for doubt in doubts_about_total(errors, 0, scale_error)] == [True] * bool(words)


def test_the_total_of_an_unevenly_seen_image_is_noisier_than_its_counts():
    activity, sensitivity = np.array([100.0, 300.0, 200.0, 50.0]), np.array([0.5, 4.0, 9.0, 0.0])
    counts = np.random.default_rng(1).poisson(activity * sensitivity, (20_000, 4))
    totals = (counts[:, :3] / sensitivity[:3]).sum(axis=1)
    ratio = (totals.std() / totals.mean()) / (counts.sum(axis=1).std() / counts.sum(axis=1).mean())
    assert noise_factor(activity, sensitivity) == pytest.approx(ratio, rel=0.03)
