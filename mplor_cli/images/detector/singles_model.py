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
from mplor_cli.setup.config.schema import Blur, Config
from mplor_cli.setup.phantoms import Shape
from mplor_cli.simulation.detector import simulated_scanner, simulated_window_kev
from mplor_cli.simulation.physics.lutetium import lutetium_activity_bq
from mplor_cli.simulation.physics.world import Voxels
from mplor_cli.simulation.scan import Slice, World, lutetium_singles, simulate_slice

#: The positrons that are simulated of each tracer. They give its pairs for each single to about 0.3%.
_POSITRONS = 2e6
#: The share of them that will do to choose among detectors.
ROUGH_EFFORT = 0.2
_PURPOSE = "singles"
#: These decays give the spectrum of Lu-176 to better than the error of its model, which has one beta branch.
_LUTETIUM_DECAYS = 100_000
_LUTETIUM_ERROR = 0.1
#: Sources beyond the scanner are tried at these distances from each end, in units of the bore's radius. From the last
#: on, the shape of their profile hardly changes.
_BEYOND_RADII = (0.0, 0.3, 0.8, 1.6)


def _detected(singles: Table, config: Config, key: np.uint64, first_row: int = 0) -> Table:
    singles = blur_singles(singles, config.resolution, Blur(), key, first_row)
    return take(singles, in_energy_window(singles["energy"], (config.detector.threshold_kev, math.inf)))


def _yield_of(world: World, config: Config, part: Slice) -> Yield:
    singles = _detected(simulate_slice(world, part), config, world.key, 8 * part.first_decay)
    length_mm = config.need_scanner("a detector").length_mm
    return efficiency.yield_of(singles, config.coincide, doubles_window_kev(config), length_mm)


def _lutetium_spectrum(config: Config) -> np.ndarray:
    """The singles in each second from the crystals' own activity."""
    scanner = simulated_scanner(config)
    key = rng.key_of("lutetium")
    if not (activity_bq := lutetium_activity_bq(scanner)):
        return np.zeros(ENERGY_BINS)
    singles = _detected(lutetium_singles(scanner, simulated_window_kev(config), _LUTETIUM_DECAYS, key), config, key)
    return spectrum_of(singles["energy"]) * activity_bq / _LUTETIUM_DECAYS


def _counted(measurement: Measurement) -> tuple[float, float]:
    """The prompts and the randoms of all triples, or of the doubles that hold no gamma.

    Those with a gamma would make the fit depend on the tracers' shares, which a wrong detector gets far wrong.
    """
    if measurement.tree == DOUBLES:
        own = measurement.summary()
        return own["events"], own.get("estimated_randoms", 0)
    whole = summary_of(measurement.record)
    return whole["triples"], whole.get("estimated_randoms", {}).get("triples", 0)


class SinglesModel:
    """Simulates sources that are spread as the coarse images are, in the amounts that give the measured coincidences.

    The images' own amounts will not do, since an error in them comes back three times over in an image of triples.
    """

    def __init__(self, reconstruction: Reconstruction) -> None:
        assert reconstruction.coarse and reconstruction.scatter
        self._reconstruction = reconstruction
        self._coarse = reconstruction.coarse
        self._config = config = reconstruction.field.config
        self._record = reconstruction.measurements[0].record
        summary = self._record.singles_summary
        assert summary is not None
        #: The spectrum and the axial profile of the sampled singles
        self.sampled_spectrum = summary.spectrum
        self.sampled_profile = axial_profile(
            summary.planes_mm, config.need_scanner("a fit").length_mm, summary.places.sum(axis=1)
        )
        self._sampled_share = max(int(summary.rows[0]), 1) / max(self._record.counts["singles"], 1)
        emitter = next(iter(config.emitters), None)
        high_kev = config.simulate.energy_window_kev[1]
        self.counted = efficiency.counted_band(
            emitter, config.resolution, high_kev, "doubles" in reconstruction.prompts
        )
        self._images = list(reconstruction.scatter.decays.values())
        self._trees = {one.tree.lower(): one for one in reconstruction.measurements}
        # Only the triples and the doubles are counted, so the tracers of the triples keep their shares in the images.
        amounts = np.array([reconstruction.coarse.projection.events(image) + 1e-9 for image in self._images])
        mix = (
            np.array([[own.tree == one.tree for own in reconstruction.measurements] for one in self._trees.values()])
            * amounts
        )
        self._mix = mix / mix.sum(axis=1, keepdims=True)
        self._known: dict[tuple[Detector, float], list[Yield]] = {}

    @cached_property
    def _sources(self) -> list[Voxels]:
        return [self._coarse.in_matter(image) for image in self._images]

    def _decays(self, tracer: Tracer, effort: float) -> float:
        """How many decays to simulate. A config that asks for a quick calibration gets a quick check."""
        positrons = sum(isotope.positron_fraction * share for isotope, share in tracer.isotopes.items())
        return effort * min(_POSITRONS / max(positrons, 0.2), self._config.reconstruct.calibration_decays)

    def yields(self, detector: Detector, effort: float = 1.0) -> list[Yield]:
        """What one decay gives in a detector: of the triples' tracers together, and of the doubles' tracer."""
        scanner = self._config.need_scanner("a fit")
        crystals = {
            "material": detector.material or scanner.material,
            "depth_mm": detector.depth_mm or scanner.crystal_mm[2],
        }
        detector = detector.model_copy(update=crystals | {"efficiency": 1.0})
        if (detector, effort) not in self._known:
            found = self._reconstruction.cached(
                partial(self._each_yield, detector, effort), __name__, "yields", detector, effort
            )
            mixed = [np.tensordot(self._mix, counts, 1) for counts in zip(*found, strict=True)]
            self._known[detector, effort] = list(map(Yield, *mixed))
        return self._known[detector, effort]

    def _each_yield(self, detector: Detector, effort: float) -> list[Yield]:
        field = self._reconstruction.field.with_detector(detector, self._record)
        pairs = zip(self._reconstruction.tracers, self._sources, strict=True)
        return [self._yield(field, tracer, source, effort) for tracer, source in pairs]

    def _yield(self, field: Field, tracer: Tracer, source: Voxels | Shape, effort: float) -> Yield:
        delay = self._reconstruction.measurements[0].delay
        scan = scan_in(field, tracer.isotopes, source, self._decays(tracer, effort), delay, key_for(field, _PURPOSE))
        slices = scan.slices()
        parts = list(field.resources.workers.spread(partial(_yield_of, scan.world, field.config), slices))
        decays = sum(one.decays for one in slices) / scan.drawn_share
        return Yield(*(np.sum(counts, axis=0) / decays for counts in zip(*parts, strict=True)))

    def profiles_beyond(self) -> list[np.ndarray]:
        """The axial profiles of the singles from short cylinders of activity beyond each end of the scanner."""
        scanner = self._config.need_scanner("a fit")
        field = self._reconstruction.field
        radius_mm = scanner.inner_radius_mm
        heights_mm = [side * (scanner.length_mm / 2 + radii * radius_mm) for side in (-1, 1) for radii in _BEYOND_RADII]
        sources = [Shape(radius_mm=radius_mm / 3, length_mm=radius_mm / 4, centre_mm=(0, 0, z)) for z in heights_mm]

        def compute() -> list[np.ndarray]:
            return [
                self._yield(field, self._reconstruction.tracers[-1], source, 2 * ROUGH_EFFORT).along
                for source in sources
            ]

        return self._reconstruction.cached(compute, __name__, "beyond")

    def _each_grouped(self) -> list[list[float]]:
        """The events of each class for one decay of each tracer."""
        reconstruction = self._reconstruction
        first = self._reconstruction.measurements[0]
        each = []
        for tracer, source in zip(reconstruction.tracers, self._sources, strict=True):
            decays = self._decays(tracer, 1.0)
            packer = reconstruction.measurements[-1].packer
            scan = simulated(
                reconstruction.field, first.config, tracer.isotopes, source, decays, first.delay, _PURPOSE, 1
            )
            doubles = sum(rows(packer.selected(table)) for tree, table in scan.pieces if tree == DOUBLES)
            counts = {"doubles": doubles, "triples": scan.counts["triples"]}
            each.append([counts[name] / sum(scan.decays) for name in self._trees])
        return each

    def _events(self) -> tuple[dict[str, float], float]:
        """The measured true events of each class, as a `Yield` would count them, and the relative noise of their sum.

        The scans are those of `yields`, but grouped as the data were, so that their noise cancels in the fit.
        """
        detector = self._config.detector
        classes = list(self._trees)
        per_decay = self._mix @ self._reconstruction.cached(self._each_grouped, __name__, "grouped")
        prompts, randoms = np.transpose([_counted(one) for one in self._trees.values()])
        true = (prompts - randoms) / self._reconstruction.measurements[0].survival
        weights = np.linalg.pinv(np.transpose(per_decay))
        amounts = np.maximum(weights @ true, 1e-9)
        yielded = [[one.events(name, detector.efficiency) for name in classes] for one in self.yields(detector)]
        events = true * (amounts @ yielded) / np.maximum(amounts @ per_decay, 1e-30)
        noise = math.sqrt(weights.sum(axis=0) ** 2 @ prompts) / max(amounts.sum(), 1)
        return dict(zip(classes, events.tolist(), strict=True)), noise

    @cached_property
    def lutetium(self) -> np.ndarray:
        """The spectrum of the measured singles that are the crystals' own."""
        config = self._config
        record = self._record
        per_s = self._reconstruction.cached(partial(_lutetium_spectrum, config), __name__, "lutetium")
        usual = per_s * (record.seconds if record.has_clock else 0.0)
        if config.detector.lutetium:
            return usual * config.detector.efficiency
        tracers = [one.spectrum for one in self.yields(config.detector)]
        return usual * efficiency.amount_of(usual, tracers, self.sampled_spectrum / self._sampled_share)

    @property
    def lutetium_share(self) -> float:
        return float(self.lutetium.sum() * self._sampled_share / max(self.sampled_spectrum.sum(), 1))

    @cached_property
    def measured(self) -> MeasuredSingles:
        """The scan's coincidences, and its singles without the crystals' own."""
        events, events_noise = self._events()
        spectrum = np.maximum(self.sampled_spectrum / self._sampled_share - self.lutetium, 0)
        counted = self.counted
        sample_noise = 1 / math.sqrt(max(self.sampled_spectrum[counted].sum(), 1))
        lutetium_noise = _LUTETIUM_ERROR * self.lutetium[counted].sum() / max(spectrum[counted].sum(), 1)
        variance = self.sampled_spectrum / self._sampled_share**2 + (_LUTETIUM_ERROR * self.lutetium) ** 2
        return MeasuredSingles(
            events, spectrum, variance, counted, math.hypot(events_noise, sample_noise, lutetium_noise)
        )
