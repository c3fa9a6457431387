"""The `fov`, `reconstruct` and `lifetime` sections, which set up the images."""

import itertools
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from mplor_cli.setup.config.common import Automatic, word_or_path
from mplor_cli.setup.values import Auto, Count, Distance, EnergyWindow, Length, NonNegative, Positive, Section, Word

MOST_FRAMES = 200


def _regularization(value: Any) -> Any:
    return str(value).strip().lower()  # None, too, means none


def _frame_edges(edges_s: tuple[float, ...]) -> tuple[float, ...]:
    frames = len(edges_s) - 1
    if not 1 <= frames <= MOST_FRAMES or any(start >= end for start, end in itertools.pairwise(edges_s)):
        raise ValueError(f"expected the rising edges of 1 to {MOST_FRAMES} frames, such as [0, 60, 120]")
    return edges_s


class Fov(Automatic):
    """The field of view, a centred cylinder. It has the paper's sizes until a scanner or the data give others."""

    AUTOMATIC = ("radius_mm", "length_mm")

    radius_mm: Positive = 105.0
    length_mm: Positive = 160.0

    def __str__(self) -> str:
        return f"radius {self.radius_mm:g} mm, length {self.length_mm:g} mm"


class Reconstruct(Automatic):
    """The `reconstruct` section: the voxels, the solver and the corrections of the images. `unmix` reads it too."""

    AUTOMATIC = ("iterations", "subsets")

    voxel_mm: Annotated[Length, Field(le=1000)] = 2.0
    iterations: Annotated[Count, Field(le=10_000)] = 4
    subsets: Annotated[Count, Field(le=500)] = 10
    candidates: Annotated[Literal["all", "chosen"], Word] = "all"
    randoms: bool = True
    scatter: bool = True
    regularization: Annotated[Literal["auto", "guided", "none"], BeforeValidator(_regularization)] = "auto"
    regularization_strength: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    psf: Annotated[bool | None, Auto] = None
    efficiency: Annotated[Literal["auto", "data", "config"], Word] = "auto"
    decay_correction: Annotated[bool | None, Auto] = None
    normalization: str | None = None
    normalization_cylinder: Fov = Fov(length_mm=200)
    attenuation: Annotated[str, BeforeValidator(word_or_path)] = "phantom"
    doubles_energy_window_kev: Annotated[EnergyWindow | None, Auto] = None
    post_filter_fwhm_mm: Annotated[Distance, Field(le=1000)] = 0.0
    sensitivity_lines: Annotated[Count, Field(ge=10_000, le=10**11)] = 20_000_000
    calibration_decays: Annotated[Count, Field(ge=100_000, le=10**11)] = 40_000_000
    #: For a calibration scan: the activity of each isotope in it at the scan's start, by the isotope's name.
    known_activity_bq: dict[str, Positive] | None = None
    regions: str | None = None
    frames_s: Annotated[tuple[NonNegative, ...], AfterValidator(_frame_edges)] | None = None


class Positronium(Section):
    """The `lifetime` section: what the fit of the positrons' lifetimes holds fixed, and which triples it takes."""

    regions: str | None = None
    para_ps: Annotated[Positive, Field(le=1000)] = 125.0  # the lifetime of para-positronium
    direct_ps: Annotated[Positive, Field(le=1000)] = 400.0  # the lifetime of positrons that annihilate directly
    para_to_direct: Annotated[NonNegative, Field(le=1000)] = 1 / 6  # the ratio of those two's shares
    window_ns: Annotated[Positive, Field(ge=15, le=500)] = 25.0  # delays are taken this far either side of zero
    gamma_energy_window_kev: Annotated[EnergyWindow | None, Auto] = None
