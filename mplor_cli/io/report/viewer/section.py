"""The viewer's part of a page: its words, its images and its script."""

import base64
import json
from collections.abc import Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from mplor_cli.io.report.viewer.cropping import Box, box_of
from mplor_cli.io.report.viewer.packing import packed
from mplor_cli.setup.materials import water_per_mm
from mplor_cli.tomography.framing import Framing

_GREY = (0.25, 0.25, 0.25)  # dim, so that the tracers' colours show on it
_MM_PER_CM = 10
_NOTES_BYTES = 1000  # more than `_notes` ever gives
_SECTION = """<h2 id="viewer">Viewer</h2><style>{style}</style>
<p id="viewer-status">The viewer needs JavaScript. The still pictures do not.</p>
<section id="viewer-body" hidden><p>Click a plane to move the crosshair. To step through a plane, use its slider, the
mouse wheel, or Page Up and Page Down. The arrow keys move the crosshair within it.</p>{notes}</section>
<script type="application/json" id="viewer-settings">{settings}</script>
<script type="application/octet-stream" id="viewer-values">{values}</script>
<script>{script}</script>"""


class Layer(NamedTuple):
    name: str
    unit: str
    colour: Sequence[float]  # red, green and blue, from 0 to 1
    images: Sequence[np.ndarray]  # of the whole scan, and then of each frame if the layer changes with time
    factor: float = 1.0  # from the images' values to the unit


class Viewer(NamedTuple):
    """Images on the framing's grid. They are neither changed nor copied whole."""

    framing: Framing
    tracers: Sequence[Layer]
    density: np.ndarray | None = None  # the attenuation, relative to water
    frames_s: Sequence[tuple[float, float]] = ()  # each one's start and stop

    def html(self, most_bytes: int) -> str:
        """The section, with the voxels averaged over blocks if it would otherwise be longer than `most_bytes`."""
        layers = [*self.tracers, *self._attenuation()]
        box = box_of(self.framing, (image for tracer in self.tracers for image in tracer.images))
        room = most_bytes - len(self._section(layers, box, 1, b"")) - _NOTES_BYTES
        block, stream = packed([image[box] for layer in layers for image in layer.images], room * 3 // 4)  # base64
        return self._section(layers, box, block, stream)

    def _attenuation(self) -> list[Layer]:
        if self.density is None or not self.density.any():
            return []
        return [Layer("Attenuation", "1/cm", _GREY, [self.density], _MM_PER_CM * water_per_mm())]

    def _section(self, layers: Sequence[Layer], box: Box, block: int, stream: bytes) -> str:
        grid = self.framing.grid
        folder = files(__package__)
        settings: dict[str, Any] = {"voxelMm": grid.voxel_mm, "firstCentreMm": grid.affine[:3, 3].tolist()}
        settings |= {"box": [[one.start, one.stop] for one in box], "block": block, "tracers": len(self.tracers)}
        settings["frames"] = [f"{start_s:.6g} to {stop_s:.6g} s" for start_s, stop_s in self.frames_s]
        settings["layers"] = [layer._asdict() | {"images": len(layer.images)} for layer in layers]
        return _SECTION.format(
            style=(folder / "viewer.css").read_text("utf-8"),
            script=(folder / "viewer.js").read_text("utf-8"),
            notes=self._notes(box, block, len(layers) > len(self.tracers)),
            settings=json.dumps(settings).replace("<", "\\u003c"),  # so that no name can end the element
            values=base64.b64encode(stream).decode(),
        )

    def _notes(self, box: Box, block: int, has_attenuation: bool) -> str:
        """What the values are, and what they are not."""
        grid = self.framing.grid
        is_cropped = tuple(one.stop - one.start for one in box) != grid.shape
        averaged = (
            f'<p id="viewer-averaged"><strong>To keep this page small, each value here is the mean over a block of '
            f"{block} &times; {block} &times; {block} voxels, {block * grid.voxel_mm:g}&nbsp;mm wide.</strong> "
            "Small hot spots therefore read lower than in the NIfTI files, which hold every voxel.</p>"
        )
        facts = (
            "Values have three digits.",
            "Each is that of one voxel, with none of the still pictures' slabs or smoothing." * (block == 1),
            "Voxels are counted from 0, as in the NIfTI files.",
            "Those hold the frames, and not the whole scan." * bool(self.frames_s),
            "The view is cropped to the object and any hot voxels outside it." * is_cropped,
            "The attenuation is that of the config's object at 511 keV, resampled to these voxels." * has_attenuation,
        )
        return averaged * (block > 1) + f"<p>{' '.join(filter(None, facts))}</p>"
