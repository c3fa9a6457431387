"""Each tracer's verdict: whether its activities can be published, and if not, why."""

import math
from collections.abc import Sequence

from mplor_cli.base.tables import Summary
from mplor_cli.images.checks.total_errors import TotalErrors

#: A sound total is meant to be within this share of the truth.
_SOUND_WITHIN = 0.12
#: The largest relative standard deviation that the counts may give a sound total, which is half of that.
_MOST_NOISE = _SOUND_WITHIN / 2
#: The same with the scale's error. That is a cautious one, which in `make validate` is 1.6 times the true spread.
_MOST_ERROR = 0.08
#: A sound image may exceed its counts, or fall short of them, by this share beyond the noise of that comparison.
_MOST_EXCESS = 0.08
#: What it means if a term of the model is missing.
_WITHOUT = {
    "attenuation": "Attenuation is not corrected, so any activity in matter reads too low.",
    "scatter": "Scatter is not corrected, so cold regions read too high and hot ones too low.",
    "randoms": "Randoms are not corrected, so the activities read too high.",
}


def doubts_about_model(missing: Sequence[str]) -> list[str]:
    """A sentence for each correction that the images lack."""
    return [_WITHOUT[term] for term in missing]


def doubts_about_total(errors: TotalErrors, index: int, scale_error: float | None) -> list[str]:
    """What speaks against one tracer's total activity: its closure, and its noise together with its scale's error."""
    noise = float(errors.noise[index])
    excess = float(errors.excess[index])
    excess_noise = float(errors.excess_noise[index])
    known_scale_error = 0.0 if scale_error is None else scale_error
    doubts = []
    if abs(excess) > _MOST_EXCESS + 2 * excess_noise:
        size = f"about {abs(excess):.0%}" if excess < 1 else "far"
        direction = "high" if excess > 0 else "low"
        doubts.append(f"By the closure, its total is {size} too {direction} for the counts.")
    if noise > _MOST_NOISE or math.hypot(noise, known_scale_error) > _MOST_ERROR:
        doubts.append(_about_error(noise, known_scale_error))
    return doubts


def _about_error(noise: float, scale_error: float) -> str:
    """A sentence on a total that is too uncertain, which names the larger of its two relative errors."""
    if noise > 1:
        return "Its events cannot be told from the noise of the randoms and the other tracers, so it may be absent."
    error = math.hypot(noise, scale_error)
    if noise > min(scale_error, _MOST_NOISE):
        return f"It has few events of its own, so its total is uncertain by {error:.0%}."
    return f"The singles give its scale only roughly, so its total is uncertain by {error:.0%}."


def as_sentence(warning: str) -> str:
    """A warning's text, with a full stop at its end."""
    return warning if warning.endswith(".") else f"{warning}."


def verdict_of(doubts: Sequence[str]) -> Summary:
    """A tracer's verdict for the summary, with each doubt once. It is sound only if there are none."""
    return {"verdict": "doubtful" if doubts else "sound", "doubts": list(dict.fromkeys(doubts))}
