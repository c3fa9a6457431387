"""Hold the images' scale against the singles, and fit the detector if the two do not agree."""

import math
from functools import partial

import numpy as np

from mplor_cli.base import rng
from mplor_cli.base.tables import take
from mplor_cli.base.units import MM3_PER_ML
from mplor_cli.images.detector.findings import Findings
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.images.terms.monte_carlo import decays_for, scan_in
from mplor_cli.physics.blur import blur_times_and_energies
from mplor_cli.physics.detector import efficiency
from mplor_cli.physics.detector.efficiency import PEAK_SHARE_ERROR, SINGLES_ERROR, Bands, Fit, Yield
from mplor_cli.physics.policies import in_energy_window
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.config.schema import Blur, Config
from mplor_cli.setup.delays import NO_DELAY
from mplor_cli.simulation.scan import Slice, World, simulate_slice
from mplor_cli.simulation.world import Voxels

#: LSO stops photons as LYSO does, so these are all that can be told apart.
_MATERIALS = ("lyso", "bgo", "gso")
#: With more noise than this in the singles' closure, a fit would add more error than it takes out.
_MOST_NOISE = 0.03
#: Shares that may be out of place if the images hold all that gives singles: of the spectrum, of the singles along z,
#: and of the activity outside the matter.
_MOST_OFF_SPECTRUM, _MOST_OFF_ALONG, _MOST_OUTSIDE = 0.06, 0.02, 0.1
_SPECTRUM_BINS = 25  # joined into one, which is about a peak's width
#: The last tenth of the scanner sees too few pairs to show the activity there.
_SEEN_SHARE = 0.9


def _yield_of(world: World, config: Config, part: Slice) -> Yield:
    singles = simulate_slice(world, part)
    singles = blur_times_and_energies(singles, config.resolution, Blur(), world.key, 8 * part.first_decay)
    singles = take(singles, in_energy_window(singles["energy"], (config.detector.threshold_kev, math.inf)))
    ceiling_kev = (config.isotope or config.pure_isotope).pair_ceiling_kev
    return efficiency.yield_of(singles, ceiling_kev, config.need_scanner("a detector").length_mm)


class ScaleCheck:
    """Simulates the singles of a reconstruction's coarse images."""

    def __init__(self, made: Reconstruction, findings: Findings) -> None:
        assert made.coarse is not None
        self._made, self._coarse, self._findings, first = made, made.coarse, findings, made.measurements[0]
        config, summary, scanner = (
            made.field.config,
            first.record.singles_summary,
            made.field.config.need_scanner("a fit"),
        )
        assert summary is not None
        self._sample, self._along = (
            summary.spectrum,
            efficiency.along(summary.planes_mm, scanner.length_mm, summary.places.sum(1)),
        )
        self._measured = summary.spectrum * first.record.counts["singles"] / max(int(summary.rows[0]), 1)
        self._bands = Bands.of(
            config.isotope, config.resolution, config.simulate.energy_window_kev[1], "doubles" in made.prompts
        )
        self._sources = [self._coarse.in_object(image) / first.survival for image in made.coarse_decays.values()]

    def _yields(self, detector: Detector) -> list[Yield]:
        field, grid, found = self._made.field, self._coarse.long_grid, []
        field = field.with_detector(detector.model_copy(update={"efficiency": 1.0}), self._made.measurements[0].record)
        for tracer, source in zip(self._made.tracers, self._sources, strict=True):
            decays = decays_for(field.config, next(iter(tracer.isotopes)), as_check=True)
            scan = scan_in(
                field,
                tracer.isotopes,
                Voxels(source if source.any() else self._coarse.filled, grid.affine),
                decays,
                NO_DELAY,
                rng.key_of("singles"),
            )
            parts = list(
                field.resources.workers.spread(partial(_yield_of, scan.world, field.config), slices := scan.slices())
            )
            scale = source.sum() * grid.voxel_mm**3 / MM3_PER_ML / sum(one.decays for one in slices)
            found.append(Yield(*(scale * np.sum(counts, axis=0) for counts in zip(*parts, strict=True))))
        return found

    def _noise(self) -> float:
        """The relative noise of the singles' closure: the sample's, and that of each class's events."""
        model, prompts = self._made.model, self._made.prompts
        variances = [
            store.weight / max(model.good_events(name, store.weight), 1) ** 2 for name, store in prompts.items()
        ]
        # A second tracer makes up for most of an error in the triples.
        variances[0] *= 1 if len(variances) == 1 else 0.3**2
        return math.sqrt(sum(variances) + 1 / max(self._sample[self._bands.counted].sum(), 1))

    def _why_not_whole(self, singles: Yield) -> str | None:
        """The reason why some singles may be from activity or matter that the images do not know."""
        field, richest = self._made.field, self._made.measurements[-1]
        seen_mm = min(_SEEN_SHARE * field.config.need_scanner("a fit").length_mm, richest.imaged.fov.length_mm) / 2
        activity = richest.preview.counts * richest.preview.active
        if field.attenuation.reach_mm[1] > seen_mm:
            return "the object reaches the end of the scanner or of the FOV, so there may be activity that no LOR sees"
        if (
            activity[~field.attenuation.near(richest.preview.grid, richest.preview.sigma_mm)].sum()
            > _MOST_OUTSIDE * activity.sum()
        ):
            return "some activity lies outside the attenuation map"
        if efficiency.misplaced(self._along, singles.along) > _MOST_OFF_ALONG:
            return "the singles fall elsewhere along z than the images explain, as with activity beyond the scanner"
        return None

    def _fitted(self, material: str, events: dict[str, float]) -> Fit:
        findings, gammas = self._findings, self._sample[self._bands.gammas].sum()
        depths_mm = findings.stated("depth_mm") * np.array(efficiency.DEPTH_FACTORS)
        yields = [
            self._yields(findings.detector.model_copy(update={"material": material, "depth_mm": one}))
            for one in depths_mm
        ]
        peak_error = math.hypot(PEAK_SHARE_ERROR, 0.5 / math.sqrt(max(gammas, 1)))
        return efficiency.best_fit(
            yields, events, self._measured, self._bands, peak_error, findings.detector.efficiency
        )

    def run(self) -> None:
        """Add to the findings: the fitted detector, or that the config's stands, or why that cannot be checked."""
        findings, bands, mode, noise = (
            self._findings,
            self._bands,
            self._made.field.config.reconstruct.efficiency,
            self._noise(),
        )
        if not bands.counted.any() or noise > _MOST_NOISE:
            reason = (
                "there are too few events" if bands.counted.any() else "that takes the doubles too, as unmix has them"
            )
            findings.notes.append(f"The scale is unchecked, since {reason}.")
            return
        stated, yields = findings.detector.efficiency, self._yields(findings.detector)
        events = {name: sum(one.events(name, stated) for one in yields) for name in self._made.prompts}
        singles = efficiency.predicted(yields, stated, events)
        closure = singles.spectrum[bands.counted].sum() / self._measured[bands.counted].sum()
        findings.scale["singles_closure"] = round(float(closure), 3)
        shapes = [one.reshape(-1, _SPECTRUM_BINS).sum(axis=1) for one in (self._sample, singles.spectrum)]
        peak_off = abs(bands.peak_share(singles.spectrum) - bands.peak_share(self._measured))
        print(
            "DBG",
            closure,
            noise,
            efficiency.misplaced(*shapes),
            efficiency.misplaced(self._along, singles.along),
            bands.peak_share(singles.spectrum),
            bands.peak_share(self._measured),
            self._why_not_whole(singles),
        )
        reason = "reconstruct.efficiency is config" if mode == "config" else None
        if mode == "auto" and efficiency.misplaced(*shapes) > 2 * _MOST_OFF_SPECTRUM:
            reason = "the spectrum holds more than the tracers, as with the crystals' own activity"
        if reason := reason or (self._why_not_whole(singles) if mode == "auto" else None):
            self._bound(reason, closure * math.exp(-2 * math.hypot(SINGLES_ERROR, noise)))
        elif (
            mode == "auto" and abs(math.log(closure)) < SINGLES_ERROR + 2 * noise and peak_off < 2.5 * PEAK_SHARE_ERROR
        ):
            findings.scale["scale"] = "confirmed"
            findings.take(efficiency=stated, material=findings.stated("material"), depth_mm=findings.stated("depth_mm"))
        else:
            self._fit(events)

    def _bound(self, reason: str, least_closure: float) -> None:
        """Unseen activity and matter only add to the singles for each pair, so the data still bound the efficiency."""
        stated = self._findings.detector.efficiency
        self._findings.scale["efficiency_between"] = [round(min(stated * least_closure, 1), 2), 1.0]
        self._findings.notes.append(
            f"The scale is unchecked, since {reason}. The detector is at least {least_closure:.2f} times as efficient as "
            f"the config's, so the true activities are at most {least_closure**-2:.2g} times the images' from doubles, "
            f"and {least_closure**-3:.2g} times from triples. The detector.yaml of a small source would settle it."
        )

    def _fit(self, events: dict[str, float]) -> None:
        findings, stated = self._findings, self._findings.stated("material")
        fits = {stated: self._fitted(stated, events)}
        for material in set(_MATERIALS) - {"lyso" if stated == "lso" else stated} if self._bands.gammas.any() else ():
            if fits[stated].cost > efficiency.OTHER_MATERIAL_COST:
                fit = self._fitted(material, events)
                fits[material] = fit._replace(cost=fit.cost + efficiency.OTHER_MATERIAL_COST)
        print("DBG", fits)
        material, fit = min(fits.items(), key=lambda item: item[1].cost)
        if abs(math.log(fit.closure)) > 2 * SINGLES_ERROR:
            findings.notes.append(
                "The scale is unchecked, since no detector near the config's would give these singles."
            )
            return
        findings.scale["scale"] = "fitted"
        depth_mm = findings.stated("depth_mm")
        is_as_stated = abs(fit.depth_factor - 1) < 0.005
        findings.take(
            efficiency=round(fit.efficiency, 3),
            material=material,
            depth_mm=depth_mm if is_as_stated else round(depth_mm * fit.depth_factor, 1),
        )
