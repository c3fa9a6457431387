"""Two tracers from the triples and the doubles of one scan."""

from dataclasses import dataclass

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.images import solver
from mplor_cli.images.field import Field
from mplor_cli.images.guides import Guide
from mplor_cli.images.measurement import Measurement
from mplor_cli.images.solver import Problem, with_lanes
from mplor_cli.io.products import Product
from mplor_cli.physics import randoms
from mplor_cli.tomography.guidance import Kernel
from mplor_cli.tomography.projector import Replicates

#: This share of the known doubles is solved for again, and then taken off. So the noise can go both ways.
_FREED_SHARE = 0.5


def unmixed(field: Field, triples: Problem, doubles: Problem, guided: bool) -> list[np.ndarray]:
    """Each tracer's decays per mL. The triples are the first one's alone, and in the doubles it is a background."""
    guide = Guide(field, doubles, triples) if guided else None
    kernel = guide.kernel(triples.good) if guide else None
    emitter = solver.converged(field, triples, kernel)
    known = emitter * doubles.factors[1]
    own = float((known * field.sensitivity).sum(dtype=np.float64))
    rest, freed = max(doubles.good - own, 0.01 * doubles.good), _FREED_SHARE if guide else 0.0
    # What is taken off brings its noise with it, so the second image is only as good as this many events.
    worth = rest**2 / (doubles.good + own**2 / max(triples.good, 1))
    kernel = guide.kernel(max(worth, triples.good)) if guide else None
    again, seen = (
        Kernel().blurred(field.sensitivity > 0, bool(guide) * blur_mm / field.grid.voxel_mm)(known)
        for blur_mm in doubles.blurs_mm
    )
    background = np.maximum(seen - freed * again, 0) + doubles.background
    pure = solver.converged(field, doubles._replace(background=background, good=rest + freed * own), kernel)
    return [emitter, kernel.not_negative(pure - freed * known / doubles.factors[0]) if kernel else pure]


@dataclass(frozen=True)
class TwoTracers:
    """The paper's way, for the bootstrap: plain OSEM, with no scatter correction."""

    triples: Measurement
    doubles: Measurement

    def decays(self, replicates: Replicates | None = None) -> tuple[np.ndarray, np.ndarray]:
        emitter, (events, factors, randoms_image, *_) = (
            self.triples.decays(replicates),
            self.doubles.problem(replicates, both=True),
        )
        background = emitter * with_lanes(factors[1], replicates) + randoms_image
        return emitter, solver.decays(self.doubles.field, events, factors[0], background, replicates)


def check_one_scan(triples: Product, doubles: Product) -> None:
    same_counts = all(
        triples.info.counts[name] == doubles.info.counts[name] for name in ("singles", "doubles", "triples")
    )
    if not same_counts or triples.info.acquisitions != doubles.info.acquisitions:
        raise InputError(
            f"{doubles.path}: not from the same scan as {triples.path}; write both in one run, with --doubles"
        )
    if not randoms.is_unskimmed(triples.info.counts):
        raise InputError(
            f"{doubles.path}: the input was skimmed, so most of its doubles are gone; run on all the singles"
        )
