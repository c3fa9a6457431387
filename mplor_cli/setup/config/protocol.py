"""The config's `protocol` section: when the scan began, who was in it, and what each subject was given."""

import contextlib
import re
from datetime import datetime, time, timedelta
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, TypeAdapter, model_validator

from mplor_cli.setup.values import Number, Point, Positive, Section, as_list

#: A number of seconds on any one clock, a time of day, or a date with a time.
Moment = float | time | datetime
#: Times of day that lie further apart than this may have midnight between them, which only dates can show.
_LONGEST_WITHOUT_DATES = timedelta(hours=12)
#: A number whose needless zero shows it to be a time of day, as in 9.30, 0930 and 093000.
_WITHOUT_COLONS = re.compile(r"(\d\d?)\.([1-5]0)|(0\d)([0-5]\d)([0-5]\d)?")
_MOST_SUBJECTS = 64
_MOST_NAME_CHARACTERS = 80


def _moment(value: Any) -> Moment:
    """Read `-3600`, `9:30`, `09:30:15` or `2027-01-02 09:30`."""
    if isinstance(value, time | datetime):
        value = value.isoformat()
    if isinstance(value, str) and (clock := _WITHOUT_COLONS.fullmatch(value.strip())):
        with_colons = ":".join(part for part in clock.groups() if part)
        raise ValueError(f"for a time of day write {with_colons}, and for seconds leave out the needless zero")
    with contextlib.suppress(ValueError):
        if not (isinstance(value, str) and ":" in value):
            return TypeAdapter(Number).validate_python(value)
        text = re.sub(r"(^|[ T])(?=\d:)", r"\g<1>0", value.strip())  # the hour gets two digits
        if text.index(":") > len("09"):
            return datetime.fromisoformat(text)
        time_of_day = time.fromisoformat(text)
        if time_of_day.tzinfo is None:
            return time_of_day
    raise ValueError("expected seconds, a time of day such as 09:30:15, or a date and time such as 2027-01-31 09:30")


def _as_written(moment: Moment) -> float | str:
    return moment.isoformat() if isinstance(moment, time | datetime) else moment


def _kind_of(moment: Moment) -> str:
    """The way in which a moment is given. Only those of one kind can be compared."""
    if isinstance(moment, datetime):
        return "dates with a time zone" if moment.tzinfo else "dates"
    return "times of day" if isinstance(moment, time) else "seconds"


def _since_midnight(moment: time) -> timedelta:
    return datetime.combine(datetime.min, moment) - datetime.min


MomentSetting = Annotated[Moment, PlainValidator(_moment), PlainSerializer(_as_written, return_type=float | str)]
SubjectName = Annotated[str, Field(max_length=_MOST_NAME_CHARACTERS, pattern=r"^\P{Cc}+$")]


class Dose(Section):
    """The activity of one tracer that went into a subject, and the time for which that holds."""

    activity_mbq: Positive
    time: MomentSetting


class Subject(Section):
    """One animal or patient in the scan."""

    weight_g: Positive | None = None
    #: A point in its middle. Each voxel belongs to the subject whose centre is nearest.
    centre_mm: Point | None = None
    #: By the name of the tracer's isotope.
    doses: dict[str, Dose] = Field(default_factory=dict)


class Protocol(Section):
    """The `protocol` section: the study's clock, and its subjects with their doses."""

    #: When the scan began or, with one for each input file, when each of those did.
    starts: Annotated[tuple[MomentSetting, ...], BeforeValidator(as_list)] = ()
    subjects: Annotated[dict[SubjectName, Subject], Field(max_length=_MOST_SUBJECTS)] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _on_one_clock(self) -> Self:
        dose_times = [dose.time for subject in self.subjects.values() for dose in subject.doses.values()]
        moments = [*self.starts, *dose_times]
        kinds = sorted(set(map(_kind_of, moments)))
        if len(kinds) > 1:
            raise ValueError(f"its times are {' and '.join(kinds)}; give the starts and all doses in one way")
        if not self.starts and kinds not in ([], ["seconds"]):
            raise ValueError(f"its doses have {kinds[0]}, so give the scan's too, in protocol.starts")
        times_of_day = [_since_midnight(moment) for moment in moments if isinstance(moment, time)]
        if times_of_day and max(times_of_day) - min(times_of_day) > _LONGEST_WITHOUT_DATES:
            raise ValueError("its times are over 12 hours apart, so midnight may lie between; give their dates too")
        return self

    @model_validator(mode="after")
    def _subjects_apart(self) -> Self:
        centres_mm = [subject.centre_mm for subject in self.subjects.values()]
        if len(centres_mm) > 1 and (None in centres_mm or len(set(centres_mm)) < len(centres_mm)):
            raise ValueError("it has several subjects, so give each a centre_mm of its own")
        return self

    @property
    def has_doses(self) -> bool:
        """Whether any subject has a dose."""
        return any(subject.doses for subject in self.subjects.values())

    @property
    def start(self) -> Moment:
        """When the scan began. Without `starts` that is zero, so that the doses' seconds count from it."""
        return min(self.starts, key=self.clock_s, default=0.0)

    def clock_s(self, moment: Moment) -> float:
        """A start or a dose's time in seconds. Times of day and dates count from the midnight before the scan."""
        if isinstance(moment, datetime):
            first = min(start for start in self.starts if isinstance(start, datetime))
            return (moment - datetime.combine(first, time(), first.tzinfo)).total_seconds()
        return _since_midnight(moment).total_seconds() if isinstance(moment, time) else moment

    def after_start_s(self, moment: Moment) -> float:
        """How long after the scan's start a moment is. It is negative for an earlier one."""
        return self.clock_s(moment) - self.clock_s(self.start)
