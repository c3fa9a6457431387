"""From list-mode to finished images, with every correction that the config and the data allow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mplor_cli.base.errors import warn
from mplor_cli.base.tables import Summary
from mplor_cli.images import solver
from mplor_cli.images.fading import Clock, exposures_s
from mplor_cli.images.field import Field
from mplor_cli.images.guides import Guide
from mplor_cli.images.judging.closure import Closure, closures, warn_about_closure
from mplor_cli.images.measurement import Measurement
from mplor_cli.images.scatter import estimate
from mplor_cli.images.scatter.space import Space
from mplor_cli.images.solver import Problem
from mplor_cli.images.unmixing import unmixed


class Imaged(NamedTuple):
    activities: list[np.ndarray]
    summary: Summary
    parts: list[Summary]  # one for each list-mode file
    closures: list[Closure]


def _scatter_space(events: Measurement) -> Space | str:
    """Or why scatter is not corrected."""
    field, settings = events.field, events.field.config.reconstruct
    if not settings.scatter:
        return "reconstruct.scatter is off"
    if settings.normalization:
        reason = "a normalisation scan stands in for the simulation"
    elif not field.normalization.absolute:
        reason = "a look-up table cannot be simulated"
    elif field.matter.density.any():
        return Space(field)
    elif settings.attenuation == "phantom" and field.config.phantom:
        return "the phantom holds no matter"
    else:
        reason = "there is no attenuation map"
    warn(
        f"{events.path}: going on without correcting scatter and wrong LORs, since {reason}; set "
        "reconstruct.scatter: false to accept that"
    )
    return reason


def _is_guided(field: Field, by_default: bool) -> bool:
    return {"auto": by_default, "guided": True, "none": False}[field.config.reconstruct.regularization]


def one_image(events: Measurement) -> Imaged:
    """Of the prompt-gamma emitter from triples, or of both tracers together from doubles."""
    field, space, exposures = events.field, _scatter_space(events), exposures_s([events])
    if isinstance(space, Space):
        problem = (estimate.triples_problem if events.photons == 3 else estimate.doubles_problem)(space, events)
    else:
        problem = events.problem()
    kernel = Guide(field, problem).kernel(problem.good) if _is_guided(field, False) else None
    image = solver.converged(field, problem, kernel)
    share = 1.0 if events.photons == 3 else problem.emitter_share
    seconds = 1 / (share / exposures[0] + (1 - share) / exposures[1]) if exposures else None
    summary, parts, checks = _judged(space, [events], [problem], [share * image, (1 - share) * image])
    summary |= _settings(events, kernel is not None, exposures)
    return Imaged([events.activity(image, seconds)], summary, parts, checks)


def two_images(triples: Measurement, doubles: Measurement) -> Imaged:
    field, space, exposures = triples.field, _scatter_space(triples), exposures_s([triples, doubles])
    if isinstance(space, Space):
        problems = estimate.two_problems(space, triples, doubles)
    else:
        problems = triples.problem(), doubles.problem(both=True)
    images = unmixed(field, *problems, _is_guided(field, True))
    summary, parts, checks = _judged(space, [triples, doubles], problems, images)
    detected = [
        float((image * factor * field.sensitivity).sum(dtype=np.float64))
        for image, factor in zip(images, problems[1].factors[::-1], strict=True)
    ]
    parts[1]["gamma_emitter_fraction"] = detected[0] / max(sum(detected), 1e-30)
    activities = [triples.activity(*pair) for pair in zip(images, exposures or (None, None), strict=True)]
    return Imaged(activities, summary | _settings(triples, _is_guided(field, True), exposures), parts, checks)


def _settings(events: Measurement, guided: bool, exposures: tuple[float, float] | None) -> Summary:
    start_s = Clock(events.record.acquisitions).start_s if exposures else None
    return {"regularization": "guided" if guided else "none", "decay_corrected_to_s": start_s}


def _judged(
    space: Space | str, measurements: Sequence[Measurement], problems: Sequence[Problem], decays: Sequence[np.ndarray]
) -> tuple[Summary, list[Summary], list[Closure]]:
    parts = [events.summary() for events in measurements]
    if not isinstance(space, Space):
        return {"scatter_fraction": None, "no_scatter_because": space, "closure": None}, parts, []
    checks = closures(space, measurements, decays)
    for part, events, problem, closure in zip(parts, measurements, problems, checks, strict=True):
        warn_about_closure(closure, str(events.path))
        part |= {"scatter_fraction": problem.scatter_fraction, "closure": closure.predicted / closure.measured}
        part["misplaced"] = {name: round(profile.misplaced, 4) for name, profile in closure.profiles.items()}
    counts = [closure.measured for closure in checks]
    pooled = {
        key: float(np.average([part[key] for part in parts], weights=counts)) for key in ("scatter_fraction", "closure")
    }
    return pooled, parts, checks
