"""The singles that a scan's images would give in any detector, beside the measured ones."""

import math
from functools import cached_property, partial

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import DOUBLES, Table, rows, take
from mplor_cli.events.singles.blur import blur_singles
from mplor_cli.events.summary import summary_of
from mplor_cli.images.corrections.monte_carlo import key_for, scan_in, simulated
from mplor_cli.images.data.measurement import Measurement
from mplor_cli.images.data.packing import doubles_window_kev
from mplor_cli.images.detector.physics import efficiency
from mplor_cli.images.detector.physics.axial import axial_profile
from mplor_cli.images.detector.physics.efficiency import MeasuredSingles, Yield
from mplor_cli.images.field import Field
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.tracers import Tracer
from mplor_cli.physics.detector.summary import ENERGY_BINS, spectrum_of
from mplor_cli.physics.response import in_energy_window
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.config.resolution import Blur
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.detector import simulated_scanner, simulated_window_kev
from mplor_cli.simulation.physics.lutetium import lutetium_activity_bq
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.simulation.scan import Slice, World, lutetium_singles, simulate_slice

#: The positrons that are simulated of each tracer. They give its pairs for each single to about 0.3%.
_POSITRONS = 2e6
#: The share of them that will do to choose among detectors.
ROUGH_EFFORT = 0.2
#: A tracer with fewer positrons for each decay gets no more decays than one with this many.
_LEAST_POSITRON_FRACTION = 0.2
#: Names the random numbers of these simulations.
_PURPOSE = "singles"
#: The blur numbers a slice's singles from this many times its first decay, so each slice has its own random numbers.
_ROWS_PER_DECAY = 8
#: These decays give the spectrum of Lu-176 to better than the error of its model, which has one beta branch.
_LUTETIUM_DECAYS = 100_000
#: The relative error of that model's counts.
_LUTETIUM_ERROR = 0.1
#: Sources beyond the scanner are tried at these distances from each end, in units of the bore's radius. From the last
#: on, the shape of their profile hardly changes.
_BEYOND_RADII = (0.0, 0.3, 0.8, 1.6)


def _detected(singles: Table, config: Config, key: np.uint64, first_row: int = 0) -> Table:
    """Simulated singles after the config's blur and the detector's lower threshold."""
    singles = blur_singles(singles, config.resolution, Blur(), key, first_row)
    return take(singles, in_energy_window(singles["energy"], (config.detector.threshold_kev, math.inf)))


def _slice_yield(world: World, config: Config, part: Slice) -> Yield:
    """Simulate one slice of a scan, and count its singles."""
    singles = _detected(simulate_slice(world, part), config, world.key, _ROWS_PER_DECAY * part.first_decay)
    length_mm = config.need_scanner("a detector").length_mm
    return efficiency.yield_of(singles, config.coincide, doubles_window_kev(config), length_mm)


def _lutetium_spectrum(config: Config) -> np.ndarray:
    """The spectrum of the singles in each second from the crystals' own activity."""
    scanner = simulated_scanner(config)
    key = rng.key_of("lutetium")
    activity_bq = lutetium_activity_bq(scanner)
    if not activity_bq:
        return np.zeros(ENERGY_BINS)
    singles = lutetium_singles(scanner, simulated_window_kev(config), _LUTETIUM_DECAYS, key)
    singles = _detected(singles, config, key)
    return spectrum_of(singles["energy"]) * activity_bq / _LUTETIUM_DECAYS


def _prompts_and_randoms(measurement: Measurement) -> tuple[float, float]:
    """The prompts and the randoms of all triples, or of the doubles that hold no gamma.

    Those with a gamma would make the fit depend on the tracers' shares, which a wrong detector gets far wrong.
    """
    if measurement.tree == DOUBLES:
        of_class = measurement.summary()
        return of_class["events"], of_class.get("estimated_randoms", 0)
    of_file = summary_of(measurement.record)
    return of_file["triples"], of_file.get("estimated_randoms", {}).get("triples", 0)


class SinglesModel:
    """Simulates sources that are spread as the coarse images are, in the amounts that give the measured coincidences.

    The images' own amounts will not do, since an error in them comes back three times over in an image of triples.

    Only the triples as a whole and the doubles are counted. So all the tracers of the triples make one mixture, in
    which they keep the shares that they have in the images. The doubles' tracer is another.

    Attributes:
        sampled_spectrum: The spectrum of the singles that the file's summary sampled.
        sampled_profile: The axial profile of those singles.
        counted: A mask of the spectrum's bins that the closure counts.
    """

    def __init__(self, reconstruction: Reconstruction) -> None:
        assert reconstruction.coarse and reconstruction.scatter
        config = reconstruction.field.config
        measurements = reconstruction.measurements
        self._reconstruction = reconstruction
        self._coarse = reconstruction.coarse
        self._config = config
        self._record = measurements[0].record

        summary = self._record.singles_summary
        assert summary is not None
        length_mm = config.need_scanner("a fit").length_mm
        self.sampled_spectrum = summary.spectrum
        self.sampled_profile = axial_profile(summary.planes_mm, length_mm, summary.places.sum(axis=1))
        self._sampled_share = max(int(summary.rows[0]), 1) / max(self._record.counts["singles"], 1)

        emitter = next(iter(config.emitters), None)
        high_kev = config.simulate.energy_window_kev[1]
        has_doubles = "doubles" in reconstruction.prompts
        self.counted = efficiency.counted_band(emitter, config.resolution, high_kev, has_doubles)

        self._images = list(reconstruction.scatter.decays.values())
        #: A measurement for "triples" and one for "doubles", as far as the scan has them. Each has a mixture.
        self._by_tree = {measurement.tree.lower(): measurement for measurement in measurements}
        takes_larger = config.coincide.larger_groups == "triples"
        #: The name under which a `Yield` counts the triples.
        self.triples_class = efficiency.THREE_OR_MORE if takes_larger else "triples"
        amounts = np.array([reconstruction.coarse.projection.events(image) + 1e-9 for image in self._images])
        trees = [measurement.tree for measurement in self._by_tree.values()]
        is_member = np.array([[measurement.tree == tree for measurement in measurements] for tree in trees])
        mixtures = is_member * amounts
        #: (mixtures, tracers): each tracer's share of each mixture
        self._mixtures = mixtures / mixtures.sum(axis=1, keepdims=True)
        self._cached_yields: dict[tuple[Detector, float], list[Yield]] = {}

    @cached_property
    def _sources(self) -> list[Voxels]:
        """Each tracer's coarse image, as a source to simulate."""
        return [self._coarse.in_matter(image) for image in self._images]

    def _decays(self, tracer: Tracer, effort: float) -> float:
        """How many decays to simulate. A config with few `calibration_decays` gets a quick check too."""
        positron_fraction = sum(isotope.positron_fraction * share for isotope, share in tracer.isotopes.items())
        wanted = _POSITRONS / max(positron_fraction, _LEAST_POSITRON_FRACTION)
        return effort * min(wanted, self._config.reconstruct.calibration_decays)

    def yields(self, detector: Detector, effort: float = 1.0) -> list[Yield]:
        """What one decay of each mixture gives in a detector: the triples' tracers together, then the doubles' tracer.

        `effort` is the share of the usual decays to simulate.
        """
        scanner = self._config.need_scanner("a fit")
        crystals = {
            "material": detector.material or scanner.material,
            "depth_mm": detector.depth_mm or scanner.crystal_mm[2],
        }
        detector = detector.model_copy(update=crystals | {"efficiency": 1.0})
        if (detector, effort) not in self._cached_yields:
            simulate = partial(self._yields_by_tracer, detector, effort)
            by_tracer = self._reconstruction.cached(simulate, __name__, "yields", detector, effort)
            # Each of a yield's three arrays is mixed by itself.
            decays, spectra, profiles = (
                np.tensordot(self._mixtures, arrays, 1) for arrays in zip(*by_tracer, strict=True)
            )
            self._cached_yields[detector, effort] = list(map(Yield, decays, spectra, profiles))
        return self._cached_yields[detector, effort]

    def _yields_by_tracer(self, detector: Detector, effort: float) -> list[Yield]:
        """What one decay of each tracer gives in a detector."""
        field = self._reconstruction.field.with_detector(detector, self._record)
        pairs = zip(self._reconstruction.tracers, self._sources, strict=True)
        return [self._simulated_yield(field, tracer, source, effort) for tracer, source in pairs]

    def _simulated_yield(self, field: Field, tracer: Tracer, source: Voxels | Shape, effort: float) -> Yield:
        """What one decay of a tracer gives from a source, in a field's object and detector."""
        delay = self._reconstruction.measurements[0].delay
        scan = scan_in(field, tracer.isotopes, source, self._decays(tracer, effort), delay, key_for(field, _PURPOSE))
        slices = scan.slices()
        by_slice = list(field.resources.workers.spread(partial(_slice_yield, scan.world, field.config), slices))
        decays = sum(part.decays for part in slices) / scan.drawn_share
        return Yield(*(np.sum(arrays, axis=0) / decays for arrays in zip(*by_slice, strict=True)))

    def profiles_beyond(self) -> list[np.ndarray]:
        """The axial profiles of the singles from short cylinders of activity beyond each end of the scanner."""
        scanner = self._config.need_scanner("a fit")
        field = self._reconstruction.field
        tracer = self._reconstruction.tracers[-1]
        radius_mm = scanner.inner_radius_mm
        heights_mm = [side * (scanner.length_mm / 2 + radii * radius_mm) for side in (-1, 1) for radii in _BEYOND_RADII]
        sources = [Shape(radius_mm=radius_mm / 3, length_mm=radius_mm / 4, centre_mm=(0, 0, z)) for z in heights_mm]

        def compute() -> list[np.ndarray]:
            return [self._simulated_yield(field, tracer, source, 2 * ROUGH_EFFORT).profile for source in sources]

        return self._reconstruction.cached(compute, __name__, "beyond")

    def _grouped_events_by_tracer(self) -> list[list[float]]:
        """The triples and the doubles for one decay of each tracer, if its singles are grouped as the data were."""
        reconstruction = self._reconstruction
        field = reconstruction.field
        first = reconstruction.measurements[0]
        packer = reconstruction.measurements[-1].packer
        by_tracer = []
        for tracer, source in zip(reconstruction.tracers, self._sources, strict=True):
            decays = self._decays(tracer, effort=1.0)
            scan = simulated(
                field, first.config, tracer.isotopes, source, decays, first.delay, _PURPOSE, least_singles=1
            )
            doubles = sum(rows(packer.selected(table)) for tree, table in scan.pieces if tree == DOUBLES)
            counts = {"doubles": doubles, "triples": scan.counts["triples"]}
            by_tracer.append([counts[name] / sum(scan.decays) for name in self._by_tree])
        return by_tracer

    def _true_events(self) -> tuple[dict[str, float], float]:
        """The measured true events of each class, as a `Yield` would count them, and the relative noise of their sum.

        The scans are those of `yields`, but grouped as the data were, so that their noise cancels in the fit.
        """
        detector = self._config.detector
        classes = [self.triples_class if name == "triples" else name for name in self._by_tree]
        by_tracer = self._reconstruction.cached(self._grouped_events_by_tracer, __name__, "grouped")
        grouped_per_decay = self._mixtures @ by_tracer  # (mixtures, classes)
        prompts, randoms = np.transpose([_prompts_and_randoms(measurement) for measurement in self._by_tree.values()])
        trues = (prompts - randoms) / self._reconstruction.measurements[0].pile_up_survival

        decays_per_event = np.linalg.pinv(np.transpose(grouped_per_decay))  # (mixtures, classes)
        decays = np.maximum(decays_per_event @ trues, 1e-9)
        counted_per_decay = [
            [mixture.events(name, detector.efficiency) for name in classes] for mixture in self.yields(detector)
        ]
        events = trues * (decays @ counted_per_decay) / np.maximum(decays @ grouped_per_decay, 1e-30)
        noise = math.sqrt(decays_per_event.sum(axis=0) ** 2 @ prompts) / max(decays.sum(), 1)
        return dict(zip(classes, events.tolist(), strict=True)), noise

    @cached_property
    def lutetium(self) -> np.ndarray:
        """The spectrum of the measured singles that are the crystals' own.

        Unless the config states that the crystals give any, their amount is fitted to the measured spectrum.
        """
        config = self._config
        record = self._record
        per_s = self._reconstruction.cached(partial(_lutetium_spectrum, config), __name__, "lutetium")
        expected = per_s * (record.seconds if record.has_clock else 0.0)
        if config.detector.lutetium:
            return expected * config.detector.efficiency
        tracer_spectra = [mixture.spectrum for mixture in self.yields(config.detector)]
        return expected * efficiency.amount_of(expected, tracer_spectra, self.sampled_spectrum / self._sampled_share)

    @property
    def lutetium_share(self) -> float:
        """The share of the measured singles that are the crystals' own."""
        return float(self.lutetium.sum() * self._sampled_share / max(self.sampled_spectrum.sum(), 1))

    @cached_property
    def measured(self) -> MeasuredSingles:
        """The scan's coincidences, and its singles without the crystals' own."""
        events, events_noise = self._true_events()
        spectrum = np.maximum(self.sampled_spectrum / self._sampled_share - self.lutetium, 0)
        counted = self.counted
        sample_noise = 1 / math.sqrt(max(self.sampled_spectrum[counted].sum(), 1))
        lutetium_noise = _LUTETIUM_ERROR * self.lutetium[counted].sum() / max(spectrum[counted].sum(), 1)
        noise = math.hypot(events_noise, sample_noise, lutetium_noise)
        variance = self.sampled_spectrum / self._sampled_share**2 + (_LUTETIUM_ERROR * self.lutetium) ** 2
        return MeasuredSingles(events, spectrum, variance, counted, noise)
