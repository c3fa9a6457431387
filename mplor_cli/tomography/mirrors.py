"""The mirror images of a LOR, projected in one pass.

A centred grid is its own mirror image along each axis. So a mirrored LOR gives in an image what the LOR itself gives in
the mirrored image, and eight such images fit side by side as the projector's replicates.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.tomography.projector import LANES


class Mirrors(NamedTuple):
    signs: np.ndarray  # (LANES, 3), with repeats if there are fewer. One row alone takes no replicates.
    distinct: int

    @classmethod
    def among(cls, symmetries: np.ndarray) -> Self:
        """Those that are among a scanner's (k, 3, 3) symmetries, if they are enough to save time."""
        signs = [
            one
            for one in itertools.product((1, -1), repeat=3)
            if np.isclose(symmetries, np.diag(one), atol=1e-6).all(axis=(1, 2)).any()
        ]
        if len(signs) < LANES // 2:
            return cls(np.ones((1, 3), int), 1)
        return cls(np.array(signs * (LANES // len(signs))), len(signs))

    @property
    def replicates(self) -> tuple[int, ...]:
        return (LANES,) * (self.distinct > 1)

    def gathered(self, ends_mm: np.ndarray) -> np.ndarray:
        """(n, 2, 3) LORs, each swapped for a mirror image of its own so that they lie closer, for the cache.

        It takes only the mirrors that may as well come after a turn about the axis as before it.
        """
        for axis, signs in ((1, [-1, -1, 1]), (2, [1, 1, -1])):
            if signs in self.signs.tolist():
                ends_mm = np.where(
                    (ends_mm[:, 0, axis] < -ends_mm[:, 1, axis])[:, None, None], ends_mm * signs, ends_mm
                )
        return ends_mm

    def unfolded(self, image: np.ndarray) -> np.ndarray:
        """An image's mirror images, as replicates."""
        return np.stack([image[::x, ::y, ::z] for x, y, z in self.signs], axis=-1) if self.replicates else image

    def folded(self, images: np.ndarray) -> np.ndarray:
        """The mean of the replicates, each mirrored back."""
        if not self.replicates:
            return images
        return np.asarray(sum(images[::x, ::y, ::z, lane] for lane, (x, y, z) in enumerate(self.signs)) / LANES)


NO_MIRRORS = Mirrors.among(np.eye(3)[None])
