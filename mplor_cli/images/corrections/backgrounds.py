"""Fits smooth images to events that sample a background, so that the images' projections give its density.

The delayed events give the randoms in this way, and simulated events give the scatter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import TRIPLES
from mplor_cli.base.units import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, PS_PER_NS
from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.field import Field
from mplor_cli.tomography.model import NO_BACKGROUND, Background, events_in
from mplor_cli.tomography.solving.osem import Unknown, osem

#: A smooth image is made from no more events than this. That is 20 for each voxel of the coarse grid at its largest.
MOST_EVENTS = 1_200_000
#: Each update takes at least this many events, which is one for each such voxel.
EVENTS_PER_UPDATE = 60_000
#: Updates until a smooth image has settled, from a flat start.
FIRST_UPDATES = 24
#: Updates until it has settled from an earlier estimate.
LATER_UPDATES = 12


class Sampled(NamedTuple):
    """Events that sample a background, and the images that are to be fitted to them."""

    unknowns: Sequence[Unknown]
    events: EventStore


def fitted(sampled: Sampled, field: Field, earlier: Background | None = None) -> Background:
    """Fit the images whose projections give the sampled events' density, by OSEM. With no events there are none.

    The fit starts from flat images, or from an `earlier` estimate that is scaled to these events.
    """
    unknowns, events = sampled
    if events.weight <= 0:
        return NO_BACKGROUND
    if earlier:
        scale = np.float32(events.weight / events_in(earlier))
        starts = [earlier[unknown.projection] * scale for unknown in unknowns]
    else:
        starts = [unknown.flat(events.weight / len(unknowns)) for unknown in unknowns]
    schedule = events.schedule(LATER_UPDATES if earlier else FIRST_UPDATES, EVENTS_PER_UPDATE)
    images = osem(unknowns, starts, events.updates(schedule), cautious=True, threads=field.resources)
    return {unknown.projection: image for unknown, image in zip(unknowns, images, strict=True)}


def randoms_of(
    measurement: Measurement, delayed: EventStore, field: Field, coarse: CoarseGrid | None, coarse_only: bool = False
) -> Sampled:
    """One class's delayed events, with the images that are to be fitted to them to give its randoms.

    With no coarse grid there is one image, on the field's grid as the activity is. With one there are three on it: an
    attenuated one, an unattenuated one, and one with no TOF, since a random pair may have its TOF point anywhere.

    A random triple is mostly one decay's pair with an unrelated photon. It has the pattern of that pair's tracer, down
    to a crystal's size. So triples get the image on the field's grid as well, unless `coarse_only` will do.
    """
    unknowns: list[Unknown] = []
    if coarse:
        projections = list(coarse.background_projections)
        if field.config.has_tof:
            span_mm = LIGHT_MM_PER_PS * PS_PER_NS * measurement.config.coincide.window_ns
            projections.append(coarse.without_tof(span_mm))
        unknowns = [Unknown(projection) for projection in projections]
    if not coarse or (measurement.tree == TRIPLES and not coarse_only):
        scanner = field.config.scanner
        crystal_voxels = scanner.crystal_mm[0] / field.grid.voxel_mm if scanner else 1.0
        unknowns.insert(0, Unknown(field.projection, smoothing_voxels=crystal_voxels / FWHM_PER_SIGMA))
    return Sampled(unknowns, delayed.sample(MOST_EVENTS) if coarse else delayed.lent())
