"""Where the physical method's model comes from: a saved file, or a sample of the triples."""

from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError, warn
from mplor_cli.base.tables import Hits, concat, rows, take
from mplor_cli.events.assignment.physical.estimate import FEW_TRIPLES, SAMPLE_TRIPLES, sample_keys, setting_of
from mplor_cli.events.assignment.physical.model import Model, Prior
from mplor_cli.events.assignment.physical.model_file import load_model
from mplor_cli.events.assignment.physical.prior import flat_prior, prior_from_counts
from mplor_cli.io.volumes import read_image
from mplor_cli.setup.config.schema import Config
from mplor_cli.tomography.grid import Grid

_NEAR_511_KEV = 560.0
_CASCADE_GAMMAS = 1.5


class TripleSample:
    """The triples with the lowest keys so far: the same ones, however the stream is cut."""

    def __init__(self, size: int = SAMPLE_TRIPLES) -> None:
        self._size = size
        nothing = Hits(np.empty((0, 3)), np.empty((0, 3)), np.empty((0, 3, 3)))
        self._tables = [vars(nothing) | {"key": np.empty(0)}]
        self._highest = np.inf

    def add(self, hits: Hits) -> None:
        table = vars(hits) | {"key": sample_keys(hits)}
        self._tables.append(take(table, table["key"] <= self._highest))
        if sum(map(rows, self._tables)) > 2 * self._size or len(self._tables) > 256:
            self.hits()

    def hits(self) -> Hits:
        table = concat(self._tables)
        table = take(table, np.argsort(table["key"], kind="stable")[: self._size])
        self._tables = [table]
        if rows(table) == self._size:
            self._highest = table["key"][-1]
        return Hits(table["time_ps"], table["energy_kev"], table["position_mm"])


def given_model(config: Config) -> Model | None:
    """The saved model, if the config names one and agrees with it."""
    settings = config.assign
    if settings.model is None:
        return None
    model = load_model(Path(settings.model))
    wanted = setting_of(config)
    for key in ("isotope", "resolution", "fov", "window_ps"):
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
    return image is not None and not np.allclose(image.values, saved.values)


def given_prior(config: Config) -> Prior | None:
    name = config.assign.prior
    if name in ("uniform", "self"):
        return None
    flat = flat_prior(config.fov)
    activity = read_image(Path(name), config.images).on(Grid(flat.values.shape, flat.voxel_mm))
    if not activity.any():
        raise InputError(f"{name}: no activity inside the FOV; its affine must give the scanner's x, y, z in mm")
    return prior_from_counts(activity.astype(np.float64), setting_of(config))


def warn_about_fit(model: Model, config: Config) -> None:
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
