"""Blur singles with a detector's Gaussian resolutions, and add the optional time walk and annihilation delay.

`extra` is the config's `blur` section throughout.
"""

from collections.abc import Sequence

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import POSITION, UNBLURRED_POSITION, Table, rows
from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, KEV_PER_MEV, PS_PER_S
from mplor_cli.physics.response import WALK_FLOOR_KEV, energy_sigma_kev, time_sigma_ps, time_walk_ps
from mplor_cli.setup.config.resolution import Blur, Resolution
from mplor_cli.setup.delays import DelayComponent

#: Singles carry no photon identity. Up to this deposit one is delayed as an annihilation photon.
ANNIHILATION_CEILING_KEV = ANNIHILATION_KEV + 1
#: A column of singles whose positions are still to be blurred: the state of each one's random numbers.
_STREAM = "#stream"


def blur_singles(singles: Table, resolution: Resolution, extra: Blur, key: np.uint64, first_row: int) -> Table:
    """Blurred singles, with the unblurred values beside them.

    The noise depends only on `key` and on the row's number, which counts from `first_row`. The quantities in
    `extra.already` get none, and the others get the same as without that list.
    """
    return blur_positions(blur_times_and_energies(singles, resolution, extra, key, first_row), resolution, extra)


def blur_times_and_energies(
    singles: Table, resolution: Resolution, extra: Blur, key: np.uint64, first_row: int
) -> Table:
    """Blur the times and energies: the first half of `blur_singles`.

    Each single carries the state of its random numbers on to `blur_positions`. So the rows may be sorted or dropped in
    between.
    """
    resolution = resolution.without(extra.already)
    states = rng.streams(key, first_row, rows(singles))
    time_noise, energy_noise = rng.normals(states, 1)
    energy_kev = singles["energy"].astype(np.float64) * KEV_PER_MEV
    shift_ps = time_noise * time_sigma_ps(singles["globalPosX"], singles["globalPosY"], resolution)
    if extra.time_walk_ps:
        shift_ps += time_walk_ps(energy_kev, extra.time_walk_ps)
    if adds_delay(extra):
        delay_ps = draw_delays_ps(extra.annihilation_delay_ps, key, decay_number(singles))
        is_delayed = (energy_kev <= ANNIHILATION_CEILING_KEV) & (singles["eventID"] >= 0)
        shift_ps += np.where(is_delayed, delay_ps, 0.0)
    energy_kev += energy_noise * energy_sigma_kev(energy_kev, resolution)

    blurred = dict(singles)
    # After a second blur, these still hold the values from before the first.
    blurred.setdefault("unblurredTime", singles["time"])
    blurred.setdefault("unblurredEnergy", singles["energy"])
    blurred["time"] = singles["time"] + shift_ps / PS_PER_S
    blurred["energy"] = (np.maximum(energy_kev, 0.0) / KEV_PER_MEV).astype(np.float32)
    return blurred | {_STREAM: states}


def blur_positions(singles: Table, resolution: Resolution, extra: Blur) -> Table:
    """Blur the positions of singles from `blur_times_and_energies`: the second half of `blur_singles`."""
    resolution = resolution.without(extra.already)
    unblurred = {
        unblurred_name: singles.get(unblurred_name, singles[name])
        for name, unblurred_name in zip(POSITION, UNBLURRED_POSITION, strict=True)
    }
    blurred: Table = {}
    for name, column in singles.items():
        if name == _STREAM:  # the unblurred positions take its place in the order of the columns
            blurred |= unblurred
        else:
            blurred[name] = column
    if not any(resolution.position_fwhm_mm):
        return blurred | {name: singles[name].astype(np.float32, copy=False) for name in POSITION}

    noise = rng.normals(singles[_STREAM].copy(), 2)  # normals come in pairs, so the fourth is not used
    for name, fwhm_mm, shift_mm in zip(POSITION, resolution.position_fwhm_mm, noise[:3], strict=True):
        shift_mm *= fwhm_mm / FWHM_PER_SIGMA
        blurred[name] = np.add(singles[name], shift_mm, out=shift_mm).astype(np.float32)
    return blurred


def adds_delay(extra: Blur) -> bool:
    """Whether the blur adds an annihilation delay."""
    return any(lifetime.mean_ps for lifetime in extra.annihilation_delay_ps)


def columns_for_blurred_time(resolution: Resolution, extra: Blur) -> list[str]:
    """The columns that a blurred time depends on."""
    names = ["time"]
    if resolution.module_time_fwhm_ps:
        names += ["globalPosX", "globalPosY"]
    if extra.time_walk_ps or adds_delay(extra):
        names.append("energy")
    if adds_delay(extra):
        names += ["runID", "eventID"]
    return names


def decay_number(singles: Table) -> np.ndarray:
    """For each single, an int64 that it shares with the others of its decay: the eventID, plus the runID times 2^32."""
    event = singles["eventID"].astype(np.int64)
    return event + (singles["runID"].astype(np.int64) << 32) if "runID" in singles else event


def draw_delays_ps(mixture: Sequence[DelayComponent], key: np.uint64, decays: np.ndarray) -> np.ndarray:
    """Draw annihilation delays from a mixture of exponentials. Equal numbers in `decays` get equal delays."""
    cumulative_shares = np.cumsum([lifetime.share for lifetime in mixture])
    component_key = rng.key_of(int(key), "lifetime")
    component = np.searchsorted(cumulative_shares / cumulative_shares[-1], rng.uniforms(component_key, decays))
    means_ps = np.array([lifetime.mean_ps for lifetime in mixture])
    delay_key = rng.key_of(int(key), "delay")
    return -means_ps[component] * np.log(rng.uniforms(delay_key, decays))


def largest_advance_s(resolution: Resolution, extra: Blur) -> float:
    """The most by which the blur can make a time earlier."""
    widest_fwhm_ps = max(resolution.time_widths_ps)
    widest_sigma_ps = widest_fwhm_ps / FWHM_PER_SIGMA
    walk_ps = abs(extra.time_walk_ps) * np.sqrt(ANNIHILATION_KEV / WALK_FLOOR_KEV)
    return float(rng.LARGEST_NORMAL * widest_sigma_ps + walk_ps) / PS_PER_S
