"""What the data show of the detector, and the warnings, the summary and the config that report it.

The faults are found here, since the singles show them by themselves. `scale.py` adds what needs the images.
"""

import json
import math
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.tables import Summary
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.coincidences.list_rates import shows_singles
from mplor_cli.events.survey.thresholds import sharp_start_kev
from mplor_cli.images.detector.physics import faults
from mplor_cli.images.detector.physics.readout import readout_of
from mplor_cli.io.record import Record
from mplor_cli.physics.detector.blocks import block_shares
from mplor_cli.physics.detector.losses import MOST_PARALYSABLE_LOAD
from mplor_cli.physics.detector.summary import SinglesSummary, energies_of
from mplor_cli.setup.config.detector import Calibration, Detector
from mplor_cli.setup.config.schema import Config
from mplor_cli.setup.scanners import Scanner
from mplor_cli.simulation.stated_losses import losses_of

#: A stated dead time stands if it is within this share, and three errors more, of the one that was found.
_DEAD_TIME_TOLERANCE = 0.1
#: A stated threshold stands if it is this near to the one that was found.
_THRESHOLD_TOLERANCE_KEV = 3.0
#: A block that loses more than this share is close to saturation, where its measured rate no longer tells its true one.
_MOST_LOAD = 0.9 * MOST_PARALYSABLE_LOAD
#: With more of the blocks dead, over four in ten of the LORs are gone.
_MOST_DEAD_SHARE = 0.25
#: There is a note if under this share of the blocks have enough singles near them to show whether they are dead.
_LEAST_CHECKED_SHARE = 0.9


def _why_unchecked(config: Config, record: Record) -> str | None:
    """The reason why a file's singles cannot be held against the detector, if they cannot."""
    if config.scanner is None or config.scanner.lut:
        return "the scanner is no ring of modules"
    if config.coincide.sorter:
        return "a list of coincidences has no singles"
    if record.singles_summary is None:
        return "the file has no summary of its singles, which a new `mplor run` would add"
    return "the input was skimmed" if record.skimmed else None


class DetectorFindings:
    """What a scan's data show of its detector, beside what the config states.

    Attributes:
        detector: It starts as the config's, and takes each value that the data show to be otherwise.
        found: The values that the data show, by their keys under `detector`.
        notes: A sentence on each thing that could not be checked.
        scale: The figures of the scale's check. Its "scale" is unchecked, confirmed, fitted, contradicted or
            calibrated.
        efficiency_error: The relative error with which the singles give the efficiency.
        triples_error: The share by which detectors that fit about as well differ in their triples.
        unchecked_because: The reason why the scale cannot be checked, if there is one.
    """

    def __init__(self, config: Config, record: Record, position_mm: np.ndarray, label: object) -> None:
        """Find the readout and the faults. `position_mm` is an (n, 3) sample of hits, and `label` opens messages."""
        self.detector = config.detector
        self._config = config
        self._label = label
        self.found: Summary = {}
        self.notes: list[str] = []
        self.scale: Summary = {"scale": "unchecked"}
        self.efficiency_error = 0.0
        self.triples_error = 0.0
        if config.scanner and not config.scanner.lut:
            readout = readout_of(position_mm, config.scanner, config.resolution)
            if readout:
                self.take(readout=readout)
        reason = _why_unchecked(config, record)
        self.unchecked_because = reason
        if reason:
            if config.reconstruct.efficiency == "data":
                raise InputError(f"{label}: reconstruct.efficiency is data, but {reason}; set it to auto")
            unchecked = "The dead time" if self.is_calibrated else "The scale, the dead time"
            self.notes.append(f"{unchecked} and the dead blocks are unchecked, since {reason}.")
        else:
            self._find_faults(record)
        if self.detector.dead_time_ns and not shows_singles(record.counts):
            warn(
                f"{label}: its list has too few delayed rows to give the rate of the singles, so too little of "
                "detector.dead_time_ns is made up for; record the delayed rows, or remove that key"
            )
        if self.is_calibrated:
            self.scale["scale"] = "calibrated"

    @property
    def is_calibrated(self) -> bool:
        """Whether a source of known activity has set the scale, so that the singles are not asked."""
        return self._config.detector.calibration is not None

    @property
    def config_detector(self) -> Detector:
        """The detector as the config has it."""
        return self._config.detector

    def stated(self, key: str) -> Any:
        """The config's value of a key under `detector`. Those about the crystals are by default the scanner's."""
        value = getattr(self._config.detector, key)
        if value is not None:
            return value
        scanner = self._config.scanner
        if scanner is None:
            return None
        defaults = {"material": scanner.material, "depth_mm": scanner.crystal_mm[2], "packing_fraction": scanner.fill}
        return defaults.get(key)

    @property
    def is_depth_guessed(self) -> bool:
        """Whether the crystals' stated depth is only the guess that `init` made."""
        depth_mm = self.stated("depth_mm")
        return depth_mm is not None and depth_mm == self.detector.guessed_depth_mm

    def _contradicted_keys(self) -> list[str]:
        """The keys that the user or the scanner stated, and that were found to be otherwise."""
        given = ("material", "depth_mm", *self._config.detector.model_fields_set)
        return [key for key, value in self.found.items() if key in given and value != self.stated(key)]

    def take(self, **values: Any) -> None:
        """Note values that were found, and put those that differ from the config's into `detector`.

        With `reconstruct.efficiency: config`, the values that were stated stay as they are.
        """
        self.found |= values
        fixed = self._contradicted_keys() if self._config.reconstruct.efficiency == "config" else []
        changed = {key: value for key, value in self.found.items() if value != self.stated(key) and key not in fixed}
        self.detector = self._config.detector.model_copy(update=changed)

    def warn(self) -> None:
        """Warn of the stated values that the data contradict, if there are any."""
        keys = self._contradicted_keys()
        if not keys:
            return
        seen = "; ".join(f"{key}: {json.dumps(self.found[key])}, not {json.dumps(self.stated(key))}" for key in keys)
        if keys == ["depth_mm"]:
            seen += ", as crystals of another width would too"
        is_ignored = self._config.reconstruct.efficiency == "config"
        if is_ignored:
            outcome = "the images are made for the config's all the same; correct `scanner` or `detector`"
        else:
            outcome = (
                "the images allow for that, and need no rerun unless the attenuation map is wrong; for later "
                "scans correct `scanner` or `detector`, or give the detector.yaml of `unmix` with -c"
            )
        warn(
            f"{self._label}: its singles show another detector than the config's ({seen}); {outcome}",
            casts_doubt=is_ignored,
        )

    def warn_if_unfounded(self) -> None:
        """Warn if an unchecked scale has nothing behind it: no singles at all, or a depth that was only guessed."""
        if self.scale["scale"] != "unchecked":
            return
        if self._config.coincide.sorter:
            warn(
                f"{self._label}: its scale cannot be checked, since a list of coincidences has no singles, so the "
                "activities are right only if the scanner is as efficient as its description; image a source with "
                "reconstruct.known_activity_bq, and give its detector.yaml with -c"
            )
            return
        if not self.is_depth_guessed:
            return
        depth_mm = self.stated("depth_mm")
        warn(
            f"{self._label}: its scale rests on crystals {depth_mm:g} mm deep, which `init` only guessed and the "
            "singles cannot check, so the activities may be off by tens of percent; give the true depth in "
            "scanner.crystal_mm, or set detector.guessed_depth_mm to null if it is right, or give the detector.yaml "
            "of a small source with -c"
        )

    def mark_unchecked(self, reason: str) -> None:
        """Note why the scale cannot be checked."""
        self.unchecked_because = reason
        self.notes.append(f"The scale is unchecked, since {reason}.")

    def mark_contradicted(self, seen: str, why_not_fitted: str = "") -> None:
        """Note and warn that the config's detector is kept, though the singles are not what it would give."""
        self.scale["scale"] = "contradicted"
        cure = "check `scanner`, `detector`, simulate.energy_window_kev and the attenuation map"
        if self._config.reconstruct.efficiency == "config":
            cure += ", or set reconstruct.efficiency: auto"
        elif why_not_fitted:
            cure = f"{why_not_fitted}; {cure}, or give the detector.yaml of a small source with -c"
        warn(f"{self._label}: by its singles, {seen}, so the images' scale is wrong; {cure}")

    def _find_faults(self, record: Record) -> None:
        """Find the dead blocks, the lower threshold and the dead time, from the file's summary of its singles."""
        summary = record.singles_summary
        scanner = self._config.need_scanner("a detector")
        stated = self.detector
        assert summary is not None
        self._find_dead_blocks(summary, scanner, stated)
        self._find_threshold(summary, stated)
        singles_per_s = record.counts["singles"] / record.seconds if record.has_clock else 0.0
        self._find_dead_time(summary, scanner, stated, singles_per_s)

    def _find_dead_blocks(self, summary: SinglesSummary, scanner: Scanner, stated: Detector) -> None:
        """Take the dead blocks from the singles. Where those cannot tell, the stated list holds."""
        dead, can_tell = faults.dead_blocks(summary, scanner)
        is_listed = np.isin(np.arange(len(dead)), stated.dead_blocks)
        stated_efficiencies = losses_of(self._config).by_block
        if stated_efficiencies is not None:  # a block that is stated to be weak is not news
            dead &= is_listed | (stated_efficiencies > 2 * faults.DEAD_SHARE)
        blocks = np.flatnonzero(np.where(can_tell, dead, is_listed)).tolist()
        agrees = set(blocks) == set(stated.dead_blocks)
        self.take(dead_blocks=stated.dead_blocks if agrees else tuple(blocks))
        if len(blocks) > _MOST_DEAD_SHARE * len(dead):
            warn(
                f"{self._label}: {len(blocks)} of its scanner's {len(dead)} blocks give no singles, so LORs in many "
                "directions are missing, and the images are drawn out along the rest; trust no small feature"
            )
        if can_tell.mean() < _LEAST_CHECKED_SHARE:
            self.notes.append(
                f"{np.count_nonzero(~can_tell)} blocks have too few singles near them to show if they are dead."
            )

    def _find_threshold(self, summary: SinglesSummary, stated: Detector) -> None:
        """Take the lower energy threshold from the spectrum, if that has a sharp start."""
        edge_kev = sharp_start_kev(energies_of(summary.spectrum))
        if not edge_kev:
            return
        threshold_kev = float(round(edge_kev))
        agrees = abs(threshold_kev - stated.threshold_kev) <= _THRESHOLD_TOLERANCE_KEV
        self.take(threshold_kev=stated.threshold_kev if agrees else threshold_kev)

    def _find_dead_time(
        self, summary: SinglesSummary, scanner: Scanner, stated: Detector, singles_per_s: float
    ) -> None:
        """Take the dead time and its kind from the singles, and warn if a block is near saturation."""
        measured = faults.dead_time(summary, scanner, singles_per_s) if singles_per_s else None
        if measured is None:
            self.notes.append(
                "The dead time is unchecked, since the singles have no clock, or are too far out of order."
            )
            return
        stated_ns = stated.dead_time_ns
        agrees = abs(measured.ns - stated_ns) <= _DEAD_TIME_TOLERANCE * stated_ns + 3 * measured.error_ns
        is_too_short_to_show = stated_ns < faults.SHORTEST_DEAD_TIME_NS and not measured.ns
        if is_too_short_to_show or (agrees and stated_ns):
            self.take(dead_time_ns=stated_ns)
        else:
            self.take(dead_time_ns=float(f"{measured.ns:.3g}"))
        if measured.paralysable is not None:
            self.take(paralysable=measured.paralysable)

        shares, _ = block_shares(summary, scanner)
        busiest_load = shares.max() * singles_per_s * self.detector.dead_time_ns / NS_PER_S
        if self.detector.paralysable and busiest_load > _MOST_LOAD:
            warn(
                f"{self._label}: its busiest block is dead for over half of the time, where a paralysable one no "
                "longer shows its true rate, so the images may be too low; lower the activity, or set "
                "detector.paralysable"
            )

    def scale_error(self, from_triples: bool, subtracted: float) -> float | None:
        """The relative error of an image's scale, if the singles or a known source have set or confirmed that.

        Triples go as the cube of the efficiency, and doubles as its square. `subtracted` are the other tracers' events
        for each of the image's own, which bring the error of the gamma's efficiency with them.
        """
        if calibration := self._config.detector.calibration:
            by_gamma = calibration.gamma_error * (1 if from_triples else subtracted)
            return round(math.hypot(calibration.error, calibration.error * subtracted, by_gamma), 4)
        if self.scale["scale"] not in ("fitted", "confirmed"):
            return None
        photons = 3 if from_triples else 2
        by_efficiency = self.efficiency_error * math.hypot(photons, subtracted)
        by_rival_detectors = self.triples_error * (1 if from_triples else subtracted)
        return round(math.hypot(by_efficiency, by_rival_detectors), 4)

    def summary(self) -> Summary:
        """The scale's figures, each value that was found beside the config's, and the notes. All have JSON's types."""
        values = {key: {"config": self.stated(key), "found": value} for key, value in self.found.items()}
        return json.loads(json.dumps(self.scale | values | {"notes": self.notes}))

    def as_yaml(self, calibration: Calibration | None = None) -> str:
        """The detector that the images were made for, as the text of a config file, with any new `calibration`."""
        detector = self.detector.model_copy(update={"calibration": calibration}) if calibration else self.detector
        scale = "calibrated" if calibration else self.scale["scale"]
        values = detector.model_dump(mode="json", exclude_defaults=True)
        if not values:
            values = {"efficiency": 1.0}  # so that the section is not empty
        if scale in ("fitted", "confirmed"):
            values["guessed_depth_mm"] = None  # overrides the guess in the config of a later scan
        lines = [
            f"# The detector that mplor found. Its scale is {scale}. Give it with -c.",
            "detector:",
        ]
        lines += [f"  {key}: {json.dumps(value)}" for key, value in values.items()]
        return "\n".join(lines) + "\n"
