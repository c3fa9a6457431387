"""Checks that each of time, energy and position is blurred once: by mplor or by another program, and not by both.

The config's `blur.already` lists the quantities that another program has blurred. Each check gives a message, or None
if it sees nothing wrong.
"""

from collections.abc import Collection

from mplor_cli.events.checks.sample import Sample
from mplor_cli.events.survey.sharpness import energy_fwhm_percent
from mplor_cli.setup.config.resolution import WIDTH_KEYS, Quantity

#: Times count as far sharper than stated below this share of the width, which is well beyond the measurement's error.
_FAR_SHARPER = 0.5


def blurs_seen(sample: Sample, among: Collection[Quantity]) -> dict[Quantity, str]:
    """The quantities `among` these that plainly are blurred, each with a phrase for a message."""
    seen: dict[Quantity, str] = {}
    if "time" in among and sample.time_blur_ps and sample.has_blurred_times:
        seen["time"] = f"its times look blurred already, by about {round(sample.time_blur_ps.best, -1):.0f} ps"
    if "energy" in among and sample.is_blurred and sample.has_photopeak:
        percent = energy_fwhm_percent(sample.energy_kev, sample.config.emitters)
        seen["energy"] = f"its energies look blurred already, by about {percent:.0f}%"
    if "position" in among and sample.position_blur_mm:
        seen["position"] = f"its positions look blurred already, by about {sample.position_blur_mm:.1f} mm"
    return seen


def has_sharp_times(sample: Sample) -> bool:
    """Whether the times are exact, or far sharper than the config's resolution."""
    stated_ps = sample.config.resolution.typical_time_fwhm_ps
    return bool(sample.time_blur_ps and sample.time_blur_ps.most < _FAR_SHARPER * stated_ps)


def _blurs_missing(sample: Sample, among: Collection[Quantity]) -> dict[Quantity, str]:
    """The quantities `among` these that plainly lack the config's blur, each with a phrase for a message.

    Positions are never among them, since a blur may keep them in their crystals.
    """
    missing: dict[Quantity, str] = {}
    if "time" in among and has_sharp_times(sample):
        missing["time"] = "its times are exact or far sharper than stated"
    if "energy" in among and sample.is_blurred is False and sample.config.resolution.energy_fwhm_percent:
        missing["energy"] = "its energies are exact"
    return missing


def _as_key(quantities: Collection[Quantity]) -> str:
    """The config line that lists these quantities as blurred already."""
    return f"blur.already: [{', '.join(name for name in WIDTH_KEYS if name in quantities)}]"


def blurred_already(sample: Sample) -> str | None:
    """Warn if the step will blur a quantity that looks blurred already."""
    if not sample.blurs or sample.applied:
        return None
    already = sample.config.blur.already
    to_blur = sample.config.resolution.without(already).blurred
    twice = blurs_seen(sample, to_blur)
    if not twice:
        return None
    return (
        f"{', and '.join(twice.values())}, and are blurred again; set {_as_key([*already, *twice])} and give the "
        "file's own widths in `resolution`; `run --no-blur` adds no blur at all"
    )


def not_blurred_already(sample: Sample) -> str | None:
    """Warn if `blur.already` lists a quantity that looks exact, or far sharper than stated."""
    if not sample.blurs or sample.applied:
        return None
    already = sample.config.blur.already
    missing = _blurs_missing(sample, already)
    if not missing:
        return None
    return (
        f"{', and '.join(missing.values())}, but with {_as_key(already)} they are recorded as having the resolution "
        f"{sample.config.resolution}; set {_as_key(set(already) - set(missing))}, or correct `resolution`"
    )


def width_not_given(sample: Sample) -> str | None:
    """Warn if `blur.already` lists a quantity whose width neither the config nor the file's record gives."""
    resolution = sample.config.resolution
    known: set[Quantity] = set()
    if sample.applied:
        known.update(sample.applied.blurred)
    if resolution.module_time_fwhm_ps:
        known.add("time")
    keys = [WIDTH_KEYS[name] for name in sample.config.blur.already if name not in known]
    unset = [f"resolution.{key}" for key in keys if key not in resolution.model_fields_set]
    if not (sample.blurs and unset):
        return None
    return (
        f"{_as_key(sample.config.blur.already)} does not say by how much, so the default is assumed ({resolution}); "
        f"set {' and '.join(unset)} to the file's own, which `mplor init --from` estimates"
    )


def never_blurred(sample: Sample) -> str | None:
    """Warn if the config states a resolution that the singles lack, and the step will not blur them."""
    resolution = sample.config.resolution
    if sample.blurs or sample.applied or not resolution.model_fields_set:
        return None
    missing = _blurs_missing(sample, WIDTH_KEYS)
    if not missing:
        return None
    lacks = ", and ".join(missing.values())
    stated = f"but the results are reported under the resolution {resolution}"
    seen = blurs_seen(sample, set(WIDTH_KEYS) - set(missing))
    if "energy" in missing and not seen and not (sample.has_blurred_times or sample.position_blur_mm):
        return (
            f"{lacks}, so these are ideal data, {stated}; leave out --no-blur, or first run `mplor blur` or "
            "`blur_singles`"
        )
    findings = ", and ".join([*seen.values(), lacks])
    return (
        f"{findings}, {stated}; correct `resolution`, or set "
        f"{_as_key(seen)} and have mplor blur the rest: leave out --no-blur, or first run `mplor blur`"
    )
