"""Build the viewer's section of a report's page: its words, its images and its script."""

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
    """One quantity that the viewer shows: a tracer's activity, or the attenuation."""

    name: str
    unit: str
    colour: Sequence[float]  # red, green and blue, from 0 to 1
    images: Sequence[np.ndarray]  # of the whole scan, and then of each frame if the layer changes with time
    factor: float = 1.0  # from the images' values to the unit


class Viewer(NamedTuple):
    """The images that a page's viewer shows, on the framing's grid. They are neither changed nor copied whole."""

    framing: Framing
    tracers: Sequence[Layer]
    density: np.ndarray | None = None  # the attenuation, relative to water
    frames_s: Sequence[tuple[float, float]] = ()  # each one's start and stop

    def html(self, most_bytes: int) -> str:
        """The section's HTML, with the voxels averaged over blocks if it would otherwise exceed `most_bytes`."""
        layers = [*self.tracers, *self._attenuation()]
        box = box_of(self.framing, (image for tracer in self.tracers for image in tracer.images))
        cropped = [image[box] for layer in layers for image in layer.images]
        room_bytes = most_bytes - len(self._section(layers, box, 1, b"")) - _NOTES_BYTES
        block, stream = packed(cropped, room_bytes * 3 // 4)  # base64 writes 3 bytes as 4
        return self._section(layers, box, block, stream)

    def _attenuation(self) -> list[Layer]:
        """The attenuation as a list of one layer, or of none if there is no matter."""
        if self.density is None or not self.density.any():
            return []
        return [Layer("Attenuation", "1/cm", _GREY, [self.density], _MM_PER_CM * water_per_mm())]

    def _section(self, layers: Sequence[Layer], box: Box, block: int, stream: bytes) -> str:
        """Fill in the section's template. `viewer.js` reads the settings by these names."""
        grid = self.framing.grid
        folder = files(__package__)
        settings: dict[str, Any] = {
            "voxelMm": grid.voxel_mm,
            "firstCentreMm": grid.affine[:3, 3].tolist(),
            "box": [[side.start, side.stop] for side in box],
            "block": block,
            "tracers": len(self.tracers),
            "frames": [f"{start_s:.6g} to {stop_s:.6g} s" for start_s, stop_s in self.frames_s],
            "layers": [layer._asdict() | {"images": len(layer.images)} for layer in layers],
        }
        has_attenuation = len(layers) > len(self.tracers)
        return _SECTION.format(
            style=(folder / "viewer.css").read_text("utf-8"),
            script=(folder / "viewer.js").read_text("utf-8"),
            notes=self._notes(box, block, has_attenuation),
            settings=json.dumps(settings).replace("<", "\\u003c"),  # so that no name can end the element
            values=base64.b64encode(stream).decode(),
        )

    def _notes(self, box: Box, block: int, has_attenuation: bool) -> str:
        """The paragraphs that tell the reader what the viewer's values are, and what they are not."""
        grid = self.framing.grid
        facts = ["Values have three digits."]
        if block == 1:
            facts.append("Each is that of one voxel, with none of the still pictures' slabs or smoothing.")
        facts.append("Voxels are counted from 0, as in the NIfTI files.")
        if self.frames_s:
            facts.append("Those hold the frames, and not the whole scan.")
        if tuple(side.stop - side.start for side in box) != grid.shape:
            facts.append("The view is cropped to the object and any hot voxels outside it.")
        if has_attenuation:
            facts.append("The attenuation is that of the config's object at 511 keV, resampled to these voxels.")
        notes = f"<p>{' '.join(facts)}</p>"
        if block == 1:
            return notes
        averaged = (
            f'<p id="viewer-averaged"><strong>To keep this page small, each value here is the mean over a block of '
            f"{block} &times; {block} &times; {block} voxels, {block * grid.voxel_mm:g}&nbsp;mm wide.</strong> "
            "Small hot spots therefore read lower than in the NIfTI files, which hold every voxel.</p>"
        )
        return averaged + notes
