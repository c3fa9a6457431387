"""Find the pairs and triples for the time calibration in a stream of singles."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from mplor_cli.base.tables import CHANNEL, DOUBLES, MEASURED, TRIPLES, Piece, Table, concat, rows, take
from mplor_cli.base.units import PS_PER_S
from mplor_cli.electronics.physics.partners import Rules
from mplor_cli.electronics.physics.partners import events_in


@dataclass(frozen=True)
class Finder:
    """A single opens its pairs once the stream has run two windows past it. Those of one window before it are held."""

    rules: Rules

    def __call__(self, photons: Iterable[Table], counts: Counter[str], label: str) -> Iterator[Piece]:
        reach_s, held, done = 2 * self.rules.window_ps / PS_PER_S, list[Table](), 0
        for table in photons:
            singles = concat([*held, {name: table[name] for name in (*MEASURED, CHANNEL)}])
            time_s = singles["time"]
            settled = max(int(np.searchsorted(time_s, time_s.max(initial=-np.inf) - reach_s)), done)
            yield from map(Piece, (DOUBLES, TRIPLES), events_in(singles, done, settled, self.rules))
            cut = int(np.searchsorted(time_s, time_s[settled] - reach_s)) if len(time_s) else 0
            held, done = [take(singles, np.arange(cut, len(time_s)))], settled - cut
        for singles in held:
            yield from map(Piece, (DOUBLES, TRIPLES), events_in(singles, done, rows(singles), self.rules))
