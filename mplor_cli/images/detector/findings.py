"""What was found of the detector: its faults, which the singles show by themselves, and what to say of it all."""

import json
import math
from typing import Any

import numpy as np

from mplor_cli.base.errors import InputError, warn
from mplor_cli.base.tables import Summary
from mplor_cli.base.units import NS_PER_S
from mplor_cli.events.survey.thresholds import sharp_start_kev
from mplor_cli.images.detector.physics import faults
from mplor_cli.images.detector.physics.readout import readout_of
from mplor_cli.io.record import Record
from mplor_cli.physics.detector.blocks import block_shares
from mplor_cli.physics.detector.losses import MOST_PARALYSABLE_LOAD
from mplor_cli.physics.detector.summary import energies_of
from mplor_cli.setup.config.schema import Config
from mplor_cli.simulation.stated_losses import losses_of

#: A stated dead time stands if it is within this share and three errors of the one found, and a threshold within this.
_DEAD_TIME_TOLERANCE = 0.1
_THRESHOLD_TOLERANCE_KEV = 3.0
#: A block that loses more than this share is close to saturation, where its measured rate no longer tells its true one.
_MOST_LOAD = 0.9 * MOST_PARALYSABLE_LOAD
#: With more of the blocks dead, over four in ten of the LORs are gone.
_MOST_DEAD_SHARE = 0.25


def _why_unchecked(config: Config, record: Record) -> str | None:
    """The reason why a file's singles cannot be held against the detector, if they cannot."""
    if config.scanner is None or config.scanner.lut:
        return "the scanner is no ring of modules"
    if record.singles_summary is None:
        return "the file has no summary of its singles, which a new `mplor run` would add"
    return "the input was skimmed" if record.skimmed else None


class DetectorFindings:
    """`detector` starts as the config's, and takes each value that the data show to be otherwise."""

    def __init__(self, config: Config, record: Record, position_mm: np.ndarray, label: object) -> None:
        """`position_mm` is a sample of the hits, as (n, 3)."""
        self.detector = config.detector
        self._config = config
        self._label = label
        self.found: Summary = {}
        self.notes: list[str] = []
        self.scale: Summary = {"scale": "unchecked"}
        self.efficiency_error = 0.0  # relative: how well the singles give it
        self.triples_error = 0.0  # relative: by how much detectors that fit about as well differ in their triples
        ring = config.scanner if config.scanner and not config.scanner.lut else None
        if readout := ring and readout_of(position_mm, ring, config.resolution):
            self.take(readout=readout)
        self.unchecked_because = reason = _why_unchecked(config, record)
        if reason:
            if config.reconstruct.efficiency == "data":
                raise InputError(f"{label}: reconstruct.efficiency is data, but {reason}; set it to auto")
            self.notes.append(f"The scale, the dead time and the dead blocks are unchecked, since {reason}.")
        else:
            self._find_faults(record)

    def stated(self, key: str) -> Any:
        """The config's value. The material and the depth are by default the scanner's."""
        scanner = self._config.scanner
        usual = {"material": scanner.material, "depth_mm": scanner.crystal_mm[2]} if scanner else {}
        return usual.get(key) if (value := getattr(self._config.detector, key)) is None else value

    def _contradicted(self) -> list[str]:
        """The keys that the user or the scanner stated, and that were found to be otherwise."""
        given = ("material", "depth_mm", *self._config.detector.model_fields_set)
        return [key for key, value in self.found.items() if key in given and value != self.stated(key)]

    def take(self, **values: Any) -> None:
        """Note what was found, and use it where it differs."""
        self.found |= values
        kept = self._contradicted() if self._config.reconstruct.efficiency == "config" else []
        changed = {key: value for key, value in self.found.items() if value != self.stated(key) and key not in kept}
        self.detector = self._config.detector.model_copy(update=changed)

    def warn(self) -> None:
        """Name the stated values that the data contradict."""
        if keys := self._contradicted():
            pairs = {key: (json.dumps(self.found[key]), json.dumps(self.stated(key))) for key in keys}
            seen = "; ".join(f"{key}: {found}, not {stated}" for key, (found, stated) in pairs.items())
            seen += ", as crystals of another width would too" * (keys == ["depth_mm"])
            is_ignored = self._config.reconstruct.efficiency == "config"
            outcome = (
                "the images are made for the config's all the same; correct `scanner` or `detector`"
                if is_ignored
                else "the images allow for that, and need no rerun unless the attenuation map is wrong; for later "
                "scans correct `scanner` or `detector`, or give the detector.yaml of `unmix` with -c"
            )
            warn(
                f"{self._label}: its singles show another detector than the config's ({seen}); {outcome}",
                casts_doubt=is_ignored,
            )

    def warn_if_guessed(self) -> None:
        """Warn if the scale rests on a depth of the crystals that neither the user nor the singles have given."""
        depth_mm = self.stated("depth_mm")
        if self.scale["scale"] != "unchecked" or depth_mm is None or depth_mm != self.detector.guessed_depth_mm:
            return
        warn(
            f"{self._label}: its scale rests on crystals {depth_mm:g} mm deep, which `init` only guessed and the "
            "singles cannot check, so the activities may be off by tens of percent; give the true depth in "
            "scanner.crystal_mm, or set detector.guessed_depth_mm to null if it is right, or give the detector.yaml "
            "of a small source with -c"
        )

    def unchecked(self, reason: str) -> None:
        self.unchecked_because = reason
        self.notes.append(f"The scale is unchecked, since {reason}.")

    def contradicted(self, seen: str, why_kept: str = "") -> None:
        """Warn that the config's detector is kept, though the singles are not what it would give."""
        self.scale["scale"] = "contradicted"
        cure = "check `scanner`, `detector`, simulate.energy_window_kev and the attenuation map"
        if self._config.reconstruct.efficiency == "config":
            cure += ", or set reconstruct.efficiency: auto"
        elif why_kept:
            cure = f"{why_kept}; {cure}, or give the detector.yaml of a small source with -c"
        warn(f"{self._label}: by its singles, {seen}, so the images' scale is wrong; {cure}")

    def _find_faults(self, record: Record) -> None:
        summary = record.singles_summary
        scanner = self._config.need_scanner("a detector")
        stated = self.detector
        assert summary is not None
        dead, can_tell = faults.dead_blocks(summary, scanner)
        listed = np.isin(np.arange(len(dead)), stated.dead_blocks)
        shares = losses_of(self._config).by_block
        if shares is not None:  # a block that is stated to be weak is not news
            dead &= listed | (shares > 2 * faults.DEAD_SHARE)
        blocks = np.flatnonzero(np.where(can_tell, dead, listed)).tolist()
        self.take(dead_blocks=stated.dead_blocks if set(blocks) == set(stated.dead_blocks) else tuple(blocks))
        if len(blocks) > _MOST_DEAD_SHARE * len(dead):
            warn(
                f"{self._label}: {len(blocks)} of its scanner's {len(dead)} blocks give no singles, so LORs in many "
                "directions are missing, and the images are drawn out along the rest; trust no small feature"
            )
        if can_tell.mean() < 0.9:
            self.notes.append(
                f"{np.count_nonzero(~can_tell)} blocks have too few singles near them to show if they are dead."
            )
        if edge_kev := sharp_start_kev(energies_of(summary.spectrum)):
            threshold_kev = float(round(edge_kev))
            agrees = abs(threshold_kev - stated.threshold_kev) <= _THRESHOLD_TOLERANCE_KEV
            self.take(threshold_kev=stated.threshold_kev if agrees else threshold_kev)
        per_s = record.counts["singles"] / record.seconds if record.has_clock else 0.0
        if not per_s or (found := faults.dead_time(summary, scanner, per_s)) is None:
            self.notes.append(
                "The dead time is unchecked, since the singles have no clock, or are too far out of order."
            )
            return
        agrees = abs(found.ns - stated.dead_time_ns) <= _DEAD_TIME_TOLERANCE * stated.dead_time_ns + 3 * found.error_ns
        is_too_short = stated.dead_time_ns < faults.SHORTEST_DEAD_TIME_NS and not found.ns
        stands = is_too_short or (agrees and stated.dead_time_ns)
        self.take(dead_time_ns=stated.dead_time_ns if stands else float(f"{found.ns:.3g}"))
        if found.paralysable is not None:
            self.take(paralysable=found.paralysable)
        load = block_shares(summary, scanner)[0].max() * per_s * self.detector.dead_time_ns / NS_PER_S
        if self.detector.paralysable and load > _MOST_LOAD:
            warn(
                f"{self._label}: its busiest block is dead for over half of the time, where a paralysable one no "
                "longer shows its true rate, so the images may be too low; lower the activity, or set "
                "detector.paralysable"
            )

    def scale_error(self, from_triples: bool, subtracted: float) -> float | None:
        """The relative error of an image's scale, if the singles have set or confirmed that.

        Triples go as the cube of the efficiency, and doubles as its square. `subtracted` are the other tracers' events
        for each of the image's own, which bring the error of the gamma's efficiency with them.
        """
        if self.scale["scale"] not in ("fitted", "confirmed"):
            return None
        by_efficiency = self.efficiency_error * math.hypot(3 if from_triples else 2, subtracted)
        return round(math.hypot(by_efficiency, self.triples_error * (1 if from_triples else subtracted)), 4)

    def summary(self) -> Summary:
        """Each value that was found, beside the config's."""
        values = {key: {"config": self.stated(key), "found": value} for key, value in self.found.items()}
        return json.loads(json.dumps(self.scale | values | {"notes": self.notes}))

    def as_yaml(self) -> str:
        """The detector that the images were made for, as a config."""
        lines = [
            f"# The detector that `mplor unmix` found. Its scale is {self.scale['scale']}. Give it with -c.",
            "detector:",
        ]
        values = self.detector.model_dump(mode="json", exclude_defaults=True) or {"efficiency": 1.0}
        if self.scale["scale"] in ("fitted", "confirmed"):
            values["guessed_depth_mm"] = None  # overrides the guess in the config of a later scan
        return "\n".join([*lines, *(f"  {key}: {json.dumps(value)}" for key, value in values.items()), ""])
