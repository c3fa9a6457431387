"""Two tracers from the triples and the doubles of one scan."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.images.measurement import Measurement
from mplor_cli.images.solver import with_lanes
from mplor_cli.io.products import Product
from mplor_cli.physics import randoms
from mplor_cli.tomography.projector import Replicates


@dataclass(frozen=True)
class TwoTracers:
    """The triples are the prompt-gamma emitter's alone. In the doubles it is a known background."""

    triples: Measurement
    doubles: Measurement

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.triples.factor(True), self.doubles.factor(True), self.doubles.factor(False)

    def decays(self, replicates: Replicates | None = None) -> tuple[np.ndarray, np.ndarray]:
        in_triples, in_doubles, pure = self._factors
        emitter = self.triples.solved(in_triples, self.triples.randoms(replicates), replicates)
        background = emitter * with_lanes(in_doubles, replicates) + self.doubles.randoms(replicates)
        return emitter, self.doubles.solved(pure, background, replicates)

    def emitter_share(self, emitter: np.ndarray) -> float:
        """Of the doubles."""
        expected = (emitter * self._factors[1] * self.doubles.field.sensitivity).sum(dtype=np.float64)
        return float(expected / max(self.doubles.prompts.weight, 1))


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
