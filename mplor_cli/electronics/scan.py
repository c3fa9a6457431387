"""A scan's raw singles, in the forms that the calibration needs."""

from collections.abc import Iterable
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
from mplor_cli.events.singles.part import Part, sample_of_part
from mplor_cli.events.stream import stream
from mplor_cli.io.spool import Spool
from mplor_cli.running.workers import Workers
from mplor_cli.setup.config.coincide import Coincide
from mplor_cli.setup.config.detector import Detector

#: Two channels' clocks may differ by this much.
MOST_OFFSET_PS = 12_000.0
#: The first pairs come from this many singles.
_SAMPLE_ROWS = 400_000
#: Those are taken from at most this many of the input's parts.
_MOST_PARTS = 8
#: A sample with fewer pairs is refused.
_LEAST_FIRST_PAIRS = 200
#: The upper end of the singles' energy window, which is high enough to pass any gamma.
_HIGHEST_KEV = 1e4
#: Scatter between crystals gives up to 1.5 rows for each photon, and shared light several.
_MOST_ROWS_PER_PHOTON = 2.5
FEW_PAIRS_CURE = "calibrate needs a longer scan of a positron emitter in the bore, and this scanner's map of channels"


def _with_calibration(singles: Singles, calibration: Path | None) -> Singles:
    """The same singles with their channels, read under this table of constants. With none, `energy` is the charge."""

    def changed(parts: Iterable[Part]) -> list[Part]:
        return [replace(part, source=recalibrated(part.source, calibration)) for part in parts]

    acquisitions = [
        replace(acquisition, load=partial(list, changed(acquisition.load()))) for acquisition in singles.acquisitions
    ]
    columns = singles.columns | {CHANNEL: np.dtype("i8")}
    return replace(singles, acquisitions=acquisitions, columns=columns, parts=changed(singles.parts))


class RawScan:
    """A scan's uncalibrated singles, its map of channels, and which of those are dead or noisy.

    It reads the singles once for their charges when it is made. `events` reads them again for their times, when the
    energies are known.
    """

    def __init__(self, job: Invocation, scratch: Path, workers: Workers) -> None:
        self._job = job
        self._scratch = scratch
        self._workers = workers
        singles = open_singles(job, job.config, scratch, workers, groups=False, blurs=False)
        #: What messages call the scan.
        self.label = str(job.paths[0])
        if len(job.paths) > 1:
            self.label += f" and {len(job.paths) - 1} more"
        map_path = singles.parts[0].source.channels
        if map_path is None or not all(part.source.channels for part in singles.parts):
            raise ConfigError(
                f"{self.label}: calibrate needs singles with a channel, as the electronics wrote them, and their map "
                "as input.channels"
            )
        self.channels = wiring_of(map_path).map
        self._singles = _with_calibration(singles, None)
        self.config = with_fov(job.config, lambda: self.channels.position_mm)
        self._sample = self._sampled()
        self.record = job.record("report", self.config)
        self.record.inputs = singles.inputs

        plain_config = job.config.model_copy(update={"coincide": Coincide(), "detector": Detector()})
        self._plan = Plan(plain_config, self._singles.columns, scratch, blurs=False, groups=False)
        charges = read_charges(self._singles, self._plan, self.channels, job.options)
        position_mm = self.channels.position_mm
        self.usual_counts = usual_counts(charges.counts, position_mm)
        self.dead, self.noisy = dead_and_noisy(charges.counts, self.usual_counts)
        self.charges = charges.only(charges.is_used & ~self.dead & ~self.noisy)

        #: The channels' median distance from the axis. It is also the least length of a pair's LOR.
        self.radius_mm = float(np.median(np.hypot(position_mm[:, 0], position_mm[:, 1])))
        diagonal_mm = float(np.linalg.norm(np.ptp(position_mm, axis=0)))
        #: The coincidence window, which allows for the clocks' offsets and light's time across the scanner.
        self.window_ps = MOST_OFFSET_PS + diagonal_mm / LIGHT_MM_PER_PS

    @property
    def status(self) -> np.ndarray:
        """Each channel's status in words: `ok`, `dead` or `noisy`."""
        status_number = self.dead + 2 * self.noisy
        return np.asarray(np.array(STATUSES)[status_number])

    def _sampled(self) -> list[Table]:
        """Some stretches of singles, each in time order. Refuses a readout whose channels share their light."""
        parts = [part for part in self._singles.parts if part.rows]
        parts = parts[:: len(parts) // _MOST_PARTS + 1]
        names = [*MEASURED, CHANNEL]
        if all(GROUP_SIZE in part.layout for part in parts):
            names.append(GROUP_SIZE)
        tables: list[Table] = []
        for part in parts:
            tables += [table for table in sample_of_part(part, names, _SAMPLE_ROWS // len(parts), 4) if rows(table)]
        if not tables:
            raise InputError(f"{self.label}: holds no single with a charge; {FEW_PAIRS_CURE}")
        if GROUP_SIZE in names:  # a group of n has n rows, so the mean over the photons is the rows' harmonic mean
            channels_lit = 1 / float(np.mean(1 / np.maximum(tables[0][GROUP_SIZE], 1)))
        else:
            channels_lit = rows_per_photon(tables[0]["time"], vectors(tables[0], POSITION))
        if channels_lit > _MOST_ROWS_PER_PHOTON:
            raise InputError(
                f"{self.label}: a photon lights about {channels_lit:.0f} channels, as where crystals share their "
                "light, so no channel shows a photopeak of its own; calibrate needs one crystal on each channel, so "
                "write channels.csv from the laboratory's own calibration"
            )
        return [take(table, np.argsort(table["time"], kind="stable")) for table in tables]

    def first_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Some pairs of singles that came together from across the bore, whatever their charges.

        Returns their channels' indices in the map and their raw charges, both (n, 2).
        """
        rules = PartnerRules(pair_kev=(0, np.inf), window_ps=self.window_ps, shortest_mm=self.radius_mm)
        pair_tables = []
        for table in self._sample:
            is_used = self.charges.is_used[self.channels.index_of(table[CHANNEL])]
            table = take(table, is_used & (table["energy"] > 0))
            stretch_pairs, _ = pairs_and_triples(table, 0, rows(table), rules)
            pair_tables.append(stretch_pairs)
        pairs = concat(pair_tables)
        if rows(pairs) < _LEAST_FIRST_PAIRS:
            raise InputError(
                f"{self.label}: only {rows(pairs)} pairs of singles among {sum(map(rows, self._sample)):,} came "
                f"together from across the bore; {FEW_PAIRS_CURE}"
            )
        charge = pairs["energy_kev"] / KEV_PER_MEV  # the finder took the charges for MeV
        return self.channels.index_of(pairs["channel"]), charge

    def events(self, energies: Constants, pair_kev: tuple[float, float]) -> tuple[Blocks, Blocks]:
        """Read the whole scan under these constants, and park a share of its pairs and of its triples.

        A pair's photons have energies within `pair_kev`, and any single above that is a gamma. The blocks hold each
        photon's `index` in the map, its raw `time_ps` and its `energy_kev`, all as (n, photons).
        """
        table_path = self._scratch / "energies.csv"
        table_path.write_text(csv_text({"channel": self.channels.number, **energies._asdict(), "status": self.status}))
        coincide = Coincide(energy_window_kev=(pair_kev[0], _HIGHEST_KEV))
        config = self._plan.config.model_copy(update={"coincide": coincide})
        finder = PartnerFinder(PartnerRules(pair_kev, self.window_ps, shortest_mm=self.radius_mm))
        plan = replace(self._plan, config=config, groups=True, finder=finder)

        used_singles = int(self.charges.counts[self.charges.is_used].sum())
        step = thinning(used_singles, len(self.channels.number))
        blocks = {tree: Blocks(Spool(self._scratch), step) for tree in (DOUBLES, TRIPLES)}
        singles = _with_calibration(self._singles, table_path)
        for tree, events in stream(singles, plan, self.record, self._workers, self._job.options):
            index = self.channels.index_of(events["channel"]).astype(np.int32)
            blocks[tree].add({"index": index, "time_ps": events["time_ps"], "energy_kev": events["energy_kev"]})
        return blocks[DOUBLES], blocks[TRIPLES]
