"""Hold the images' scale against the singles, and fit the detector if the two do not agree.

The closure here is that of the singles: those that the images predict in a detector, over the measured ones.
"""

import itertools
import math

import numpy as np

from mplor_cli.images.detector import unseen
from mplor_cli.images.detector.findings import DetectorFindings
from mplor_cli.images.detector.physics import depth_fit
from mplor_cli.images.detector.physics.axial import share_from_within
from mplor_cli.images.detector.physics.depth_fit import DepthScan, DetectorFit, Prior
from mplor_cli.images.detector.physics.efficiency import SINGLES_ERROR, Yield
from mplor_cli.images.detector.singles_model import ROUGH_EFFORT, SinglesModel
from mplor_cli.images.reconstruction import Reconstruction
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.materials import LUTETIUM_BY_WEIGHT

#: What it costs in chi-squared to give up the stated material for each other. It is as much as a further parameter
#: costs by Akaike, and more for GSO, which is about a seventh as common in scanners.
_MATERIAL_COSTS = {"lyso": 2.0, "lso": 2.0, "bgo": 2.0, "gso": 6.0}
#: With more noise than this in the singles' closure, a fit would add more error than it takes out.
_MOST_NOISE = 0.03
#: If over this share of the singles are the crystals' own, they are named as the cause of such noise.
_MUCH_LUTETIUM = 0.2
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
#: What it costs in chi-squared to give up the stated cover: as much as a further parameter.
_OTHER_COVER_COST = 2.0
#: Gaps between the crystals let more photons escape, and so pass for a lighter material. Most scanners have them, but
#: hits at the crystals' centres do not show them. This is the share of crystal beside gaps of 8% of the pitch.
_USUAL_PACKING_FRACTION = 0.85
#: Gaps that the config does not state are common, so they cost less in chi-squared than another material.
_GAPS_COST = 1.0


class ScaleCheck:
    """One check of a reconstruction's scale.

    It adds to the findings: the fitted detector, or that the config's stands, or why that cannot be checked.
    """

    def __init__(self, reconstruction: Reconstruction, findings: DetectorFindings) -> None:
        self._reconstruction = reconstruction
        self._findings = findings
        self._model = SinglesModel(reconstruction)
        self._detector = findings.detector

    def run(self) -> bool:
        """Check the scale, and fit the detector if that is needed and possible.

        Returns whether the detector was so far off that the images' shapes were wrong, and the fit is to repeat.
        """
        findings = self._findings
        model = self._model
        if reason := self._why_no_closure():
            findings.mark_unchecked(reason)
            return False
        closure = model.measured.closure(model.yields(self._detector), self._detector.efficiency)
        findings.scale.setdefault("singles_closure", round(closure, 3))
        findings.efficiency_error = self._efficiency_error()
        if model.lutetium.any():
            findings.scale["lutetium_share"] = round(model.lutetium_share, 3)

        mode = self._reconstruction.field.config.reconstruct.efficiency
        if findings.scale["scale"] == "fitted":  # these images were made for an earlier fit's detector
            if self._agrees(closure):
                return False
            self._fit()
        elif self._bound_if_no_fit(closure, mode):
            return False
        elif mode != "data" and self._agrees(closure):
            findings.scale["scale"] = "confirmed"
            findings.take(**{key: findings.stated(key) for key in ("efficiency", "material", "depth_mm")})
        elif mode == "config":
            findings.mark_contradicted(f"the config's detector gives {closure:.2f} times as many, or another spectrum")
        else:
            self._fit()
        return findings.scale["scale"] == "fitted" and abs(math.log(closure)) > _REPEAT_BEYOND

    @property
    def _closure_power(self) -> float:
        """The power of the true efficiency that the closure goes as, near the present detector."""
        return self._model.measured.closure_power(self._model.yields(self._detector), self._detector.efficiency)

    def _efficiency_error(self) -> float:
        """The relative error with which the singles give the efficiency. It grows if the closure's power is low."""
        magnification = max(_USUAL_POWER / self._closure_power, 1)
        from_beyond = unseen.error_from_beyond(self._reconstruction)
        return magnification * math.hypot(SINGLES_ERROR, self._model.measured.noise, from_beyond)

    def _why_no_closure(self) -> str | None:
        """The reason why the coincidences cannot be held against the singles at all, if there is one."""
        first = self._reconstruction.measurements[0]
        if not self._model.counted.any():
            return "that takes the doubles too, as unmix has them"
        if first.no_randoms_because and first.config.coincide.group_by != "event":
            return "the randoms are not estimated"
        return None

    def _bound_if_no_fit(self, closure: float, mode: str) -> bool:
        """Whether the data cannot give the detector. If so, the findings get the reason and what the data still say."""
        reconstruction = self._reconstruction
        model = self._model
        reason = None
        shares_within = (1.0, 1.0)
        if mode != "data":
            reason = unseen.why_more_beyond(reconstruction, model)
            if reason:
                profile = unseen.expected_profile(reconstruction, model)
                shares_within = share_from_within(model.sampled_profile, profile, model.profiles_beyond())
            else:
                reason = unseen.why_not_explained(reconstruction, model)
        if not reason and model.measured.noise > _MOST_NOISE:
            is_lutetium = model.lutetium_share > _MUCH_LUTETIUM
            reason = "the crystals' own singles are too many" if is_lutetium else "the events are few"
        if reason:
            self._bound(reason, closure, shares_within)
        return bool(reason)

    def _bound(self, reason: str, closure: float, shares_within: tuple[float, float]) -> None:
        """Bound the efficiency, given the least and the greatest share of the singles that the images account for."""
        findings = self._findings
        least_within, most_within = shares_within
        power = self._closure_power
        margin = math.exp(2 * findings.efficiency_error)
        # The bounds on the true efficiency over the present detector's
        least = (closure / max(most_within, 1e-3)) ** (1 / power) / margin
        most = (closure / max(least_within, 1e-3)) ** (1 / power) * margin
        stated = self._detector.efficiency
        findings.scale["efficiency_between"] = [round(min(stated * ratio, 1), 2) for ratio in (least, most)]

        why_not_fitted = f"it was not fitted, since {reason}"
        if least > 1 + _FAR_OFF:
            seen = f"the detector is at least {least:.2f} times as efficient as the config's"
            findings.mark_contradicted(seen, why_not_fitted)
        elif most < 1 - _FAR_OFF:
            seen = f"the detector is at most {most:.2f} times as efficient as the config's"
            findings.mark_contradicted(seen, why_not_fitted)
        elif not self._spectrum_agrees():
            findings.mark_contradicted("the crystals or their cover are not the config's", why_not_fitted)
        else:
            findings.mark_unchecked(
                f"{reason}. If its crystals are the config's, the detector is at least {least:.2f} times as efficient, "
                f"so the true activities are at most {least**-2:.2g} times the images' from doubles, and "
                f"{least**-3:.2g} times from triples. The detector.yaml of a small source would settle it"
            )

    def _agrees(self, closure: float) -> bool:
        """Whether the present detector gives the measured singles, both in number and in their spectrum."""
        allowed = self._closure_power * SINGLES_ERROR + 2 * self._model.measured.noise
        return abs(math.log(closure)) < allowed and self._spectrum_agrees()

    def _spectrum_agrees(self) -> bool:
        """Whether the spectrum has the shape that the detector gives, or at least no other's is plainly nearer."""
        model = self._model
        misfit = model.measured.shape_misfit(model.yields(self._detector))
        chi_squared = np.square(misfit).sum()
        if chi_squared < len(misfit):
            return True
        rivals = (model.measured.shape_misfit(model.yields(rival, ROUGH_EFFORT)) for rival in self._candidates())
        return all(chi_squared < _PLAINLY_NEARER * np.square(rival_misfit).sum() for rival_misfit in rivals)

    def _candidates(self) -> list[Detector]:
        """The present detector with each material and cover, and with the config's gaps between its crystals."""
        stated_gaps = {"packing_fraction": self._findings.config_detector.packing_fraction}
        return [
            self._detector.model_copy(update={"material": material, "cover": cover} | stated_gaps)
            for material, cover in itertools.product(self._materials(), self._covers())
        ]

    def _candidates_with_gaps(self, cover: bool) -> list[Detector]:
        """Each material with the usual gaps between its crystals, if the config has none and a gamma can show them."""
        materials = self._materials()
        if len(materials) == 1 or not math.isclose(self._findings.stated("packing_fraction"), 1, abs_tol=0.01):
            return []
        changes = {"cover": cover, "packing_fraction": _USUAL_PACKING_FRACTION}
        return [self._detector.model_copy(update=changes | {"material": material}) for material in materials]

    def _covers(self) -> list[bool]:
        """The values of `detector.cover` to try, with the present one first. A cover that the config states stands."""
        reconstruction = self._reconstruction
        assert reconstruction.coarse and reconstruction.scatter
        coarse = reconstruction.coarse
        escaping_shares = [
            np.average(1 - coarse.staying(tracer), weights=image * coarse.projection.sensitivity + 1e-30)
            for tracer, image in zip(reconstruction.tracers, reconstruction.scatter.decays.values(), strict=True)
        ]
        cover = self._detector.cover
        if self._findings.config_detector.stops_positrons or max(escaping_shares) < _LEAST_ESCAPING:
            return [cover]
        return [cover, not cover]

    def _materials(self) -> list[str]:
        """The materials to try, with the stated one first.

        Only a gamma's spectrum tells them apart. But crystals that give the singles of Lu-176 must hold lutetium.
        """
        stated = self._findings.stated("material")
        others = [material for material in _MATERIAL_COSTS if material != stated]
        if self._model.lutetium.any():
            others = [material for material in others if material in LUTETIUM_BY_WEIGHT]
        gamma_shares = [
            sum(isotope.gamma_share * share for isotope, share in tracer.isotopes.items())
            for tracer in self._reconstruction.tracers
        ]
        return [stated, *others] if max(gamma_shares) > _LEAST_GAMMA_SHARE else [stated]

    def _yields_by_depth(self, detector: Detector) -> list[list[Yield]]:
        """A detector's `SinglesModel.yields` at each of the simulated depths, from rough simulations."""
        return [
            self._model.yields(detector.model_copy(update={"depth_mm": depth_mm}), ROUGH_EFFORT)
            for depth_mm in depth_fit.DEPTHS_MM
        ]

    def _depth_scans(self, candidates: list[Detector]) -> dict[Detector, DepthScan]:
        """How each candidate's misfit to the singles changes with its crystals' depth."""
        return {one: DepthScan.of(self._yields_by_depth(one), self._model.measured) for one in candidates}

    def _best_fit(self, scan: DepthScan, misfit_scale: float) -> DetectorFit:
        """The best depth and efficiency of one material and cover, with the stated ones as the priors."""
        findings = self._findings
        prior = Prior(findings.stated("depth_mm"), findings.stated("efficiency"), findings.is_depth_guessed)
        return scan.best_fit(prior, misfit_scale)

    def _cost(self, candidate: Detector, fit: DetectorFit) -> float:
        """A fit's chi-squared, with the cost of a material, a cover or gaps that are not the stated ones."""
        cost = fit.cost
        if candidate.material != self._findings.stated("material"):
            cost += _MATERIAL_COSTS[str(candidate.material)]
        if candidate.cover != self._findings.stated("cover"):
            cost += _OTHER_COVER_COST
        if candidate.packing_fraction != self._findings.config_detector.packing_fraction:
            cost += _GAPS_COST
        return cost

    def _log_triples(self, candidate: Detector, fit: DetectorFit) -> float:
        """The log of the triples for each decay of the gamma emitters, in a fitted detector."""
        of_gamma_emitters = [yields[0] for yields in self._yields_by_depth(candidate)]
        return depth_fit.log_triples(of_gamma_emitters, fit, self._model.triples_class)

    def _fit(self) -> None:
        """Choose the material, the cover and the gaps from rough simulations, and then the depth and the efficiency."""
        findings = self._findings
        model = self._model
        scans = self._depth_scans(self._candidates())
        # The cover shows plainly in the spectrum, so gaps are tried only with the better one.
        nearest = min(scans, key=lambda candidate: scans[candidate].least_misfit)
        scans |= self._depth_scans(self._candidates_with_gaps(nearest.cover))
        candidates = list(scans)
        # What no candidate explains of the spectrum is an error of the model, and should not decide among them.
        misfit_scale = max(min(scan.least_misfit for scan in scans.values()), 1.0)
        fits = {candidate: self._best_fit(scan, misfit_scale) for candidate, scan in scans.items()}
        costs = {candidate: self._cost(candidate, fits[candidate]) for candidate in candidates}
        best = min(candidates, key=lambda candidate: costs[candidate])
        if model.triples_class in model.measured.events:
            # With no cover, escaped positrons add triples that are no part of an image. So all get the same one here.
            logs = [self._log_triples(one.model_copy(update={"cover": nearest.cover}), fits[one]) for one in candidates]
            findings.triples_error = depth_fit.spread_among(logs, [costs[candidate] for candidate in candidates])

        # A full simulation at the best depth corrects the rough ones.
        rough_depth_mm = fits[best].depth_mm
        full_yields = model.yields(best.model_copy(update={"depth_mm": rough_depth_mm}))
        corrected_scan = scans[best].through(rough_depth_mm, full_yields)
        fit = self._best_fit(corrected_scan, misfit_scale)
        if abs(math.log(fit.closure)) > 2 * SINGLES_ERROR:
            findings.mark_contradicted(f"no detector fits: the nearest gives {fit.closure:.2f} times as many")
            return

        findings.scale["scale"] = "fitted"
        depth_mm = fit.depth_mm if fit.depth_mm == findings.stated("depth_mm") else round(fit.depth_mm, 1)
        findings.take(efficiency=round(fit.efficiency, 3), material=best.material, depth_mm=depth_mm)
        if len(self._covers()) > 1:
            findings.take(cover=best.cover)
        if best.packing_fraction != self._detector.packing_fraction:
            findings.take(packing_fraction=best.packing_fraction or findings.stated("packing_fraction"))
