"""Reads and writes the snapshot file, which lets applications on the worker's machine run with no broker.

The file is one JSON document, laid out with one flag a line and the newest first. A reader stops at the
first line it already knows, and a writer copies the lines it does not change.
"""

import contextlib
import hashlib
import json
import os
import re
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

from rollout_worker.sdk.disk import locked, replace_file
from rollout_worker.sdk.snapshot import FORMAT, Entry, Snapshot
from rollout_worker.sdk.source import Update, Updates

POLL_SECONDS = 0.05
LOCK_TIMEOUT_SECONDS = 5.0
#: A client touches a marker beside the file this often for each flag that it reads.
_MARK_EVERY_SECONDS = 1.0
_MARK_LASTS_SECONDS = 3.0

_HEAD = b'{"format":%d,"revision":%%d,"since":0,"flags":{\n' % FORMAT
_HEAD_PATTERN = re.compile(re.escape(_HEAD).replace(b"%d", b"([0-9]+)"))
_LINE = re.compile(rb'("[^"\\]*(?:\\.[^"\\]*)*"):(?=\{"revision":([0-9]+),)')
_TAIL = b"\n}}\n"


def written_revision(path: Path) -> int:
    """Return the file's revision, or 0 when it is missing, cut short or not written by `write_snapshot`."""
    try:
        with path.open("rb") as file:
            return _revision(file) or 0
    except FileNotFoundError:
        return 0


def write_snapshot(path: Path, snapshot: Snapshot) -> bool:
    """Bring the file up to a whole snapshot or a delta, atomically. A newer file is left as it is.

    Return False, with nothing changed, when the file is behind `snapshot.since`: write again from
    `written_revision`. Raise TimeoutError when another writer keeps the lock for `LOCK_TIMEOUT_SECONDS`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = {}
    for key, entry in snapshot.flags.items():
        name = json.dumps(key).encode()
        lines[name] = (entry.revision, b"%s:%s" % (name, entry.to_json().encode()))
    with locked(path, LOCK_TIMEOUT_SECONDS):
        held = written_revision(path)
        if held < snapshot.since:
            return False
        if held > snapshot.revision or (held == snapshot.revision and snapshot.since):
            return True
        if snapshot.since:
            for line in path.read_bytes().splitlines():
                if (found := _LINE.match(line)) and int(found[2]) > lines.get(found[1], (-1,))[0]:
                    lines[found[1]] = (int(found[2]), line.removesuffix(b","))
        body = b",\n".join(line for _, line in sorted(lines.values(), reverse=True))
        replace_file(path, _HEAD % snapshot.revision + body + _TAIL)
    return True


def read_snapshot(path: Path, since: int = 0) -> Snapshot | None:
    """Return what changed after `since`, or None when the file does not exist."""
    try:
        file = path.open("rb")
    except FileNotFoundError:
        return None
    with file:
        revision = _revision(file)
        if revision is None:
            file.seek(0)
            return Snapshot.from_json(file.read())
        flags = {}
        for line in file:
            if found := _LINE.match(line):
                if int(found[2]) <= since:
                    break
                entry = line[found.end() :].rstrip(b",\n")
                flags[json.loads(found[1])] = Entry.from_json(entry, int(found[2]))
        return Snapshot(revision=revision, since=since, flags=flags)


def _revision(file: BinaryIO) -> int | None:
    """Return the revision, or None unless the file has our layout. Leave the file at its first flag."""
    head = _HEAD_PATTERN.fullmatch(file.readline(200))
    if not head:
        return None
    file.seek(-len(_TAIL), os.SEEK_END)
    whole = file.read() == _TAIL
    file.seek(head.end())
    return int(head[1]) if whole else None


def flags_being_read(path: Path) -> set[str]:
    """Return the flags that running clients of this file have asked for."""
    recent = time.time() - _MARK_LASTS_SECONDS
    markers = [each for each in _markers_of(path).glob("*") if each.stat().st_mtime > recent]
    return {each.read_text("utf-8", "replace") for each in markers}


def _mark_as_read(path: Path, key: str) -> None:
    marker = _markers_of(path) / hashlib.sha256(key.encode()).hexdigest()[:32]
    if marker.exists() and marker.stat().st_size:
        marker.touch()
    else:
        marker.parent.mkdir(exist_ok=True)
        marker.write_text(key, "utf-8")


def _markers_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.read")


class FileSource:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._asked_for: Sequence[str] = ()
        self._mark_at = 0.0

    def updates(self, since: Callable[[], int], stop: threading.Event, *, wait: bool) -> Updates:
        seen, revision = None, 0
        while not stop.is_set():
            signature, changes = self._signature(), None
            if signature != seen:
                changes = read_snapshot(self._path, since())
                seen, revision = signature, changes.revision if changes else 0
            if self._asked_for and time.monotonic() >= self._mark_at:
                self._mark_at = time.monotonic() + _MARK_EVERY_SECONDS
                with contextlib.suppress(OSError):  # the application may have no right to write here
                    for key in self._asked_for:
                        _mark_as_read(self._path, key)
            yield Update(revision, changes)
            if wait:
                stop.wait(POLL_SECONDS)

    def report(self, keys: Sequence[str]) -> None:
        self._asked_for = keys

    def interrupt(self) -> None:
        """Setting `stop` already ends the wait."""

    def _signature(self) -> tuple[int, ...]:
        """Return something that changes whenever the file may have."""
        try:
            status = self._path.stat()
        except FileNotFoundError:
            return ()
        # Inodes are reused and file times are coarse, so read once a second whatever they say.
        return status.st_ino, status.st_mtime_ns, status.st_size, int(time.monotonic())
