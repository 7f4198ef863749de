"""The flags in our own database, as a store."""

from dataclasses import replace
from decimal import Decimal

from sqlalchemy import Connection

from rollout_worker.db import flags, rollouts
from rollout_worker.db.database import Database
from rollout_worker.engine.progress import State
from rollout_worker.evaluator.flag import Flag
from rollout_worker.phrases import command
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.spelling import suggest
from rollout_worker.stores.builtin.publisher import Publisher
from rollout_worker.stores.protocol import FlagState, Unrampable, WriteRefused


class BuiltinStore:
    def __init__(self, database: Database, publisher: Publisher) -> None:
        self._database, self._publisher = database, publisher

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        with self._database.read() as connection:
            return _state_for_rollout(_stored(connection, flag).flag, group)

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        """Set the percentage and publish it. The intent is in the same database, so no write is stale."""
        with self._database.change() as change:
            stored = _stored(change.connection, flag)
            held = _state_for_rollout(stored.flag, group).percent
            wanted = _is_wanted(rollouts.latest(change.connection, flag, BUILTIN), group, held, percent)
            if held != percent and wanted and group in stored.flag.splits():
                try:
                    moved = stored.flag.with_percent(group, percent)
                except ValueError as error:
                    raise WriteRefused(str(error)) from None
                flags.put(change, stored._replace(flag=moved))
        self._publisher.publish()


def state_of(flag: Flag, group: str | None) -> FlagState:
    """Describe a flag, or one group of it, as a store would. Raise Unrampable for an unknown group."""
    groups = [each.id for each in flag.groups]
    if group is not None and group not in groups:
        raise Unrampable(f"{flag.key} has no group {group!r}{suggest(group, groups)}")
    problems = []
    if flag.killed:
        problems.append(f"{flag.key} is killed: undo that with `{command('flags kill', flag.key, '--undo')}`")
    if not flag.enabled:
        problems.append(
            f"{flag.key} is switched off: switch it on with `{command('flags set', flag.key, '--on')}`"
        )
    return FlagState(
        percent=flag.percent_of(group),
        fingerprint=flag.fingerprint(group),
        finest_step=flag.finest_step,
        problems=tuple(problems),
        keepers=flag.keepers(group),
        off=flag.killed or not flag.enabled,
    )


def _state_for_rollout(flag: Flag, group: str | None) -> FlagState:
    """Return the flag's state. A group that is gone from a flag that is off has nobody exposed."""
    if group not in flag.splits() and (own := state_of(flag, None)).off:
        return replace(own, percent=Decimal(0))
    return state_of(flag, group)


def _is_wanted(rollout: rollouts.Rollout | None, group: str | None, held: Decimal, percent: Decimal) -> bool:
    """Return True if moving the flag from `held` to `percent` is what its rollout wants now."""
    if rollout is None:
        return True
    progress = rollout.progress
    if rollout.group != group:
        return False
    if progress.state == State.ROLLING_BACK:
        return percent <= min(progress.percent, held)
    return progress.state.live and progress.percent == percent


def _stored(connection: Connection, key: str) -> flags.Stored:
    if stored := flags.get(connection, key):
        return stored
    raise Unrampable(f"there is no built-in flag {key}: create it with `rollout flags apply`")
