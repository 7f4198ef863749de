"""Tells a person when checks are late, and when they are on time again: once, however many workers see it."""

from sqlalchemy import Connection

from rollout_worker.db import audit, claims, outbox
from rollout_worker.db.database import Database
from rollout_worker.units import say_duration

#: Well below the usual `check_every`. A small overload makes checks late by about that interval, and no more.
_LATE_SECONDS = 10.0
#: How long checks must stay late, and on time, before it is said. A restarted worker has time to catch up.
_LATE_FOR_SECONDS, _ON_TIME_FOR_SECONDS = 60.0, 300.0
_LATE, _ON_TIME = "checks_late", "checks_on_time"
_TITLES = {
    _LATE: "Checks are late, so a faulty flag may stay on for longer",
    _ON_TIME: "Checks are on time again",
}


class LatenessWatch:
    """One worker's view of the checks that wait in the database."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._is_late, self._since = False, float("inf")

    def look(self) -> float:
        """Return the longest wait of a check, and announce a change that has lasted. Call it often."""
        now = self._database.now()
        with self._database.read() as connection:
            wait = claims.longest_wait(connection, now)
            is_late = wait >= _LATE_SECONDS
            self._since = min(self._since, now) if is_late == self._is_late else now
            self._is_late = is_late
            has_lasted = now - self._since >= (_LATE_FOR_SECONDS if is_late else _ON_TIME_FOR_SECONDS)
            is_news = has_lasted and is_late != _is_announced_late(connection)
        if is_news:
            self._announce(is_late, wait)
        return wait

    def _announce(self, is_late: bool, wait: float) -> None:
        action = _LATE if is_late else _ON_TIME
        reason = (
            f"a check has waited {say_duration(round(wait))} for a worker. Add a worker, raise check_every, "
            "or look for a store or source that hangs"
            if is_late
            else f"no check has been late for {say_duration(_ON_TIME_FOR_SECONDS)}"
        )
        with self._database.change() as change:
            if is_late != _is_announced_late(change.connection):  # another worker may have said it
                message = {
                    "title": _TITLES[action],
                    "entry": audit.append(change, action, "worker", reason).document(),
                    "notify": None,
                    "resolves": [] if is_late else [_LATE],
                }
                outbox.post(change.connection, message, change.now)


def _is_announced_late(connection: Connection) -> bool:
    return audit.latest_without_flag(connection, (_LATE, _ON_TIME)) == _LATE
