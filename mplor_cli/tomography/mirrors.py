"""Project a LOR and its mirror images in one pass, which makes the sensitivity image quicker to compute.

A centred grid is its own mirror image along each axis. So a mirrored LOR gives in an image what the LOR itself gives in
the mirrored image, and eight such images fit side by side as the projector's replicates.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np

from mplor_cli.tomography.projector import LANES


class Mirrors(NamedTuple):
    """The mirror symmetries that are projected together. Each is a sign for x, y and z."""

    #: (LANES, 3), with repeats if there are fewer mirrors. With no mirrors it is one row, and takes no replicates.
    signs: np.ndarray
    distinct: int  # how many of those rows differ

    @classmethod
    def among(cls, symmetries: np.ndarray) -> Self:
        """The mirrors among a scanner's (k, 3, 3) symmetries, or the identity alone if too few to save time."""
        mirrors = []
        for signs in itertools.product((1, -1), repeat=3):
            matches = np.isclose(symmetries, np.diag(signs), atol=1e-6).all(axis=(1, 2))
            if matches.any():
                mirrors.append(signs)
        if len(mirrors) < LANES // 2:
            return cls(np.ones((1, 3), int), 1)
        repeats = LANES // len(mirrors)
        return cls(np.array(mirrors * repeats), len(mirrors))

    @property
    def replicates(self) -> tuple[int, ...]:
        """The shape of the images' axis of replicates, which is empty if there are no mirrors."""
        return (LANES,) if self.distinct > 1 else ()

    def gathered(self, ends_mm: np.ndarray) -> np.ndarray:
        """Swap (n, 2, 3) LORs for mirror images whose middles are at positive y and z, and so closer in the cache.

        It uses only the mirrors that may as well come after a rotation about the axis as before it.
        """
        half_turn = [-1, -1, 1]
        axial_flip = [1, 1, -1]
        for axis, signs in ((1, half_turn), (2, axial_flip)):
            if signs in self.signs.tolist():
                is_on_negative_side = ends_mm[:, 0, axis] < -ends_mm[:, 1, axis]
                ends_mm = np.where(is_on_negative_side[:, None, None], ends_mm * signs, ends_mm)
        return ends_mm

    def unfolded(self, image: np.ndarray) -> np.ndarray:
        """Stack an image's mirror images as replicates, (x, y, z, LANES). With no mirrors it stays as it is."""
        if not self.replicates:
            return image
        return np.stack([image[::x, ::y, ::z] for x, y, z in self.signs], axis=-1)

    def folded(self, images: np.ndarray) -> np.ndarray:
        """Mirror each replicate back, and take their mean as one (x, y, z) image."""
        if not self.replicates:
            return images
        mirrored_back = (images[::x, ::y, ::z, lane] for lane, (x, y, z) in enumerate(self.signs))
        return np.asarray(sum(mirrored_back) / LANES)


NO_MIRRORS = Mirrors.among(np.eye(3)[None])
