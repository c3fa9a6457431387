"""The efficiency E of the forward model, on the coarse grid.

It is a smooth fit to the simulated events that each voxel gives, over its unscattered pairs. So it holds the positron's
share of the decays, the chance that the gamma is detected or missed, and what the cuts remove.

It counts only the decays whose positrons stay in the object. In this module `staying` is their share in each voxel.
"""

import numpy as np

from mplor_cli.images.corrections import backgrounds
from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.corrections.response import Response, TracerScan
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.tomography.regression import Rate, polynomials, smooth_rate
from mplor_cli.tomography.solving.osem import Unknown

#: With fewer simulated events the level would be uncertain by over 10%. The efficiency is then given as zero.
_LEAST_EVENTS = 100
_LEAST_CORE_VOXELS = 27  # it takes three along each axis to show a curve


def efficiency_of_good_events(
    coarse: CoarseGrid, response: Response, staying: np.ndarray, sensitivity: np.ndarray
) -> Rate:
    """The efficiency for a model that has a term for the scatter, from a response's good events.

    It goes with this sensitivity, and so makes up for the smooth part of that one's noise.
    """
    counts = coarse.grid.cropped_or_padded(response.good)
    decays = coarse.grid.cropped_or_padded(response.decays) * staying
    return _smooth_efficiency(coarse, counts, decays, sensitivity)


def efficiency_of_all_events(
    coarse: CoarseGrid, scan: TracerScan, measurement: Measurement, staying: np.ndarray
) -> Rate:
    """The efficiency for a model with no term for the scatter: the image of an evenly filled object, over its decays.

    An object that is too small to show a trend gets one value everywhere.
    """
    from scipy.ndimage import binary_dilation, binary_erosion

    projection = coarse.projection
    resources = coarse.field.resources
    store = EventStore(resources.map(measurement.packer_in(coarse.field), scan.tables(measurement)), resources)
    images = backgrounds.fitted(backgrounds.Sampled([Unknown(projection)], store), coarse.field)
    counts = images.get(projection, 0) * projection.sensitivity
    store.discard()

    decays = coarse.grid.cropped_or_padded(scan.decays[measurement.tree]) * (projection.sensitivity > 0)
    core = binary_erosion(decays > decays.max() / 2, border_value=1)  # blur takes activity out of the rim
    if core.sum() >= _LEAST_CORE_VOXELS:
        return _smooth_efficiency(coarse, counts * core, decays * staying * core, projection.sensitivity)

    events = counts[binary_dilation(decays > 0)].sum()
    usable_events = events if events >= _LEAST_EVENTS else np.zeros_like(events)
    level = usable_events / projection.events(decays * staying)
    relative_error = max(events, _LEAST_EVENTS) ** -0.5
    return Rate.even(counts.shape, level, relative_error)


def _smooth_efficiency(coarse: CoarseGrid, counts: np.ndarray, decays: np.ndarray, sensitivity: np.ndarray) -> Rate:
    """A smooth fit to counts / (decays * sensitivity).

    Its logarithm is fitted to polynomials of the place, and to the pairs' attenuation, which stands for the gamma's.
    """
    if counts.sum() < _LEAST_EVENTS:
        return Rate.even(counts.shape, 0.0)
    attenuated, unattenuated = coarse.background_projections
    transmission = np.maximum(attenuated.sensitivity, 1e-30) / np.maximum(unattenuated.sensitivity, 1e-30)
    terms = [np.log(transmission), *polynomials(coarse.grid.centres_mm())]
    return smooth_rate(counts, decays * sensitivity, terms)
