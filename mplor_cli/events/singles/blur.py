"""Gaussian blur of singles, and the optional walk and annihilation delay."""

from collections.abc import Sequence

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import MEASURED, POSITION, UNBLURRED, UNBLURRED_POSITION, Table, rows
from mplor_cli.base.units import ANNIHILATION_KEV, FWHM_PER_SIGMA, KEV_PER_MEV, PS_PER_S
from mplor_cli.physics.response import WALK_FLOOR_KEV, energy_sigma_kev, time_sigma_ps, time_walk_ps
from mplor_cli.setup.config.schema import Blur, Resolution
from mplor_cli.setup.delays import Lifetime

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
    """The first half of `blur_singles`. The rows may be sorted or dropped before the second."""
    resolution = resolution.without(extra.already)
    states = rng.streams(key, first_row, rows(singles))
    noise = rng.normals(states, 1)
    energy_kev = singles["energy"].astype(np.float64) * KEV_PER_MEV
    shift_ps = noise[0] * time_sigma_ps(singles["globalPosX"], singles["globalPosY"], resolution)
    if extra.time_walk_ps:
        shift_ps += time_walk_ps(energy_kev, extra.time_walk_ps)
    if adds_delay(extra):
        delay_ps = draw_delays_ps(extra.annihilation_delay_ps, key, decay_number(singles))
        shift_ps += np.where((energy_kev <= ANNIHILATION_CEILING_KEV) & (singles["eventID"] >= 0), delay_ps, 0.0)
    energy_kev += noise[1] * energy_sigma_kev(energy_kev, resolution)

    blurred = dict(singles)
    for name, unblurred in zip(MEASURED[:2], UNBLURRED[:2], strict=True):
        blurred.setdefault(unblurred, singles[name])
    blurred["time"] = singles["time"] + shift_ps / PS_PER_S
    blurred["energy"] = (np.maximum(energy_kev, 0.0) / KEV_PER_MEV).astype(np.float32)
    return blurred | {_STREAM: states}


def blur_positions(singles: Table, resolution: Resolution, extra: Blur) -> Table:
    """The second half of `blur_singles`."""
    resolution = resolution.without(extra.already)
    blurred = Table()
    kept = {new: singles.get(new, singles[old]) for old, new in zip(POSITION, UNBLURRED_POSITION, strict=True)}
    for name, column in singles.items():
        blurred |= kept if name == _STREAM else {name: column}
    if not any(resolution.position_fwhm_mm):
        return blurred | {name: singles[name].astype(np.float32, copy=False) for name in POSITION}
    noise = rng.normals(singles[_STREAM].copy(), 2)
    for name, fwhm_mm, values in zip(POSITION, resolution.position_fwhm_mm, noise[:3], strict=True):
        values *= fwhm_mm / FWHM_PER_SIGMA
        blurred[name] = np.add(singles[name], values, out=values).astype(np.float32)
    return blurred


def adds_delay(extra: Blur) -> bool:
    return any(lifetime.mean_ps for lifetime in extra.annihilation_delay_ps)


def timed_by(resolution: Resolution, extra: Blur) -> list[str]:
    """The columns that a blurred time depends on."""
    names = ["time", *POSITION[:2] * bool(resolution.module_time_fwhm_ps)]
    return names + ["energy"] * bool(extra.time_walk_ps or adds_delay(extra)) + ["runID", "eventID"] * adds_delay(extra)


def decay_number(singles: Table) -> np.ndarray:
    """An int64 that the singles of one decay share."""
    event = singles["eventID"].astype(np.int64)
    return event + (singles["runID"].astype(np.int64) << 32) if "runID" in singles else event


def draw_delays_ps(mixture: Sequence[Lifetime], key: np.uint64, decays: np.ndarray) -> np.ndarray:
    """Each decay's delay, from a mixture of exponentials."""
    shares = np.cumsum([lifetime.share for lifetime in mixture])
    which = np.searchsorted(shares / shares[-1], rng.uniforms(rng.key_of(int(key), "lifetime"), decays))
    means_ps = np.array([lifetime.mean_ps for lifetime in mixture])
    return -means_ps[which] * np.log(rng.uniforms(rng.key_of(int(key), "delay"), decays))


def largest_advance_s(resolution: Resolution, extra: Blur) -> float:
    """No blurred time is earlier than the unblurred one by more than this."""
    widest_ps = max(resolution.module_time_fwhm_ps or (resolution.time_fwhm_ps,)) / FWHM_PER_SIGMA
    walk_ps = abs(extra.time_walk_ps) * np.sqrt(ANNIHILATION_KEV / WALK_FLOOR_KEV)
    return float(rng.LARGEST_NORMAL * widest_ps + walk_ps) / PS_PER_S
