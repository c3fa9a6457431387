"""Put labels where a viewer showed them: on the attenuation map, or on one of mplor's own images.

A program that draws labels gives them the voxels of the image that they were drawn on, or at least its axes. That
tells which it was. Labels that fit none are placed by their header and the `images` section, as any other image.
"""

from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import ConfigError, warn
from mplor_cli.io.image_formats.stored import corner_indices
from mplor_cli.io.placement import CENTRING_FRAMES, LEAST_TURN_RAD, Placement, directions_of
from mplor_cli.setup.config.files import Images

#: Headers round their numbers, so two places are the same within this share of a voxel.
_SAME_VOXELS = 0.02
#: Labels may reach this many voxels beyond the image that they were drawn on. Slicer pads them.
_MOST_PADDING_VOXELS = 3
#: How a warning names each value of `images.labels_on`.
PLACES = {
    "map": "as drawn on the attenuation map",
    "image": "as drawn on one of mplor's images",
    "header": "by its header and the `images` section",
}


class _Voxels(IntEnum):
    """How like the labels' voxels are to an image's, in a viewer."""

    BEYOND = 0  # they reach beyond it
    OTHER = 1  # they lie within it, but have another size or lie between its own
    SOME = 2
    ALL = 3


class _Reading(NamedTuple):
    """One way in which the labels may be meant, with what speaks for it."""

    voxels: _Voxels
    has_its_axes: bool
    name: str  # as `images.labels_on` has it
    affine: np.ndarray  # the labels', in the scanner

    @property
    def evidence(self) -> tuple[int, bool]:
        """A key that is higher for a likelier reading. Voxels count first, since a converter may flip the axes."""
        return max(self.voxels, _Voxels.OTHER), self.has_its_axes


def _voxels_of(labels: Placement, image: Placement) -> _Voxels:
    to_index = (np.linalg.inv(image.in_viewer) @ labels.in_viewer)[:3]
    corners = corner_indices(labels.shape) @ to_index.T
    if (corners < -_MOST_PADDING_VOXELS).any() or (corners > np.add(image.shape, _MOST_PADDING_VOXELS)).any():
        return _Voxels.BEYOND
    has_same_size = np.allclose(np.abs(to_index[:, :3]).sum(axis=0), 1, atol=_SAME_VOXELS)
    if not (has_same_size and np.allclose(corners, np.rint(corners), atol=_SAME_VOXELS)):
        return _Voxels.OTHER
    ends = np.rint([corners.min(axis=0), corners.max(axis=0) + 1])
    return _Voxels.ALL if np.array_equal(ends, [(0, 0, 0), image.shape]) else _Voxels.SOME


def _as_drawn_on(name: str, image: Placement, labels: Placement) -> _Reading:
    has_its_axes = np.allclose(directions_of(labels.in_viewer), directions_of(image.in_viewer), atol=LEAST_TURN_RAD)
    return _Reading(_voxels_of(labels, image), has_its_axes, name, image.viewer_to_scanner @ labels.in_viewer)


def _has_origin(file: Placement) -> bool:
    """Whether a header gives a place. One that does not, as GATE's phantoms often do, has its corner at zero."""
    return bool(file.in_viewer[:3, 3].any())


def _on_map(labels: Placement, on_map: Placement, own: Placement) -> _Reading:
    """The labels as drawn on the map, or on one of the outputs that lie on it in a viewer."""
    images = [on_map, on_map.without_tilt()]  # some viewers allow for a CT's tilt, and some do not
    if on_map.dicom_slice:
        images.append(own._replace(in_viewer=on_map.in_its_frame(own.affine)))  # the PET series
    readings = [_as_drawn_on("map", image, labels) for image in images]
    best = max(readings, key=lambda reading: reading.voxels)
    return best._replace(has_its_axes=readings[0].has_its_axes)


def _is_centred(image: Placement) -> bool:
    """Whether an image is centred on a viewer's axis. Its voxels are then the same if x and y are negated."""
    middle_mm = image.in_viewer @ [*(np.array(image.shape) - 1) / 2, 1]
    return bool(np.hypot(*middle_mm[:2]) < np.linalg.norm(image.in_viewer[:3, :3], axis=0).max() / 2)


def _map_readings(labels: Placement, on_map: Placement, own: Placement, settings: Images) -> list[_Reading]:
    """The labels as drawn on the map, in a list that is empty if their header rules that out."""
    reading = _on_map(labels, on_map, own)
    if on_map.dicom_slice:  # its frame is the patient's, which every converter keeps
        return [reading]
    if settings.frame == "lps":  # the user says that the files share the viewer's frame, whatever their axes
        reading = reading._replace(has_its_axes=True)
    if reading.voxels == _Voxels.ALL:
        return [reading] if reading.has_its_axes or not _is_centred(on_map) else []
    map_is_moved = settings.frame in CENTRING_FRAMES or settings.centre_mm or not _has_origin(on_map)
    is_near = reading.voxels > _Voxels.BEYOND or not map_is_moved
    return [reading] if reading.has_its_axes and is_near and _has_origin(labels) else []


def _image_readings(labels: Placement, own: Placement) -> list[_Reading]:
    """The labels as drawn on mplor's images, in a list that is empty if their header rules that out.

    With other axes, labels on mplor's voxels cannot be told from ones that are in the scanner's own numbers.
    """
    reading = _as_drawn_on("image", own, labels)
    return [reading] if reading.has_its_axes and reading.voxels > _Voxels.BEYOND and _has_origin(labels) else []


def _likely_readings(labels: Placement, on_map: Placement | None, own: Placement, settings: Images) -> list[_Reading]:
    """The readings that the labels' header allows. Of two with the same evidence, the one to take comes first."""
    on_maps = _map_readings(labels, on_map, own, settings) if on_map else []
    on_images = _image_readings(labels, own)
    moves_files = settings.frame != "scanner" or settings.centre_mm or settings.voxel_mm or any(settings.shift_mm)
    if not moves_files or (on_map and on_map.dicom_slice):
        return [*on_maps, *on_images]

    # The settings may be meant for the labels too. They surely are if there is no map.
    by_header = _Reading(_Voxels.OTHER, True, "header", labels.affine)
    if on_map is None and on_images:
        by_header = by_header._replace(voxels=on_images[0].voxels)
    elif on_map and labels.shape == on_map.shape and np.allclose(labels.affine, on_map.affine, atol=_SAME_VOXELS):
        by_header = by_header._replace(voxels=_Voxels.ALL, has_its_axes=False)
    return [*on_maps, by_header, *on_images]


def _are_apart(labels: Placement, one: _Reading, other: _Reading) -> bool:
    """Whether two readings put some of the labels over half a voxel apart."""
    apart_mm = np.linalg.norm(corner_indices(labels.shape) @ (one.affine - other.affine).T, axis=1).max()
    return bool(apart_mm > np.linalg.norm(one.affine[:3, :3], axis=0).min() / 2)


def _likeliest(labels: Placement, readings: list[_Reading], path: Path) -> _Reading:
    """The reading with the most evidence. It warns if one with as much would put the labels elsewhere."""
    best = max(readings, key=lambda reading: reading.evidence)
    rivals = [one for one in readings if one.evidence == best.evidence and _are_apart(labels, best, one)]
    if rivals:
        warn(
            f"{path}: is placed {PLACES[best.name]}, but could as well be meant {PLACES[rivals[0].name]}, which puts "
            f"it elsewhere; set images.labels_on: {best.name} or {rivals[0].name}",
            casts_doubt=False,
        )
    return best


def place_labels(
    labels: Placement, on_map: Placement | None, own: Placement, settings: Images, path: Path
) -> tuple[str, np.ndarray]:
    """What the labels lie on, as `images.labels_on` names it, and their affine in the scanner.

    `labels` has the affine that their header and the settings give. `own` is the placement of mplor's images.
    """
    reading = _Reading(_Voxels.OTHER, False, "header", labels.affine)
    if settings.labels_on == "image":
        reading = _as_drawn_on("image", own, labels)
    elif settings.labels_on == "map":
        if on_map is None:
            raise ConfigError(f"images.labels_on is map, but there is none for {path}; give reconstruct.attenuation")
        reading = _on_map(labels, on_map, own)
    elif settings.labels_on == "auto" and (readings := _likely_readings(labels, on_map, own, settings)):
        reading = _likeliest(labels, readings, path)
    return reading.name, reading.affine
