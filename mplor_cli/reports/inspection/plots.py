"""What a sample of singles looks like, with what the config assumes drawn in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle

from mplor_cli.base.units import ANNIHILATION_KEV, PS_PER_NS
from mplor_cli.io.report.style import COLOURS, figure, plain
from mplor_cli.physics.counting import Timeline, pauses_s
from mplor_cli.setup.config.schema import Config


def spectrum_figure(energy_kev: np.ndarray, config: Config) -> Figure:
    result, axes = figure(1, 1, 10, 3.6)
    axis = axes[0, 0]
    mains_kev = [isotope.main_line_kev for isotope in config.emitters]
    top_kev = 1.06 * max(np.percentile(energy_kev, 99.98), ANNIHILATION_KEV, *mains_kev)
    axis.stairs(*np.histogram(energy_kev, 400, (0, top_kev)), fill=True, color="0.35")
    axis.axvline(ANNIHILATION_KEV, color=COLOURS[0], linestyle="--", zorder=0, label="annihilation, 511 keV")
    for isotope, colour in zip(config.emitters, COLOURS[1::2], strict=False):
        for index, line in enumerate(isotope.lines):
            label = plain(f"{isotope.name}, {line.energy_kev:g} keV") if index == 0 else None
            axis.axvline(
                line.energy_kev, color=colour, linestyle="--", zorder=0, alpha=0.4 if index else 1, label=label
            )
    if window_kev := config.coincide.energy_window_kev:
        axis.axvspan(*window_kev, color=COLOURS[2], alpha=0.12, zorder=0, label="coincide.energy_window_kev")
    axis.set(xlabel="energy (keV)", ylabel=f"singles per {top_kev / 400:.1f} keV", xlim=(0, top_kev), yscale="log")
    result.legend(loc="outside upper center", ncols=3, frameon=False)
    return result


def hits_figure(position_mm: np.ndarray, config: Config) -> Figure:
    """From the front, and from the side with the distance from the axis upward, so that the bore shows."""
    result, axes = figure(1, 2, 5.2, 4.8)
    (front, side) = axes[0]
    (x_mm, y_mm, z_mm) = position_mm.T
    fov = config.fov
    radius_mm = np.hypot(x_mm, y_mm)
    ring = config.scanner if config.scanner and not config.scanner.lut else None
    reach_mm = 1.08 * max(
        np.percentile(radius_mm, 99.99), fov.radius_mm, ring.inner_radius_mm + ring.crystal_mm[2] if ring else 0
    )
    half_mm = 1.08 * max(np.abs(z_mm).max(), fov.length_mm / 2, ring.length_mm / 2 if ring else 0)
    for axis, across, up, wide_mm in (
        (front, x_mm, y_mm, reach_mm),
        (side, z_mm, np.copysign(radius_mm, y_mm), half_mm),
    ):
        axis.hist2d(
            across,
            up,
            bins=160,
            range=[(-wide_mm, wide_mm), (-reach_mm, reach_mm)],
            norm=LogNorm(0.2),
            cmap="Greys",
            rasterized=True,
            label="singles",
        )
    field: dict[str, Any] = {"fill": False, "color": COLOURS[2], "linewidth": 1.5}
    front.add_patch(Circle((0, 0), fov.radius_mm, label=f"FOV: {fov}", **field))
    side.add_patch(Rectangle((-fov.length_mm / 2, -fov.radius_mm), fov.length_mm, 2 * fov.radius_mm, **field))
    if ring:
        width_mm, length_mm, depth_mm = ring.module_mm
        style: dict[str, Any] = field | {"color": COLOURS[1], "linewidth": 0.6}
        box = ring.inner_radius_mm + depth_mm * np.array([0, 1, 1, 0]) + 0.5j * width_mm * np.array([-1, -1, 1, 1])
        for index, corners in enumerate(box * np.exp(1j * ring.module_angles_rad)[:, None]):
            front.add_patch(
                Polygon(np.c_[corners.real, corners.imag], label=None if index else f"scanner: {ring.name}", **style)
            )
        for start_mm in np.arange(ring.module_rings) * ring.ring_pitch_mm - ring.length_mm / 2:
            for low_mm in (ring.inner_radius_mm, -ring.inner_radius_mm - depth_mm):
                side.add_patch(Rectangle((start_mm, low_mm), length_mm, depth_mm, **style))
    front.set(title="From the front", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    side.set(title="From the side", xlabel="z (mm)", ylabel="distance from the axis, with the sign of y (mm)")
    outlines = [patch for patch in front.patches if patch.get_label()]
    result.legend(handles=outlines, loc="outside lower center", ncols=2, frameon=False)
    return result


def rate_figure(lines: Sequence[Timeline]) -> Figure:
    """One curve for each acquisition."""
    result, axes = figure(1, 1, 10, 3.0)
    axis = axes[0, 0]
    for index, line in enumerate(lines):
        start_s = line.first_s[0]
        stop_s = max(line.last_s[-1], line.first_s[0] * (1 + 1e-12) + 1e-9)
        bins = int(np.clip(line.singles.sum() // 200, 4, 64))
        edges_s = np.linspace(start_s, stop_s, bins + 1)
        up_to = np.cumsum(np.c_[0 * line.singles, line.singles].ravel())
        counts = np.diff(np.interp(edges_s, np.c_[line.first_s, line.last_s].ravel(), up_to))
        axis.stairs(
            counts / np.diff(edges_s), edges_s, baseline=None, color=COLOURS[0], alpha=max(len(lines) ** -0.5, 0.2)
        )
        for pause_s in pauses_s(line)[:200] if index == 0 else ():
            axis.axvspan(*pause_s, color="0.9", zorder=0)
    axis.set(xlabel="time (s)", ylabel="singles per second", ylim=(0, 1.15 * axis.get_ylim()[1]))
    return result


def differences_figure(
    apart_ps: np.ndarray, weight: np.ndarray, is_pair: np.ndarray, span_ns: float, config: Config
) -> Figure:
    result, axes = figure(1, 1, 10, 3.4)
    axis = axes[0, 0]
    edges_ns = np.linspace(0, span_ns, 121)
    kinds = {
        "both at 511 keV, across the bore": (is_pair & (weight > 0), COLOURS[0]),
        "any other two": (~is_pair & (weight > 0), COLOURS[1]),
        "randoms, from a delayed window": (weight < 0, COLOURS[6]),
    }
    for label, (chosen, colour) in kinds.items():
        axis.stairs(np.histogram(apart_ps[chosen] / PS_PER_NS, edges_ns)[0], edges_ns, color=colour, label=label)
    if config.coincide.group_by == "window":
        axis.axvline(config.coincide.window_ns, color=COLOURS[2], label=f"the window, {config.coincide.window_ns:g} ns")
    axis.set_yscale("symlog", linthresh=1, linscale=0.3)
    axis.set(xlabel="time between two singles (ns)", ylabel="pairs per 0.1 ns", xlim=(0, span_ns), ylim=(0, None))
    result.legend(loc="outside upper center", ncols=4, frameon=False)
    return result
