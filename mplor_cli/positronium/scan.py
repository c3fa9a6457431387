"""A scan's candidates, in scratch space, with the images of its activity that place them along their LORs."""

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
from mplor_cli.positronium.physics.spectrum import DelayAxis
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.first_image import first_image, smoothed_for_counts
from mplor_cli.tomography.grid import Grid
from mplor_cli.tomography.lors import lines_of, lor_rows
from mplor_cli.tomography.operators import Projection
from mplor_cli.tomography.projector import Projector
from mplor_cli.tomography.solving.osem import smoother

#: The candidates in one block.
BLOCK_ROWS = 32_768
#: With more tables than this waiting for a block to fill, they are joined into one.
_MOST_WAITING_TABLES = 256

# The activity only weighs places along a TOF kernel, so its image needs coarse voxels, few events and few updates.
_VOXELS_IN_RADIUS = 26
_MOST_VOXELS = 400_000
_MOST_EVENTS = 400_000
_EVENTS_PER_UPDATE = 30_000
_UPDATES = 20

#: An event's weight is the trues' share on its LOR, against the randoms in this stretch of delays. That is about the
#: stretch that is fitted.
RANDOMS_PS = 20 * PS_PER_NS
#: A voxel is in the object if its attenuation is over this share of water's.
_LEAST_DENSITY = 0.05
#: The config's object is believed only if it holds over this share of the counts.
_LEAST_SHARE_IN_MATTER = 0.5


def blocks_of(pieces: Iterable[Piece]) -> Iterator[Table]:
    """The pieces' rows in tables of one size but for the last, so that no sum depends on how the input was read."""
    waiting: list[Table] = []
    count = 0
    for _, table in pieces:
        if rows(table):
            waiting.append(table)
            count += rows(table)
        if count >= BLOCK_ROWS or len(waiting) > _MOST_WAITING_TABLES:
            joined = concat(waiting)
            in_full_blocks = count - count % BLOCK_ROWS
            for start in range(0, in_full_blocks, BLOCK_ROWS):
                yield take(joined, slice(start, start + BLOCK_ROWS))
            waiting = [take(joined, np.arange(in_full_blocks, count))]
            count -= in_full_blocks
    if count:
        yield concat(waiting)


def _prompts(candidates: Table, low_ps: float, high_ps: float) -> Table:
    """The candidates of prompt pairs whose rough delay is in a range."""
    delay_ps = rough_delay_ps(candidates)
    return take(candidates, (candidates["weight"] > 0) & (delay_ps > low_ps) & (delay_ps < high_ps))


def lors_of(candidates: Table) -> np.ndarray:
    """The LORs of the candidates' pairs, as the projector's (n, 8) rows."""
    return lor_rows(candidates["first_mm"], candidates["second_mm"], candidates["apart_ps"])


class Placed(NamedTuple):
    """A block of n candidates, and what the images say of where they decayed."""

    candidates: Table
    scene: Scene  # the images that placed them
    purity: np.ndarray  # the trues' share on each one's LOR, against the randoms of RANDOMS_PS
    delay_ps: np.ndarray  # with the gamma's mean flight from those places
    chances: np.ndarray  # (n, regions): of being from each region

    def true_share(self, axis: DelayAxis) -> np.ndarray:
        """For a prompt candidate in the spectrum's core, the chance that it is no random. For any other, zero."""
        low_ps, high_ps = axis.core_ps
        counted = (self.delay_ps > low_ps) & (self.delay_ps < high_ps) & (self.candidates["weight"] > 0)
        randoms = (1 - self.purity) * (high_ps - low_ps) / RANDOMS_PS
        return np.asarray(counted * self.purity / (self.purity + randoms))


class LifetimeScan:
    """A scan's candidates, with coarse images of its activity.

    The candidates are kept in two halves. Each is placed by the other's images, so that none vouches for itself.

    Attributes:
        axis: The bins of the delays.
        field: The scanner and the object on the coarse grid. It is None with no scanner and no normalisation.
        grid: The coarse grid of the images.
        sensitivity: The sensitivity on that grid. With no field it is even within the FOV's radius.
    """

    def __init__(
        self, pieces: Iterable[Piece], config: Config, record: Record, resources: Resources, label: str
    ) -> None:
        """Read all the pieces, and make each half's images. `record` is complete once the pieces have been read."""
        self.resources = resources
        self.axis = DelayAxis.of(config.lifetime, config.resolution.time_sigma_ps)
        self.field = _field(config, record.automatic_fov, resources)  # first, since it may refuse the attenuation map
        self._halves: list[Spool[Table]] = [Spool(resources.scratch) for _ in range(2)]
        for block in blocks_of(pieces):
            for half, spool in enumerate(self._halves):
                spool.extend([take(block, np.arange(half, rows(block), 2))])

        hits_mm = next((block["first_mm"] for block in self._halves[0]), np.empty((0, 3)))
        self.findings = DetectorFindings(config, record, hits_mm, label)
        self.findings.warn()
        if self.field is not None:
            field = self.field.with_detector(self.findings.detector, record)
            self.field = field
            self.fov = field.config.fov
            self.grid = field.grid
            self.sensitivity = field.sensitivity
        else:
            self.fov = config.fov
            self.grid = Grid.covering(config.fov, _voxel_mm(config))
            self.sensitivity = self.grid.inside(self.fov.radius_mm).astype(np.float32)
        self._sigma_mm = max(tof_sigma_mm(config.resolution.typical_time_fwhm_ps), self.grid.voxel_mm / 2)
        self._scenes = list(resources.map(self._scene, self._halves))

    @property
    def activity(self) -> np.ndarray:
        """The image of the decays whose gamma was detected, with the haze of their scatter."""
        return np.asarray(self._scenes[0].trues + self._scenes[1].trues)

    @cached_property
    def matter(self) -> np.ndarray | None:
        """A mask of the voxels in the object, if the config gives one that holds the activity."""
        if self.field is None:
            return None
        inside = self.field.attenuation.on(self.grid) > _LEAST_DENSITY
        counts = self.activity * self.sensitivity
        return inside if counts[inside].sum() > _LEAST_SHARE_IN_MATTER * counts.sum() else None

    def in_core(self) -> Iterator[Table]:
        """The blocks of the prompt candidates that may lie in the spectrum's core, once they are placed."""
        low_ps, high_ps = self.axis.core_ps
        slack_ps = 4 * self._sigma_mm / LIGHT_MM_PER_PS
        return (_prompts(block, low_ps - slack_ps, high_ps + slack_ps) for block in self._alternating_blocks())

    def _alternating_blocks(self) -> Iterator[Table]:
        """The blocks of the two halves in turn. The second half's come first, to meet the first half's images."""
        first, second = self._halves
        return itertools.chain.from_iterable(zip(second, first, strict=True))

    def placed(self, labels: RegionLabels, regions: int, blocks: Iterable[Table] | None = None) -> Iterator[Placed]:
        """Place blocks of candidates by the two halves' images in turn. By default they are all the scan's own."""
        if blocks is None:
            blocks = self._alternating_blocks()
        tasks = zip(blocks, itertools.cycle(self._scenes))
        return self.resources.map(partial(_placed, labels, regions), tasks)

    def _scene(self, half: Spool[Table]) -> Scene:
        """One half's images: of the randoms, from the sideband, and of the trues, from the core."""
        sideband_start_ps = self.axis.time_ps[0]
        sideband_end_ps = self.axis.sideband_end_ps
        randoms_per_ps = self._image(half, sideband_start_ps, sideband_end_ps, background=0.0)
        randoms_per_ps = randoms_per_ps / np.float32(sideband_end_ps - sideband_start_ps)
        low_ps, high_ps = self.axis.core_ps
        trues = self._image(half, low_ps, high_ps, background=randoms_per_ps * np.float32(high_ps - low_ps))
        trues += np.float32(1e-4 * trues.mean() + 1e-30) * (self.sensitivity > 0)  # no place that is seen is ruled out
        randoms = randoms_per_ps * np.float32(RANDOMS_PS)
        return Scene(trues, randoms, float(self.grid.voxel_mm), float(self._sigma_mm))

    def _image(self, half: Spool[Table], low_ps: float, high_ps: float, background: np.ndarray | float) -> np.ndarray:
        """The image of the prompt candidates with these delays. One thread makes it the same on any number of cores."""
        blocks = (lines_of(lors_of(_prompts(block, low_ps, high_ps))) for block in half)
        all_events = EventStore(blocks, self.resources)
        sample = all_events.sample(_MOST_EVENTS)
        projection = Projection(Projector(self.grid, self.fov.radius_mm, self._sigma_mm), self.sensitivity)
        updates = sample.updates(sample.schedule(_UPDATES, _EVENTS_PER_UPDATE)._replace(averaged=False))
        image = first_image(projection, sample.weight, updates, background, cautious=True)
        sample.discard()
        all_events.discard()
        return _post_filtered(image, self.sensitivity, sample.share)


def _post_filtered(image: np.ndarray, sensitivity: np.ndarray, sampled_share: float) -> np.ndarray:
    """An image of decays, smoothed as far as its events need. Each voxel is weighted by its sensitivity."""

    def smooth(values: np.ndarray, sigma_voxels: float) -> np.ndarray:
        return smoother(sensitivity, sigma_voxels)(values)

    counts, sigma_voxels, _ = smoothed_for_counts(image * sensitivity, smooth, sampled_share)
    return (counts / np.maximum(smooth(sensitivity, sigma_voxels), 1e-30)).astype(np.float32)


def _placed(labels: RegionLabels, regions: int, task: tuple[Table, Scene]) -> Placed:
    """Place one block of candidates by one half's images."""
    candidates, scene = task
    purity, path_mm, chances = place(lors_of(candidates), candidates["gamma_mm"], scene, labels, regions)
    delay_ps = candidates["lead_ps"] + path_mm / LIGHT_MM_PER_PS
    return Placed(candidates, scene, purity, delay_ps, chances)


def _voxel_mm(config: Config) -> float:
    """The size of the coarse voxels. They follow the FOV's radius, unless they would then be too many."""
    radius_mm = config.fov.radius_mm
    box_mm3 = 4 * radius_mm**2 * config.fov.length_mm
    return float(max(radius_mm / _VOXELS_IN_RADIUS, (box_mm3 / _MOST_VOXELS) ** (1 / 3)))


def _field(config: Config, automatic: list[str], resources: Resources) -> Field | None:
    """A field with coarse voxels of its own, or None if there is nothing to give a sensitivity.

    `automatic` names the keys of the FOV that the user left open.
    """
    settings = config.reconstruct
    if config.scanner is None and not settings.normalization:
        return None
    changes: dict[str, object] = {"sensitivity_lines": max(settings.sensitivity_lines // 5, 10_000)}
    if config.phantom is None and settings.attenuation == "phantom":
        changes["attenuation"] = "none"

    def with_coarse_voxels(given: Config) -> Config:
        coarse_settings = settings.model_copy(update=changes | {"voxel_mm": _voxel_mm(given)})
        return given.model_copy(update={"reconstruct": coarse_settings})

    # The first field settles the FOV, which the voxels' size then follows.
    with_settled_fov = Field(with_coarse_voxels(config), resources, automatic).config
    return Field(with_coarse_voxels(with_settled_fov), resources)
