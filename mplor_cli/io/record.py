"""What every output says about how it was made."""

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

FORMAT_VERSION = 1
#: The name of the record's TObjString in a ROOT file.
RECORD_KEY = "mplor"
#: Marks an input that `simulate` made with no decay.
CONSTANT = "constant_activity"
NO_CLOCK = "the input's clock never advanced (GATE 10 with a fixed number of primaries)"
_SHORTEST_SCAN_S = 1e-6
_HIGHEST_RATE_PER_S = 5e9
_SUMMARY_KEY = "singles_summary"
_MOST_SUMMARY_BYTES = 1 << 22
_MOST_DOUBTS = 20
_FIRST_FOV = {"radius_mm": 105.0, "length_mm": 160.0}


@dataclass(frozen=True)
class Span:
    """One acquisition's clock. Stored times, and these, are the input's minus `origin_s`."""

    inputID: int
    start_s: float
    stop_s: float
    origin_s: float = 0.0
    singles: int = 0
    #: When the scanner was not counting, as (start, stop).
    pauses_s: tuple[tuple[float, float], ...] = ()

    @property
    def seconds(self) -> float:
        """In which the scanner was counting."""
        return self.stop_s - self.start_s - sum(stop_s - start_s for start_s, stop_s in self.pauses_s)

    def as_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value != ()}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        pauses_s = tuple((float(start_s), float(stop_s)) for start_s, stop_s in data.get("pauses_s", ()))
        return cls(data["inputID"], data["start_s"], data["stop_s"], data["origin_s"], data["singles"], pauses_s)


@dataclass
class Record:
    kind: str  # singles, coincidences, listmode, doubles, image or report
    config: dict[str, Any]
    inputs: list[dict[str, Any]] = field(default_factory=list)
    acquisitions: list[Span] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    resolution_applied: dict[str, Any] | None = None
    model: dict[str, Any] | None = None  # the physical model's summary
    model_parameters: str | None = None  # and the model itself, as `model_file` writes it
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
        return sum(span.seconds for span in self.acquisitions)

    @property
    def singles_summary(self) -> SinglesSummary | None:
        return self.summaries[0] if self.summaries else None

    @property
    def has_constant_activity(self) -> bool:
        """Whether all its singles come from `simulate` with no decay."""

        def is_constant(inputs: list[dict[str, Any]]) -> bool:
            return bool(inputs) and all(one.get(CONSTANT) or is_constant(one.get("inputs", [])) for one in inputs)

        is_simulated = self.job.get("command") == "simulate"
        return not self.config.get("simulate", {}).get("decay") if is_simulated else is_constant(self.inputs)

    @property
    def has_clock(self) -> bool:
        """False if every decay was at one time, as in GATE 10 with a fixed number of primaries."""
        singles = sum(span.singles for span in self.acquisitions)
        return self.seconds > _SHORTEST_SCAN_S * len(self.acquisitions) and singles < _HIGHEST_RATE_PER_S * self.seconds

    def as_dict(self) -> dict[str, Any]:
        plain = {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "summaries"}
        return plain | {"acquisitions": [span.as_dict() for span in self.acquisitions]}

    def to_json(self, **more: Any) -> str:
        if (summary := self.singles_summary) and self.kind not in ("image", "report"):
            more[_SUMMARY_KEY] = {name: _packed(counts) for name, counts in vars(summary).items()}
        return json.dumps(self.as_dict() | more, indent=1, allow_nan=False) + "\n"

    @classmethod
    def from_json(cls, text: str, path: Path) -> Self:
        try:
            data = json.loads(text)
            if data["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: written by mplor {data['mplor_version']} in format {data['format_version']}, and "
                    f"this release reads up to format {FORMAT_VERSION}; upgrade mplor"
                )
            known: dict[str, Any] = {entry.name: data[entry.name] for entry in fields(cls) if entry.name in data}
            spans = [Span.from_dict(span) for span in data["acquisitions"]]
            known.update(acquisitions=spans, counts=Counter(data["counts"]))
            known["summaries"] = [_unpacked(data[_SUMMARY_KEY])] if _SUMMARY_KEY in data else []
            if "automatic_fov" not in data and data["kind"] in ("singles", "coincidences"):
                known |= _with_open_fov(data["config"])
            if "skimmed" not in data and data["kind"] != "singles":
                known["skimmed"] = _looks_skimmed(known["counts"])
            return cls(**known)
        except (ValueError, KeyError, TypeError, AttributeError, zlib.error) as error:
            raise InputError(f"{path}: its mplor record is damaged ({error}); make the file again") from error


def _packed(counts: np.ndarray) -> str:
    """Counts as little-endian int64, with their lowest bytes first, deflated and in base64."""
    planes = counts.astype("<i8").ravel().view(np.uint8).reshape(-1, 8).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()


def _unpacked(texts: dict[str, str]) -> SinglesSummary:
    def counts(name: str, like: np.ndarray) -> np.ndarray:
        content = zlib.decompressobj().decompress(base64.b64decode(texts[name]), _MOST_SUMMARY_BYTES)
        values = np.frombuffer(content, np.uint8).reshape(8, -1).T.copy().view("<i8")
        return values.reshape(like.shape if like.size else (-1, *like.shape[1:]))

    return SinglesSummary(**{name: counts(name, like) for name, like in vars(SinglesSummary.empty()).items()})


def _with_open_fov(config: dict[str, Any]) -> dict[str, Any]:
    """The first release recorded its default FOV even in steps that use none. That is no choice of the user's."""
    chosen = {key: size for key, size in config.get("fov", {}).items() if size != _FIRST_FOV.get(key)}
    return {"config": config | {"fov": chosen}, "automatic_fov": [key for key in _FIRST_FOV if key not in chosen]}


def _looks_skimmed(counts: Counter[str]) -> bool:
    """Releases up to 0.2.0 did not record whether the input was skimmed, and went by these counts."""
    return counts["lone"] <= counts["doubles"] + counts["triples"]


def joined_doubts(*lists: Iterable[str]) -> list[str]:
    """Each doubt once. Hundreds of shards may each have their own, and the first few stand for the rest."""
    return list(dict.fromkeys(itertools.chain(*lists)))[:_MOST_DOUBTS]


def sidecar_of(path: Path) -> Path:
    """Where the record of a format with no room for one goes."""
    return path.with_name(path.name + ".json")
