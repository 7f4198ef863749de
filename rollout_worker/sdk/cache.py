"""The last known flags on disk, for a process that starts while its source is down.

The file's first line names the source and the revision, and its second is the snapshot. Its modification
time is when the source last confirmed it. Many processes may share one file.
"""

import contextlib
import json
import logging
import os
import time
from pathlib import Path
from typing import NamedTuple

from rollout_worker.sdk.catalog import Catalog
from rollout_worker.sdk.disk import locked, replace_file
from rollout_worker.sdk.snapshot import Snapshot, SourceError

log = logging.getLogger("rollout_worker.sdk")

#: How often the file's time is renewed while the flags do not change.
RENEW_SECONDS = 5.0
#: Short, because no change is fetched meanwhile.
LOCK_TIMEOUT_SECONDS = 0.25


class Cached(NamedTuple):
    snapshot: Snapshot
    source_name: str
    confirmed_at: float
    #: False in files from the first releases, whose name for an HTTP source leaves out the path.
    names_path: bool

    def may_be_from(self, source_name: str) -> bool:
        has_any_path = not self.names_path and source_name.startswith(f"{self.source_name} (path ")
        return source_name == self.source_name or has_any_path


class Cache:
    """Loads and saves the cache file. Trouble with it is logged, not raised: applications can do without."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._saved_revision = 0
        self._renew_at = 0.0
        self._failing = False

    def load(self) -> Cached | None:
        try:
            with self._path.open("rb") as file:
                source_name, _, names_path = _parse_header(file.readline())
                snapshot = Snapshot.from_json(file.read())
                return Cached(snapshot, source_name, os.fstat(file.fileno()).st_mtime, names_path)
        except FileNotFoundError:
            return None
        except (OSError, SourceError) as error:
            log.warning("ignoring the flags cache %s: %s", self._path, _explain(error))
            return None

    def save(self, catalog: Catalog, source_name: str, confirmed_at: float) -> None:
        """Bring the file up to the catalog, unless it holds newer flags from the same source."""
        if catalog.revision == self._saved_revision and time.monotonic() < self._renew_at:
            return
        try:
            self._write(catalog, source_name, max(confirmed_at, 0))
        except OSError as error:
            if not self._failing:
                log.warning("cannot write the flags cache %s: %s", self._path, _explain(error))
            self._failing = True
        else:
            self._failing = False
            self._saved_revision, self._renew_at = catalog.revision, time.monotonic() + RENEW_SECONDS

    def _write(self, catalog: Catalog, source_name: str, confirmed_at: float) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with locked(self._path, LOCK_TIMEOUT_SECONDS):
            held = self._held_revision(source_name)
            if held < catalog.revision:
                header = json.dumps({"source": source_name, "revision": catalog.revision, "names_path": True})
                replace_file(self._path, f"{header}\n{catalog.snapshot().to_json()}\n".encode())
            elif held > catalog.revision or confirmed_at <= self._path.stat().st_mtime:
                return
            os.utime(self._path, (confirmed_at, confirmed_at))

    def _held_revision(self, source_name: str) -> int:
        """Return the file's revision, or 0 if it is missing, damaged or another source's."""
        with contextlib.suppress(FileNotFoundError, SourceError), self._path.open("rb") as file:
            held_source, revision, _ = _parse_header(file.readline())
            if not self._saved_revision:  # once: a damaged body under a sound header must be replaced too
                Snapshot.from_json(file.read())
            return revision if held_source == source_name else 0
        return 0


def _parse_header(line: bytes) -> tuple[str, int, bool]:
    with contextlib.suppress(ValueError, RecursionError):
        match json.loads(line):
            case {"source": str(source_name), "revision": int(revision), **rest}:
                return source_name, revision, "names_path" in rest
    raise SourceError("what it holds is not a cache of flags")


def _explain(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
