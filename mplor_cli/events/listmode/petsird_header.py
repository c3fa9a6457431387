"""Build a PETSIRD file's header: the scanner's geometry, and the bins of crystal, energy and TOF."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mplor_cli.base.units import FWHM_PER_SIGMA, LIGHT_MM_PER_PS, PS_PER_NS, tof_sigma_mm
from mplor_cli.physics.crystals import Crystals
from mplor_cli.setup.config.schema import Config

_ENERGY_EDGES_KEV = (0, 350, 425, 460, 485, 535, 560, 585, 650, 800, 1000, 1200, 1350, 1600, 6000)
_TOF_BIN_MM = 1.0
#: The TOF bins reach at least this many standard deviations of the TOF noise beyond half the scanner's width.
_TOF_MARGIN_SIGMAS = 8


@dataclass(frozen=True)
class Binning:
    """How PETSIRD numbers the crystals, as elements of modules, and the bins that stand for energies and TOF."""

    members: np.ndarray  # (modules, elements): the crystal ids
    places: np.ndarray  # for each crystal id, element + elements per module * module
    tof_edges_mm: np.ndarray  # the bins' edges, in c (t1 - t2) / 2

    @classmethod
    def of(cls, crystals: Crystals, config: Config) -> Self:
        """Choose the bins for a scanner. All the crystals of a look-up table count as one module."""
        scanner = crystals.scanner
        ids = np.arange(len(crystals.centre_mm))
        members = ids[None]
        if scanner.lut is None:
            by_axis = ids.reshape(scanner.module_rings, scanner.crystals[1], scanner.modules, scanner.crystals[0])
            members = by_axis.transpose(0, 2, 1, 3).reshape(scanner.module_rings * scanner.modules, -1)
        noise_mm = _TOF_MARGIN_SIGMAS * tof_sigma_mm(config.resolution.typical_time_fwhm_ps)
        window_mm = LIGHT_MM_PER_PS / 2 * config.coincide.window_ns * PS_PER_NS
        reach_mm = max(crystals.widest_mm / 2 + noise_mm, window_mm)
        side_bins = math.ceil(reach_mm / _TOF_BIN_MM)  # on each side of the bin that is centred on zero
        tof_edges_mm = (np.arange(-side_bins, side_bins + 2) - 0.5) * _TOF_BIN_MM
        if not config.has_tof:
            tof_edges_mm = tof_edges_mm[[0, -1]]
        return cls(members, np.argsort(members.ravel()), tof_edges_mm)

    def detection_bins(self, crystal: np.ndarray, energy_kev: np.ndarray) -> np.ndarray:
        """Each hit's detection bin: one number for its crystal and its energy bin, with the energy fastest."""
        energy_bin = np.searchsorted(_ENERGY_EDGES_KEV[1:-1], energy_kev, "right")
        energy_bin_count = len(_ENERGY_EDGES_KEV) - 1
        return np.asarray(energy_bin + energy_bin_count * self.places[crystal])

    def tof_bins(self, tof_mm: np.ndarray) -> np.ndarray:
        """The bin of each TOF value. The outermost bins also take what lies beyond them."""
        return np.asarray(np.searchsorted(self.tof_edges_mm[1:-1], tof_mm, "right"))


def _frames(crystals: Crystals, ids: np.ndarray) -> np.ndarray:
    """The (n, 4, 4) transforms from these crystals' own axes (deep, around, along z) to the scanner's."""
    deep = crystals.outward[ids]
    around = np.cross([0, 0, 1], deep)
    around[np.linalg.norm(around, axis=1) < 1e-6] = (0, 1, 0)  # for a crystal that points along z
    around /= np.linalg.norm(around, axis=1, keepdims=True)
    frames = np.tile(np.eye(4), (len(ids), 1, 1))
    frames[:, :3] = np.stack([deep, around, np.cross(deep, around), crystals.centre_mm[ids]], axis=2)
    return frames


def _geometry(crystals: Crystals, members: np.ndarray) -> Any:
    """The scanner as PETSIRD describes it: one box repeated within a module, and that module repeated."""
    import petsird

    def rigid(frames: np.ndarray) -> list[Any]:
        return [petsird.RigidTransformation(matrix=frame[:3].astype(np.float32)) for frame in frames]

    width_mm, height_mm, depth_mm = crystals.scanner.crystal_mm
    signs = [(deep, *side) for deep in (-1, 1) for side in ((-1, -1), (-1, 1), (1, 1), (1, -1))]
    corners = (np.array(signs) * (depth_mm, width_mm, height_mm) / 2).astype(np.float32)
    box = petsird.BoxSolidVolume(shape=petsird.BoxShape(corners=[petsird.Coordinate(c=c) for c in corners]))
    elements = petsird.ReplicatedBoxSolidVolume(object=box, transforms=rigid(_frames(crystals, members[0])))
    # A module's transform takes the first module's first crystal to its own first crystal.
    first_crystals = _frames(crystals, members[:, 0])
    module_transforms = first_crystals @ np.linalg.inv(first_crystals[0])
    modules = petsird.ReplicatedDetectorModule(
        object=petsird.DetectorModule(detecting_elements=elements), transforms=rigid(module_transforms)
    )
    return petsird.ScannerGeometry(replicated_modules=[modules])


def header_of(crystals: Crystals, binning: Binning, config: Config, triples: bool) -> Any:
    """Build the `petsird.Header` for a file of triples, or else of doubles."""
    import petsird

    lone_pairs = not triples and config.coincide.multiples == "killAll"
    pairs_policy = petsird.CoincidencePolicy.REJECT_HIGHER_MULTIPLES if lone_pairs else petsird.CoincidencePolicy.OTHER
    triples_policy = petsird.TripleEventPolicy.REJECT_HIGHER_MULTIPLES if triples else petsird.TripleEventPolicy.NONE
    module_pairs = [[0] * (module + 1) for module in range(len(binning.members))]
    scanner = petsird.ScannerInformation(
        model_name=crystals.scanner.name,
        collimator_type="NONE",
        scanner_geometry=_geometry(crystals, binning.members),
        tof_bin_edges=[[petsird.BinEdges(edges=binning.tof_edges_mm.astype(np.float32))]],
        tof_resolution=[[FWHM_PER_SIGMA * config.tof_sigma_mm if config.has_tof else np.ptp(binning.tof_edges_mm)]],
        event_energy_bin_edges=[petsird.BinEdges(edges=np.array(_ENERGY_EDGES_KEV, np.float32))],
        energy_resolution_at_511=[config.resolution.energy_fwhm_percent / 100],
        prompt_event_policy=pairs_policy,
        triple_event_policy=triples_policy,
        detection_efficiencies=petsird.DetectionEfficiencies(
            calibration_factor=1.0, module_pair_sgidlut=[[module_pairs]]
        ),
    )
    return petsird.Header(scanner=scanner)
