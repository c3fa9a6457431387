"""Checks that each quantity is blurred once. Each gives a message, or None if it sees nothing wrong."""

from collections.abc import Collection

from mplor_cli.events.checks.sample import Sample
from mplor_cli.events.survey.sharpness import energy_fwhm_percent
from mplor_cli.setup.config.schema import WIDTH_KEYS, Quantity

#: Times count as far sharper than stated below this share of the width, which is well beyond the measurement's error.
_FAR_SHARPER = 0.5


def blurs_seen(sample: Sample, among: Collection[Quantity]) -> dict[Quantity, str]:
    """Those of the quantities that plainly are blurred, each with the words for it."""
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
    """Those that plainly lack the config's blur. Positions never do, since a blur may keep them in their crystals."""
    missing: dict[Quantity, str] = {}
    if "time" in among and has_sharp_times(sample):
        missing["time"] = "its times are exact or far sharper than stated"
    if "energy" in among and sample.is_blurred is False and sample.config.resolution.energy_fwhm_percent:
        missing["energy"] = "its energies are exact"
    return missing


def _as_key(quantities: Collection[Quantity]) -> str:
    return f"blur.already: [{', '.join(name for name in WIDTH_KEYS if name in quantities)}]"


def blurred_already(sample: Sample) -> str | None:
    already = sample.config.blur.already
    added = sample.config.resolution.without(already).blurred
    if not sample.blurs or sample.applied or not (again := blurs_seen(sample, added)):
        return None
    return (
        f"{', and '.join(again.values())}, and are blurred again; set {_as_key([*already, *again])} and give the "
        "file's own widths in `resolution`; `run --no-blur` adds no blur at all"
    )


def not_blurred_already(sample: Sample) -> str | None:
    already = sample.config.blur.already
    if not sample.blurs or sample.applied or not (missing := _blurs_missing(sample, already)):
        return None
    return (
        f"{', and '.join(missing.values())}, but with {_as_key(already)} they are recorded as having the resolution "
        f"{sample.config.resolution}; set {_as_key(set(already) - set(missing))}, or correct `resolution`"
    )


def width_not_given(sample: Sample) -> str | None:
    resolution = sample.config.resolution
    known = {*(sample.applied.blurred if sample.applied else ()), *["time"] * bool(resolution.module_time_fwhm_ps)}
    keys = [WIDTH_KEYS[name] for name in sample.config.blur.already if name not in known]
    unset = [f"resolution.{key}" for key in keys if key not in resolution.model_fields_set]
    if not (sample.blurs and unset):
        return None
    return (
        f"{_as_key(sample.config.blur.already)} does not say by how much, so the default is assumed ({resolution}); "
        f"set {' and '.join(unset)} to the file's own, which `mplor init --from` estimates"
    )


def never_blurred(sample: Sample) -> str | None:
    resolution = sample.config.resolution
    if sample.blurs or sample.applied or not resolution.model_fields_set:
        return None
    if not (missing := _blurs_missing(sample, WIDTH_KEYS)):
        return None
    lacks = ", and ".join(missing.values())
    stated = f"but the results are reported under the resolution {resolution}"
    seen = blurs_seen(sample, set(WIDTH_KEYS) - set(missing))
    if "energy" in missing and not seen and not (sample.has_blurred_times or sample.position_blur_mm):
        return (
            f"{lacks}, so these are ideal data, {stated}; leave out --no-blur, or first run `mplor blur` or "
            "`blur_singles`"
        )
    return (
        f"{''.join(f'{words}, and ' for words in seen.values())}{lacks}, {stated}; correct `resolution`, or set "
        f"{_as_key(seen)} and have mplor blur the rest: leave out --no-blur, or first run `mplor blur`"
    )
