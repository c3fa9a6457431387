"""Which resolution was applied to some singles, and which one later steps assume."""

import math
from typing import Any

from mplor_cli.base.errors import warn
from mplor_cli.io.record import Record
from mplor_cli.setup.config.resolution import Resolution
from mplor_cli.setup.config.schema import Config


def applied_after_blur(config: Config, earlier: Record | None) -> dict[str, Any]:
    """The total resolution that singles have after this step's blur, as a record stores it.

    It includes what `blur.already` says that they came with. A second blur adds in quadrature to the one in the
    `earlier` record. A recorded width stands, even if `blur.already` lists it.
    """
    if earlier is None or earlier.resolution_applied is None:
        return config.resolution.model_dump(mode="json")
    recorded = Resolution.model_validate(earlier.resolution_applied)
    already = config.blur.already
    added = config.resolution.without([name for name in already if name in recorded.blurred])
    total = Resolution(
        time_fwhm_ps=math.hypot(recorded.typical_time_fwhm_ps, added.typical_time_fwhm_ps),
        energy_fwhm_percent=min(math.hypot(recorded.energy_fwhm_percent, added.energy_fwhm_percent), 100),
        position_fwhm_mm=tuple(map(math.hypot, recorded.position_fwhm_mm, added.position_fwhm_mm)),  # type: ignore[arg-type]
        energy_scaling=added.energy_scaling if added.energy_fwhm_percent else recorded.energy_scaling,
    )
    if "time" in already:  # the times have only one blur, so each module's own width still holds
        timing = recorded if "time" in recorded.blurred else added
        time_keys = ("time_fwhm_ps", "module_time_fwhm_ps", "first_module_deg")
        total = total.model_copy(update={key: getattr(timing, key) for key in time_keys})
    if not already or set(recorded.blurred) & set(added.blurred):
        warn(
            f"the input is already blurred ({recorded}), and a second blur makes that {total}; "
            "`run --no-blur` adds none",
            casts_doubt=False,
        )
    return total.model_dump(mode="json")


def warn_about_assumed(given: Config, assumed: Resolution, applied: dict[str, Any] | None) -> None:
    """Warn if the assumed resolution is merely the default, or is not the one that was applied to the input."""
    if applied is None:
        if not given.resolution.model_fields_set:
            warn(f"neither the input nor the config gives a resolution; assuming the default, {assumed}")
        return
    actual = Resolution.model_validate(applied)
    if assumed != actual:
        warn(f"the input was blurred with {actual}, but the config's resolution, {assumed}, is assumed")
