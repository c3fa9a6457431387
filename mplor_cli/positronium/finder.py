"""Find each annihilation pair in a stream of photons, with every gamma near it in time."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.tables import MEASURED, SOURCE_POSITION, Piece, Table, take
from mplor_cli.base.units import PS_PER_S
from mplor_cli.events.coincidences.stretches import rows_before_end, stretches
from mplor_cli.events.singles.clocks import NO_CLOCK_CURE
from mplor_cli.physics.response import in_energy_window
from mplor_cli.positronium.physics.candidates import CandidateRules, candidates

#: The name of the tree in the finder's pieces.
CANDIDATES = "Candidates"
#: The most photons in the time that one pair looks across. The candidates grow as the cube of this.
_MOST_PHOTONS = 200


@dataclass(frozen=True)
class DelayFinder:
    """Turns a stream of singles in time order into tables of `candidates`.

    A pair is settled once the stream has run past all that it can look at. Earlier gammas are held for it too.
    """

    rules: CandidateRules
    #: For a simulation: note where each gamma came from.
    with_sources: bool = False

    def __call__(self, photons: Iterable[Table], counts: Counter[str], label: str) -> Iterator[Piece]:
        """The candidates in one stream. Its singles are added to `counts` by their roles."""
        behind_s = self.rules.reach_ps / PS_PER_S
        settled_rows = partial(rows_before_end, ahead_s=self.rules.ahead_ps / PS_PER_S)
        tables = (self._with_roles(table, counts) for table in photons)
        for stretch in stretches(tables, settled_rows, behind_s):
            time_s = stretch.singles["time"]
            if np.any(time_s[_MOST_PHOTONS:] - time_s[:-_MOST_PHOTONS] < 2 * behind_s):
                raise InputError(f"{label}: over {_MOST_PHOTONS} photons lie in one window; {NO_CLOCK_CURE}")
            yield Piece(CANDIDATES, candidates(stretch.singles, stretch.start, stretch.stop, self.rules))

    def _with_roles(self, singles: Table, counts: Counter[str]) -> Table:
        """The singles whose energy is an annihilation photon's or a gamma's, with a column `is_gamma`."""
        is_annihilation = in_energy_window(singles["energy"], self.rules.pair_kev)
        is_gamma = in_energy_window(singles["energy"], self.rules.gamma_kev) & ~is_annihilation
        annihilation_photons = int(np.count_nonzero(is_annihilation))
        gammas = int(np.count_nonzero(is_gamma))
        others = len(is_annihilation) - annihilation_photons - gammas
        counts.update(annihilation_photons=annihilation_photons, gammas=gammas, singles_of_other_energies=others)
        names = (*MEASURED, *SOURCE_POSITION) if self.with_sources else MEASURED
        table = {name: singles[name] for name in names} | {"is_gamma": is_gamma}
        return take(table, is_annihilation | is_gamma)
