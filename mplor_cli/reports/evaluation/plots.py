"""The paper's figures of single triples: three LORs with their scores, and scores against distance."""

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from mplor_cli.base.tables import Table, hits_of, take
from mplor_cli.base.units import tof_sigma_mm
from mplor_cli.events.assignment.accuracy import correct_candidates, source_positions_mm
from mplor_cli.events.assignment.methods import Candidates
from mplor_cli.events.assignment.mle import time_log_probability
from mplor_cli.io.report.style import COLOURS, figure
from mplor_cli.physics.geometry import CANDIDATES, length, tof_point_mm
from mplor_cli.setup.config.schema import Config

_TITLES = ("Energy", "Time", "Energy + time")
#: The length of a histogram's axis of log-probability.
_LOG_SPAN = 40.0
_LOG_BINS = 80
_DISTANCE_BINS = 70
_CANDIDATE_COLOURS = (COLOURS[0], COLOURS[1], COLOURS[3])


class DistanceHistograms:
    """Histograms of the chosen LOR's log-probabilities against the distance of its TOF point from the source.

    There are three: for the energy term, the time term, and their sum.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        is_full = config.assign.time_log_probability == "full"
        time_top = float(time_log_probability(0.0, config.resolution, is_full))
        # The peak of three Gaussians as wide as at 511 keV, where sigma sqrt(2 pi) is 5.4 keV for each percent of FWHM.
        energy_top = -3 * np.log(5.4 * config.resolution.energy_fwhm_percent)
        tops = (energy_top, time_top, energy_top + time_top)
        self._log_edges = [np.linspace(top + 1 - _LOG_SPAN, top + 1, _LOG_BINS + 1) for top in tops]
        reach_mm = max(2 * config.fov.radius_mm, 3 * tof_sigma_mm(config.resolution.typical_time_fwhm_ps))
        self._distance_edges_mm = np.linspace(0, reach_mm, _DISTANCE_BINS + 1)
        self._counts = np.zeros((len(tops), _LOG_BINS, _DISTANCE_BINS))

    def add(self, listmode: Table) -> None:
        """Count some triples whose photons 1 and 2 are the chosen LOR. The outermost bins take all beyond them."""
        hits = hits_of(listmode)
        point_mm = tof_point_mm(hits.position_mm[:, 0], hits.position_mm[:, 1], hits.time_ps[:, 0] - hits.time_ps[:, 1])
        distance_mm = length(point_mm - source_positions_mm(listmode, self._config.evaluate)[:, 0])
        distance_mm = np.minimum(distance_mm, self._distance_edges_mm[-1])
        energy_log = listmode["energyLogProbability"].astype(np.float64)
        time_log = listmode["timeLogProbability"].astype(np.float64)
        terms = (energy_log, time_log, energy_log + time_log)
        for counts, values, edges in zip(self._counts, terms, self._log_edges, strict=True):
            clipped = np.clip(values, edges[0], edges[-1])
            counts += np.histogram2d(clipped, distance_mm, [edges, self._distance_edges_mm])[0]

    def figure(self) -> Figure:
        """The three histograms side by side, on one logarithmic colour scale."""
        result, axes = figure(1, 3, sharey=True)
        scale = LogNorm(1, max(self._counts.max(), 2))
        for axis, counts, edges, title in zip(axes[0], self._counts, self._log_edges, _TITLES, strict=True):
            mesh = axis.pcolormesh(
                edges,
                self._distance_edges_mm,
                np.ma.masked_equal(counts.T, 0),
                norm=scale,
                rasterized=True,
                label="triples",
            )
            axis.set(title=title, xlabel="log-probability")
        axes[0, 0].set_ylabel("TOF point to source (mm)")
        result.colorbar(mesh, ax=axes, label="triples")
        return result


def telling_triple(listmode: Table, config: Config) -> Table:
    """Choose one triple to draw, as a table of one row.

    It is rightly assigned and has two LORs in the FOV, as in the paper, if any is so. Among those it is the one whose
    energies fit best.
    """
    candidates = Candidates(hits_of(listmode), config)
    is_telling = (candidates.in_fov.sum(axis=1) == 2) & correct_candidates(listmode, config.evaluate)[:, 0]
    worst_to_best = np.lexsort([candidates.energy_log[:, 0], is_telling])
    return take(listmode, worst_to_best[-1:])


def triple_figure(triple: Table | None, config: Config) -> Figure:
    """One triple's candidate LORs, seen along the axis. With no triple it shows only the FOV."""
    result, axes = figure(1, 1, 5.0, 5.6)
    axis = axes[0, 0]
    axis.add_patch(Circle((0, 0), config.fov.radius_mm, color="0.92", label="FOV"))
    if triple is None:
        reach_mm = config.fov.radius_mm
        title = "No triple was accepted"
    else:
        reach_mm = _draw_triple(axis, triple, config)
        title = "One triple's LORs and their log-probabilities"
    limits = (-1.45 * reach_mm, 1.45 * reach_mm)
    axis.set(aspect="equal", xlim=limits, ylim=limits, xlabel="x (mm)", ylabel="y (mm)", title=title)
    result.legend(loc="outside lower center", frameon=False)
    return result


def _lor_style(candidates: Candidates, index: int) -> dict[str, Any]:
    """How to draw and label one candidate LOR of a single triple. The first is the chosen one."""
    if not candidates.in_fov[0, index]:
        return {"color": "0.5", "label": f"LOR {index + 1}: outside the FOV", "linestyle": "--"}
    energy_log = candidates.energy_log[0, index]
    time_log = candidates.time_log[0, index]
    label = f"LOR {index + 1}: energy {energy_log:.1f}, time {time_log:.1f}, sum {energy_log + time_log:.1f}"
    is_chosen = index == 0
    if is_chosen:
        label += " (chosen)"
    return {
        "color": _CANDIDATE_COLOURS[index],
        "label": label,
        "linestyle": ("-", ":", "-.")[index],
        "linewidth": 2.5 if is_chosen else 1.5,
    }


def _draw_triple(axis: Any, triple: Table, config: Config) -> float:
    """Draw a triple's hits, LORs and source, and a ring through the hits. Returns that ring's radius in mm."""
    candidates = Candidates(hits_of(triple), config)
    hit_mm = candidates.hits.position_mm[0, :, :2]
    ring_mm = float(np.hypot(*hit_mm.T).mean())
    axis.add_patch(Circle((0, 0), ring_mm, fill=False, color=COLOURS[5], linewidth=2))
    source_mm = source_positions_mm(triple, config.evaluate)[0, 0, :2]
    axis.add_patch(Circle(tuple(source_mm), config.evaluate.radius_mm, color=COLOURS[2], alpha=0.6))
    for index, pair in enumerate(CANDIDATES[:, :2]):
        axis.plot(*hit_mm[pair].T, **_lor_style(candidates, index))
    axis.plot(*source_mm, "+", color=COLOURS[2], label="source")
    for place_mm, energy_kev in zip(hit_mm, candidates.hits.energy_kev[0], strict=True):
        axis.plot(*place_mm, "ko", gid=f"hit of {energy_kev:.0f} keV")
        side = "bottom" if place_mm[1] > 0 else "top"
        axis.text(*(1.15 * place_mm), f"{energy_kev:.0f} keV", ha="center", va=side)
    return ring_mm
