"""The tracers that get an image each."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from mplor_cli.base.errors import ConfigError, listed
from mplor_cli.physics.lines import boundaries_kev
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.tracers import TracerKey

#: The second tracer may have this share of the first one's gammas. Separating them then makes four times the noise.
_MOST_GAMMA_SHARE = 0.75


class Tracer(NamedTuple):
    """What one image shows: one isotope as a rule, or several if the events cannot tell them apart."""

    key: TracerKey  # its name in the config, and in a phantom
    isotopes: Mapping[Isotope, float]  # each with its share of the decays

    @property
    def name(self) -> str:
        """The names of its isotopes, such as "Na-22", or "Na-22 and F-18"."""
        return " and ".join(isotope.name for isotope in self.isotopes)


def tracer_of(config: Config, key: TracerKey) -> Tracer:
    """The tracer of the one isotope that the config has under this key."""
    isotope = config.need_gamma_emitter() if key == "isotope" else config.isotopes[key]
    return Tracer(key, {isotope: 1.0})


def tracers_of(config: Config) -> list[Tracer]:
    """The tracers to unmix, in the order of their classes: from the highest line down. The last gets the doubles."""
    emitters = config.need_emitters()
    pure = config.pure_isotope
    are_told_by_lines = bool(config.tracers) and pure in emitters
    if not are_told_by_lines:
        for emitter in emitters:
            _check_separable(emitter, pure)
    keys = {isotope: key for key, isotope in config.isotopes.items()}
    distinct_isotopes = dict.fromkeys((*emitters, pure))
    return [tracer_of(config, keys[isotope]) for isotope in distinct_isotopes]


def _check_separable(emitter: Isotope, pure: Isotope) -> None:
    """Refuse a pure isotope whose positrons come with a gamma nearly as often as the gamma emitter's."""
    if pure.gamma_share > _MOST_GAMMA_SHARE * emitter.gamma_share:
        raise ConfigError(
            f"the triples cannot tell {emitter.name} from {pure.name}, since {emitter.gamma_share:.0%} and "
            f"{pure.gamma_share:.0%} of their positrons come with a gamma; `isotope` must have a third more than "
            "`pure_isotope`, so check which is which, or list both in `tracers` to go by their lines"
        )


def windows_kev(config: Config) -> list[tuple[float, float]]:
    """For each class of triples, the (low, high) range of a triple's highest energy.

    They are in the order of `tracers_of`. The last tracer has none, since its class is the doubles.
    """
    edges_kev = [math.inf, *boundaries_kev(config.emitters, config.resolution), 0.0]
    ranges_kev = [(low_kev, high_kev) for high_kev, low_kev in itertools.pairwise(edges_kev)]
    return ranges_kev[: len(config.isotopes) - 1]


def known_isotopes(config: Config) -> dict[Isotope, float]:
    """The activity in Bq of each isotope in a calibration scan. A name that the config lacks is refused."""
    by_name = {isotope.name.lower(): isotope for isotope in config.isotopes.values()}
    known = config.reconstruct.known_activity_bq or {}
    if unknown := [name for name in known if name.strip().lower() not in by_name]:
        names = listed(isotope.name for isotope in by_name.values())
        raise ConfigError(f"reconstruct.known_activity_bq names {unknown[0]}, but the config has {names}; correct one")
    return {by_name[name.strip().lower()]: activity_bq for name, activity_bq in known.items()}
