"""The backend that asks a server, and needs only its address and a token."""

import contextlib
import json
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from rollout_worker.cli.backends.connection import Connection, NoSuchRoute
from rollout_worker.cli.backends.protocol import AuditFilter, Backend, Document
from rollout_worker.errors import NotFound

if TYPE_CHECKING:
    from rollout_worker.evaluator.flag import Flag
    from rollout_worker.schedule.model import Schedule

_EVERY_ROLLOUT = 10**9
_PERCENT_FIELDS = {"promote": "to", "retry": "from"}


class Remote(Backend):
    def __init__(self, connection: Connection) -> None:
        self._server = connection

    def start(self, schedule: "Schedule", *, retry: bool, replace: bool, dry_run: bool = False) -> Document:
        options = {"retry": retry, "replace": replace, "dry_run": dry_run}
        return self._post_schedule("rollouts", schedule, options)

    def check(self, schedule: "Schedule") -> Document:
        return self._post_schedule("check", schedule, {})

    def status(self, flag: str, store: str | None = None) -> Document:
        return dict(self._server.get(_path_of(flag), {"store": store}))

    def listing(self, limit: int | None, store: str | None = None) -> Document:
        # In one request, because the order may change between two pages.
        query = {"limit": limit or _EVERY_ROLLOUT, "store": store}
        rollouts, headers = self._server.get_with_headers("rollouts", query)
        freeze = self._server.get("freeze")["freeze"]
        return {"rollouts": rollouts, "total": int(headers["x-total-count"]), "freeze": freeze}

    def stores(self) -> list[str]:
        try:
            return list(self._server.get("stores"))
        except NoSuchRoute:
            return []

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
        if store is not None:
            self._require_stores()
        body: Document = {"reason": reason, **({"force": True} if force else {})}
        if percent is not None:
            body[_PERCENT_FIELDS[action]] = str(percent)
        return dict(self._server.post(f"{_path_of(flag)}/{action}", body, {"store": store}))

    def roll_back_many(
        self, flag: str | None, stores: Sequence[str], reason: str
    ) -> tuple[list[Document], int]:
        if stores:
            self._require_stores()
        path = "rollback-all" if flag is None else f"{_path_of(flag)}/rollback-all"
        statuses, headers = self._server.post_with_headers(path, {"reason": reason}, {"store": list(stores)})
        return statuses, int(headers.get("x-left-alone", 0))

    def set_freeze(self, frozen: bool, reason: str) -> Document:
        return dict(self._server.post("freeze" if frozen else "unfreeze", {"reason": reason}))

    def entries(self, wanted: AuditFilter) -> Iterator[Document]:
        unfinished = ""
        for text in self.export(wanted, "jsonl"):
            *lines, unfinished = (unfinished + text).split("\n")
            yield from map(json.loads, lines)

    def export(self, wanted: AuditFilter, form: str) -> Iterator[str]:
        return self._server.stream("audit", {**wanted, "format": form})

    def verify(self) -> Document:
        return dict(self._server.get("audit/verify", slow=True))

    def flags(self) -> list[Document]:
        return list(self._server.get("flags"))

    def flag(self, key: str) -> Document:
        return dict(self._server.get(_path_of(key, "flags")))

    def evaluate(self, key: str, context: Document, bucket_by: str | None) -> Document:
        return dict(
            self._server.post(f"{_path_of(key, 'flags')}/eval", {"context": context, "bucket_by": bucket_by})
        )

    def apply_flags(self, flags: Sequence["Flag"], reason: str, *, dry_run: bool) -> list[Document]:
        """Send only the keys that were written: one that is left out must not undo a kill."""
        written = [
            {name: value for name, value in flag.document().items() if name in flag.model_fields_set}
            for flag in flags
        ]
        return list(self._server.post("flags", {"flags": written, "reason": reason, "dry_run": dry_run}))

    def edit_flag(self, action: str, key: str, reason: str, **setting: Any) -> Document:
        body = {name: str(value) if isinstance(value, Decimal) else value for name, value in setting.items()}
        return dict(self._server.post(f"{_path_of(key, 'flags')}/{action}", {**body, "reason": reason}))

    def publish_flags(self, move: bool) -> Document:
        return dict(self._server.post("publish", {}, {"move": move}))

    def prepare_to_work(self) -> None:
        """Do nothing: the workers are the server's."""

    def working_if_needed(self, resume_with: str) -> contextlib.AbstractContextManager[Callable[[], None]]:
        return contextlib.nullcontext(lambda: None)

    def complete_account(self, flag: str, store: str) -> None:
        """Do nothing: the server's workers complete it."""

    def send_notifications(self) -> None:
        """Do nothing: the server sends them."""

    def _require_stores(self) -> None:
        """Raise for a server of an earlier release, which would ignore the store and act in any."""
        self._server.get("stores")

    def _post_schedule(self, path: str, schedule: "Schedule", options: dict[str, Any]) -> Document:
        """Send only the keys that were written, so that a client of a later release can use this server."""
        written = schedule.model_dump(mode="json", by_alias=True, exclude_unset=True)
        answer: Document = self._server.post(path, written, options)
        del answer["schedule_warnings"]  # the command has shown these already, with the file's own lines
        return answer


def _path_of(flag: str, collection: str = "rollouts") -> str:
    """Return the path of a rollout or a flag. A name that no flag can have must not lead to another route."""
    if "/" in flag or not flag.strip("."):
        what = "rollout of" if collection == "rollouts" else "built-in flag"
        raise NotFound(f"there is no {what} {flag!r}")
    return f"{collection}/{quote(flag, safe='', errors='replace')}"
