"""The time from a prompt gamma to the annihilation, as a mixture of exponentials."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from mplor_cli.setup.values import NonNegative, Positive, Section

DELAY_PRESETS: dict[str, list[dict[str, Any]]] = {
    "geant4-11.4": [{"mean_ps": 120}],
    # Para-positronium, free positrons and ortho-positronium, in round figures.
    "tissue": [{"mean_ps": 125, "share": 0.1}, {"mean_ps": 400, "share": 0.6}, {"mean_ps": 2000, "share": 0.3}],
}


class DelayComponent(Section):
    """One exponential of the annihilation delay. Shares are scaled to sum to one."""

    mean_ps: Annotated[NonNegative, Field(le=200_000)]
    share: Positive = 1.0


def _mixture(value: Any) -> Any:
    """Read a delay as a list of exponentials. It may be given as that list, as a preset's name, or as one mean."""
    if isinstance(value, list | tuple):
        return value
    word = str(value).strip().lower()
    if word[:1].isalpha() and word not in DELAY_PRESETS:
        raise ValueError(f"expected a mean in ps, {', '.join(DELAY_PRESETS)}, or a list of mean_ps and share")
    return DELAY_PRESETS.get(word, [{"mean_ps": value}])


Delay = Annotated[tuple[DelayComponent, ...], Field(min_length=1, max_length=16), BeforeValidator(_mixture)]
NO_DELAY = (DelayComponent(mean_ps=0),)
