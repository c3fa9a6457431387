"""Give each triple in a stream its LOR.

`methods.py` makes the choice, on arrays. This module batches the stream, gets the `physical` method its model, adds the
scores as columns, and counts the accepted and the rejected triples.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, listed, warn
from mplor_cli.base.tables import (
    COINCIDENCES,
    DELAYED,
    DELAYED_TRIPLES,
    REJECTED,
    TRIPLES,
    Hits,
    Piece,
    Table,
    concat,
    hits_of,
    reorder_photons,
    rows,
    take,
)
from mplor_cli.events.assignment.methods import (
    REASONS,
    Assignment,
    Candidates,
    MethodModel,
    assign_lors,
    check_assignable,
)
from mplor_cli.events.assignment.own_method import OwnMethod
from mplor_cli.events.assignment.physical.estimate import estimate_model, harmful_delay_ps
from mplor_cli.events.assignment.physical.model_file import model_digest, model_json
from mplor_cli.events.assignment.physical.model_source import TripleSample, given_model, given_prior, warn_about_fit
from mplor_cli.events.coincidences import randoms
from mplor_cli.io.record import Record
from mplor_cli.io.spool import Spool
from mplor_cli.physics.geometry import CANDIDATES, by_gamma
from mplor_cli.running.workers import thread_map
from mplor_cli.setup.config.schema import Config

#: The columns that hold each LOR's share in a reconstruction that makes no choice, each with the photon that its LOR
#: leaves out.
LOR_WEIGHTS = {"lor12Weight": 2, "lor13Weight": 1, "lor23Weight": 0}
#: Triples are gathered until there are this many. A batch holds up to twice as many.
_BATCH_TRIPLES = 8192
#: A smaller batch is passed on once it is spread over more tables than this.
_MOST_WAITING_TABLES = 256
#: The size of the sample in which `warn_about_delay` looks for an annihilation delay.
_DELAY_CHECK_TRIPLES = 5000
_MOST_FLOAT32 = float(np.finfo(np.float32).max)


def scored(triples: Table, candidates: Candidates, result: Assignment) -> Table:
    """The triples with the chosen LOR's two photons first, and with its scores as float32 columns.

    A triple with no LOR keeps the order of its photons.
    """
    scores = result.scores
    order = CANDIDATES[result.choice]
    columns = {
        "energyLogProbability": result.chosen(candidates.energy_log),
        "timeLogProbability": result.chosen(candidates.time_log),
    }
    if scores.posterior is not None:
        columns["posterior"] = result.chosen(scores.posterior)
    if scores.true_probability is not None:
        columns["trueProbability"] = result.chosen(scores.true_probability)
    if scores.weight is not None:
        weight_by_gamma = by_gamma(scores.weight)
        for name, left_out in LOR_WEIGHTS.items():
            columns[name] = weight_by_gamma[np.arange(len(order)), order[:, left_out]]
    floats = {name: np.maximum(values, -_MOST_FLOAT32).astype(np.float32) for name, values in columns.items()}
    return reorder_photons(triples, order) | floats


class Assigner:
    """Assigns LORs to a stream of triples, by the config's method.

    It checks its settings when it is made, so before any work. The `physical` method's `model` is the one that is
    passed in, or else the saved one that the config names, or else one that `assigned` estimates from the stream. A
    user's function must be passed in, since the config may come from a file's record.
    """

    def __init__(self, config: Config, model: MethodModel = None) -> None:
        check_assignable(config)
        if config.assign.family == "own" and model is None:
            raise ConfigError(
                f"the input's record names the function {config.assign.method}, and mplor runs no code for that; "
                "if you trust it, name it in assign.method"
            )
        self._config = config
        self.model = model or given_model(config)
        self._prior = given_prior(config) if self.model is None else None
        self._delay_sample = TripleSample(_DELAY_CHECK_TRIPLES)

    def assigned(self, pieces: Iterable[Piece], record: Record, scratch: Path, threads: int) -> Iterator[Piece]:
        """Yield the stream with its triples assigned, and put the counts and the model in `record`.

        Prompt triples become `Coincidences` or `Rejected`. Delayed triples that are accepted become `Delayed`. Other
        pieces pass through. While a model is being estimated, the triples wait in the folder `scratch`.
        """
        if self._config.assign.method == "physical" and self.model is None:
            parked: Spool[Piece] = Spool(scratch)
            yield from self._estimating(_batched(pieces), parked)
            pieces = parked.drain()
        if isinstance(self.model, OwnMethod):
            record.model = self.model.summary()
        elif self.model is not None:
            record.model = self.model.summary() | {"digest": model_digest(self.model)}
            record.model_parameters = model_json(self.model)
        for results, counts, hits in thread_map(self._assign, _batched(pieces), threads):
            record.counts.update(counts)
            if hits is not None:
                self._delay_sample.add(hits)
            yield from results

    def _estimating(self, pieces: Iterable[Piece], parked: Spool[Piece]) -> Iterator[Piece]:
        """Estimate the physical model from the stream, and yield the pieces that hold no triples.

        The model needs a sample of all the triples, so they wait on disk, in `parked`.
        """
        sample = TripleSample()
        for piece in pieces:
            if piece.tree == TRIPLES:
                sample.add(hits_of(piece.table))
            if piece.tree in (TRIPLES, DELAYED_TRIPLES):
                parked.extend([piece])
            else:
                yield piece
        model = estimate_model(sample.hits(), self._config, self._prior)
        warn_about_fit(model, self._config)
        self.model = model

    def _assign(self, piece: Piece) -> tuple[list[Piece], Counter[str], Hits | None]:
        """Assign one piece. Returns the pieces that it becomes, their counts, and its hits if it is prompt triples."""
        if piece.tree not in (TRIPLES, DELAYED_TRIPLES):
            return [piece], Counter(), None
        candidates = Candidates(hits_of(piece.table), self._config)
        result = assign_lors(candidates, self._config.assign, self.model)
        table = scored(piece.table, candidates, result)
        accepted = take(table, result.accepted)
        if piece.tree == DELAYED_TRIPLES:
            return [Piece(DELAYED, accepted)], Counter(randoms.tally(accepted, "assigned_delayed_triples")), None
        assigned, *rejected = np.bincount(result.reason, minlength=len(REASONS)).tolist()
        counts = Counter({f"rejected_{reason}": count for reason, count in zip(REASONS[1:], rejected, strict=True)})
        counts["assigned"] = assigned
        pieces = [
            Piece(COINCIDENCES, accepted),
            Piece(REJECTED, take(table | {"reason": result.reason}, ~result.accepted)),
        ]
        return pieces, counts, candidates.hits

    def warn_about_idle_keys(self) -> None:
        """Warn about keys of `assign` that are set, but belong to another method."""
        if idle := self._config.assign.idle_keys:
            warn(f"assign.method: {self._config.assign.method} makes no use of {listed(idle)}", casts_doubt=False)

    def warn_about_delay(self) -> None:
        """Warn if the triples assigned so far show an annihilation delay that misleads the paper's time term."""
        settings = self._config.assign
        _, time_weight = settings.weights
        if settings.family != "mle" or not time_weight:
            return
        if delay_ps := harmful_delay_ps(self._delay_sample.hits(), self._config):
            warn(
                f"the prompt gamma comes about {delay_ps:.0f} ps early: an annihilation delay or a time walk, "
                f"which costs {settings.method} accuracy; assign.method: physical models both",
                casts_doubt=False,
            )


def _batched(pieces: Iterable[Piece]) -> Iterator[Piece]:
    """Regroup the triples into tables that are large enough to repay a call, and fit the processor's cache.

    Other pieces pass through at once.
    """
    waiting: dict[str, list[Table]] = {}
    waiting_rows: Counter[str] = Counter()
    most_rows = 2 * _BATCH_TRIPLES
    for tree, table in pieces:
        if tree not in (TRIPLES, DELAYED_TRIPLES):
            yield Piece(tree, table)
            continue
        if rows(table) or tree not in waiting:  # an empty table still tells a tree's columns
            waiting.setdefault(tree, []).append(table)
            waiting_rows[tree] += rows(table)
        if waiting_rows[tree] >= _BATCH_TRIPLES or len(waiting[tree]) > _MOST_WAITING_TABLES:
            table = concat(waiting.pop(tree))
            for start in range(0, waiting_rows.pop(tree), most_rows):
                yield Piece(tree, take(table, slice(start, start + most_rows)))
    for tree, tables in waiting.items():
        yield Piece(tree, concat(tables))
