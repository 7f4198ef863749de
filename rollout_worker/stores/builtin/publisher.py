"""Carries the built-in flags from the database to where applications read them.

The database records that place. A process whose settings name another one still sends the flags there, but
never reports them as published.
"""

import socket
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from rollout_worker.db import audit, destination, flags
from rollout_worker.db.database import Database
from rollout_worker.db.destination import Destination
from rollout_worker.sdk import file_source
from rollout_worker.sdk.snapshot import Snapshot
from rollout_worker.stores.protocol import StoreError

if TYPE_CHECKING:
    from rollout_worker.stores.builtin.redis_place import RedisPlace

T = TypeVar("T")
_MOVE = "`rollout flags publish --move`"


class NotPublished(StoreError):
    """The database has the change, and applications cannot see it yet."""


class _File:
    errors: tuple[type[Exception], ...] = (OSError,)
    passing_errors: tuple[type[Exception], ...] = ()

    def __init__(self, path: Path) -> None:
        self._path, self._token_path = path, path.with_name(f"{path.name}.id")
        self.name = f"the file {path} on {socket.gethostname()}"

    def revision(self) -> int:
        return file_source.written_revision(self._path)

    def send(self, snapshot: Snapshot) -> bool:
        return file_source.write_snapshot(self._path, snapshot)

    def flags_being_read(self) -> set[str]:
        return file_source.flags_being_read(self._path)

    def token(self) -> str | None:
        return self._token_path.read_text(errors="replace") if self._token_path.exists() else None

    def set_token(self, token: str) -> None:
        self._token_path.parent.mkdir(parents=True, exist_ok=True)
        self._token_path.write_text(token)

    def close(self) -> None:
        """A file is open only while it is read or written."""


def _open_place(destination: str | Path) -> "_File | RedisPlace":
    if isinstance(destination, Path):
        return _File(destination)
    from rollout_worker.stores.builtin.redis_place import RedisPlace  # redis is slow to import

    return RedisPlace(destination)


class Publisher:
    def __init__(self, database: Database, destination: str | Path) -> None:
        """`destination` is the address of Redis, or the snapshot file of the embedded default."""
        self._database = database
        self._place = _open_place(destination)
        #: The recorded token, once this place has been found to be its destination. It outlives a flush.
        self._known_token: str | None = None
        self._worker_has_claimed = False

    def publish(self) -> None:
        """Send whatever the destination lacks: one flag after a change, all of them after a flush."""
        elsewhere = self._with_retries(self._send_missing)
        if elsewhere is None:
            return
        where = f"they read flags from {elsewhere.name}" if elsewhere.name else "they read flags elsewhere"
        raise NotPublished(
            f"applications cannot see the change yet: {where}, and this process publishes to "
            f"{self._place.name}. Give it the workers' ROLLOUT_REDIS_URL or ROLLOUT_HOME, or let a worker "
            f"publish it. If applications have moved, run {_MOVE}"
        )

    def claim_for_worker(self) -> None:
        """Once, record a worker's destination as the one in use. A file never replaces Redis unasked."""
        if self._worker_has_claimed:
            return
        with self._database.read() as connection:
            recorded = destination.get(connection)
        if not isinstance(self._place, _File) or not (recorded.name or "").startswith("Redis"):
            self.move_here("worker")
        self._worker_has_claimed = True

    def move_here(self, actor: str) -> None:
        """Record that applications read flags from this process's destination."""
        with self._database.read() as connection:
            recorded = destination.get(connection)
        if self._with_retries(lambda: self._is_here(recorded)):
            return
        with self._database.change() as change:
            before = destination.get(change.connection)
            if before.name != self._place.name:
                destination.put(change.connection, self._place.name)
                if before.name:
                    reason = f"flags are now published to {self._place.name}, instead of {before.name}"
                    audit.append(change, "flags_moved", actor, reason)

    def flags_being_read(self) -> set[str]:
        """Return the flags that applications show they are reading here; none if that cannot be asked."""
        try:
            return self._place.flags_being_read()
        except self._place.errors:
            return set()

    def close(self) -> None:
        self._place.close()

    def _send_missing(self) -> Destination | None:
        """Bring this process's destination up to date. Return the recorded one, if that is another."""
        for _ in range(3):
            held = self._place.revision()
            with self._database.read() as connection:
                recorded, snapshot = destination.get(connection), flags.changed_since(connection, held)
            if recorded.name == "" and not held:  # no application has ever read flags from here
                return recorded
            if not recorded.name:
                recorded = self._claim_if_unrecorded()
            if not snapshot.flags or self._place.send(snapshot):
                return None if self._is_here(recorded) else recorded
        raise OSError("it keeps losing what is sent")

    def _claim_if_unrecorded(self) -> Destination:
        with self._database.change() as change:
            recorded = destination.get(change.connection)
            return recorded if recorded.name else destination.put(change.connection, self._place.name)

    def _is_here(self, recorded: Destination) -> bool:
        """Return True if this is the recorded destination, and leave the token there if it is missing."""
        if recorded.token is None:
            return False
        found = self._place.token()
        if recorded.name != self._place.name and recorded.token not in (found, self._known_token):
            return False
        if found != recorded.token:
            self._place.set_token(recorded.token)
        self._known_token = recorded.token
        return True

    def _with_retries(self, action: Callable[[], T]) -> T:
        for _ in range(3):
            try:
                return action()
            except self._place.errors as error:
                cause = str(error)
                if not isinstance(error, self._place.passing_errors):
                    break
        raise NotPublished(f"applications cannot see the change until {self._place.name} takes it: {cause}")
