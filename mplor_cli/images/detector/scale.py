"""Hold the images' scale against the singles, and fit the detector if the two do not agree."""

import itertools
import math

import numpy as np

from mplor_cli.images.detector import unseen
from mplor_cli.images.detector.findings import DetectorFindings
from mplor_cli.images.detector.physics import efficiency
from mplor_cli.images.detector.physics.axial import share_from_within
from mplor_cli.images.detector.physics.efficiency import SINGLES_ERROR, DepthScan, DetectorFit, Yield
from mplor_cli.images.detector.singles_model import ROUGH_EFFORT, SinglesModel
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.setup.config.detector import Detector

_MATERIALS = ("lyso", "lso", "bgo", "gso")
#: With more noise than this in the singles' closure, a fit would add more error than it takes out.
_MOST_NOISE = 0.03
#: About the closure's power in GATE's scans with F-18, on which SINGLES_ERROR held as the efficiency's error.
_USUAL_POWER = 0.8
#: With a closure that is this far off, a third too much of the gamma emitter is taken out of the other's image.
_REPEAT_BEYOND = 0.1
#: The scale is far off if the efficiency is off by this share beyond its errors. That is 6% of an image of triples.
_FAR_OFF = 0.02
#: If fewer of every tracer's positrons leave the object, it does not matter whether a cover stops them.
_LEAST_ESCAPING = 0.005
#: A tracer's gammas show the crystals' material if this share of its positrons come with one.
_LEAST_GAMMA_SHARE = 0.25
#: Another detector is plainly nearer to the spectrum if its chi-squared is smaller by this factor.
_PLAINLY_NEARER = 2.0
#: What it costs in chi-squared to give up the stated material or cover: as much as a further parameter does by Akaike.
_OTHER_MATERIAL_COST = 2.0
_OTHER_COVER_COST = 2.0


class ScaleCheck:
    """Adds to the findings: the fitted detector, or that the config's stands, or why that cannot be checked."""

    def __init__(self, reconstruction: Reconstruction, findings: DetectorFindings) -> None:
        self._reconstruction = reconstruction
        self._findings = findings
        self._model = SinglesModel(reconstruction)
        self._detector = findings.detector

    def run(self) -> bool:
        """Returns whether the detector was so far off that the images' shapes were wrong, and the fit is to repeat."""
        findings = self._findings
        model = self._model
        if reason := self._why_no_count():
            findings.unchecked(reason)
            return False
        measured = model.measured
        closure = measured.closure(model.yields(self._detector), self._detector.efficiency)
        findings.scale.setdefault("singles_closure", round(closure, 3))
        weakness = max(_USUAL_POWER / self._closure_power, 1)
        errors = SINGLES_ERROR, measured.noise, unseen.error_from_beyond(self._reconstruction)
        findings.efficiency_error = weakness * math.hypot(*errors)
        if model.lutetium.any():
            findings.scale["lutetium_share"] = round(model.lutetium_share, 3)
        mode = self._reconstruction.field.config.reconstruct.efficiency
        if findings.scale["scale"] == "fitted":  # these images were made for an earlier fit's detector
            if self._agrees(closure):
                return False
            self._fit()
        elif self._is_declined(closure, mode):
            return False
        elif mode != "data" and self._agrees(closure):
            findings.scale["scale"] = "confirmed"
            findings.take(**{key: findings.stated(key) for key in ("efficiency", "material", "depth_mm")})
        elif mode == "config":
            findings.contradicted(f"the config's detector gives {closure:.2f} times as many, or another spectrum")
        else:
            self._fit()
        return findings.scale["scale"] == "fitted" and abs(math.log(closure)) > _REPEAT_BEYOND

    @property
    def _closure_power(self) -> float:
        return self._model.measured.closure_power(self._model.yields(self._detector), self._detector.efficiency)

    def _why_no_count(self) -> str | None:
        """The reason why the coincidences cannot be held against the singles at all."""
        first = self._reconstruction.measurements[0]
        if not self._model.counted.any():
            return "that takes the doubles too, as unmix has them"
        lacks_randoms = first.no_randoms_because and first.config.coincide.group_by != "event"
        return "the randoms are not estimated" if lacks_randoms else None

    def _is_declined(self, closure: float, mode: str) -> bool:
        """Whether the data cannot give the detector. If so, the findings get the reason and what the data still say."""
        reconstruction = self._reconstruction
        model = self._model
        reason = None
        within = (1.0, 1.0)
        if mode != "data" and (reason := unseen.why_more_beyond(reconstruction, model)):
            profile = unseen.expected_profile(reconstruction, model)
            within = share_from_within(model.sampled_profile, profile, model.profiles_beyond())
        elif mode != "data":
            reason = unseen.why_not_explained(reconstruction, model)
        if not reason and model.measured.noise > _MOST_NOISE:
            reason = "the crystals' own singles are too many" if model.lutetium_share > 0.2 else "the events are few"
        if reason:
            self._bound(reason, closure, within)
        return bool(reason)

    def _bound(self, reason: str, closure: float, within: tuple[float, float]) -> None:
        """Bound the efficiency, given the least and the greatest share of the singles that the images account for."""
        findings = self._findings
        power = self._closure_power
        margin = math.exp(2 * findings.efficiency_error)
        least = (closure / max(within[1], 1e-3)) ** (1 / power) / margin
        most = (closure / max(within[0], 1e-3)) ** (1 / power) * margin
        stated = self._detector.efficiency
        findings.scale["efficiency_between"] = [round(min(stated * ratio, 1), 2) for ratio in (least, most)]
        kept = f"it was not fitted, since {reason}"
        if least > 1 + _FAR_OFF:
            findings.contradicted(f"the detector is at least {least:.2f} times as efficient as the config's", kept)
        elif most < 1 - _FAR_OFF:
            findings.contradicted(f"the detector is at most {most:.2f} times as efficient as the config's", kept)
        elif not self._has_its_spectrum():
            findings.contradicted("the crystals or their cover are not the config's", kept)
        else:
            findings.unchecked(
                f"{reason}. If its crystals are the config's, the detector is at least {least:.2f} times as efficient, "
                f"so the true activities are at most {least**-2:.2g} times the images' from doubles, and "
                f"{least**-3:.2g} times from triples. The detector.yaml of a small source would settle it"
            )

    def _agrees(self, closure: float) -> bool:
        allowed = self._closure_power * SINGLES_ERROR + 2 * self._model.measured.noise
        return abs(math.log(closure)) < allowed and self._has_its_spectrum()

    def _has_its_spectrum(self) -> bool:
        """Whether the spectrum has the shape that the detector gives, or at least no other's is plainly nearer."""
        model = self._model
        misfit = model.measured.shape_misfit(model.yields(self._detector))
        own = np.square(misfit).sum()
        if own < len(misfit):
            return True
        others = (model.measured.shape_misfit(model.yields(one, ROUGH_EFFORT)) for one in self._candidates())
        return all(own < _PLAINLY_NEARER * np.square(other).sum() for other in others)

    def _candidates(self) -> list[Detector]:
        """The present detector with each material and cover."""
        return [
            self._detector.model_copy(update={"material": material, "cover": cover})
            for material, cover in itertools.product(self._materials(), self._covers())
        ]

    def _covers(self) -> list[bool]:
        """The values of `detector.cover` to try, with the present one first."""
        reconstruction = self._reconstruction
        cover = self._detector.cover
        assert reconstruction.coarse and reconstruction.scatter
        escaping = [
            np.average(
                1 - reconstruction.coarse.staying(tracer),
                weights=image * reconstruction.coarse.projection.sensitivity + 1e-30,
            )
            for tracer, image in zip(reconstruction.tracers, reconstruction.scatter.decays.values(), strict=True)
        ]
        return [cover] if self._detector.cover_mm or max(escaping) < _LEAST_ESCAPING else [cover, not cover]

    def _materials(self) -> list[str]:
        """The materials to try, with the stated one first. Only a gamma's spectrum tells them apart."""
        stated = self._findings.stated("material")
        others = [one for one in _MATERIALS if one != stated]
        gamma_shares = [
            sum(isotope.gamma_share * share for isotope, share in tracer.isotopes.items())
            for tracer in self._reconstruction.tracers
        ]
        return [stated, *others] if max(gamma_shares) > _LEAST_GAMMA_SHARE else [stated]

    def _by_depth(self, detector: Detector) -> list[list[Yield]]:
        return [
            self._model.yields(detector.model_copy(update={"depth_mm": depth_mm}), ROUGH_EFFORT)
            for depth_mm in efficiency.DEPTHS_MM
        ]

    def _best_fit(self, scan: DepthScan, misfit_scale: float) -> DetectorFit:
        return scan.best_fit(self._findings.stated("depth_mm"), self._findings.stated("efficiency"), misfit_scale)

    def _fit(self) -> None:
        """Choose the material and the cover from rough simulations, and then the depth and the efficiency."""
        findings = self._findings
        model = self._model
        candidates = self._candidates()
        scans = {candidate: DepthScan.of(self._by_depth(candidate), model.measured) for candidate in candidates}
        # What no candidate explains of the spectrum is an error of the model, and should not decide among them.
        misfit_scale = max(min(scan.least_misfit for scan in scans.values()), 1.0)
        fits = {candidate: self._best_fit(scan, misfit_scale) for candidate, scan in scans.items()}

        def cost(candidate: Detector) -> float:
            other_material = candidate.material != findings.stated("material")
            other_cover = candidate.cover != findings.stated("cover")
            return fits[candidate].cost + _OTHER_MATERIAL_COST * other_material + _OTHER_COVER_COST * other_cover

        best = min(candidates, key=cost)
        if "triples" in model.measured.events:
            logs = [efficiency.log_triples([own[0] for own in self._by_depth(one)], fits[one]) for one in candidates]
            findings.triples_error = efficiency.spread_among(logs, [cost(one) for one in candidates])
        exact = model.yields(best.model_copy(update={"depth_mm": fits[best].depth_mm}))
        fit = self._best_fit(scans[best].through(fits[best].depth_mm, model.measured.misfits(exact)), misfit_scale)
        if abs(math.log(fit.closure)) > 2 * SINGLES_ERROR:
            findings.contradicted(f"no detector fits: the nearest gives {fit.closure:.2f} times as many")
            return
        findings.scale["scale"] = "fitted"
        depth_mm = fit.depth_mm if fit.depth_mm == findings.stated("depth_mm") else round(fit.depth_mm, 1)
        findings.take(efficiency=round(fit.efficiency, 3), material=best.material, depth_mm=depth_mm)
        if len(self._covers()) > 1:
            findings.take(cover=best.cover)
