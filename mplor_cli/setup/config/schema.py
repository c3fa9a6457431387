"""Every config key, with its type and its default. `docs/config.md` explains the keys.

Each section is a pydantic model, and `Config`, at the end, holds them all. The private functions at the top tidy a
value as the user wrote it, or check it.
"""

import itertools
import math
import re
from collections.abc import Collection, Iterator
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationInfo,
    field_serializer,
    field_validator,
    model_validator,
)

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.units import FWHM_PER_SIGMA, tof_sigma_mm
from mplor_cli.setup.config.cluster import Cluster
from mplor_cli.setup.config.coincide import Coincide
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.config.methods import checked_method, is_own_method
from mplor_cli.setup.config.protocol import Protocol
from mplor_cli.setup.delays import NO_DELAY, Delay
from mplor_cli.setup.isotopes import Isotope, tabulated
from mplor_cli.setup.phantoms import PHANTOMS, Phantom
from mplor_cli.setup.scanners import SCANNERS, Scanner
from mplor_cli.setup.tracers import TracerKey, checked_tracers, emitters_among, in_role, roles_of
from mplor_cli.setup.values import (
    Auto,
    Count,
    Degrees,
    Distance,
    EnergyWindow,
    Length,
    NonNegative,
    Number,
    PerAxis,
    Point,
    Positive,
    Section,
    Share,
    Whole,
    Word,
    as_list,
    is_auto,
    thrice,
)

MOST_FRAMES = 200
#: The longest scan that can be simulated.
MOST_SECONDS = 3e4
_NO_TOF = "none"
#: These stand in place of an image's path, in `assign.prior` and `reconstruct.attenuation`.
WORDS_FOR_IMAGES = ("uniform", "self", "phantom", "none")
Quantity = Literal["time", "energy", "position"]
#: The key of `resolution` that holds each quantity's width.
WIDTH_KEYS: dict[Quantity, str] = {
    "time": "time_fwhm_ps",
    "energy": "energy_fwhm_percent",
    "position": "position_fwhm_mm",
}


def _branches_to_keep(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    word = value.strip().lower()
    if word not in ("all", "truth", "none"):
        raise ValueError("expected all, truth, none, or a list of branches")
    return word


def _word_or_path(value: Any) -> Any:
    """Put one of the known words in lower case. Anything else is a path, and stays as it is."""
    word = str(value).strip().lower()
    return word if word in WORDS_FOR_IMAGES else value


def _tree_names(value: Any) -> Any:
    names = as_list(value)
    all_text = all(isinstance(name, str) for name in names)
    if not all_text or len(set(names)) < len(names) or value in ([], ()):
        raise ValueError("expected a tree's name, or a list of different names")
    return value


def _quantities(value: Any) -> Any:
    """Check a list of quantities, and put it in a fixed order, so that equal lists make equal records."""
    names = {str(name).strip().lower() for name in as_list(value)}
    if not names <= set(WIDTH_KEYS):
        raise ValueError("expected a list of some of time, energy and position")
    return [name for name in WIDTH_KEYS if name in names]


def _no_tof(value: Any) -> Any:
    if value is None:  # an empty value is more likely a slip
        raise ValueError("expected a number, or none for a scanner without TOF")
    return None if isinstance(value, str) and value.strip().lower() == _NO_TOF else value


def _regularization(value: Any) -> Any:
    return str(value).strip().lower()  # None, too, means none


def _frame_edges(edges_s: tuple[float, ...]) -> tuple[float, ...]:
    frames = len(edges_s) - 1
    if not 1 <= frames <= MOST_FRAMES or any(start >= end for start, end in itertools.pairwise(edges_s)):
        raise ValueError(f"expected the rising edges of 1 to {MOST_FRAMES} frames, such as [0, 60, 120]")
    return edges_s


def _frame_name(value: Any) -> Any:
    return str(value).strip().lower().replace("centered", "centred").replace("gate ", "gate")


def _attenuation_unit(value: Any) -> Any:
    unit = str(value).replace(" ", "").lower()
    return "g/mL" if unit in ("g/ml", "g/cm3", "g/cm^3", "g/cc") else unit.replace("hu", "HU")


def _label_names(value: Any) -> Any:
    """Write each label as mplor does, so that 01 and 1 are the same. A path stays as it is."""
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, dict) or not all(isinstance(name, str) for name in value.values()):
        raise ValueError("expected a file's path, or a mapping such as {1: liver, 2: heart}")
    names = {}
    for label, name in value.items():
        if not re.fullmatch(r"(\d+:)?\d+", str(label).strip()):
            raise ValueError(f"{str(label)[:20]!r} is no label; write the number first, as in {{1: liver}}")
        names[":".join(str(int(part)) for part in str(label).split(":"))] = name
    return names


def _grids(value: Any) -> Any:
    """Make a sweep a list of grids, each of which has a list of values for each of its dotted keys."""
    grids = list(value) if isinstance(value, list | tuple) else [value]
    if not all(isinstance(grid, dict) for grid in grids):
        raise ValueError("expected keys with their values, such as {coincide.window_ns: [1, 2, 3]}, or a list of those")
    return [dict(_swept_keys(grid)) for grid in grids]


def _swept_keys(grid: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """Each of a grid's keys in dotted form, with its values. Its keys may also be nested, as in a config."""
    for key, values in grid.items():
        if isinstance(values, dict):
            yield from _swept_keys(values, f"{prefix}{key}.")
        elif isinstance(values, list | tuple) and not values:
            raise ValueError(f"{prefix}{key} has no values; give some, or remove it")
        else:
            yield f"{prefix}{key}", list(values) if isinstance(values, list | tuple) else [values]


def _column_name(value: Any) -> Any:
    return str(value) if isinstance(value, int) else value


def _isotope(value: Any) -> Any:
    """Look up an isotope's name. A mapping without `lines` changes some keys of the table's isotope of that name."""
    if isinstance(value, dict) and "lines" not in value:
        return tabulated(str(value.get("name"))).model_dump() | value
    return tabulated(value) if isinstance(value, str) else value


def _named(table: dict[str, Any], what: str) -> BeforeValidator:
    """A validator that lets a preset's name stand for the mapping that `table` holds for it."""

    def look_up(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        name = value.strip().lower()
        if name not in table:
            raise ValueError(f"unknown {what}; use {', '.join(table)}, or a mapping that defines one")
        return table[name]

    return BeforeValidator(look_up)


IsotopeSetting = Annotated[Isotope, BeforeValidator(_isotope)]
ScannerSetting = Annotated[Scanner, _named(SCANNERS, "scanner")]
PhantomSetting = Annotated[Phantom, _named(PHANTOMS, "phantom")]
Walk = Annotated[Number, Field(ge=-1e5, le=1e5)]
TimeWidth = Annotated[Positive, Field(le=1e6)]
Method = Annotated[str, BeforeValidator(checked_method)]
StudyMethod = Annotated[str, BeforeValidator(partial(checked_method, further_names=("physical-self",)))]


class Units(Section):
    """The units of the input's columns, where the user states them."""

    time: Annotated[Literal["s", "ms", "us", "ns", "ps"] | None, Word] = None
    energy: Annotated[Literal["mev", "kev", "ev"] | None, Word] = None
    position: Annotated[Literal["m", "cm", "mm"] | None, Word] = None


class Input(Section):
    """The `input` section: how the files of singles are read and combined."""

    combine: Annotated[Literal["separate", "sequence", "interleave"], Word] = "separate"
    chunk_rows: Count = 1_000_000
    keep: Annotated[Literal["all", "truth", "none"] | tuple[str, ...], BeforeValidator(_branches_to_keep)] = "all"
    tree: Annotated[tuple[str, ...] | str | None, BeforeValidator(_tree_names)] = None
    axis: Annotated[Literal["x", "y", "z"], Word] = "z"
    centre_mm: Point = (0.0, 0.0, 0.0)  # the scanner's, once `axis` has been made z
    columns: dict[str, Annotated[str, BeforeValidator(_column_name)]] = Field(default_factory=dict)
    units: Units = Units()
    channels: str | None = None
    calibration: str | None = None

    @property
    def trees(self) -> tuple[str, ...]:
        """The names under `tree`, as a tuple. It is empty if none was given."""
        if self.tree is None:
            return ()
        return (self.tree,) if isinstance(self.tree, str) else self.tree


class Images(Section):
    """The `images` section: how the user's images are read."""

    frame: Annotated[Literal["scanner", "lps", "centred", "gate9", "gate10"], BeforeValidator(_frame_name)] = "scanner"
    centre_mm: Point | None = None
    shift_mm: Point = (0.0, 0.0, 0.0)
    voxel_mm: Annotated[tuple[Length, Length, Length], BeforeValidator(thrice)] | None = None
    attenuation_unit: Annotated[
        Literal["1/cm", "1/mm", "1/pixel", "g/mL", "HU"], BeforeValidator(_attenuation_unit)
    ] = "1/cm"
    materials: str | None = None
    material_database: str | None = None
    #: The number of the DICOM series to read, if the folder has several.
    series: Whole | None = None
    #: What the labels of regions were drawn on.
    labels_on: Annotated[Literal["auto", "map", "image", "header"], Word] = "auto"
    #: Each label's name, or the path of a table of them.
    label_names: Annotated[dict[str, str] | str | None, BeforeValidator(_label_names)] = None


class Output(Section):
    """The `output` section: how ROOT files are written, and the size of the reports' figures."""

    compression: Annotated[Literal["zstd", "zlib", "none"], Word] = "zstd"
    #: The width of one of a journal's columns, which small figures take.
    column_width_mm: Annotated[Positive, Field(ge=60, le=500)] = 86.0
    #: The width of its page, which the other figures take.
    page_width_mm: Annotated[Positive, Field(ge=120, le=500)] = 178.0
    font_size_pt: Annotated[Positive, Field(ge=4, le=16)] = 7.0


class Automatic(Section):
    """A section whose keys in `AUTOMATIC` may be `auto`. That is the same as leaving them out: the data decide."""

    AUTOMATIC: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _without_auto(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        return {key: value for key, value in data.items() if key not in cls.AUTOMATIC or not is_auto(value)}

    @property
    def open_keys(self) -> list[str]:
        """The automatic keys that the user has not set, and that are thus left to the data."""
        return [key for key in self.AUTOMATIC if key not in self.model_fields_set]


class Fov(Automatic):
    """The field of view, a centred cylinder. It has the paper's sizes until a scanner or the data give others."""

    AUTOMATIC = ("radius_mm", "length_mm")

    radius_mm: Positive = 105.0
    length_mm: Positive = 160.0

    def __str__(self) -> str:
        return f"radius {self.radius_mm:g} mm, length {self.length_mm:g} mm"


class Resolution(Section):
    """The `resolution` section: the widths that the blur applies and that later steps assume, for one single."""

    #: None stands for `none`: the scanner has no TOF.
    time_fwhm_ps: Annotated[Annotated[NonNegative, Field(le=1e6)] | None, BeforeValidator(_no_tof)] = 500.0
    energy_fwhm_percent: Annotated[NonNegative, Field(le=100)] = 12.0
    position_fwhm_mm: PerAxis = (3.0, 3.0, 3.0)
    energy_scaling: Annotated[Literal["proportional", "sqrt"], Word] = "proportional"
    module_time_fwhm_ps: Annotated[tuple[TimeWidth, ...], Field(min_length=1, max_length=4096)] | None = None
    first_module_deg: Degrees = 0.0

    @field_serializer("time_fwhm_ps")
    def _as_written(self, fwhm_ps: float | None) -> float | str:
        return _NO_TOF if fwhm_ps is None else fwhm_ps

    @property
    def time_widths_ps(self) -> tuple[float, ...]:
        """Each module's FWHM of a single's time, or else the one of all. With no TOF, no time is blurred."""
        return self.module_time_fwhm_ps or (self.time_fwhm_ps or 0.0,)

    @property
    def typical_time_fwhm_ps(self) -> float:
        """One time resolution for the whole scanner: the RMS of the modules', or else `time_fwhm_ps`.

        The paper's method and list-mode headers use it.
        """
        widths_ps = self.time_widths_ps
        return math.sqrt(sum(width_ps**2 for width_ps in widths_ps) / len(widths_ps))

    @property
    def time_sigma_ps(self) -> float:
        """The standard deviation of one single's time, from `typical_time_fwhm_ps`."""
        return self.typical_time_fwhm_ps / FWHM_PER_SIGMA

    @property
    def blurred(self) -> list[Quantity]:
        """The quantities whose width is not zero."""
        widths = self.typical_time_fwhm_ps, self.energy_fwhm_percent, max(self.position_fwhm_mm)
        return [name for name, width in zip(WIDTH_KEYS, widths, strict=True) if width]

    def without(self, quantities: Collection[Quantity]) -> "Resolution":
        """A copy of this resolution whose widths are zero for these quantities."""
        exact: dict[Quantity, dict[str, Any]] = {
            "time": {"time_fwhm_ps": 0.0, "module_time_fwhm_ps": None},
            "energy": {"energy_fwhm_percent": 0.0},
            "position": {"position_fwhm_mm": (0.0, 0.0, 0.0)},
        }
        update: dict[str, Any] = {}
        for name in quantities:
            update |= exact[name]
        return self.model_copy(update=update)

    def __str__(self) -> str:
        position = "/".join(f"{width:g}" for width in dict.fromkeys(self.position_fwhm_mm))
        scaling = " (sqrt)" if self.energy_scaling == "sqrt" else ""
        modules = " by module" if self.module_time_fwhm_ps else ""
        timing = "no TOF" if self.time_fwhm_ps is None else f"{self.typical_time_fwhm_ps:g} ps{modules}"
        return f"{timing}, {self.energy_fwhm_percent:g}%{scaling}, {position} mm"


class Blur(Section):
    """The `blur` section: what the blur leaves alone, and what it adds to the times beside the resolution."""

    #: What the input has blurred already. `resolution` describes these, and the blur leaves them as they are.
    already: Annotated[tuple[Quantity, ...], BeforeValidator(_quantities)] = ()
    time_walk_ps: Walk = 0.0
    annihilation_delay_ps: Delay = NO_DELAY


class Assign(Section):
    """The `assign` section: the method that chooses each triple's LOR, and the cuts that reject a triple."""

    method: Method = "mle"
    min_time_log_probability: Number | None = None
    max_time_residual_sigma: Positive | None = None
    time_log_probability: Annotated[Literal["gamma", "full"], Word] = "gamma"
    min_posterior: Share | None = None
    energy_weight: NonNegative = 1.0
    time_weight: NonNegative = 1.0
    benchmark_pair_window_kev: EnergyWindow | None = None
    model: str | None = None
    min_true_probability: Share | None = None
    annihilation_delay_ps: Annotated[Delay | None, Auto] = None
    time_walk_ps: Annotated[Walk | None, Auto] = None
    prior: Annotated[str, BeforeValidator(_word_or_path)] = "uniform"
    positron_range: bool = False
    non_collinearity: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.method == "benchmark" and self.min_posterior is not None:
            raise ValueError("the benchmark has no posterior; set min_posterior to null")
        if self.method != "physical":
            for key in ("model", "min_true_probability", "prior"):
                if getattr(self, key) not in (None, "uniform", "self"):
                    raise ValueError(f"{key} needs method: physical, but the method is {self.method}")
        if self.family == "mle" and not any(self.weights):
            raise ValueError(f"{self.method} has no term left to choose by; raise a weight above zero")
        return self

    @property
    def family(self) -> str:
        """`mle` for that method and its single terms, `own` for a user's function, and else the method's name."""
        if is_own_method(self.method):
            return "own"
        return self.method.partition("-")[0]

    def without_paths(self) -> dict[str, Any]:
        """The settings without the names of a model or a function, which records compare by their content."""
        method = "own" if self.family == "own" else self.method
        return self.model_dump() | {"method": method, "model": None}

    @property
    def idle_keys(self) -> list[str]:
        """The keys that differ from their defaults but have no effect, since they belong to another method."""
        keys_by_family = {
            "physical": ("annihilation_delay_ps", "time_walk_ps", "prior", "positron_range", "non_collinearity"),
            "mle": ("energy_weight", "time_weight"),
        }
        idle = []
        for family, keys in keys_by_family.items():
            if family != self.family:
                idle += [key for key in keys if getattr(self, key) != Assign.model_fields[key].default]
        return idle

    @property
    def weights(self) -> tuple[float, float]:
        """The weights of the energy term and of the time term. `mle-time` and `mle-energy` each zero the other term."""
        energy_weight = 0.0 if self.method == "mle-time" else self.energy_weight
        time_weight = 0.0 if self.method == "mle-energy" else self.time_weight
        return energy_weight, time_weight


class Evaluate(Section):
    """The `evaluate` section: when a chosen LOR counts as right, and which decays are the pure emitter's."""

    source_mm: Point | None = None
    radius_mm: Length = 10.0
    pure_source_ids: tuple[Whole, ...] | None = None
    pure_file_ids: tuple[Whole, ...] | None = None


class Simulate(Section):
    """The `simulate` section: the length, the activities and the energy window of a simulated scan."""

    seconds: Annotated[Positive, Field(le=MOST_SECONDS)] = 10.0
    source_mm: Point = (0.0, 0.0, 0.0)
    activity_bq: Positive = 16818.0
    background_bq_per_ml: Positive = 700.0
    #: Each of these three scales one tracer's part of any phantom to this total, in place of the two keys above.
    isotope_activity_bq: NonNegative | None = None
    pure_isotope_activity_bq: NonNegative | None = None
    second_isotope_activity_bq: NonNegative | None = None
    annihilation_delay_ps: Delay = NO_DELAY
    energy_window_kev: EnergyWindow = (460.0, 1500.0)
    tracers: Annotated[Literal["both", "all", TracerKey], Word] = "both"
    decay: bool = False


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
    attenuation: Annotated[str, BeforeValidator(_word_or_path)] = "phantom"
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


_NOT_EMPTY = Field(min_length=1, max_length=1000)


class Study(Section):
    """The `study` section: the inputs of the paper's studies, and the values that they sweep."""

    inputs: tuple[str, ...] = ()
    isotopes: tuple[IsotopeSetting, ...] = ()
    methods: Annotated[tuple[StudyMethod, ...], _NOT_EMPTY] = (
        "benchmark",
        "mle",
        "mle-energy",
        "mle-time",
        "physical",
    )
    seeds: Annotated[Count, Field(le=1000)] = 10
    time_fwhm_ps: Annotated[tuple[TimeWidth, ...], _NOT_EMPTY] = (100, 200, 500, 1000)
    energy_fwhm_percent: Annotated[tuple[Annotated[Positive, Field(le=100)], ...], _NOT_EMPTY] = (12, 18)
    position_fwhm_mm: Annotated[tuple[Length, ...], _NOT_EMPTY] = (4, 3)
    positions_mm: Annotated[tuple[Point, ...], _NOT_EMPTY] = tuple((x, 0, z) for x in (0, 50, 100) for z in (0, 40))
    time_weights: Annotated[tuple[NonNegative, ...], _NOT_EMPTY] = (0, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.4, 2, 3, 5, 10)
    bootstrap: Annotated[Whole, Field(le=1000)] = 100
    unmix: bool = True
    unmix_bootstrap: Annotated[Whole, Field(le=1000)] = 15
    #: Grids of settings. Each has a list of values for some dotted keys, and stands for all their combinations.
    sweep: Annotated[tuple[dict[str, list[Any]], ...], BeforeValidator(_grids)] = ()
    best_for: Annotated[Literal["all", TracerKey], Word] = "all"
    decays: Annotated[Annotated[Count, Field(ge=10_000, le=10**12)] | None, Auto] = None


class Config(Automatic):
    """The whole config, checked. Make one with `load_config`, and read its keys as attributes.

    For example, `config.resolution.time_fwhm_ps`. `mplor init` writes `mplor.yaml`, which explains the keys.
    """

    AUTOMATIC = ("fov",)

    tracers: Annotated[tuple[IsotopeSetting, ...], AfterValidator(checked_tracers)] = ()
    isotope: IsotopeSetting | None = Field(default=None, validate_default=True)
    pure_isotope: IsotopeSetting = Field(default=None, validate_default=True)  # type: ignore[assignment]
    seed: Whole = 1
    scanner: ScannerSetting | None = None
    detector: Detector = Detector()
    phantom: PhantomSetting | None = None
    input: Input = Input()
    images: Images = Images()
    protocol: Protocol = Protocol()
    output: Output = Output()
    fov: Fov = Fov()
    resolution: Resolution = Resolution()
    blur: Blur = Blur()
    coincide: Coincide = Coincide()
    assign: Assign = Assign()
    evaluate: Evaluate = Evaluate()
    simulate: Simulate = Simulate()
    reconstruct: Reconstruct = Reconstruct()
    lifetime: Positronium = Positronium()
    study: Study = Study()
    cluster: Cluster = Cluster()
    #: The keys that were given one by one, and not in a file that serves every step.
    _overridden: frozenset[tuple[str, ...]] = PrivateAttr(frozenset())

    @field_validator("isotope", "pure_isotope", mode="wrap")
    @classmethod
    def _among_tracers(cls, value: Any, parse: Any, info: ValidationInfo) -> Any:
        """Check `isotope` or `pure_isotope` against `tracers`, which also supplies one that is left out."""
        given = None if value is None else parse(value)
        return in_role(str(info.field_name), given, info.data.get("tracers", ()), info.data.get("isotope"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Config) and vars(self) == vars(other)

    @property
    def isotopes(self) -> dict[TracerKey, Isotope]:
        """The tracers by their keys in a phantom, in the order of their `sourceID`s."""
        return roles_of(self.tracers, self.isotope, self.pure_isotope)

    @property
    def has_tof(self) -> bool:
        """Whether the photons' times within an event are measured, and are to be used."""
        return self.resolution.time_fwhm_ps is not None and "time" not in self.coincide.unmeasured

    @property
    def has_energies(self) -> bool:
        """Whether the photons' energies are measured."""
        return "energy" not in self.coincide.unmeasured

    @property
    def tof_sigma_mm(self) -> float:
        """The standard deviation of the TOF point along its LOR. With no TOF it is infinite."""
        return tof_sigma_mm(self.resolution.typical_time_fwhm_ps) if self.has_tof else math.inf

    @property
    def emitters(self) -> tuple[Isotope, ...]:
        """The tracers whose gammas the triples are taken to hold, from the highest line down."""
        return emitters_among(self.tracers, self.isotope, self.pure_isotope)

    @property
    def emitter_names(self) -> str:
        """The gamma emitters' names for a message, such as "Sc-44 and I-124". Without any, it is the `isotope`'s."""
        emitters = self.emitters or (self.need_isotope(),)
        return " and ".join(emitter.name for emitter in emitters)

    def need_emitters(self) -> tuple[Isotope, ...]:
        """The `emitters`, for a step that needs at least one. Raises `ConfigError` if there is none."""
        self.need_gamma_emitter()
        return self.emitters

    def need_one_emitter(self, step: str, cure: str = "give `isotope` in its place") -> None:
        """Raise `ConfigError` if there are several gamma emitters. The message names the `step` and the `cure`."""
        if len(self.emitters) > 1:
            raise ConfigError(f"{step} is for one gamma emitter, but `tracers` has {self.emitter_names}; {cure}")

    def need_isotope(self) -> Isotope:
        """The `isotope`, for a step that needs it. Raises `ConfigError` if it is not set."""
        if self.isotope is None:
            raise ConfigError("this step needs the isotope; add `isotope: Na-22` or pass --set isotope=Na-22")
        return self.isotope

    def need_gamma_emitter(self) -> Isotope:
        """The `isotope`, for a step that needs its prompt gamma. Raises `ConfigError` if it is unset or has none."""
        isotope = self.need_isotope()
        if not isotope.lines:
            raise ConfigError(f"isotope: {isotope.name} has no prompt gamma; name the tracer that gives triples")
        return isotope

    def need_scanner(self, purpose: str) -> Scanner:
        """The `scanner`, for a step that needs it. Raises `ConfigError`, naming the `purpose`, if it is not set."""
        if self.scanner is None:
            raise ConfigError(
                f"{purpose} needs the scanner; `mplor init --from` works it out, or name a preset, as in "
                "--set scanner=petcoil2"
            )
        return self.scanner
