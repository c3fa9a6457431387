"""A scan's candidates, in scratch space, with the images of its activity that place them."""

import itertools
from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import Piece, Table, concat, rows, take
from mplor_cli.base.units import LIGHT_MM_PER_PS, PS_PER_NS, tof_sigma_mm
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.detector.findings import DetectorFindings
from mplor_cli.images.field import Field
from mplor_cli.images.resources import Resources
from mplor_cli.io.record import Record
from mplor_cli.io.spool import Spool
from mplor_cli.positronium.physics.candidates import rough_delay_ps
from mplor_cli.positronium.physics.origins import RegionLabels, Scene, place
from mplor_cli.positronium.physics.spectrum import Axis
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.first_image import first_image, smoothed_for_counts
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import lines_of, lor_rows
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.osem import smoother

BLOCK_ROWS = 32_768
#: The activity only weighs places along a TOF kernel, so it needs coarse voxels, few events and few updates.
_VOXELS_IN_RADIUS = 26
_MOST_VOXELS = 400_000
_MOST_EVENTS = 400_000
_EVENTS_PER_UPDATE = 30_000
_UPDATES = 20
#: An event's weight is the trues' share on its LOR, against the randoms in about the stretch of delays that is fitted.
RANDOMS_PS = 20 * PS_PER_NS


def blocks_of(pieces: Iterable[Piece]) -> Iterator[Table]:
    """The rows in tables of one size, so that no sum depends on how the input was read."""
    waiting: list[Table] = []
    count = 0
    for _, table in pieces:
        if rows(table):
            waiting = [*waiting, table]
            count = count + rows(table)
        if count >= BLOCK_ROWS or len(waiting) > 256:
            whole = concat(waiting)
            full = count - count % BLOCK_ROWS
            yield from (take(whole, slice(start, start + BLOCK_ROWS)) for start in range(0, full, BLOCK_ROWS))
            waiting = [take(whole, np.arange(full, count))]
            count = count - full
    if count:
        yield concat(waiting)


def _prompts(found: Table, low_ps: float, high_ps: float) -> Table:
    delay_ps = rough_delay_ps(found)
    return take(found, (found["weight"] > 0) & (delay_ps > low_ps) & (delay_ps < high_ps))


def lors_of(found: Table) -> np.ndarray:
    return lor_rows(found["first_mm"], found["second_mm"], found["apart_ps"])


class Placed(NamedTuple):
    """Some candidates, and what the images say of them."""

    found: Table
    scene: Scene
    purity: np.ndarray
    delay_ps: np.ndarray
    chances: np.ndarray  # (n, regions)

    def true_share(self, axis: Axis) -> np.ndarray:
        """For a prompt candidate in the core, the chance that it is no random. For any other, zero."""
        low_ps, high_ps = axis.core_ps
        counted = (self.delay_ps > low_ps) & (self.delay_ps < high_ps) & (self.found["weight"] > 0)
        randoms = (1 - self.purity) * (high_ps - low_ps) / RANDOMS_PS
        return np.asarray(counted * self.purity / (self.purity + randoms))


class LifetimeScan:
    """Its candidates are kept in two halves. Each is placed by the other's images, so that none vouches for itself."""

    def __init__(
        self, pieces: Iterable[Piece], config: Config, record: Record, resources: Resources, label: str
    ) -> None:
        """`record` is complete once the pieces have been read."""
        self.resources = resources
        self.axis = Axis.of(config.lifetime, config.resolution.time_sigma_ps)
        self.field = _field(config, record.automatic_fov, resources)  # first, since it may refuse the attenuation map
        self._halves: list[Spool[Table]] = [Spool(resources.scratch) for _ in range(2)]
        for block in blocks_of(pieces):
            for half, spool in enumerate(self._halves):
                spool.extend([take(block, np.arange(half, rows(block), 2))])
        hits_mm = next((block["first_mm"] for block in self._halves[0]), np.empty((0, 3)))
        self.findings = DetectorFindings(config, record, hits_mm, label)
        self.findings.warn()
        self.field = self.field and self.field.with_detector(self.findings.detector, record)
        self.fov = self.field.config.fov if self.field else config.fov
        self.grid = self.field.grid if self.field else Grid.covering(config.fov, _voxel_mm(config))
        self.sensitivity = (
            self.field.sensitivity if self.field else self.grid.inside(self.fov.radius_mm).astype(np.float32)
        )
        self._sigma_mm = max(tof_sigma_mm(config.resolution.typical_time_fwhm_ps), self.grid.voxel_mm / 2)
        self._scenes = list(resources.map(self._scene, self._halves))

    @property
    def activity(self) -> np.ndarray:
        """The image of the decays whose gamma was detected, with the haze of their scatter."""
        return np.asarray(self._scenes[0].trues + self._scenes[1].trues)

    @cached_property
    def matter(self) -> np.ndarray | None:
        """The voxels in the object, if the config gives one that holds the activity."""
        inside = self.field.attenuation.on(self.grid) > 0.05 if self.field else None
        counts = self.activity * self.sensitivity
        return inside if inside is not None and counts[inside].sum() > 0.5 * counts.sum() else None

    def in_core(self) -> Iterator[Table]:
        """The prompt candidates that may be true ones."""
        (low_ps, high_ps) = self.axis.core_ps
        slack_ps = 4 * self._sigma_mm / LIGHT_MM_PER_PS
        return (_prompts(found, low_ps - slack_ps, high_ps + slack_ps) for found in self._in_turn())

    def _in_turn(self) -> Iterator[Table]:
        """The blocks of the two halves in turn, the second half's first."""
        return itertools.chain.from_iterable(zip(*self._halves[::-1], strict=True))

    def placed(self, labels: RegionLabels, regions: int, blocks: Iterable[Table] | None = None) -> Iterator[Placed]:
        """The scan's own candidates, or blocks that take the two halves' images in turn."""
        tasks = zip(self._in_turn() if blocks is None else blocks, itertools.cycle(self._scenes))
        return self.resources.map(partial(_placed, labels, regions), tasks)

    def _scene(self, half: Spool[Table]) -> Scene:
        (low_ps, high_ps) = self.axis.core_ps
        first_ps = self.axis.time_ps[0]
        last_ps = self.axis.sideband_end_ps
        per_ps = self._image(half, first_ps, last_ps, 0.0) / np.float32(last_ps - first_ps)
        trues = self._image(half, low_ps, high_ps, per_ps * np.float32(high_ps - low_ps))
        trues += np.float32(1e-4 * trues.mean() + 1e-30) * (self.sensitivity > 0)
        return Scene(trues, per_ps * np.float32(RANDOMS_PS), float(self.grid.voxel_mm), float(self._sigma_mm))

    def _image(self, half: Spool[Table], low_ps: float, high_ps: float, background: np.ndarray | float) -> np.ndarray:
        """The image of the prompt candidates with these delays. One thread makes it the same on any number of cores."""
        whole = EventStore((lines_of(lors_of(_prompts(one, low_ps, high_ps))) for one in half), self.resources)
        store = whole.sample(_MOST_EVENTS)
        projector = Projector(self.grid, self.fov.radius_mm, self._sigma_mm)
        updates = store.updates(store.schedule(_UPDATES, _EVENTS_PER_UPDATE)._replace(averaged=False))
        image = first_image(Projection(projector, self.sensitivity), store.weight, updates, background, cautious=True)
        whole.discard()
        return _post_filtered(image, self.sensitivity, store.share)


def _post_filtered(image: np.ndarray, sensitivity: np.ndarray, sampled_share: float) -> np.ndarray:
    """An image of decays, smoothed as far as its events need. Each voxel is weighted by its sensitivity."""

    def smooth(values: np.ndarray, sigma_voxels: float) -> np.ndarray:
        return smoother(sensitivity, sigma_voxels)(values)

    counts, sigma_voxels, _ = smoothed_for_counts(image * sensitivity, smooth, sampled_share)
    return (counts / np.maximum(smooth(sensitivity, sigma_voxels), 1e-30)).astype(np.float32)


def _placed(labels: RegionLabels, regions: int, task: tuple[Table, Scene]) -> Placed:
    found, scene = task
    purity, path_mm, chances = place(lors_of(found), found["gamma_mm"], scene, labels, regions)
    return Placed(found, scene, purity, found["lead_ps"] + path_mm / LIGHT_MM_PER_PS, chances)


def _voxel_mm(config: Config) -> float:
    radius_mm = config.fov.radius_mm
    length_mm = config.fov.length_mm
    return float(max(radius_mm / _VOXELS_IN_RADIUS, (4 * radius_mm**2 * length_mm / _MOST_VOXELS) ** (1 / 3)))


def _field(config: Config, automatic: list[str], resources: Resources) -> Field | None:
    """A field with coarse voxels of its own. With no scanner, the sensitivity is taken to be even."""
    settings = config.reconstruct
    if config.scanner is None and not settings.normalization:
        return None
    coarse: dict[str, object] = {"sensitivity_lines": max(settings.sensitivity_lines // 5, 10_000)}
    if config.phantom is None and settings.attenuation == "phantom":
        coarse["attenuation"] = "none"

    def with_voxels(given: Config) -> Config:
        return given.model_copy(
            update={"reconstruct": settings.model_copy(update=coarse | {"voxel_mm": _voxel_mm(given)})}
        )

    covering = Field(with_voxels(config), resources, automatic).config
    return Field(with_voxels(covering), resources)
