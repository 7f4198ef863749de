"""The backend that works on the database, Prometheus and the stores from this process.

What only some commands need is imported by their methods, so that a rollback starts quickly.
"""

import getpass
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from decimal import Decimal
from typing import Any

from rollout_worker.cli.backends.protocol import AuditFilter, Backend, Document
from rollout_worker.cli.terminal.output import warn
from rollout_worker.db import audit, rollouts
from rollout_worker.errors import Failure
from rollout_worker.evaluator.flag import Flag
from rollout_worker.logs import start_logging
from rollout_worker.schedule.model import Schedule
from rollout_worker.service.commands import flag_operations, operations
from rollout_worker.service.commands.actor import Actor
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views import status
from rollout_worker.service.views.export import as_text


class Local(Backend):
    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self._actor = Actor(_actor_name(runtime))

    def start(self, schedule: Schedule, *, retry: bool, replace: bool, dry_run: bool = False) -> Document:
        return operations.start(
            self.runtime, schedule, self._actor, retry=retry, replace=replace, dry_run=dry_run
        )

    def check(self, schedule: Schedule) -> Document:
        from rollout_worker.service.commands.preflight import preflight

        return preflight(self.runtime, schedule).document()

    def status(self, flag: str, store: str | None = None) -> Document:
        return status.status(self.runtime, flag, store)

    def listing(self, limit: int | None, store: str | None = None) -> Document:
        listing = status.listing(self.runtime, limit, store=store)
        return {"rollouts": listing.rollouts, "total": listing.total, "freeze": listing.fleet.freeze}

    def stores(self) -> list[str]:
        return operations.stores_in_use(self.runtime)

    def control(
        self,
        action: str,
        flag: str,
        store: str | None,
        reason: str,
        *,
        percent: Decimal | None = None,
        force: bool = False,
    ) -> Document:
        return operations.control(
            self.runtime, action, flag, store, self._actor, reason, percent=percent, force=force
        )

    def roll_back_many(
        self, flag: str | None, stores: Sequence[str], reason: str
    ) -> tuple[list[Document], int]:
        return operations.roll_back_many(self.runtime, flag, stores, self._actor, reason)

    def set_freeze(self, frozen: bool, reason: str) -> Document:
        return operations.set_freeze(self.runtime, frozen, self._actor, reason)

    def entries(self, wanted: AuditFilter) -> Iterator[Document]:
        return (entry.document() for entry in operations.audit_entries(self.runtime, **wanted))

    def export(self, wanted: AuditFilter, form: str) -> Iterator[str]:
        return as_text(self.runtime, operations.audit_entries(self.runtime, **wanted), form)

    def verify(self) -> Document:
        return audit.verify(self.runtime.database).document()

    def flags(self) -> list[Document]:
        return flag_operations.every_flag(self.runtime)

    def flag(self, key: str) -> Document:
        return flag_operations.show(self.runtime, key)

    def evaluate(self, key: str, context: Document, bucket_by: str | None) -> Document:
        return flag_operations.evaluate(self.runtime, key, context, bucket_by)

    def apply_flags(self, flags: Sequence[Flag], reason: str, *, dry_run: bool) -> list[Document]:
        return flag_operations.apply(self.runtime, flags, self._actor, reason, dry_run=dry_run)

    def edit_flag(self, action: str, key: str, reason: str, **setting: Any) -> Document:
        return flag_operations.edit(self.runtime, action, key, self._actor, reason, **setting)

    def publish_flags(self, move: bool) -> Document:
        return flag_operations.publish(self.runtime, self._actor, move=move)

    def prepare_to_work(self) -> None:
        from rollout_worker.service.views.health import refuse_redis_cluster

        self.runtime.open_all()
        refuse_redis_cluster(self.runtime)
        start_logging(self.runtime.settings.log_format or "text", "warning")

    def working_if_needed(self, resume_with: str) -> AbstractContextManager[Callable[[], None]]:
        from rollout_worker.cli.backends.own_worker import working_if_needed

        return working_if_needed(self.runtime, resume_with)

    def complete_account(self, flag: str, store: str) -> None:
        from rollout_worker.service.checks.after_rollback import locate_breach

        with self.runtime.database.read() as connection:
            rollout = rollouts.require(connection, flag, store)
        locate_breach(self.runtime, rollout, self.runtime.database.now())

    def send_notifications(self) -> None:
        try:
            if self.runtime.settings.notifiers and not status.fleet(self.runtime).workers:
                from rollout_worker.cli.backends.own_worker import send_notifications

                send_notifications(self.runtime)
        except Failure as error:
            warn(f"no notification was sent: {error}")


def _actor_name(runtime: Runtime) -> str:
    """Return the name that the audit log records for this command."""
    try:
        return runtime.settings.actor or getpass.getuser()
    except (KeyError, OSError):
        return "unknown"
