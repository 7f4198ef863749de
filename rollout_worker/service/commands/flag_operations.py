"""The operations on built-in flags that the command line, the API and the page share, as JSON documents."""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from rollout_worker.db import flags as stored_flags
from rollout_worker.db import rollouts
from rollout_worker.evaluator.evaluate import evaluate as evaluate_flag
from rollout_worker.evaluator.flag import Flag
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service.commands import flags
from rollout_worker.service.commands.actor import Actor
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.views import status
from rollout_worker.service.views.account import say_elsewhere

Document = dict[str, Any]


def every_flag(runtime: Runtime) -> list[Document]:
    with runtime.database.read() as connection:
        return [each.flag.document() for each in stored_flags.every(connection)]


def show(runtime: Runtime, key: str) -> Document:
    return _stored(runtime, key).flag.document()


def evaluate(runtime: Runtime, key: str, context: dict[str, Any], bucket_by: str | None) -> Document:
    """Evaluate a flag for one user, with the trace that explains the result."""
    stored = _stored(runtime, key)
    result = evaluate_flag(stored.flag, context, ramped=stored.ramped, bucket_by=bucket_by, trace=True)
    names = ("value", "enabled", "variant", "reason", "bucket", "group", "cohort", "trace")
    return {name: getattr(result, name) for name in names}


def apply(
    runtime: Runtime, written: Sequence[Flag], actor: Actor, reason: str, *, dry_run: bool
) -> list[Document]:
    """Create or update these flags, all of them or none."""
    for flag in written:
        actor.require(flag.key, BUILTIN)
    edits = flags.apply(runtime, written, actor.name, reason, dry_run=dry_run)
    for edit in edits:
        if warning := edit.flag.missing_percent_warning():
            edit.notes.append(warning)
    return [_document(runtime, edit) for edit in edits]


def edit(
    runtime: Runtime,
    action: str,
    key: str,
    actor: Actor,
    reason: str,
    *,
    percent: Decimal | None = None,
    group: str | None = None,
    enabled: bool | None = None,
) -> Document:
    """Apply `set`, `kill`, `unkill` or `reshuffle` to a flag. The options are those of `set`."""
    actor.require(key, BUILTIN)
    if action == "set":
        done = flags.set_flag(runtime, key, actor.name, reason, percent=percent, group=group, enabled=enabled)
    elif action == "reshuffle":
        done = flags.reshuffle(runtime, key, actor.name, reason)
    else:
        done = flags.kill(runtime, key, actor.name, reason, undo=action == "unkill")
    return _document(runtime, done)


def publish(runtime: Runtime, actor: Actor, *, move: bool) -> Document:
    actor.require_unlimited("publish every flag")
    return {"published": flags.republish(runtime, actor.name, move=move)}


def _stored(runtime: Runtime, key: str) -> stored_flags.Stored:
    with runtime.database.read() as connection:
        return stored_flags.require(connection, key)


def _document(runtime: Runtime, done: flags.Edit) -> Document:
    with runtime.database.read() as connection:
        elsewhere = say_elsewhere(rollouts.in_every_store(connection, done.flag.key), BUILTIN)
    return {
        "flag": done.flag.document(),
        "changes": done.changes,
        "notes": [*([f"this is only the built-in flag. {elsewhere}"] if elsewhere else []), *done.notes],
        "who_is_in": done.flag.who_is_in(),
        "published": done.published,
        "failed": not done.published and not status.fleet(runtime).workers,
    }
