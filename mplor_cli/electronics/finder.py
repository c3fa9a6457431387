"""Find the pairs and triples for the time calibration in a stream of singles."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

from mplor_cli.base.tables import CHANNEL, DOUBLES, MEASURED, TRIPLES, Piece, Table
from mplor_cli.base.units import PS_PER_S
from mplor_cli.electronics.physics.partners import PartnerRules, pairs_and_triples
from mplor_cli.events.coincidences.stretches import rows_before_end, stretches


@dataclass(frozen=True)
class PartnerFinder:
    """Turns a sorted stream of singles into pieces of pairs and triples, however the stream is cut.

    A single opens its pairs once the stream has run two windows past it. The singles of two windows before it are held.
    """

    rules: PartnerRules

    def __call__(self, photons: Iterable[Table], counts: Counter[str], label: str) -> Iterator[Piece]:
        reach_s = 2 * self.rules.window_ps / PS_PER_S
        tables = ({name: table[name] for name in (*MEASURED, CHANNEL)} for table in photons)
        for stretch in stretches(tables, partial(rows_before_end, ahead_s=reach_s), behind_s=reach_s):
            pairs, triples = pairs_and_triples(stretch.singles, stretch.start, stretch.stop, self.rules)
            yield Piece(DOUBLES, pairs)
            yield Piece(TRIPLES, triples)
