"""The audit log as text, an entry at a time, so that memory stays the same however long it is."""

from collections.abc import Iterable, Iterator

from rollout_worker.db.audit import Entry, Filter
from rollout_worker.service.record import storable
from rollout_worker.service.times import moment

_COLUMNS = ("id", "at", "flag", "action", "actor", "from_percent", "to_percent", "reason", "evidence", "hash")
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def audit_filter(
    flag: str | None, action: str | None, actor: str | None, since: str | None, until: str | None
) -> Filter:
    """From what a person typed."""
    flag, action, actor = (text and storable(text) for text in (flag, action, actor))
    first = None if since is None else moment("since", since)
    last = None if until is None else moment("until", until)
    return Filter(flag=flag, action=action, actor=actor, since=first, until=last)


def as_json(entries: Iterable[Entry]) -> Iterator[str]:
    opening = "["
    for entry in entries:
        yield f"{opening}\n{entry.json_text()}"
        opening = ","
    yield "[]\n" if opening == "[" else "\n]\n"


def as_jsonl(entries: Iterable[Entry]) -> Iterator[str]:
    return (f"{entry.json_text()}\n" for entry in entries)


def as_csv(entries: Iterable[Entry]) -> Iterator[str]:
    """Not through the csv module, which is slow over cells as large as the evidence."""
    yield ",".join(_COLUMNS) + "\r\n"
    for entry in entries:
        row = {**entry.summary(), "evidence": entry.evidence}
        yield ",".join([_cell(row[column]) for column in _COLUMNS]) + "\r\n"


FORMATS = {"json": as_json, "jsonl": as_jsonl, "csv": as_csv}


def _cell(value: object) -> str:
    """A spreadsheet shows a cell that starts with an apostrophe as text."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    inert = f"'{value}" if value.startswith(_STARTS_A_FORMULA) else value
    return '"' + inert.replace('"', '""') + '"'
