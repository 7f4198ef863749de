"""What commands ask of rollout-worker, whether it runs in this process or on a server.

Answers are JSON documents and failures are the errors of `rollout_worker.errors`. Commands never know which
backend they have, so their output and exit status are the same with both.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, Protocol, TypedDict

if TYPE_CHECKING:
    from rollout_worker.evaluator.flag import Flag
    from rollout_worker.schedule.model import Schedule

Document = dict[str, Any]


class AuditFilter(TypedDict, total=False):
    """Which audit entries are wanted. Times are as a person typed them."""

    flag: str | None
    store: str | None
    action: str | None
    actor: str | None
    since: str | None
    until: str | None
    rollout: int
    after: int


class Backend(Protocol):
    def start(self, schedule: "Schedule", *, retry: bool, replace: bool, dry_run: bool = False) -> Document:
        """Start a rollout. Return its status with `changed`, `outcome`, `dry_run` and `warnings`."""

    def check(self, schedule: "Schedule") -> Document:
        """Try a schedule against the live metrics and the flag."""

    def status(self, flag: str, store: str | None = None) -> Document:
        """Return the status of the flag's latest rollout in a store, or else of the one started last."""

    def listing(self, limit: int | None, store: str | None = None) -> Document:
        """Return `rollouts`, the most urgent first, with their `total` and any `freeze`."""

    def stores(self) -> list[str]:
        """Name the stores that are in use."""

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
        """Apply a control such as `pause`. Return the status with `changed`."""

    def roll_back_many(
        self, flag: str | None, stores: Sequence[str], reason: str
    ) -> tuple[list[Document], int]:
        """Roll back a flag, or all if None. Return the statuses, and how many the caller may not change."""

    def set_freeze(self, frozen: bool, reason: str) -> Document:
        """Set or lift the freeze. Return `frozen` and `changed`."""

    def entries(self, wanted: AuditFilter) -> Iterator[Document]:
        """Yield audit entries, oldest first."""

    def entries_after(self, flag: str, rollout: int, after: int) -> list[Document]:
        """Return one rollout's audit entries whose id is above `after`."""
        return list(self.entries({"flag": flag, "rollout": rollout, "after": after}))

    def export(self, wanted: AuditFilter, form: str) -> Iterator[str]:
        """Yield audit entries as pieces of one json, jsonl or csv text."""

    def verify(self) -> Document:
        """Check the audit log's hash chain."""

    def flags(self) -> list[Document]:
        """Return every built-in flag."""

    def flag(self, key: str) -> Document:
        """Return one built-in flag."""

    def evaluate(self, key: str, context: Document, bucket_by: str | None) -> Document:
        """Evaluate a built-in flag for one user, with the trace."""

    def apply_flags(self, flags: Sequence["Flag"], reason: str, *, dry_run: bool) -> list[Document]:
        """Create or update built-in flags. Return each with its `changes` and `notes`."""

    def edit_flag(self, action: str, key: str, reason: str, **setting: Any) -> Document:
        """Apply `set`, `kill`, `unkill` or `reshuffle`. `set` takes `percent`, `group` and `enabled`."""

    def publish_flags(self, move: bool) -> Document:
        """Send every built-in flag to applications anew."""

    def prepare_to_work(self) -> None:
        """Raise now for any setting that would stop a worker in this process."""

    def working_if_needed(self, resume_with: str) -> contextlib.AbstractContextManager[Callable[[], None]]:
        """Be the worker if there is none, where that is possible. Yield a function to call at every poll."""

    def complete_account(self, flag: str, store: str) -> None:
        """Look now for where a rollback's breach was, since this process's worker is about to stop."""

    def send_notifications(self) -> None:
        """Send waiting notifications if no worker is alive to do it."""
