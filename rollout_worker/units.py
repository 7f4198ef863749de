"""Reads and formats durations, percentages and times."""

import re
from datetime import UTC, datetime
from decimal import Decimal

_UNITS = {
    name: Decimal(seconds)
    for seconds, names in {
        "0.001": "ms msec millisecond milliseconds",
        "1": "s sec secs second seconds",
        "60": "m min mins minute minutes",
        "3600": "h hr hrs hour hours",
        "86400": "d day days",
        "604800": "w week weeks",
    }.items()
    for name in names.split()
}
_NUMBER = r"(?:[0-9]{1,15}(?:\.[0-9]{1,15})?|\.[0-9]{1,15})"
_PART = re.compile(rf"\s*({_NUMBER})\s*([A-Za-z]+)\s*")
_DECIMAL_COMMA = re.compile(r"[0-9],[0-9]")
LONGEST_DURATION_SECONDS = 366 * 86400


def spelled(value: object, wanted: str) -> str:
    """Return a number as the text that was typed. Refuse other types, commas and stray quotes."""
    if isinstance(value, bool) or not isinstance(value, str | int | float | Decimal):
        raise ValueError(f"expected {wanted}")
    text = value.strip() if isinstance(value, str) else format(Decimal(str(value)), "f")
    if _DECIMAL_COMMA.search(text):
        raise ValueError(
            f"the comma in {text!r} is ambiguous: write {text.replace(',', '.')} or {text.replace(',', '')}"
        )
    if text.startswith(("'", '"', "\u2018", "\u2019", "\u201c", "\u201d", "\u201e")):
        raise ValueError(f"{text} has curly or doubled quotes around it: remove them")
    return text


def parse_duration(value: object, *, likely: tuple[str, str] = ("s", "m")) -> float:
    """Read a duration, in seconds. `likely` are the two units to suggest if it has none."""
    text = spelled(value, "a duration such as 90s, 1h30m or 2 days")
    if re.fullmatch(_NUMBER, text):
        raise ValueError(f"{text} has no unit: write {text}{likely[0]} or {text}{likely[1]}")
    if text.startswith("-"):
        raise ValueError(f"a duration cannot be negative: {text}")
    total, position = Decimal(0), 0
    while part := _PART.match(text, position):
        number, unit = part.groups()
        if unit == "M":
            raise ValueError(f"{number}M could be minutes or months: write {number}m, or a number of days")
        if unit.lower() not in _UNITS:
            raise ValueError(f"unknown unit {unit!r} in {text!r}: use ms, s, m, h, d or w")
        total += Decimal(number) * _UNITS[unit.lower()]
        position = part.end()
    if not text or position < len(text):
        raise ValueError(f"{text!r} is not a duration: write it like 90s, 1h30m or 2 days")
    if total > LONGEST_DURATION_SECONDS:
        raise ValueError(f"{text} is longer than a year")
    return float(total)


def parse_percent(value: object) -> Decimal:
    """Read a flag's percentage exactly: `25`, `"25"` and `"25%"` are the same."""
    text = spelled(value, "a percentage from 0 to 100")
    number = text.removesuffix("%").strip()
    if not re.fullmatch(_NUMBER, number) or Decimal(number) > 100:
        raise ValueError(f"{text!r} is not a percentage from 0 to 100")
    return Decimal(plain(Decimal(number)))


def parse_share(value: object) -> float:
    """Read a rate limit as a fraction. It needs its percent sign, since `1` could be 1% or 100%."""
    text = spelled(value, "a percentage such as 1%")
    if re.fullmatch(_NUMBER, text):
        raise ValueError(f"{text} has no unit: write {text}% or {plain(Decimal(text) * 100)}%")
    number = text.removesuffix("%").strip()
    if not re.fullmatch(_NUMBER, number):
        raise ValueError(f"{text!r} is not a percentage: write it like 1% or 0.5%")
    return float(Decimal(number) / 100)


def parse_time(text: str, now: float) -> float:
    """Read an RFC 3339 time or date (UTC by default), `now`, or a duration meaning that long ago."""
    text = text.strip()
    if text.lower() == "now":
        return now
    try:
        if re.match(r"[0-9]{4}-", text):
            moment = datetime.fromisoformat(text.upper())
            return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
        return now - parse_duration(text.removeprefix("now").removeprefix("-").removesuffix("ago"))
    except ValueError:
        raise ValueError(
            f"{text!r} is not a time: write it like 2026-03-01T09:00:00Z, or 2d for two days ago"
        ) from None


def plain(number: Decimal) -> str:
    """Format a number with no exponent and no trailing zeros."""
    return format(number.normalize(), "f")


def json_number(number: Decimal) -> int | float:
    return int(number) if number == int(number) else float(number)


def say_duration(seconds: float) -> str:
    """Format a duration in its two largest units, as in `1h30m`."""
    if 0 < seconds < 1:
        return f"{seconds * 1000:.3g}ms"
    left, parts = max(0, round(seconds)), list[str]()
    for unit, size in (("d", 86400), ("h", 3600), ("m", 60), ("s", 1)):
        count, left = divmod(left, size)
        if count or parts:
            parts.append(f"{count}{unit}" if count else "")
    return "".join(parts[:2]) or "0s"


def say_time(moment: float, timespec: str = "seconds") -> str:
    """Format a time as RFC 3339 in UTC."""
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def say_optional_time(moment: float | None) -> str | None:
    return None if moment is None else say_time(moment)


def say_value(value: float | None, unit: str) -> str:
    """Format a guard's value or limit in the guard's unit."""
    if value is None:
        return "-"
    if unit == "ratio":
        if 0.99 < value < 1:  # the digits that tell two such rates apart
            return f"{100 - float(f'{100 - value * 100:.2g}'):.8g}%"
        return f"{value * 100:.3g}%" if value < 9.995 else f"{value * 100:,.0f}%"
    if unit == "seconds":
        if value < 0.9995:
            return f"{value * 1000:.3g}ms"
        return f"{value:.3g}s" if value < 999.5 else f"{value:,.0f}s"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
