"""Smooth images, fitted to events that sample them. Those of the delayed events are the randoms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.tables import TRIPLES
from mplor_cli.base.units import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, PS_PER_NS
from mplor_cli.images.corrections.coarse_grid import CoarseGrid
from mplor_cli.images.data.event_store import EventStore
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.field import Field
from mplor_cli.tomography.model import NONE, Background, events_in
from mplor_cli.tomography.solving.osem import Unknown, osem

#: A smooth image is made from no more events than the first of these, and each update from at least the second.
#: That is 20 and 1 for each voxel of the coarse grid at its largest.
MOST_EVENTS = 1_200_000
EVENTS_PER_UPDATE = 60_000
#: Updates until a smooth image has settled: from a flat start, and from an earlier estimate.
FIRST_UPDATES = 24
LATER_UPDATES = 12


class Sampled(NamedTuple):
    """Events that sample a background, and the images that are to be fitted to them."""

    unknowns: Sequence[Unknown]
    events: EventStore


def fitted(sampled: Sampled, field: Field, earlier: Background | None = None) -> Background:
    """Images whose projections give the events' density."""
    unknowns, events = sampled
    if events.weight <= 0:
        return NONE
    if earlier:
        starts = [earlier[one.projection] * np.float32(events.weight / events_in(earlier)) for one in unknowns]
    else:
        starts = [one.flat(events.weight / len(unknowns)) for one in unknowns]
    updates = events.updates(events.schedule(LATER_UPDATES if earlier else FIRST_UPDATES, EVENTS_PER_UPDATE))
    images = osem(unknowns, starts, updates, cautious=True, threads=field.resources)
    return {one.projection: image for one, image in zip(unknowns, images, strict=True)}


def randoms_of(
    measurement: Measurement, delayed: EventStore, field: Field, coarse: CoarseGrid | None, rough: bool = False
) -> Sampled:
    """The randoms of one class. With no coarse grid they are an image on the field's, as the activity is.

    A random triple is mostly one decay's pair with an unrelated photon. It has the pattern of that pair's tracer, down
    to a crystal's size, and so needs the field's grid, unless a `rough` estimate will do. A random pair may
    have its TOF point anywhere.
    """
    unknowns = list[Unknown]()
    scanner = field.config.scanner
    if coarse:
        span_mm = LIGHT_MM_PER_PS * PS_PER_NS * measurement.config.coincide.window_ns
        unknowns += map(Unknown, (*coarse.background_projections, coarse.without_tof(span_mm)))
    if (measurement.tree == TRIPLES and not rough) or not coarse:
        crystal_voxels = scanner.crystal_mm[0] / field.grid.voxel_mm if scanner else 1.0
        unknowns.insert(0, Unknown(field.projection, smoothing_voxels=crystal_voxels / FWHM_PER_SIGMA))
    return Sampled(unknowns, delayed.sample(MOST_EVENTS) if coarse else delayed)
