"""The one place where settings become connections.

Each part imports its libraries when it is first used, so that a command loads only what it needs.
"""

import threading
from functools import cached_property
from typing import TYPE_CHECKING, Self

from rollout_worker.db.database import Database
from rollout_worker.errors import BadInput, Failure
from rollout_worker.home import SNAPSHOT_FILE
from rollout_worker.schedule.model import BUILTIN, DEFAULT_SOURCE
from rollout_worker.service.source_clock import SourceClock
from rollout_worker.settings import Settings
from rollout_worker.spelling import suggest
from rollout_worker.stores.builtin.publisher import Publisher
from rollout_worker.stores.builtin.store import BuiltinStore
from rollout_worker.stores.protocol import Store

if TYPE_CHECKING:
    from rollout_worker.metrics.protocol import Source
    from rollout_worker.metrics.reader import Reader
    from rollout_worker.notify.registry import Subscriber


class Runtime:
    """The database, metrics, stores and notifiers of one process.

    Each is opened when first used, so a mistake in a notifier's settings cannot stop a rollback.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._sources: dict[str, Source] = {}
        self._clocks: dict[str, SourceClock] = {}
        self._stores: dict[str, Store] = {}
        self._opening = threading.Lock()

    @cached_property
    def database(self) -> Database:
        url, home = self.settings.database_url, self.settings.home
        if url is None:
            try:
                home.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise Failure(f"cannot use {home} as ROLLOUT_HOME: {error.strerror}") from None
        address = url.get_secret_value() if url else home / "rollout.db"
        database = Database(address, self.settings.concurrency, self.settings.stores)
        try:
            database.migrate()
        except BaseException:
            database.close()
            raise
        return database

    @cached_property
    def publisher(self) -> Publisher:
        url = self.settings.redis_url
        return Publisher(self.database, url.get_secret_value() if url else self.settings.home / SNAPSHOT_FILE)

    @cached_property
    def notifiers(self) -> dict[str, "Subscriber"]:
        from rollout_worker.notify.registry import open_notifier

        return {name: open_notifier(name, options) for name, options in self.settings.notifiers.items()}

    def reader(self) -> "Reader":
        from rollout_worker.metrics.reader import Reader

        return Reader(self.source)

    def source(self, name: str) -> "Source":
        if name not in self.source_names:
            raise BadInput(f"the settings have no [sources.{name}]{suggest(name, self.source_names)}")
        from rollout_worker.metrics.registry import default_source, open_source

        with self._opening:
            if name not in self._sources:
                table = self.settings.sources.get(name)
                self._sources[name] = (
                    default_source(self.settings) if table is None else open_source(name, table)
                )
            return self._sources[name]

    @property
    def source_names(self) -> list[str]:
        return list(dict.fromkeys([DEFAULT_SOURCE, *self.settings.sources]))

    def source_clock(self, name: str) -> SourceClock:
        return self._clocks.get(name) or self._clocks.setdefault(name, SourceClock(name))

    def store(self, name: str) -> Store:
        if name == BUILTIN:
            return BuiltinStore(self.database, self.publisher)
        if name not in self.settings.stores:
            known = [BUILTIN, *self.settings.stores]
            raise BadInput(f"the settings have no [stores.{name}]{suggest(name, known)}")
        from rollout_worker.stores.registry import open_store

        with self._opening:
            if name not in self._stores:
                self._stores[name] = open_store(name, self.settings.stores[name])
            return self._stores[name]

    def open_all(self) -> None:
        """Open every part, so that a mistake in the settings shows now and not during a rollback."""
        _ = self.notifiers
        for name in self.source_names:
            self.source(name)
        for name in (*self.settings.stores, BUILTIN):
            self.store(name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for source in self._sources.values():
            getattr(source, "close", lambda: None)()
        for part in ("publisher", "database"):
            if part in vars(self):
                getattr(self, part).close()
