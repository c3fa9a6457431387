"""The config's `detector` section: how a real detector falls short of its scanner's description."""

import math
from typing import Annotated, Literal

from pydantic import Field

from mplor_cli.setup.scanners import Material
from mplor_cli.setup.values import Length, NonNegative, Positive, Section, Share, Whole, Word

#: The share by which our Monte Carlo's triples for each double may differ from GATE's.
_SIMULATED_GAMMA_ERROR = 0.04


class Calibration(Section):
    """What a source of known activity gave: the measured events of each class, over the simulated ones."""

    doubles: Positive
    #: A source with no prompt gamma does not give this.
    triples: Positive | None = None
    #: The relative error of these, from the counts alone.
    error: NonNegative = 0.0

    @property
    def gamma_error(self) -> float:
        """The further relative error of the triples' factor, if it was not measured.

        The gamma may then be lost as each photon of a pair is, or not at all. And its simulation may be off.
        """
        return 0.0 if self.triples else math.hypot(math.log(self.doubles) / 2, _SIMULATED_GAMMA_ERROR)

    def factor(self, photons: int) -> float:
        """The factor for events of so many photons. An unmeasured one takes each photon to be lost alike."""
        if photons == 3 and self.triples is not None:
            return self.triples
        return float(self.doubles ** (photons / 2))


class Detector(Section):
    """A real detector's losses, readout, cover and own activity. The defaults describe an ideal one."""

    #: The share of the singles that is recorded.
    efficiency: Annotated[Share, Field(gt=0)] = 1.0
    #: A further share for each block or for each crystal: a list, or a file's path.
    efficiencies: tuple[Share, ...] | str | None = None
    dead_blocks: Annotated[tuple[Whole, ...], Field(max_length=10_000)] = ()
    dead_time_ns: Annotated[NonNegative, Field(le=1e6)] = 0.0
    paralysable: bool = True
    threshold_kev: Annotated[NonNegative, Field(lt=511)] = 0.0  # after the blur
    #: The material of the simulated crystals, in place of the scanner's.
    material: Material | None = None
    #: The depth of the simulated crystals, in place of the scanner's.
    depth_mm: Length | None = None
    #: The share of a module that the simulation takes to be crystal, in place of the scanner's. The rest is gaps.
    packing_fraction: Annotated[Share, Field(gt=0)] | None = None
    #: The depth that `init` could only guess. While the crystals still have it, an unchecked scale is a doubt.
    guessed_depth_mm: Length | None = None
    #: Where a hit is put: at the centroid of its energy, or at the centre of the crystal that holds that.
    readout: Annotated[Literal["centroid", "crystal"], Word] = "centroid"
    cover: bool = False  # stops the positrons that leave the body, in front of the crystals
    cover_mm: Annotated[NonNegative, Field(le=50)] = 0.0  # of plastic. It scatters photons, and stops positrons too.
    lutetium: bool = False  # adds the singles of the crystals' own Lu-176
    #: Sets the images' scale, in place of the singles.
    calibration: Calibration | None = None

    def calibration_factor(self, photons: int) -> float:
        """The real events of so many photons for each simulated one. Without a calibration it is one."""
        return self.calibration.factor(photons) if self.calibration else 1.0

    @property
    def stops_positrons(self) -> bool:
        """Whether a cover keeps the positrons that leave the body from reaching the crystals."""
        return self.cover or self.cover_mm > 0


IDEAL_DETECTOR = Detector()
