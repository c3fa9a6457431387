"""The terms of the forward model that cannot be had in full, and what stands in for each."""

from collections.abc import Sequence

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.field import Field

#: Why there is no simulation of the scatter, by the normalisation's `origin`.
_NO_SIMULATION = {
    "scan": "a normalisation scan stands in for the simulation",
    "table": "a look-up table cannot be simulated",
}


def why_no_scatter(field: Field, label: object) -> str | None:
    """The reason why scatter is not corrected, if it is not. It warns if that is not the user's choice."""
    settings = field.config.reconstruct
    reason = _NO_SIMULATION.get(field.normalization.origin)
    if not settings.scatter:
        return "reconstruct.scatter is off"
    if not reason and not field.attenuation.density.any():
        if settings.attenuation == "phantom" and field.config.phantom:
            return "the phantom holds no matter"
        reason = "there is no attenuation map"
        warn(
            f"{label}: going on without correcting attenuation, scatter and wrong LORs, since {reason}, so any "
            "activity in matter reads too low; give reconstruct.attenuation, or set reconstruct.scatter: false to "
            "accept that"
        )
    elif reason:
        warn(
            f"{label}: going on without correcting scatter and wrong LORs, since {reason}; set "
            "reconstruct.scatter: false to accept that"
        )
    return reason


def can_simulate_psf(field: Field) -> bool:
    """Whether the PSF can be simulated, which takes a scanner that is a ring of modules."""
    return field.config.scanner is not None and not field.config.scanner.lut


def _why_no_psf(field: Field, lacks_scatter: bool, is_guided: bool) -> str | None:
    """The reason why the model has no PSF, if it has none. It refuses to go on without one that the config demands."""
    wanted = field.config.reconstruct.psf  # None leaves it open
    if wanted and not can_simulate_psf(field):
        raise ConfigError(
            "reconstruct.psf is true, but the PSF comes from a simulation, which needs a `scanner` that is a ring of "
            "modules; give one, or set it to auto"
        )
    if wanted is None and (lacks_scatter or not is_guided):  # a PSF adds noise, and sharpens any scatter left
        return "by default it comes only with regularisation and the scatter correction; reconstruct.psf: true adds it"
    return "reconstruct.psf is off" if wanted is False else None


def approximations(
    field: Field, measurements: Sequence[Measurement], no_scatter_because: str | None, is_guided: bool
) -> dict[str, str]:
    """For each term that is not modelled in full, a note for the user on what stands in for it."""
    notes = {}
    first = measurements[0]
    config = field.config
    if field.normalization.origin == "scan":
        notes["attenuation"] = "that of the normalisation scan's cylinder"
    elif not field.attenuation.density.any():
        notes["attenuation"] = "none, since the config names no object"
    if no_scatter_because:
        is_simulated = field.normalization.is_absolute or len(measurements) > 1
        if is_simulated:
            notes["efficiency"] = "that of an evenly filled object, with its scatter"
        else:
            notes["efficiency"] = _note_on_unit_efficiency(field, first)
        notes["scatter"] = f"none, since {no_scatter_because}"
    no_psf_because = _why_no_psf(field, lacks_scatter=bool(no_scatter_because), is_guided=is_guided)
    if no_psf_because:
        notes["psf"] = f"none, since {no_psf_because}"
    if first.no_randoms_because:
        notes["randoms"] = f"none, since {first.no_randoms_because}"
    if first.event_class == "doubles":
        notes["tracers"] = "both are in one image, and are taken to be spread alike"
    elif len(measurements) == 1 and config.pure_isotope.lines:
        notes["tracers"] = f"the triples of {config.pure_isotope.name} are in the image too; unmix takes them out"
    return notes


def _note_on_unit_efficiency(field: Field, measurement: Measurement) -> str:
    """What an efficiency of one stands for. It warns if that leaves out the chance of detecting the gamma."""
    if field.normalization.origin == "table":
        warn(
            "a look-up table gives only the geometric sensitivity, without scatter or the prompt gamma's chance; "
            "reconstruct.normalization takes a scan"
        )
    elif field.normalization.scanned_class == measurement.event_class:
        return "that of the normalisation scan"
    else:
        warn(
            f"{field.config.reconstruct.normalization}: one of this scan and the data is triples and the other is "
            "not, so the prompt gamma's chance of detection is not corrected"
        )
    return "taken to be the same everywhere"
