"""The tracers that get an image each."""

from collections.abc import Mapping
from typing import NamedTuple

from mplor_cli.base.errors import ConfigError
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.isotopes import Isotope
from mplor_cli.setup.tracers import TRACERS, TracerKey

#: The second tracer may have this share of the first one's gammas. Separating them then makes four times the noise.
_MOST_GAMMA_SHARE = 0.75


class Tracer(NamedTuple):
    key: TracerKey  # its name in the config, and in a phantom
    isotopes: Mapping[Isotope, float]  # with their shares of the decays. There are several if one image shows both.

    @property
    def name(self) -> str:
        return " and ".join(isotope.name for isotope in self.isotopes)


def tracer_of(config: Config, key: TracerKey) -> Tracer:
    return Tracer(key, {config.need_gamma_emitter() if key == "isotope" else config.pure_isotope: 1.0})


def tracers_of(config: Config) -> list[Tracer]:
    """The tracers to unmix, in the order of their classes: the triples' first, and the doubles' last."""
    first, second = config.need_gamma_emitter(), config.pure_isotope
    if second.gamma_share > _MOST_GAMMA_SHARE * first.gamma_share:
        raise ConfigError(
            f"the triples cannot tell {first.name} from {second.name}, since {first.gamma_share:.0%} and "
            f"{second.gamma_share:.0%} of their positrons come with a gamma; `isotope` must have a third more than "
            "`pure_isotope`, so check which is which"
        )
    return [tracer_of(config, key) for key in TRACERS]
