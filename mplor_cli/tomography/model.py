"""The forward model: the events that images of some tracers are expected to give.

    expected[class] = sum over tracers of  N A P H[tracer, class] E[tracer, class] x[tracer]
                      + scatter[class] + randoms[class]

A class is the doubles or the triples, and x is in decays per mL. E is the efficiency: a class's good events for each
unscattered pair. H is the PSF, P the TOF projection, A the attenuation and N the normalisation. A good event is from
one decay, and its LOR passes through that decay. Scatter is all other events from one decay, mispaired ones included.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mplor_cli.tomography.lors import Events
from mplor_cli.tomography.operators import Chain, Operator, Projection, Scale, with_axes_of

#: Scatter or randoms, as images whose projections add up to their density.
Background = Mapping[Projection, np.ndarray]
#: A background that holds no events.
NO_BACKGROUND: Background = {}
#: At least this share of the prompts counts as good events. Noise can leave the backgrounds with more events than there
#: are, and EM cannot start from zero.
LEAST_GOOD_SHARE = 0.01


@dataclass(frozen=True)
class ForwardModel:
    """Every term of the forward model's equation, which stands at the top of this module."""

    own_class: Mapping[str, str]  # the tracers in their order, each with the class that tells most about it
    projection: Projection  # N A P
    psf: Mapping[tuple[str, str], Operator]  # H, by tracer and class
    efficiency: Mapping[tuple[str, str], np.ndarray]  # E, by tracer and class
    scatter: Mapping[str, Background]  # by class
    randoms: Mapping[str, Background]  # by class
    #: The good events from any part of the FOV that the projection's grid leaves out.
    outside: Mapping[str, Background] = field(default_factory=dict)

    def __post_init__(self) -> None:
        classes = list(self.own_class.values())
        pairs = [(tracer, event_class) for tracer in self.own_class for event_class in classes]
        for term in ("psf", "efficiency", "scatter", "randoms"):
            keys = pairs if term in ("psf", "efficiency") else classes
            if missing := [key for key in keys if key not in getattr(self, term)]:
                raise ValueError(f"the forward model has no {term} for {missing[0]}")

    def operator(self, tracer: str, event_class: str) -> Operator:
        """The operator H E, from a tracer's decays per mL to the image whose projection gives its events of a class."""
        return Chain(Scale(self.efficiency[tracer, event_class]), self.psf[tracer, event_class])

    def detected(self, event_class: str, images: Mapping[str, np.ndarray]) -> np.ndarray | float:
        """The image whose projection gives a class's good events: the sum of H E x over the tracers in `images`."""
        return sum(self.operator(tracer, event_class).forward(image) for tracer, image in images.items())

    def known(self, event_class: str) -> list[Background]:
        """A class's terms that do not depend on the images: scatter, randoms, and good events from outside the grid."""
        return [self.scatter[event_class], self.randoms[event_class], self.outside.get(event_class, NO_BACKGROUND)]

    def background(self, event_class: str) -> Callable[[Events], Events]:
        """A function that gives events their background: the known terms at each, in the units of P."""
        return background_adder(self.known(event_class))

    def good_events(self, event_class: str, prompts: float) -> float:
        """How many of a class's prompt events the tracers' images must explain."""
        return max(prompts - sum(map(events_in, self.known(event_class))), LEAST_GOOD_SHARE * prompts)


def events_in(background: Background) -> float:
    """How many events a background gives in all."""
    return sum(projection.events(image) for projection, image in background.items())


def background_adder(terms: Iterable[Background]) -> Callable[[Events], Events]:
    """Make a function that adds the density of some terms to each event's `background`.

    Images that share a projection are summed first, so that each projection takes one pass over the events.
    """
    padded_sums: dict[Projection, np.ndarray] = {}
    for term in terms:
        for projection, image in term.items():
            earlier = with_axes_of(padded_sums.get(projection, np.float32(0)), image)
            padded_sums[projection] = earlier + projection.projector.pad(image)
    return partial(_with_background, [(one.without_sensitivity(), padded) for one, padded in padded_sums.items()])


def _with_background(terms: list[tuple[Projection, np.ndarray]], events: Events) -> Events:
    """The events, with the projections of some padded images added to their `background`."""
    densities = (projection.forward(events, padded) for projection, padded in terms)
    return events._replace(background=sum(densities, events.background))
