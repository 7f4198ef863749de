"""The flags in our own database, as a store."""

from decimal import Decimal

from sqlalchemy import Connection

from rollout_worker.db import flags, rollouts
from rollout_worker.db.database import Database
from rollout_worker.evaluator.flag import Flag
from rollout_worker.spelling import suggest
from rollout_worker.stores.protocol import FlagState, StoreError, Unrampable
from rollout_worker.stores.publisher import Publisher


class BuiltinStore:
    def __init__(self, database: Database, publisher: Publisher) -> None:
        self._database, self._publisher = database, publisher

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        with self._database.read() as connection:
            return state_of(_stored(connection, flag).flag, group)

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        """The flag and the intent share a database, so a write that has gone stale is never made."""
        with self._database.change() as change:
            stored = _stored(change.connection, flag)
            rollout = rollouts.latest(change.connection, flag)
            wanted = rollout is None or (rollout.progress.state.live and rollout.progress.percent == percent)
            if state_of(stored.flag, group).percent != percent and wanted:
                try:
                    moved = stored.flag.with_percent(group, percent)
                except ValueError as error:
                    raise StoreError(str(error)) from None
                flags.put(change, stored._replace(flag=moved))
        self._publisher.publish()


def state_of(flag: Flag, group: str | None) -> FlagState:
    groups = [each.id for each in flag.groups]
    if group is not None and group not in groups:
        raise Unrampable(f"{flag.key} has no group {group!r}{suggest(group, groups)}")
    problems = []
    if flag.killed:
        problems.append(f"{flag.key} is killed: undo that with `rollout flags kill {flag.key} --undo`")
    if not flag.enabled:
        problems.append(f"{flag.key} is switched off: switch it on with `rollout flags set {flag.key} --on`")
    return FlagState(
        percent=flag.percent_of(group),
        fingerprint=flag.fingerprint(group),
        finest_step=flag.finest_step,
        problems=tuple(problems),
        keepers=flag.keepers(group),
    )


def _stored(connection: Connection, key: str) -> flags.Stored:
    if stored := flags.get(connection, key):
        return stored
    raise Unrampable(f"there is no built-in flag {key}: create it with `rollout flags apply`")
