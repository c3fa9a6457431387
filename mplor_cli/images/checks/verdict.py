"""Each tracer's verdict: whether its activities can be published, and if not, why."""

import math
from collections.abc import Sequence

from mplor_cli.base.tables import Summary
from mplor_cli.images.checks.total_errors import TotalErrors

#: A sound total is meant to be within this share of the truth.
_SOUND_WITHIN = 0.12
#: So one standard deviation of it may be half of that.
_MOST_ERROR = _SOUND_WITHIN / 2
#: And an image may exceed its counts, or fall short of them, by this much beyond the noise of that comparison.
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
    doubts = []
    noise, excess, excess_noise = (float(values[index]) for values in errors)
    if abs(excess) > _MOST_EXCESS + 2 * excess_noise:
        size = f"about {abs(excess):.0%}" if excess < 1 else "far"
        doubts.append(f"By the closure, its total is {size} too {'high' if excess > 0 else 'low'} for the counts.")
    if math.hypot(noise, scale_error or 0) > _MOST_ERROR:
        doubts.append(_about_error(noise, scale_error or 0))
    return doubts


def _about_error(noise: float, scale_error: float) -> str:
    if noise > 1:
        return "Its events cannot be told from the noise of the randoms and the other tracers, so it may be absent."
    if noise > scale_error:
        return f"It has few events of its own, so its total is uncertain by {math.hypot(noise, scale_error):.0%}."
    return (
        f"The singles give its scale only roughly, so its total is uncertain by {math.hypot(noise, scale_error):.0%}."
    )


def as_sentence(warning: str) -> str:
    return warning if warning.endswith(".") else f"{warning}."


def verdict_of(doubts: Sequence[str]) -> Summary:
    return {"verdict": "doubtful" if doubts else "sound", "doubts": list(dict.fromkeys(doubts))}
