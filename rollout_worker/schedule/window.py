"""`advance_during`: the days and hours in which a rollout may step up."""

import re
import zoneinfo
from datetime import datetime
from difflib import get_close_matches
from functools import lru_cache

from pydantic import Field, field_validator

from rollout_worker.schedule.fields import Section

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_SHORT = tuple(day[:3] for day in _DAYS)
_HOURS = re.compile(r"\s*([0-9]{1,2}):([0-5][0-9])\s*[-\u2013]\s*([0-9]{1,2}):([0-5][0-9])\s*")
_DAY = 24 * 60


@lru_cache(maxsize=256)
def _minutes(hours: str) -> tuple[int, int]:
    match = _HOURS.fullmatch(hours)
    if match:
        opens, closes = (int(match[at]) * 60 + int(match[at + 1]) for at in (1, 3))
        if opens < _DAY and closes <= _DAY and opens != closes:
            return opens, closes
    raise ValueError(f'{hours!r} is not a span of the day: write it like "09:00-16:00" or "22:00-06:00"')


class Window(Section):
    days: tuple[str, ...] = Field(default=_SHORT, min_length=1)
    """The days on which the window opens: mon, tue and so on."""
    hours: str = "00:00-24:00"
    """By the local clock. A window that passes midnight belongs to the day it opens on."""
    timezone: str = "UTC"

    @field_validator("days")
    @classmethod
    def _known_days(cls, days: tuple[str, ...]) -> tuple[str, ...]:
        for day in days:
            if len(day) < 3 or not any(known.startswith(day.lower()) for known in _DAYS):
                raise ValueError(f"{day!r} is not a day: use {', '.join(_SHORT)}")
        return tuple(day[:3].lower() for day in days)

    @field_validator("hours")
    @classmethod
    def _a_span(cls, hours: str) -> str:
        return "-".join(f"{minute // 60:02}:{minute % 60:02}" for minute in _minutes(hours))

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            zoneinfo.ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            near = get_close_matches(name, zoneinfo.available_timezones(), 1, 0.5) or ["Europe/Berlin"]
            raise ValueError(f"unknown time zone {name!r}: did you mean {near[0]}?") from None
        return name

    def is_open(self, now: float) -> bool:
        local = datetime.fromtimestamp(now, zoneinfo.ZoneInfo(self.timezone))
        opens, closes = _minutes(self.hours)
        minute = local.hour * 60 + local.minute
        if opens < closes:
            return opens <= minute < closes and _SHORT[local.weekday()] in self.days
        opened_on = local.weekday() - (minute < closes)
        return not closes <= minute < opens and _SHORT[opened_on] in self.days

    def next_open(self, now: float) -> float | None:
        """Walks real time, so that hours skipped or repeated by daylight saving need no rule of their own."""
        opens, _ = _minutes(self.hours)
        # Clocks change on a quarter of an hour, and every zone is a whole number of quarters from UTC.
        for quarter in range(int(now // 900) * 900, int(now) + 15 * 86400, 900):
            for moment in (quarter, quarter + opens % 15 * 60):
                if moment >= now and self.is_open(moment):
                    return moment
        return None
