"""Writes the audit log as text, an entry at a time, so that memory stays the same however long it is."""

from collections.abc import Iterable, Iterator

from rollout_worker.db import stores
from rollout_worker.db.audit import Entry, Filter
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable
from rollout_worker.service.times import read_time

_COLUMNS = ("id", "at", "flag", "action", "actor", "from_percent", "to_percent", "reason", "evidence", "hash")
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r", "\n")


def audit_filter(
    runtime: Runtime,
    flag: str | None = None,
    store: str | None = None,
    action: str | None = None,
    actor: str | None = None,
    since: str | None = None,
    until: str | None = None,
) -> Filter:
    """Build a filter from what a person typed."""
    if store is not None:
        with runtime.database.read() as connection:
            stores.require(connection, store)
    flag, action, actor = (text and storable(text) for text in (flag, action, actor))
    first = None if since is None else read_time("since", since)
    last = None if until is None else read_time("until", until)
    return Filter(flag=flag, store=store, action=action, actor=actor, since=first, until=last)


def as_text(runtime: Runtime, entries: Iterable[Entry], form: str) -> Iterator[str]:
    """Yield the entries as pieces of one json, jsonl or csv text. CSV has `store` if there are several."""
    if form != "csv":
        return as_json(entries) if form == "json" else as_jsonl(entries)
    with runtime.database.read() as connection:
        return as_csv(entries, (*_COLUMNS, "store") if stores.several(connection) else _COLUMNS)


def as_json(entries: Iterable[Entry]) -> Iterator[str]:
    opening = "["
    for entry in entries:
        yield f"{opening}\n{entry.json_text()}"
        opening = ","
    yield "[]\n" if opening == "[" else "\n]\n"


def as_jsonl(entries: Iterable[Entry]) -> Iterator[str]:
    return (f"{entry.json_text()}\n" for entry in entries)


def as_csv(entries: Iterable[Entry], columns: tuple[str, ...] = _COLUMNS) -> Iterator[str]:
    """Yield the entries as lines of CSV.

    The csv module is not used: it takes about seven times as long over cells as large as the evidence.
    """
    yield ",".join(columns) + "\r\n"
    for entry in entries:
        row = {**entry.summary(), "evidence": entry.evidence}
        yield ",".join([_csv_cell(row[column]) for column in columns]) + "\r\n"


def _csv_cell(value: object) -> str:
    """Quote a value. An apostrophe goes before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return "" if value is None else str(value)
    inert = f"'{value}" if value.startswith(_STARTS_A_FORMULA) else value
    return '"' + inert.replace('"', '""') + '"'
