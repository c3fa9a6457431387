"""Which resolution was applied to some singles, and which one later steps assume."""

import math
from typing import Any

from mplor_cli.base.errors import warn
from mplor_cli.io.record import Record
from mplor_cli.setup.config.schema import Config, Resolution


def applied_after_blur(config: Config, earlier: Record | None) -> dict[str, Any]:
    """The whole blur of the singles, with what `blur.already` says that they came with.

    A second blur adds to a recorded one in quadrature. A recorded width stands, even if `blur.already` lists it.
    """
    if earlier is None or earlier.resolution_applied is None:
        return config.resolution.model_dump(mode="json")
    old = Resolution.model_validate(earlier.resolution_applied)
    already = config.blur.already
    new = config.resolution.without([name for name in already if name in old.blurred])
    total = Resolution(
        time_fwhm_ps=math.hypot(old.typical_time_fwhm_ps, new.typical_time_fwhm_ps),
        energy_fwhm_percent=min(math.hypot(old.energy_fwhm_percent, new.energy_fwhm_percent), 100),
        position_fwhm_mm=tuple(map(math.hypot, old.position_fwhm_mm, new.position_fwhm_mm)),  # type: ignore[arg-type]
        energy_scaling=new.energy_scaling if new.energy_fwhm_percent else old.energy_scaling,
    )
    if "time" in already:
        timed = old if "time" in old.blurred else new
        total = total.model_copy(
            update={key: getattr(timed, key) for key in ("time_fwhm_ps", "module_time_fwhm_ps", "first_module_deg")}
        )
    if not already or set(old.blurred) & set(new.blurred):
        warn(
            f"the input is already blurred ({old}), and a second blur makes that {total}; `run --no-blur` adds none",
            casts_doubt=False,
        )
    return total.model_dump(mode="json")


def warn_about_assumed(given: Config, assumed: Resolution, applied: dict[str, Any] | None) -> None:
    if applied is None and not given.resolution.model_fields_set:
        warn(f"neither the input nor the config gives a resolution; assuming the default, {assumed}")
    elif applied is not None and assumed != (actual := Resolution.model_validate(applied)):
        warn(f"the input was blurred with {actual}, but the config's resolution, {assumed}, is assumed")
