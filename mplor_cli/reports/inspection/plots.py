"""What a sample of singles looks like, with what the config assumes drawn in."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon, Rectangle

from mplor_cli.base.units import ANNIHILATION_KEV, PS_PER_NS
from mplor_cli.io.report.style import COLOURS, DASHES, escape_maths, figure
from mplor_cli.physics.counting import Timeline, pauses_s
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import Scanner

_SPECTRUM_BINS = 400
#: The most pauses that are shaded.
_MOST_PAUSES = 200


def spectrum_figure(energy_kev: np.ndarray, config: Config) -> Figure:
    """The singles' spectrum, with the lines of the config's isotopes and its energy window."""
    result, axes = figure(1, 1, 10, 3.6)
    axis = axes[0, 0]
    mains_kev = [isotope.main_line_kev for isotope in config.emitters]
    top_kev = 1.06 * max(np.percentile(energy_kev, 99.98), ANNIHILATION_KEV, *mains_kev)
    counts, edges_kev = np.histogram(energy_kev, _SPECTRUM_BINS, (0, top_kev))
    axis.stairs(counts, edges_kev, fill=True, color="0.35")
    axis.axvline(ANNIHILATION_KEV, color=COLOURS[0], linestyle="--", zorder=0, label="annihilation, 511 keV")
    for isotope, colour in zip(config.emitters, COLOURS[1::2], strict=False):
        for index, line in enumerate(isotope.lines):
            is_first = index == 0
            label = escape_maths(f"{isotope.name}, {line.energy_kev:g} keV") if is_first else None
            alpha = 1 if is_first else 0.4
            axis.axvline(line.energy_kev, color=colour, linestyle="--", zorder=0, alpha=alpha, label=label)
    if window_kev := config.coincide.energy_window_kev:
        axis.axvspan(*window_kev, color=COLOURS[2], alpha=0.12, zorder=0, label="coincide.energy_window_kev")
    bin_kev = top_kev / _SPECTRUM_BINS
    axis.set(xlabel="energy (keV)", ylabel=f"singles per {bin_kev:.1f} keV", xlim=(0, top_kev), yscale="log")
    result.legend(loc="outside upper center", ncols=3, frameon=False)
    return result


def _draw_hits(axis: Any, across_mm: np.ndarray, up_mm: np.ndarray, half_width_mm: float, reach_mm: float) -> None:
    limits_mm = [(-half_width_mm, half_width_mm), (-reach_mm, reach_mm)]
    axis.hist2d(
        across_mm, up_mm, bins=160, range=limits_mm, norm=LogNorm(0.2), cmap="Greys", rasterized=True, label="singles"
    )


def _draw_modules(front: Any, side: Any, ring: Scanner) -> None:
    """Outline a ring's modules in both views."""
    width_mm, length_mm, depth_mm = ring.module_mm
    style: dict[str, Any] = {"fill": False, "color": COLOURS[1], "linewidth": 0.6}
    # The corners of a module on the +x axis are held as x + iy, so that a product turns them to each module's angle.
    box = ring.inner_radius_mm + depth_mm * np.array([0, 1, 1, 0]) + 0.5j * width_mm * np.array([-1, -1, 1, 1])
    for index, corners in enumerate(box * np.exp(1j * ring.module_angles_rad)[:, None]):
        label = f"scanner: {ring.name}" if index == 0 else None
        front.add_patch(Polygon(np.c_[corners.real, corners.imag], label=label, **style))
    for start_mm in np.arange(ring.module_rings) * ring.ring_pitch_mm - ring.length_mm / 2:
        for low_mm in (ring.inner_radius_mm, -ring.inner_radius_mm - depth_mm):
            side.add_patch(Rectangle((start_mm, low_mm), length_mm, depth_mm, **style))


def hits_figure(position_mm: np.ndarray, config: Config) -> Figure:
    """Where (n, 3) hits lie, from the front and from the side, with the config's FOV and modules outlined.

    The side view has the distance from the axis upward, so that the bore shows.
    """
    result, axes = figure(1, 2, 5.2, 4.8)
    front, side = axes[0]
    x_mm, y_mm, z_mm = position_mm.T
    radius_mm = np.hypot(x_mm, y_mm)
    fov = config.fov
    ring = config.scanner if config.scanner and not config.scanner.lut else None
    ring_radius_mm = ring.inner_radius_mm + ring.crystal_mm[2] if ring else 0
    ring_half_length_mm = ring.length_mm / 2 if ring else 0
    reach_mm = 1.08 * max(np.percentile(radius_mm, 99.99), fov.radius_mm, ring_radius_mm)
    half_length_mm = 1.08 * max(np.abs(z_mm).max(), fov.length_mm / 2, ring_half_length_mm)
    _draw_hits(front, x_mm, y_mm, reach_mm, reach_mm)
    _draw_hits(side, z_mm, np.copysign(radius_mm, y_mm), half_length_mm, reach_mm)

    fov_style: dict[str, Any] = {"fill": False, "color": COLOURS[2], "linewidth": 1.5}
    front.add_patch(Circle((0, 0), fov.radius_mm, label=f"FOV: {fov}", **fov_style))
    side.add_patch(Rectangle((-fov.length_mm / 2, -fov.radius_mm), fov.length_mm, 2 * fov.radius_mm, **fov_style))
    if ring:
        _draw_modules(front, side, ring)
    front.set(title="From the front", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    side.set(title="From the side", xlabel="z (mm)", ylabel="distance from the axis, with the sign of y (mm)")
    outlines = [patch for patch in front.patches if patch.get_label()]
    result.legend(handles=outlines, loc="outside lower center", ncols=2, frameon=False)
    return result


def _rates(timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """An acquisition's singles per second in even bins, and the bins' edges in seconds."""
    start_s = timeline.first_s[0]
    stop_s = max(timeline.last_s[-1], start_s * (1 + 1e-12) + 1e-9)  # later than the start, even if the clock stood
    bins = int(np.clip(timeline.singles.sum() // 200, 4, 64))
    edges_s = np.linspace(start_s, stop_s, bins + 1)
    # The running count rises evenly across each of the timeline's own bins, and is flat between them.
    knots_s = np.c_[timeline.first_s, timeline.last_s].ravel()
    running_count = np.cumsum(np.c_[np.zeros_like(timeline.singles), timeline.singles].ravel())
    counts = np.diff(np.interp(edges_s, knots_s, running_count))
    return counts / np.diff(edges_s), edges_s


def rate_figure(timelines: Sequence[Timeline]) -> Figure:
    """The singles' rate over time, with a curve for each acquisition. The first one's pauses are shaded."""
    result, axes = figure(1, 1, 10, 3.0)
    axis = axes[0, 0]
    for index, timeline in enumerate(timelines):
        rate_per_s, edges_s = _rates(timeline)
        alpha = max(len(timelines) ** -0.5, 0.2)
        axis.stairs(rate_per_s, edges_s, baseline=None, color=COLOURS[0], alpha=alpha)
        if index == 0:
            for start_s, stop_s in pauses_s(timeline)[:_MOST_PAUSES]:
                axis.axvspan(start_s, stop_s, color="0.9", zorder=0)
    axis.set(xlabel="time (s)", ylabel="singles per second", ylim=(0, 1.15 * axis.get_ylim()[1]))
    return result


def differences_figure(
    apart_ps: np.ndarray, weight: np.ndarray, is_pair: np.ndarray, span_ns: float, config: Config
) -> Figure:
    """Histograms of the time between two singles, with the config's coincidence window.

    Each array has a value for each two singles. `weight` is negative for those from a delayed window, and `is_pair`
    marks those that look like one annihilation's.
    """
    result, axes = figure(1, 1, 10, 3.4)
    axis = axes[0, 0]
    edges_ns = np.linspace(0, span_ns, 121)
    kinds = {
        "both at 511 keV, across the bore": (is_pair & (weight > 0), COLOURS[0]),
        "any other two": (~is_pair & (weight > 0), COLOURS[1]),
        "randoms, from a delayed window": (weight < 0, COLOURS[6]),
    }
    for (label, (chosen, colour)), dashes in zip(kinds.items(), DASHES, strict=False):
        counts, _ = np.histogram(apart_ps[chosen] / PS_PER_NS, edges_ns)
        axis.stairs(counts, edges_ns, color=colour, linestyle=dashes, label=label)
    if config.coincide.group_by == "window":
        axis.axvline(config.coincide.window_ns, color=COLOURS[2], label=f"the window, {config.coincide.window_ns:g} ns")
    axis.set_yscale("symlog", linthresh=1, linscale=0.3)
    axis.set(xlabel="time between two singles (ns)", ylabel="pairs per 0.1 ns", xlim=(0, span_ns), ylim=(0, None))
    result.legend(loc="outside upper center", ncols=2, frameon=False)
    return result
