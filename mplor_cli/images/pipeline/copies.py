"""The further forms in which `unmix` writes a tracer's image: over the dose, on the attenuation map, and as DICOM."""

import math
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import Summary
from mplor_cli.base.units import BQ_PER_MBQ
from mplor_cli.images.doses import UNITS, dose_of
from mplor_cli.images.pipeline.frames import MOST_VALUES
from mplor_cli.images.pipeline.results import Results
from mplor_cli.io.dicom import writing
from mplor_cli.io.placement import Placement
from mplor_cli.io.volumes import Volume, is_own_image, write_image
from mplor_cli.running.outputs import Outputs

_ON_MAP = "on_map"
_DICOM = "dicom"
#: DICOM's term for each correction that the images may lack.
_DICOM_TERMS = {"attenuation": "ATTN", "scatter": "SCAT", "randoms": "RAN"}


class Copies:
    """Writes the further forms of one tracer's image into `unmix`'s folder. The tracer is given by its index."""

    def __init__(self, results: Results, index: int, folder: Path, outputs: Outputs) -> None:
        self._results = results
        self._index = index
        self._folder = folder
        self._outputs = outputs
        self._tracer = results.tracers[index]
        self._record = results.image_record(index)
        self._frames = [part.activities[index] for part in results.frames or [results.whole]]

    def write(self) -> Summary:
        """Write every form that the config and the map allow. Returns their paths, by their keys in the summary."""
        results = self._results
        name = self._tracer.name
        placement = results.map_placement
        on_map = self._map_voxels(placement) if placement else None
        self._outputs.supersede(self._earlier_copies())
        paths = {}
        if on_map:
            paths[_ON_MAP] = self._nifti(Path(_ON_MAP, name), self._frames, results.unit, on_map)
        factors = results.subjects.factor_images(self._index) if results.subjects else {}
        for key, factor in factors.items():
            frames = [frame * factor for frame in self._frames]
            paths[f"{key}_image"] = self._nifti(Path(f"{name}_{key}"), frames, UNITS[key], None)
            if on_map:
                paths[f"{key}_{_ON_MAP}"] = self._nifti(Path(_ON_MAP, f"{name}_{key}"), frames, UNITS[key], on_map)
        if placement and placement.dicom_slice and self._fits_dicom():
            paths[_DICOM] = self._dicom(placement, placement.dicom_slice)
        return {key: str(path) for key, path in paths.items()}

    def _earlier_copies(self) -> list[Path]:
        """The forms of this tracer's image that an earlier run left in the folder. They would pass for this run's."""
        name = self._tracer.name
        over_dose = [f"{name}_{key}" for key in UNITS]
        stems = [*map(Path, over_dose), *(Path(_ON_MAP, stem) for stem in (name, *over_dose))]
        niftis = [self._folder / f"{stem}.nii.gz" for stem in stems]
        return [*filter(is_own_image, niftis), *writing.own_files_in(self._folder / _DICOM / name)]

    def _map_voxels(self, placement: Placement) -> Placement | None:
        """The voxels for images on the map, or None with a warning if the frames on them would not fit the memory."""
        if len(self._frames) * math.prod(placement.shape) <= MOST_VALUES:
            return placement.without_tilt()
        warn(
            f"no images are written on the map, since {len(self._frames)} frames of {placement.shape} voxels are over "
            f"{MOST_VALUES:,} values; use fewer frames, or a map with fewer voxels",
            casts_doubt=False,
        )
        return None

    def _nifti(self, stem: Path, frames: list[np.ndarray], unit: str, on_map: Placement | None) -> Path:
        """Write images of the scanner's grid as one NIfTI file, on that grid or `on_map`."""
        grid = self._results.grid
        voxels = on_map or grid
        values = np.empty((*voxels.shape, len(frames)), np.float32, order="F")
        for number, frame in enumerate(frames):
            values[..., number] = Volume(frame, grid.affine, None).on(on_map) if on_map else frame
        path = self._folder / f"{stem}.nii.gz"
        self._outputs.announce([path])
        write_image(
            self._outputs.stage(path), values if self._results.frames else values[..., 0], voxels, self._record, unit
        )
        return path

    def _fits_dicom(self) -> bool:
        """Whether one DICOM series can hold the images. It warns if not."""
        images = len(self._frames) * max(self._results.grid.shape)
        if images > writing.MOST_IMAGES:
            warn(
                f"no DICOM is written, since a series holds at most {writing.MOST_IMAGES:,} slices; use fewer frames",
                casts_doubt=False,
            )
        return images <= writing.MOST_IMAGES

    def _series(self, placement: Placement) -> writing.PetSeries:
        """The images with what DICOM says of them. It has room for one subject's dose and weight."""
        results = self._results
        protocol = results.protocol
        (isotope,) = self._tracer.isotopes
        corrections = [
            "NORM",
            *(term for name, term in _DICOM_TERMS.items() if name not in results.missing_corrections),
        ]
        if results.is_decay_corrected:
            corrections.append("DECY")
        series = writing.PetSeries(
            place=self._index,
            isotope=isotope,
            frames=self._frames,
            affine=placement.in_its_frame(results.grid.affine),
            spans_s=results.spans_s or [(0.0, results.end_s)],
            is_absolute=results.unit == "Bq/mL",
            corrections=corrections,
            is_doubtful=bool(self._record.doubts),
            start=protocol.start,
        )
        if len(protocol.subjects) != 1:
            return series
        (subject,) = protocol.subjects.values()
        if dose := dose_of(subject, self._tracer):
            series = series._replace(
                dose_bq=dose.activity_mbq * BQ_PER_MBQ, injection_s=protocol.after_start_s(dose.time)
            )
        return series._replace(weight_g=subject.weight_g)

    def _dicom(self, placement: Placement, ct_slice: Path) -> Path:
        """Write the images as a PET series on the CT."""
        folder = self._folder / _DICOM / self._tracer.name
        for number, content in enumerate(writing.files_of(self._series(placement), ct_slice), start=1):
            path = folder / f"{number:05}.dcm"
            self._outputs.announce([path])
            self._outputs.stage(path).write_bytes(content)
        return folder
