"""A scan's raw singles, in the forms that the calibration needs."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mplor_cli.base.errors import ConfigError, InputError
from mplor_cli.base.tables import CHANNEL, DOUBLES, MEASURED, POSITION, TRIPLES, Table, concat, rows, take, vectors
from mplor_cli.base.units import KEV_PER_MEV, LIGHT_MM_PER_PS
from mplor_cli.electronics.charges import Blocks, read_charges, thinning
from mplor_cli.electronics.finder import PartnerFinder
from mplor_cli.electronics.physics.health import dead_and_noisy, usual_counts
from mplor_cli.electronics.physics.partners import PartnerRules, pairs_and_triples
from mplor_cli.events.fov import with_fov
from mplor_cli.events.invocation import Invocation
from mplor_cli.events.singles.acquisitions import Singles, open_singles
from mplor_cli.events.singles.blocks import Plan
from mplor_cli.events.singles.bursts import rows_per_photon
from mplor_cli.events.singles.channels.calibration_table import STATUSES, csv_text
from mplor_cli.events.singles.channels.constants import Constants
from mplor_cli.events.singles.channels.source import recalibrated, wiring_of
from mplor_cli.events.singles.formats.petsys import GROUP_SIZE
from mplor_cli.events.singles.part import Part, stretches_of
from mplor_cli.events.stream import stream
from mplor_cli.io.spool import Spool
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.detector import Detector
from mplor_cli.setup.config.schema import Coincide

#: Two channels' clocks may differ by this much.
MOST_OFFSET_PS = 12_000.0
#: The first pairs come from this many singles, of a few files.
_SAMPLE_ROWS = 400_000
_MOST_PARTS = 8
_LEAST_FIRST_PAIRS = 200
#: Scatter between crystals gives up to 1.5 rows for each photon, and shared light several.
_MOST_ROWS_PER_PHOTON = 2.5
FEW_PAIRS_CURE = "calibrate needs a longer scan of a positron emitter in the bore, and this scanner's map of channels"


def _under(singles: Singles, calibration: Path | None) -> Singles:
    def changed(part: Part) -> Part:
        return replace(part, source=recalibrated(part.source, calibration))

    return replace(
        singles,
        acquisitions=[replace(one, load=partial(list, list(map(changed, one.load())))) for one in singles.acquisitions],
        columns=singles.columns | {CHANNEL: np.dtype("i8")},
        parts=list(map(changed, singles.parts)),
    )


class RawScan:
    """It reads the singles once for their charges, and once more for their times when the energies are known."""

    def __init__(self, job: Invocation, scratch: Path, workers: Workers) -> None:
        self._job = job
        self._scratch = scratch
        self._workers = workers
        singles = open_singles(job, job.config, scratch, workers, groups=False, blurs=False)
        self.label = str(job.paths[0]) + (f" and {len(job.paths) - 1} more" if job.paths[1:] else "")
        if (path := singles.parts[0].source.channels) is None or not all(one.source.channels for one in singles.parts):
            raise ConfigError(
                f"{self.label}: calibrate needs singles with a channel, as the electronics wrote them, and their map "
                "as input.channels"
            )
        self.channels = wiring_of(path).map
        self._singles = _under(singles, None)
        self.config = with_fov(job.config, lambda: self.channels.position_mm)
        self._sample = self._sampled()
        self.record = job.record("report", self.config)
        self.record.inputs = singles.inputs
        plain = job.config.model_copy(update={"coincide": Coincide(), "detector": Detector()})
        self._plan = Plan(plain, self._singles.columns, scratch, blurs=False, groups=False)
        charges = read_charges(self._singles, self._plan, self.channels, job.options)
        self.usual_counts = usual_counts(charges.counts, self.channels.position_mm)
        self.dead, self.noisy = dead_and_noisy(charges.counts, self.usual_counts)
        self.charges = charges.only(charges.is_used & ~self.dead & ~self.noisy)
        at_mm = self.channels.position_mm
        self.radius_mm = float(np.median(np.hypot(*at_mm[:, :2].T)))
        self.window_ps = MOST_OFFSET_PS + float(np.linalg.norm(np.ptp(at_mm, axis=0))) / LIGHT_MM_PER_PS

    @property
    def status(self) -> np.ndarray:
        return np.asarray(np.array(STATUSES)[self.dead + 2 * self.noisy])

    def _sampled(self) -> list[Table]:
        """Stretches of singles in time order. Refuses a readout that cannot be calibrated channel by channel."""
        parts = [part for part in self._singles.parts if part.rows]
        parts = parts[:: len(parts) // _MOST_PARTS + 1]
        names = [*MEASURED, CHANNEL, *[GROUP_SIZE] * all(GROUP_SIZE in part.layout for part in parts)]
        tables = [
            one for part in parts for one in stretches_of(part, names, _SAMPLE_ROWS // len(parts), 4) if rows(one)
        ]
        if not tables:
            raise InputError(f"{self.label}: holds no single with a charge; {FEW_PAIRS_CURE}")
        if GROUP_SIZE in names:
            lit = 1 / float(np.mean(1 / np.maximum(tables[0][GROUP_SIZE], 1)))
        else:
            lit = rows_per_photon(tables[0]["time"], vectors(tables[0], POSITION))
        if lit > _MOST_ROWS_PER_PHOTON:
            raise InputError(
                f"{self.label}: a photon lights about {lit:.0f} channels, as where crystals share their light, so no "
                "channel shows a photopeak of its own; calibrate needs one crystal on each channel, so write "
                "channels.csv from the laboratory's own calibration"
            )
        return [take(table, np.argsort(table["time"], kind="stable")) for table in tables]

    def first_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The (n, 2) channels' rows and charges of some singles that came together from across the bore."""
        rules = PartnerRules((0, np.inf), self.window_ps, self.radius_mm)
        found = []
        for table in self._sample:
            table = take(table, self.charges.is_used[self.channels.index_of(table[CHANNEL])] & (table["energy"] > 0))
            found.append(pairs_and_triples(table, 0, rows(table), rules)[0])
        pairs = concat(found)
        if rows(pairs) < _LEAST_FIRST_PAIRS:
            raise InputError(
                f"{self.label}: only {rows(pairs)} pairs of singles among {sum(map(rows, self._sample)):,} came "
                f"together from across the bore; {FEW_PAIRS_CURE}"
            )
        return self.channels.index_of(pairs["channel"]), pairs["energy_kev"] / KEV_PER_MEV

    def events(self, energies: Constants, pair_kev: tuple[float, float]) -> tuple[Blocks, Blocks]:
        """The pairs and the triples, with each photon's `index` in the map, its raw `time_ps` and its `energy_kev`."""
        table = self._scratch / "energies.csv"
        table.write_text(csv_text({"channel": self.channels.number, **energies._asdict(), "status": self.status}))
        config = self._plan.config.model_copy(update={"coincide": Coincide(energy_window_kev=(pair_kev[0], 1e4))})
        plan = replace(
            self._plan,
            config=config,
            groups=True,
            finder=PartnerFinder(PartnerRules(pair_kev, self.window_ps, self.radius_mm)),
        )
        step = thinning(int(self.charges.counts[self.charges.is_used].sum()), len(self.channels.number))
        blocks = {tree: Blocks(Spool(self._scratch), step) for tree in (DOUBLES, TRIPLES)}
        for tree, events in stream(_under(self._singles, table), plan, self.record, self._workers, self._job.options):
            index = self.channels.index_of(events["channel"]).astype(np.int32)
            blocks[tree].add({"index": index, "time_ps": events["time_ps"], "energy_kev": events["energy_kev"]})
        return blocks[DOUBLES], blocks[TRIPLES]
