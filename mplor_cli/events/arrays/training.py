"""`training_table`, which gives simulated triples with their true gamma, to train a method on."""

import numpy as np

from mplor_cli.base.errors import ConfigError
from mplor_cli.base.paths import Inputs
from mplor_cli.base.tables import (
    COINCIDENCES,
    REJECTED,
    Table,
    concat,
    hits_of,
    in_time_order,
)
from mplor_cli.events.assignment import accuracy
from mplor_cli.events.assignment.features import triple_features
from mplor_cli.events.invocation import Invocation
from mplor_cli.io.products import Product
from mplor_cli.physics.geometry import GAMMA
from mplor_cli.setup.config.assign import Evaluate
from mplor_cli.setup.config.loader import ConfigLike


def training_table(listmode: Inputs, config: ConfigLike = None) -> dict[str, np.ndarray]:
    """Read all the triples of simulated list-mode, accepted and rejected, with their features and their true gamma.

    The photons are in the order of their times, so nothing shows which LOR the file's own method chose.

    Args:
        listmode: ROOT list-mode that has kept the simulation's truth: a path, a pattern, or a list of them.
        config: A `Config`, a mapping of its keys, or the path of a YAML file. Its `evaluate` section says how near a
            right LOR passes its decay.

    Returns:
        Arrays by name, with one row for each triple. `position_mm`, `energy_kev` and `time_ps` are what a user's
        method is given, and those of `triple_features` follow. `gamma` is the photon that the right LOR leaves out,
        from 0 to 2, or -1 if no LOR is right. If the files have event ids, `one_decay` marks the triples that are no
        randoms.
    """
    job = Invocation("read", listmode, config, None)
    if not job.paths:
        raise ConfigError("no input; name at least one list-mode file")
    tables = []
    for path in job.paths:
        with Product(path, "listmode") as file:
            accuracy.check_truth(file.tree(COINCIDENCES).dtypes, job.config.evaluate, str(path))
            tables += [_labelled(table, job.config.evaluate) for _, table in file.pieces((COINCIDENCES, REJECTED))]
    shared_names = [name for name in tables[0] if all(name in table for table in tables)]
    return concat({name: table[name] for name in shared_names} for table in tables)


def _labelled(triples: Table, settings: Evaluate) -> Table:
    """Some triples' rows of the training table."""
    triples = in_time_order(triples)
    measured = vars(hits_of(triples))
    miss_mm = accuracy.candidate_misses_mm(triples, settings)
    is_possible = miss_mm.min(axis=1) <= settings.radius_mm
    truth: Table = {"gamma": np.where(is_possible, GAMMA[miss_mm.argmin(axis=1)], -1)}
    if "eventID1" in triples:
        truth["one_decay"] = np.asarray(accuracy.same_decay(triples).all(axis=1))
    return measured | triple_features(**measured) | truth
