"""Takes a source's updates into a catalog and its cache, and knows how current the flags are."""

import logging
import math
import os
import time
from collections.abc import Callable

from rollout_worker.sdk.cache import Cache
from rollout_worker.sdk.catalog import Catalog
from rollout_worker.sdk.snapshot import Snapshot, SourceError
from rollout_worker.sdk.source import Update

log = logging.getLogger("rollout_worker.sdk")


class Updater:
    def __init__(self, catalog: Catalog, source_name: str, cache: Cache | None) -> None:
        self.catalog = catalog
        self.source_name = source_name
        #: Why the flags may be out of date, or None while the source confirms them.
        self.problem: str | None = "it has not answered yet"
        #: Called after each update and each failure.
        self.listeners: list[Callable[[], None]] = []
        self._cache = cache
        #: The source that the cached flags came from, until a live source has sent all of its own.
        self._cached_from: str | None = None
        self._confirmed_at = -math.inf
        self._logged_problem: str | None = None
        self.load_cache()

    @property
    def age(self) -> float:
        """Seconds since the source last confirmed the flags; infinite while there are none."""
        return max(0.0, time.time() - self._confirmed_at)

    def since(self) -> int:
        """Return the revision to ask about. Cached flags may be another database's, so ask for all then."""
        return self.catalog.revision if self._cached_from is None else 0

    def load_cache(self) -> None:
        """Take the cached flags, if they are this source's and newer than those in memory."""
        cached = self._cache.load() if self._cache else None
        if cached is None or cached.snapshot.revision <= self.catalog.revision:
            return
        if not cached.may_be_from(self.source_name):
            log.warning("ignoring the cached flags, which are from another source: %s", cached.source_name)
        elif not self.catalog.revision or cached.source_name == self.source_name:
            self.catalog.replace(cached.snapshot)
            self._cached_from, self._confirmed_at = cached.source_name, cached.confirmed_at

    def take(self, update: Update) -> None:
        """Apply a source's update to the catalog and the cache, and note whether it confirms the flags."""
        if self._cached_from not in (None, self.source_name):  # they may be another server's: keep none
            self.catalog.replace(update.changes or Snapshot(revision=0, flags={}))
            self._cached_from, self._confirmed_at = None, -math.inf
        elif update.changes and update.changes.revision:
            if self._cached_from is None:
                self.catalog.apply(update.changes)
            elif update.revision >= self.catalog.revision:
                self.catalog.replace(update.changes)
            self._cached_from = None
        problem = update.problem
        if update.revision < self.catalog.revision:
            problem = "its flags are older than ours" if update.revision else "it holds no flags"
        if self.catalog.revision and not problem:
            self._confirmed_at = time.time()
        if self._cache and self.catalog.revision and self._cached_from is None:
            self._cache.save(self.catalog, self.source_name, self._confirmed_at)
        self._set_problem(problem)

    def fail(self, error: Exception) -> None:
        self._set_problem(describe(error))

    def consequence(self) -> str:
        """Say what the application gets while the source is away."""
        if self._cached_from is not None:
            return f"using the cached flags from {self._cached_from}, {self.age:,.0f}s old"
        return "keeping the last ones" if self.catalog.revision else "every flag is off"

    def _set_problem(self, problem: str | None) -> None:
        if problem and problem != self._logged_problem:
            log.warning(
                "cannot get flags from %s (%s): %s, and retrying",
                self.source_name,
                problem,
                self.consequence(),
            )
        elif self._logged_problem and not problem:
            log.info("getting flags from %s again", self.source_name)
        self.problem = self._logged_problem = problem
        for listener in tuple(self.listeners):
            listener()


def describe(error: Exception) -> str:
    """Describe an error without another library's message, which may quote the URL or a header."""
    if isinstance(error, SourceError):
        return str(error)
    for cause in (error, error.__context__):
        if isinstance(cause, OSError) and type(cause).__module__ == "builtins" and cause.errno:
            return os.strerror(cause.errno)
    return type(error).__name__
