"""The tracers of one scan, and the part that each plays."""

from collections.abc import Sequence
from typing import Literal

from mplor_cli.setup.isotopes import Isotope, tabulated

#: A tracer's role: the prompt-gamma emitter, the pure emitter, or in a scan of three the other prompt-gamma emitter.
TracerKey = Literal["isotope", "pure_isotope", "second_isotope"]
#: The roles in a scan of two tracers.
TRACERS: tuple[TracerKey, TracerKey] = ("isotope", "pure_isotope")
ALL_TRACERS: tuple[TracerKey, ...] = (*TRACERS, "second_isotope")
#: With a gamma for fewer of its positrons, as Rb-82 and Ga-68 have, a tracer gives hardly more triples than randoms.
_LEAST_GAMMA_SHARE = 0.25


def checked_tracers(tracers: tuple[Isotope, ...]) -> tuple[Isotope, ...]:
    """Check the config's `tracers`: none, or two or three different isotopes, at most one without a prompt gamma."""
    if not tracers:
        return tracers
    names = {tracer.name.lower() for tracer in tracers}
    if len(names) < len(tracers) or not 2 <= len(tracers) <= len(ALL_TRACERS):
        raise ValueError("expected two or three different isotopes, such as [I-124, Sc-44, F-18]")
    pure = [tracer.name for tracer in tracers if not tracer.lines]
    if len(pure) > 1:
        raise ValueError(f"nothing tells {pure[0]} from {pure[1]}, since neither has a prompt gamma; keep one")
    return tracers


def in_role(key: str, given: Isotope | None, tracers: Sequence[Isotope], isotope: Isotope | None) -> Isotope | None:
    """The value of the config's key `isotope` or `pure_isotope`: the `given` one if it fits `tracers`, or a default.

    With `tracers`, the pure one has the fewest gammas (the last, in a tie), and the default `isotope` is the first of
    the others. Without them, the pure one is F-18 by default, and `isotope` has no default. The argument `isotope` is
    the tracer that already has that role, if any has.
    """
    if not tracers:
        if given is None and key == "pure_isotope":
            return tabulated("F-18")
        return given
    unassigned = [tracer for tracer in tracers if tracer != isotope]
    pure = min(reversed(unassigned), key=lambda tracer: tracer.gamma_share)
    allowed = [pure] if key == "pure_isotope" else [tracer for tracer in unassigned if tracer.lines]
    if given is None:
        return min(allowed, key=lambda tracer: tracer == pure)  # the first that is not the pure one, if there is one
    if given not in allowed:
        names = " or ".join(tracer.name for tracer in allowed)
        raise ValueError(f"does not fit `tracers`; leave it out, or give {names}")
    return given


def roles_of(tracers: Sequence[Isotope], isotope: Isotope | None, pure: Isotope) -> dict[TracerKey, Isotope]:
    """Each role's tracer. Three tracers are in their listed order. Of two, the pure one is the second."""
    if len(tracers) < len(ALL_TRACERS):
        return {role: tracer for role, tracer in zip(TRACERS, (isotope, pure), strict=True) if tracer}
    role_of = dict(zip((isotope, pure), TRACERS, strict=True))
    return {role_of.get(tracer, "second_isotope"): tracer for tracer in tracers}


def emitters_among(tracers: Sequence[Isotope], isotope: Isotope | None, pure: Isotope) -> tuple[Isotope, ...]:
    """The tracers whose prompt gammas make the triples, from the highest main line down.

    Without `tracers` that can only be `isotope`. With them, even the pure one counts if it has enough gammas.
    """
    if tracers:
        candidates = [tracer for tracer in tracers if tracer != pure or tracer.gamma_share >= _LEAST_GAMMA_SHARE]
    else:
        candidates = [] if isotope is None else [isotope]
    emitters = [tracer for tracer in candidates if tracer.lines]
    return tuple(sorted(emitters, key=lambda emitter: -emitter.main_line_kev))


def pooled_tracers(emitters: Sequence[Isotope]) -> Isotope:
    """One isotope with the lines of all these emitters, taken as equally strong, to model their triples together."""
    if len(emitters) == 1:
        return emitters[0]
    lines = [
        line.model_copy(update={"per_positron": line.per_positron / len(emitters)})
        for emitter in emitters
        for line in emitter.lines
    ]
    range_mm = sum(emitter.positron_range_mm for emitter in emitters) / len(emitters)
    name = " + ".join(emitter.name for emitter in emitters)
    return Isotope.model_construct(name=name, lines=tuple(lines), positron_range_mm=range_mm)
