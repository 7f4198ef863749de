"""The flags that one process holds. They only ever move forward."""

import contextlib
import logging
import threading
from collections.abc import Callable

from rollout_worker.evaluator import fields
from rollout_worker.evaluator.compiled import CompiledFlag
from rollout_worker.evaluator.flag import Flag
from rollout_worker.sdk.snapshot import Entry, Snapshot, SourceError

log = logging.getLogger("rollout_worker.sdk")


class Catalog:
    """A flag is compiled when first asked for: an application uses few of the flags there are."""

    def __init__(self) -> None:
        self.revision = 0
        #: Read with no lock. None stands for a flag that could not be read.
        self.compiled: dict[str, CompiledFlag | None] = {}
        #: Called with the keys that changed.
        self.listeners: list[Callable[[list[str]], None]] = []
        self._entries: dict[str, Entry] = {}
        self._lock = threading.RLock()

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def find(self, key: str) -> CompiledFlag | None:
        if key not in self.compiled and key in self._entries:
            with self._lock:
                if key not in self.compiled:
                    self.compiled[key] = _compile(key, self._entries[key], None)
        return self.compiled.get(key)

    def apply(self, snapshot: Snapshot) -> None:
        if snapshot.revision <= self.revision:
            return
        if snapshot.since > self.revision:
            raise SourceError("it sent changes that skip some which this process has not seen")
        changed = []
        with self._lock:
            # In this order, so that a child forked at any point fetches again whatever it lacks.
            for key, entry in snapshot.flags.items():
                held = self._entries.get(key)
                if held is None or entry.revision > held.revision:
                    if key in self.compiled:
                        self.compiled[key] = _compile(key, entry, self.compiled[key])
                    self._entries[key] = entry
                    changed.append(key)
            self.revision = snapshot.revision
        if changed:
            for listener in tuple(self.listeners):
                listener(changed)

    def after_fork(self) -> None:
        """Whoever held the lock does not exist in the child."""
        self._lock = threading.RLock()


def _compile(key: str, entry: Entry, last: CompiledFlag | None) -> CompiledFlag | None:
    try:
        return CompiledFlag(Flag.model_validate(entry.flag), entry.ramped)
    except Exception:
        log.error(
            "flag %r cannot be read at revision %d, so it %s; is this SDK older than the worker?",
            key,
            entry.revision,
            "keeps its last definition and can only go down" if last else "is off",
        )
        return last and CompiledFlag(_lowered(last.flag, entry.flag), last.ramped)


def _lowered(flag: Flag, document: object) -> Flag:
    """A rollback must get through even inside a document that this release cannot otherwise read."""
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
