"""The whole config. Each of its sections is a pydantic model in a file beside this one.

`docs/config.md` explains the keys.
"""

import math
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PrivateAttr, ValidationInfo, field_validator

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.units import tof_sigma_mm
from mplor_cli.setup.config.assign import Assign, Evaluate
from mplor_cli.setup.config.cluster import Cluster
from mplor_cli.setup.config.coincide import Coincide
from mplor_cli.setup.config.common import Automatic, IsotopeSetting, PhantomSetting, ScannerSetting
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.config.files import Images, Input, Output
from mplor_cli.setup.config.protocol import Protocol
from mplor_cli.setup.config.reconstruct import Fov, Positronium, Reconstruct
from mplor_cli.setup.config.resolution import Blur, Resolution
from mplor_cli.setup.config.simulate import Simulate
from mplor_cli.setup.config.study import Study
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.scanners import Scanner
from mplor_cli.setup.tracers import TracerKey, checked_tracers, emitters_among, in_role, roles_of
from mplor_cli.setup.values import Whole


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
