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
_LOG_SPAN = 40.0


class DistanceHistograms:
    """The chosen LOR's log-probabilities against the distance of its TOF point from the source."""

    def __init__(self, config: Config) -> None:
        self._config = config
        time_top = float(time_log_probability(0.0, config.resolution, config.assign.time_log_probability == "full"))
        energy_top = -3 * np.log(5.4 * config.resolution.energy_fwhm_percent)
        self._log_edges = [
            np.linspace(top + 1 - _LOG_SPAN, top + 1, 81) for top in (energy_top, time_top, energy_top + time_top)
        ]
        reach_mm = max(2 * config.fov.radius_mm, 3 * tof_sigma_mm(config.resolution.typical_time_fwhm_ps))
        self._distance_edges_mm = np.linspace(0, reach_mm, 71)
        self._counts = np.zeros((3, 80, 70))

    def add(self, listmode: Table) -> None:
        """Photons 1 and 2 must be the chosen LOR. Values beyond the axes go into the outermost bins."""
        hits = hits_of(listmode)
        point_mm = tof_point_mm(hits.position_mm[:, 0], hits.position_mm[:, 1], hits.time_ps[:, 0] - hits.time_ps[:, 1])
        distance_mm = length(point_mm - source_positions_mm(listmode, self._config.evaluate)[:, 0])
        distance_mm = np.minimum(distance_mm, self._distance_edges_mm[-1])
        energy, time = (listmode[f"{name}LogProbability"].astype(np.float64) for name in ("energy", "time"))
        for counts, values, edges in zip(self._counts, (energy, time, energy + time), self._log_edges, strict=True):
            counts += np.histogram2d(
                np.clip(values, edges[0], edges[-1]), distance_mm, [edges, self._distance_edges_mm]
            )[0]

    def figure(self) -> Figure:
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
    """Of the rightly assigned triples with two LORs in the FOV, as in the paper, the one with the plainest energies."""
    candidates = Candidates(hits_of(listmode), config)
    telling = (candidates.in_fov.sum(axis=1) == 2) & correct_candidates(listmode, config.evaluate)[:, 0]
    return take(listmode, np.lexsort([candidates.energy_log[:, 0], telling])[-1:])


def triple_figure(triple: Table | None, config: Config) -> Figure:
    result, axes = figure(1, 1, 6.4, 7.0)
    axis = axes[0, 0]
    axis.add_patch(Circle((0, 0), config.fov.radius_mm, color="0.92", label="FOV"))
    reach_mm = config.fov.radius_mm if triple is None else _draw_triple(axis, triple, config)
    limits = (-1.45 * reach_mm, 1.45 * reach_mm)
    title = "No triple was accepted" if triple is None else "One triple's candidate LORs and their log-probabilities"
    axis.set(aspect="equal", xlim=limits, ylim=limits, xlabel="x (mm)", ylabel="y (mm)", title=title)
    result.legend(loc="outside lower center", frameon=False)
    return result


def _draw_triple(axis: Any, triple: Table, config: Config) -> float:
    candidates = Candidates(hits_of(triple), config)
    hit_mm = candidates.hits.position_mm[0, :, :2]
    ring_mm = float(np.hypot(*hit_mm.T).mean())
    axis.add_patch(Circle((0, 0), ring_mm, fill=False, color=COLOURS[5], linewidth=2))
    source_mm = source_positions_mm(triple, config.evaluate)[0, 0, :2]
    axis.add_patch(Circle(tuple(source_mm), config.evaluate.radius_mm, color=COLOURS[2], alpha=0.6))
    for index, pair in enumerate(CANDIDATES[:, :2]):
        energy = candidates.energy_log[0, index]
        time = candidates.time_log[0, index]
        label = f"LOR {index + 1}: energy {energy:.1f}, time {time:.1f}, sum {energy + time:.1f}" + " (chosen)" * (
            index == 0
        )
        style = {"color": COLOURS[(0, 1, 3)[index]], "label": label, "linewidth": 2.5 if index == 0 else 1.5}
        if not candidates.in_fov[0, index]:
            style = {"color": "0.5", "label": f"LOR {index + 1}: outside the FOV", "linestyle": "--"}
        axis.plot(*hit_mm[pair].T, **style)
    axis.plot(*source_mm, "+", color=COLOURS[2], label="source")
    for place_mm, energy_kev in zip(hit_mm, candidates.hits.energy_kev[0], strict=True):
        axis.plot(*place_mm, "ko", gid=f"hit of {energy_kev:.0f} keV")
        axis.text(*(1.23 * place_mm), f"{energy_kev:.0f} keV", ha="center", va="center")
    return ring_mm
