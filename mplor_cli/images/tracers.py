"""The tracers that get an image each."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from mplor_cli.base.errors import ConfigError
from mplor_cli.physics.lines import boundaries_kev
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.tracers import TracerKey

#: The second tracer may have this share of the first one's gammas. Separating them then makes four times the noise.
_MOST_GAMMA_SHARE = 0.75


class Tracer(NamedTuple):
    key: TracerKey  # its name in the config, and in a phantom
    isotopes: Mapping[Isotope, float]  # with their shares of the decays. There are several if one image shows both.

    @property
    def name(self) -> str:
        return " and ".join(isotope.name for isotope in self.isotopes)


def tracer_of(config: Config, key: TracerKey) -> Tracer:
    return Tracer(key, {config.need_gamma_emitter() if key == "isotope" else config.isotopes[key]: 1.0})


def tracers_of(config: Config) -> list[Tracer]:
    """The tracers to unmix, in the order of their classes: from the highest line down. The last gets the doubles."""
    emitters = config.need_emitters()
    pure = config.pure_isotope
    for first in () if config.tracers and pure in emitters else emitters:
        if pure.gamma_share > _MOST_GAMMA_SHARE * first.gamma_share:
            raise ConfigError(
                f"the triples cannot tell {first.name} from {pure.name}, since {first.gamma_share:.0%} and "
                f"{pure.gamma_share:.0%} of their positrons come with a gamma; `isotope` must have a third more than "
                "`pure_isotope`, so check which is which, or list both in `tracers` to go by their lines"
            )
    keys = {isotope: key for key, isotope in config.isotopes.items()}
    return [tracer_of(config, keys[isotope]) for isotope in dict.fromkeys((*emitters, pure))]


def windows_kev(config: Config) -> list[tuple[float, float]]:
    """The range of a triple's highest energy in the class of each of `tracers_of`, but the last."""
    edges_kev = [math.inf, *boundaries_kev(config.emitters, config.resolution), 0.0]
    return [(low, high) for high, low in itertools.pairwise(edges_kev)][: len(config.isotopes) - 1]
