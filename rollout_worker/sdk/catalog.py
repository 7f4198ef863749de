"""The flags that one process holds. They only ever move forward."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator, Mapping

from rollout_worker.evaluator import fields
from rollout_worker.evaluator.compiled import CompiledFlag, Decide
from rollout_worker.evaluator.context import ReportBadId
from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk.snapshot import Entry, Snapshot, SourceError

log = logging.getLogger("rollout_worker.sdk")


class Catalog:
    """Holds the flags, and compiles each when it is first asked for: an application uses few of them."""

    def __init__(self, report_bad_id: ReportBadId | None = None) -> None:
        self.revision = 0
        #: The `decide` of each compiled flag. Read with no lock.
        self.deciders: dict[str, Decide] = {}
        #: Called with the keys that changed.
        self.listeners: list[Callable[[list[str]], None]] = []
        self._report_bad_id = report_bad_id
        self._entries: dict[str, Entry] = {}
        #: None stands for a flag that could not be read.
        self._compiled: dict[str, CompiledFlag | None] = {}
        self._overridden: set[str] = set()
        self._lock = threading.RLock()

    def __contains__(self, key: str) -> bool:
        return key in self._entries or key in self._overridden

    def find(self, key: str) -> CompiledFlag | None:
        """Return the compiled flag, or None if it is unknown or cannot be read."""
        if key not in self._compiled and key in self._entries:
            with self._lock:
                if key not in self._compiled and key in self._entries:
                    self._hold(key, self._compile(key, self._entries[key], None))
        return self._compiled.get(key)

    def asked_for(self) -> list[str]:
        """Return the keys that the application has asked for, the most recently changed first."""
        entries = self._entries
        asked = [(entry.revision, key) for key in self.deciders.copy() if (entry := entries.get(key))]
        return [key for _, key in sorted(asked, reverse=True) if key not in self._overridden]

    def snapshot(self) -> Snapshot:
        with self._lock:
            return Snapshot(revision=self.revision, flags=dict(self._entries))

    def apply(self, snapshot: Snapshot) -> None:
        """Take whatever in the snapshot is newer than what is held."""
        with self._lock:  # a reader that is being replaced may still be at work
            if snapshot.revision <= self.revision:
                return
            if snapshot.since > self.revision:
                raise SourceError("it sent changes that skip some which this process has not seen")
            newer = {
                key: entry
                for key, entry in snapshot.flags.items()
                if key not in self._entries or entry.revision > self._entries[key].revision
            }
            self._store(newer, snapshot.revision)
        self._announce(list(newer))

    def replace(self, snapshot: Snapshot) -> None:
        """Hold exactly this whole snapshot. It is for flags that come from the cache, or replace those."""
        gone = dict.fromkeys(self._entries.keys() - snapshot.flags.keys())
        different = {key: entry for key, entry in snapshot.flags.items() if entry != self._entries.get(key)}
        self._store(gone | different, snapshot.revision)
        self._announce([*gone, *different])

    @contextlib.contextmanager
    def overriding(self, flag: Flag) -> Iterator[None]:
        """Answer with this flag for a while, whatever the source says."""
        key = flag.key
        with self._lock:
            outer = self._compiled[key] if key in self._overridden else None
            self._overridden.add(key)
            self._hold(key, CompiledFlag(flag, None, self._report_bad_id))
        try:
            yield
        finally:
            with self._lock:
                if outer:
                    self._hold(key, outer)
                else:
                    self._overridden.discard(key)
                    self._forget(key)

    def after_fork(self) -> None:
        """Make a new lock: whoever held the old one does not exist in the child."""
        self._lock = threading.RLock()

    def _store(self, entries: Mapping[str, Entry | None], revision: int) -> None:
        """Store the entries, and remove the flags whose entry is None."""
        with self._lock:
            # In this order, so that a child forked at any point fetches again whatever it lacks.
            for key, entry in entries.items():
                if key in self._compiled and key not in self._overridden:
                    if entry:
                        self._hold(key, self._compile(key, entry, self._compiled[key]))
                    else:
                        self._forget(key)
                if entry:
                    self._entries[key] = entry
                else:
                    del self._entries[key]
            self.revision = revision

    def _announce(self, changed: list[str]) -> None:
        if changed:
            for listener in tuple(self.listeners):
                listener(list(changed))

    def _hold(self, key: str, flag: CompiledFlag | None) -> None:
        if flag:
            self.deciders[key] = flag.decide
        self._compiled[key] = flag

    def _forget(self, key: str) -> None:
        self.deciders.pop(key, None)
        self._compiled.pop(key, None)

    def _compile(self, key: str, entry: Entry, last: CompiledFlag | None) -> CompiledFlag | None:
        try:
            return CompiledFlag(Flag.model_validate(entry.flag), entry.ramped, self._report_bad_id)
        except Exception:
            log.error(
                "flag %r cannot be read at revision %d, so it %s; is this SDK older than the worker?",
                key,
                entry.revision,
                "keeps its last definition and can only go down" if last else "is off",
            )
            return last and CompiledFlag(_lowered(last.flag, entry.flag), last.ramped, self._report_bad_id)


def _lowered(flag: Flag, document: object) -> Flag:
    """Apply to the flag any rollback in a document that this release cannot otherwise read."""
    if not isinstance(document, dict):
        return flag
    if document.get("killed") is True:
        flag = flag.model_copy(update={"killed": True})
    if document.get("enabled") is False:
        flag = flag.model_copy(update={"enabled": False})
    groups = document.get("groups")
    for part in [{**document, "id": None}, *(groups if isinstance(groups, list) else [])]:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            lowest = min(flag.percent_of(part["id"]), fields.percentage(part["percent"]))
            flag = flag.with_percent(part["id"], lowest)
    return flag
