"""Where the physical method's model comes from: a saved file, or a sample of the triples."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, warn
from mplor_cli.base.tables import Hits, Table, concat, rows, take
from mplor_cli.events.assignment.physical.estimate import FEW_TRIPLES, SAMPLE_TRIPLES, sample_keys, setting_of
from mplor_cli.events.assignment.physical.model import Model, Prior
from mplor_cli.events.assignment.physical.model_file import load_model
from mplor_cli.events.assignment.physical.prior import flat_prior, prior_from_counts
from mplor_cli.io.volumes import read_image
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.grid import Grid

#: Energy hardly tells a gamma below this from an annihilation photon.
_NEAR_511_KEV = 560.0
#: An isotope with more gammas than this for each positron counts as emitting cascades.
_CASCADE_GAMMAS = 1.5
#: A sample is trimmed once it is spread over more tables than this.
_MOST_TABLES = 256


class TripleSample:
    """A random sample of a stream's triples, which does not depend on how the stream is cut.

    Each triple has a pseudo-random key, from `sample_keys`. The sample is the `size` triples with the lowest keys.
    """

    def __init__(self, size: int = SAMPLE_TRIPLES) -> None:
        self._size = size
        no_hits = Hits(np.empty((0, 3)), np.empty((0, 3)), np.empty((0, 3, 3)))
        self._tables = [vars(no_hits) | {"key": np.empty(0)}]
        self._highest_key = np.inf  # a triple with a higher key can no longer get in

    def add(self, hits: Hits) -> None:
        """Offer some triples to the sample."""
        table = vars(hits) | {"key": sample_keys(hits)}
        self._tables.append(take(table, table["key"] <= self._highest_key))
        if sum(map(rows, self._tables)) > 2 * self._size or len(self._tables) > _MOST_TABLES:
            self._trimmed()

    def hits(self) -> Hits:
        """The sample so far, in the order of its keys, which is a random one."""
        table = self._trimmed()
        return Hits(table["time_ps"], table["energy_kev"], table["position_mm"])

    def _trimmed(self) -> Table:
        """Drop all but the triples with the lowest keys, and return those."""
        table = concat(self._tables)
        table = take(table, np.argsort(table["key"], kind="stable")[: self._size])
        self._tables = [table]
        if rows(table) == self._size:
            self._highest_key = table["key"][-1]
        return table


def given_model(config: Config) -> Model | None:
    """Load the saved model that `assign.model` names, if any. A config that disagrees with it is refused."""
    settings = config.assign
    if settings.model is None:
        return None
    model = load_model(Path(settings.model))
    wanted = setting_of(config)
    for key in ("isotope", "resolution", "fov", "window_ps", "has_tof", "has_energies"):
        if getattr(model.setting, key) != getattr(wanted, key):
            raise InputError(
                f"{settings.model}: made for the {key} {getattr(model.setting, key)}, but this run has "
                f"{getattr(wanted, key)}; estimate a model for these data with --save-model"
            )
    conflicts = {
        "annihilation_delay_ps": settings.annihilation_delay_ps not in (None, model.delay),
        "time_walk_ps": settings.time_walk_ps not in (None, model.time_walk_ps),
        "prior": settings.prior != "uniform" and (model.prior is None or _differs(given_prior(config), model.prior)),
        "positron_range or non_collinearity": wanted.smear_mm not in (0, model.setting.smear_mm),
    }
    for key, differs in conflicts.items():
        if differs:
            raise ConfigError(
                f"assign.{key} differs from the model in {settings.model}; remove it, or estimate a new model"
            )
    return model


def _differs(image: Prior | None, saved: Prior) -> bool:
    """Whether the config gives an image as the prior, and it is not the saved model's."""
    return image is not None and not np.allclose(image.values, saved.values)


def given_prior(config: Config) -> Prior | None:
    """Make a prior from the activity image that `assign.prior` names. For `uniform` and `self` there is none."""
    name = config.assign.prior
    if name in ("uniform", "self"):
        return None
    flat = flat_prior(config.fov)
    activity = read_image(Path(name), config.images).on(Grid(flat.values.shape, flat.voxel_mm))
    if not activity.any():
        raise InputError(f"{name}: no activity inside the FOV; its affine must give the scanner's x, y, z in mm")
    return prior_from_counts(activity.astype(np.float64), setting_of(config))


def warn_about_fit(model: Model, config: Config) -> None:
    """Warn if a model was fitted to very few triples, or if an isotope's triples are hard to assign."""
    if model.sample_triples < FEW_TRIPLES:
        warn(
            f"only {model.sample_triples} triples, so the physical model keeps close to its defaults", casts_doubt=False
        )
    for isotope in config.emitters:
        if isotope.main_line_kev < _NEAR_511_KEV:
            warn(
                f"{isotope.name}'s gamma is so near 511 keV that energy hardly tells them apart; expect low accuracy",
                casts_doubt=False,
            )
        if sum(line.per_positron for line in isotope.lines) > _CASCADE_GAMMAS:
            warn(
                f"{isotope.name} emits cascades, so many triples hold no annihilation pair; filter on trueProbability",
                casts_doubt=False,
            )
