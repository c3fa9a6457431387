"""The tracers of one scan, and the part that each plays."""

from collections.abc import Sequence
from typing import Literal

from mplor_cli.setup.isotopes import Isotope, tabulated

#: The prompt-gamma emitter, the pure one, and in a scan of three the other prompt-gamma emitter.
TracerKey = Literal["isotope", "pure_isotope", "second_isotope"]
#: Those of a scan of two.
TRACERS: tuple[TracerKey, TracerKey] = ("isotope", "pure_isotope")
ALL_TRACERS: tuple[TracerKey, ...] = (*TRACERS, "second_isotope")
#: With a gamma for fewer of its positrons, as Rb-82 and Ga-68 have, a tracer gives hardly more triples than randoms.
_LEAST_GAMMA_SHARE = 0.25


def checked_tracers(tracers: tuple[Isotope, ...]) -> tuple[Isotope, ...]:
    if tracers and not 2 <= len({one.name.lower() for one in tracers}) == len(tracers) <= len(ALL_TRACERS):
        raise ValueError("expected two or three different isotopes, such as [I-124, Sc-44, F-18]")
    if len(pure := [one.name for one in tracers if not one.lines]) > 1:
        raise ValueError(f"nothing tells {pure[0]} from {pure[1]}, since neither has a prompt gamma; keep one")
    return tracers


def in_role(key: str, given: Isotope | None, tracers: Sequence[Isotope], isotope: Isotope | None) -> Isotope | None:
    """`isotope` or `pure_isotope`. By default the pure one has the fewest gammas, and the other is the first left."""
    if not tracers:
        return given or (tabulated("F-18") if key == "pure_isotope" else None)
    free = [one for one in tracers if one != isotope]
    pure = min(reversed(free), key=lambda one: one.gamma_share)
    allowed = [pure] if key == "pure_isotope" else [one for one in free if one.lines]
    if given and given not in allowed:
        raise ValueError(f"does not fit `tracers`; leave it out, or give {' or '.join(one.name for one in allowed)}")
    return given or min(allowed, key=lambda one: one == pure)


def roles_of(tracers: Sequence[Isotope], isotope: Isotope | None, pure: Isotope) -> dict[TracerKey, Isotope]:
    """Three tracers are in their listed order. Of two, the pure one is the second."""
    if len(tracers) < len(ALL_TRACERS):
        return {key: one for key, one in zip(TRACERS, (isotope, pure), strict=True) if one}
    keys = dict(zip((isotope, pure), TRACERS, strict=True))
    return {keys.get(one, "second_isotope"): one for one in tracers}


def emitters_among(tracers: Sequence[Isotope], isotope: Isotope | None, pure: Isotope) -> tuple[Isotope, ...]:
    found = [one for one in tracers if one != pure or one.gamma_share >= _LEAST_GAMMA_SHARE] if tracers else [isotope]
    return tuple(sorted((one for one in found if one and one.lines), key=lambda one: -one.main_line_kev))


def pooled_tracers(emitters: Sequence[Isotope]) -> Isotope:
    """One isotope with the lines of all, for a model of their triples together. They are taken to be equally strong."""
    if len(emitters) == 1:
        return emitters[0]
    lines = [
        line.model_copy(update={"per_positron": line.per_positron / len(emitters)})
        for one in emitters
        for line in one.lines
    ]
    range_mm = sum(one.positron_range_mm for one in emitters) / len(emitters)
    name = " + ".join(one.name for one in emitters)
    return Isotope.model_construct(name=name, lines=tuple(lines), positron_range_mm=range_mm)
