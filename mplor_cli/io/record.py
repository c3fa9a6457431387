"""The record: what every output says about how it was made, stored as JSON in the file or beside it."""

import base64
import itertools
import json
import zlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from mplor_cli.base.errors import InputError
from mplor_cli.base.version import __version__
from mplor_cli.physics.detector.summary import SinglesSummary

#: The version of the record's format. A file with a higher one is refused.
FORMAT_VERSION = 1
#: The name of the record's TObjString in a ROOT file.
RECORD_KEY = "mplor"
#: The key that marks an entry of `Record.inputs` as made by `simulate` with no decay.
CONSTANT = "constant_activity"
#: How messages describe a record whose `has_clock` is false.
NO_CLOCK = "the input's clock never advanced (GATE 10 with a fixed number of primaries)"
#: Acquisitions that are on average no longer than this are taken to have no clock.
_SHORTEST_SCAN_S = 1e-6
#: A rate of singles as high as this is also taken to mean that there is no clock.
_HIGHEST_RATE_PER_S = 5e9
_SUMMARY_KEY = "singles_summary"
#: No array of the singles' summary is inflated beyond this size.
_MOST_SUMMARY_BYTES = 1 << 22
_MOST_DOUBTS = 20
#: The default FOV of the first release.
_FIRST_FOV = {"radius_mm": 105.0, "length_mm": 160.0}


@dataclass(frozen=True)
class AcquisitionSpan:
    """The time that one acquisition covers. These times, like the stored ones, are the input's minus `origin_s`."""

    inputID: int
    start_s: float
    stop_s: float
    origin_s: float = 0.0
    singles: int = 0
    #: When the scanner was not counting, as (start, stop).
    pauses_s: tuple[tuple[float, float], ...] = ()

    @property
    def seconds(self) -> float:
        """The time for which the scanner was counting, without the pauses."""
        paused_s = sum(stop_s - start_s for start_s, stop_s in self.pauses_s)
        return self.stop_s - self.start_s - paused_s

    def as_dict(self) -> dict[str, Any]:
        """The span as the record's JSON holds it. `pauses_s` is left out if there are none."""
        return {key: value for key, value in asdict(self).items() if value != ()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Read a span from a record's JSON."""
        pauses_s = tuple((float(start_s), float(stop_s)) for start_s, stop_s in data.get("pauses_s", ()))
        return cls(data["inputID"], data["start_s"], data["stop_s"], data["origin_s"], data["singles"], pauses_s)


@dataclass
class Record:
    """How an output was made: its config, its inputs, its acquisitions' times, and what the steps counted."""

    kind: str  # singles, coincidences, listmode, doubles, image or report
    config: dict[str, Any]
    inputs: list[dict[str, Any]] = field(default_factory=list)
    acquisitions: list[AcquisitionSpan] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    resolution_applied: dict[str, Any] | None = None
    model: dict[str, Any] | None = None  # the physical model's summary, or the name and digest of a user's function
    model_parameters: str | None = None  # the physical model itself, as `model_file` writes it
    #: For reruns and `merge`: the digests of this file's work and of the whole job, and the shard.
    job: dict[str, Any] = field(default_factory=dict)
    #: The keys of the config's `fov` that the scanner or the hits gave, and not the user.
    automatic_fov: list[str] = field(default_factory=list)
    #: Holds the summary of the singles, if there is one. It is a list so that copies of a growing record share it.
    summaries: list[SinglesSummary] = field(default_factory=list)
    #: Whether the lone singles had been removed from the input, so that the randoms cannot be estimated.
    skimmed: bool = False
    #: The warnings of this step and of the earlier ones that cast doubt on the activities.
    doubts: list[str] = field(default_factory=list)
    format_version: int = FORMAT_VERSION
    mplor_version: str = __version__

    @property
    def seconds(self) -> float:
        """The time for which the scanner was counting, over all acquisitions."""
        return sum(span.seconds for span in self.acquisitions)

    @property
    def singles_summary(self) -> SinglesSummary | None:
        """The summary of the singles, if the record has one."""
        return self.summaries[0] if self.summaries else None

    @property
    def has_constant_activity(self) -> bool:
        """Whether all the singles come from `simulate` with no decay."""
        if self.job.get("command") == "simulate":
            return not self.config.get("simulate", {}).get("decay")
        return _are_all_constant(self.inputs)

    @property
    def has_clock(self) -> bool:
        """Whether the times advance. In GATE 10 with a fixed number of primaries they do not."""
        singles = sum(span.singles for span in self.acquisitions)
        return self.seconds > _SHORTEST_SCAN_S * len(self.acquisitions) and singles < _HIGHEST_RATE_PER_S * self.seconds

    def as_dict(self) -> dict[str, Any]:
        """The record's fields as JSON can hold them, without the summary of the singles."""
        plain = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "summaries"}
        return plain | {"acquisitions": [span.as_dict() for span in self.acquisitions]}

    def to_json(self, **more: Any) -> str:
        """The record as JSON, with any further keys. Only the record of a file of events has the singles' summary."""
        summary = self.singles_summary
        if summary and self.kind not in ("image", "report"):
            more[_SUMMARY_KEY] = {name: _packed(counts) for name, counts in vars(summary).items()}
        return json.dumps(self.as_dict() | more, indent=1, allow_nan=False) + "\n"

    @classmethod
    def from_json(cls, text: str, path: Path) -> Self:
        """Read a record, and fill in what older releases did not write. `path` names its file in errors."""
        try:
            data = json.loads(text)
            if data["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: written by mplor {data['mplor_version']} in format {data['format_version']}, and "
                    f"this release reads up to format {FORMAT_VERSION}; upgrade mplor"
                )
            known: dict[str, Any] = {entry.name: data[entry.name] for entry in fields(cls) if entry.name in data}
            known["acquisitions"] = [AcquisitionSpan.from_dict(span) for span in data["acquisitions"]]
            known["counts"] = Counter(data["counts"])
            known["summaries"] = [_unpacked(data[_SUMMARY_KEY])] if _SUMMARY_KEY in data else []
            if "automatic_fov" not in data and data["kind"] in ("singles", "coincidences"):
                known |= _with_open_fov(data["config"])
            if "skimmed" not in data and data["kind"] != "singles":
                known["skimmed"] = _looks_skimmed(known["counts"])
            return cls(**known)
        except (ValueError, KeyError, TypeError, AttributeError, zlib.error) as error:
            raise InputError(f"{path}: its mplor record is damaged ({error}); make the file again") from error


def _are_all_constant(inputs: list[dict[str, Any]]) -> bool:
    """Whether there are inputs, and each is marked as of constant activity or was made only from such inputs."""
    if not inputs:
        return False
    return all(entry.get(CONSTANT) or _are_all_constant(entry.get("inputs", [])) for entry in inputs)


def _packed(counts: np.ndarray) -> str:
    """Encode counts as text: little-endian int64, with all their lowest bytes first, deflated and in base64."""
    bytes_by_count = counts.astype("<i8").ravel().view(np.uint8).reshape(-1, 8)
    return base64.b64encode(zlib.compress(bytes_by_count.T.tobytes())).decode()


def _unpacked(texts: dict[str, str]) -> SinglesSummary:
    """Decode a summary whose arrays `_packed` encoded. An empty summary gives their names and shapes."""
    arrays: dict[str, Any] = {}
    for name, template in vars(SinglesSummary.empty()).items():
        content = zlib.decompressobj().decompress(base64.b64decode(texts[name]), _MOST_SUMMARY_BYTES)
        bytes_by_count = np.frombuffer(content, np.uint8).reshape(8, -1).T.copy()
        shape = template.shape if template.size else (-1, *template.shape[1:])
        arrays[name] = bytes_by_count.view("<i8").reshape(shape)
    return SinglesSummary(**arrays)


def _with_open_fov(config: dict[str, Any]) -> dict[str, Any]:
    """The `config` and `automatic_fov` for a record of the first release.

    That release recorded its default FOV even in steps that use none. Such sizes are no choice of the user's.
    """
    chosen = {key: size for key, size in config.get("fov", {}).items() if size != _FIRST_FOV.get(key)}
    return {"config": config | {"fov": chosen}, "automatic_fov": [key for key in _FIRST_FOV if key not in chosen]}


def _looks_skimmed(counts: Counter[str]) -> bool:
    """Guess from the counts whether the input was skimmed, as releases up to 0.2.0 did. They did not record it."""
    return counts["lone"] <= counts["doubles"] + counts["triples"]


def joined_doubts(*lists: Iterable[str]) -> list[str]:
    """Join lists of doubts, without repeats. Hundreds of shards may each have their own, so only the first few stay."""
    return list(dict.fromkeys(itertools.chain(*lists)))[:_MOST_DOUBTS]


def sidecar_of(path: Path) -> Path:
    """The path of the JSON file that holds an output's record, if its format has no room for one."""
    return path.with_name(path.name + ".json")
