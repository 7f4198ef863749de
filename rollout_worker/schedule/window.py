"""`advance_during`: the days and hours in which a rollout may step up."""

import re
import zoneinfo
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from itertools import groupby

from pydantic import field_validator

from rollout_worker.files.fields import Section
from rollout_worker.schedule.zones import explain_unknown_zone
from rollout_worker.units import say_duration

_TIME_OF_DAY = re.compile(r"([0-9]{1,2})(?::([0-5][0-9]))? ?(?:([ap])\.?m\.?)?")
_MINUTES_IN_A_DAY = 24 * 60
_NOON_MINUTES = 12 * 60
_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
DAYS = tuple(name[:3] for name in _NAMES)
_WORDS_FOR_RANGES = {
    r"(week|work|working|business) ?days?": "mon-fri",
    r"week ?ends?": "sat-sun",
    r"daily|(every|any) ?day|all( days)?": "mon-sun",
}
_TO = r"\s*(?:[-\u2010-\u2015]|\.\.|\b(?:to|through|thru)\b)\s*"
_BETWEEN = r"(?:[\s,;/&+]|\band\b)+"


def parse_days(written: object) -> tuple[str, ...]:
    """Read a day, a range such as Mon-Fri, a word such as weekdays, or a list of these."""
    items = written if isinstance(written, list | tuple) else [written]
    days = tuple(day for item in items for day in _days_in(item))
    if not days:
        raise ValueError("needs at least one day, as in mon-fri")
    return days


def say_days(days: Sequence[str]) -> str:
    """Name days in the week's order, with ranges, as in `mon-wed, fri`."""
    runs = [list(run) for chosen, run in groupby(DAYS, days.__contains__) if chosen]
    return ", ".join(run[0] if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs)


def _days_in(item: object) -> list[str]:
    if isinstance(item, bool) or not isinstance(item, str | int):
        raise ValueError("expected days such as mon-fri or [mon, wed]")
    text = " ".join(str(item).lower().split())
    if re.search("[0-9]", text):
        raise ValueError("days are names, since some start the week on Sunday: write mon-fri or [mon, wed]")
    for word, meaning in _WORDS_FOR_RANGES.items():
        text = re.sub(rf"\b(?:{word})\b", meaning, text)
    days = []
    for part in filter(None, re.split(_BETWEEN, re.sub(_TO, "-", text))):
        ends = [_day_number(name) for name in part.split("-")]
        if len(ends) > 2:
            raise ValueError(
                f"{part[:60]!r} is not a range: write mon-fri, or a list such as [mon, wed, fri]"
            )
        days += [DAYS[(ends[0] + offset) % 7] for offset in range((ends[-1] - ends[0]) % 7 + 1)]
    return days


def _day_number(name: str) -> int:
    stem = name.removesuffix(".").removesuffix("s")
    for number, known in enumerate(_NAMES):
        if len(stem) >= 3 and known.startswith(stem):
            return number
    raise ValueError(
        f"{name[:60]!r} is not a day: use {', '.join(DAYS)}, a range such as mon-fri, or weekdays"
    )


@lru_cache(maxsize=256)
def _parse_span(hours: str) -> tuple[int, int]:
    """Return the minutes of the day at which a span such as 09:00-16:00 or 9am-4pm opens and closes."""
    ends = [end.strip() for end in re.split(r"[-\u2010-\u2015]|\bto\b", hours.lower())]
    same_clock = len({"m" in end for end in ends}) == 1  # 1:00-5pm could begin at 01:00 or at 13:00
    match [_parse_time_of_day(end) for end in ends]:
        case [int(opens), int(closes)] if same_clock and opens < _MINUTES_IN_A_DAY and opens != closes:
            return opens, closes
    raise ValueError(f'{hours[:60]!r} is not a span of the day: write it like "09:00-16:00" or "22:00-06:00"')


def _parse_time_of_day(text: str) -> int | None:
    found = _TIME_OF_DAY.fullmatch(text)
    if not found or not (found[2] or found[3]):
        return None
    hour, minute = int(found[1]), int(found[2] or 0)
    if found[3]:
        return (
            hour % 12 * 60 + minute + (_NOON_MINUTES if found[3] == "p" else 0) if 1 <= hour <= 12 else None
        )
    return hour * 60 + minute if hour * 60 + minute <= _MINUTES_IN_A_DAY else None


def _say_span(opens: int, closes: int) -> str:
    return "-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in (opens, closes))


def _say_length(opens: int, closes: int) -> str:
    return say_duration(((closes - opens) % _MINUTES_IN_A_DAY or _MINUTES_IN_A_DAY) * 60)


def doubt_about_hours(typed: str) -> str | None:
    """Return a warning for hours that seem to be by a 12-hour clock, such as 9:00-5:00."""
    opens, closes = _parse_span(typed)
    if "m" in typed.lower():  # am or pm
        return None
    if 60 <= closes < opens < min(closes + _NOON_MINUTES, _NOON_MINUTES + 60):
        meant = _say_span(opens, closes + _NOON_MINUTES)
    elif re.match(r"\s*[1-6]:", typed) and opens < closes < _NOON_MINUTES:
        meant = _say_span(opens + _NOON_MINUTES, closes + _NOON_MINUTES)
    else:
        return None
    return (
        f"{typed} is read as {_say_span(opens, closes)} by the 24-hour clock, a window of "
        f'{_say_length(opens, closes)}. Did you mean "{meant}"? If not, write both times with am or pm'
    )


class Window(Section):
    days: tuple[str, ...] = DAYS
    """The days on which the window opens: mon-fri, weekdays, or a list such as [mon, wed]."""
    hours: str = "00:00-24:00"
    """By the local clock. A window that passes midnight belongs to the day it opens on."""
    timezone: str = "UTC"
    """A city, as in Europe/Berlin."""

    @field_validator("days", mode="before", json_schema_input_type=str | list[str])
    @classmethod
    def _known_days(cls, days: object) -> tuple[str, ...]:
        return parse_days(days)

    @field_validator("hours")
    @classmethod
    def _a_span(cls, hours: str) -> str:
        return _say_span(*_parse_span(hours))

    @field_validator("timezone", mode="before")
    @classmethod
    def _known_zone(cls, name: object) -> object:
        if type(name) is int:
            raise ValueError(explain_unknown_zone(f"{name:+}"))
        if isinstance(name, str):
            try:
                zoneinfo.ZoneInfo(name)
            except (KeyError, ValueError, OSError):
                raise ValueError(explain_unknown_zone(name)) from None
        return name

    def describe(self) -> str:
        """Say when the window is open, as in `mon-fri 09:00-16:00 Europe/Berlin (7h each day)`."""
        length = _say_length(*_parse_span(self.hours))
        return f"{say_days(self.days)} {self.hours} {self.timezone} ({length} each day)"

    def is_open(self, now: float) -> bool:
        local = datetime.fromtimestamp(now, zoneinfo.ZoneInfo(self.timezone))
        opens, closes = _parse_span(self.hours)
        minute = local.hour * 60 + local.minute
        if opens < closes:
            return opens <= minute < closes and DAYS[local.weekday()] in self.days
        opened_on = local.weekday() - (minute < closes)
        return not closes <= minute < opens and DAYS[opened_on] in self.days

    def next_open(self, now: float) -> float | None:
        """Return when the window is next open. Walking real time takes care of daylight saving."""
        opens, _ = _parse_span(self.hours)
        # Clocks change on a quarter of an hour, and every zone is a whole number of quarters from UTC.
        for quarter in range(int(now // 900) * 900, int(now) + 15 * 86400, 900):
            for moment in (quarter, quarter + opens % 15 * 60):
                if moment >= now and self.is_open(moment):
                    return moment
        return None
