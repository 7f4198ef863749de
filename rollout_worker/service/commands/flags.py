"""Changes the built-in flags. Every change is audited, and none may move users during a live rollout."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

from rollout_worker.db import audit, flags, rollouts, stores
from rollout_worker.db.database import Change
from rollout_worker.db.rollouts import Rollout
from rollout_worker.engine import transitions
from rollout_worker.engine.progress import State
from rollout_worker.errors import BadInput, Conflict
from rollout_worker.evaluator.changes import reshuffle_share
from rollout_worker.evaluator.flag import Flag
from rollout_worker.phrases import command
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.service.commit import record
from rollout_worker.service.runtime import Runtime
from rollout_worker.service.storable import storable
from rollout_worker.service.store_sync import outside_edit
from rollout_worker.spelling import suggest
from rollout_worker.stores.builtin.publisher import NotPublished
from rollout_worker.stores.builtin.store import state_of


@dataclass
class Edit:
    flag: Flag
    #: What is different now; empty when nothing is.
    changes: list[str]
    notes: list[str] = field(default_factory=list)
    #: False when applications cannot see the change yet. The last note says why.
    published: bool = True


class _DryRun(Exception):
    pass


def apply(
    runtime: Runtime, written: Sequence[Flag], actor: str, reason: str = "", *, dry_run: bool = False
) -> list[Edit]:
    """Create or update these flags, all of them or none."""
    try:
        with runtime.database.change() as change:
            edits = [_apply_one(change, flag, actor, reason) for flag in written]
            if dry_run:
                raise _DryRun
    except _DryRun:
        return edits
    _publish_edits(runtime, edits)
    return edits


def set_flag(
    runtime: Runtime,
    key: str,
    actor: str,
    reason: str = "",
    *,
    percent: Decimal | None = None,
    group: str | None = None,
    enabled: bool | None = None,
) -> Edit:
    def edited(flag: Flag) -> Flag:
        groups = [each.id for each in flag.groups]
        if group is not None and group not in groups:
            raise BadInput(f"{key} has no group {group!r}{suggest(group, groups)}")
        if percent is not None:
            flag = flag.with_percent(group, percent)
        return flag if enabled is None else flag.model_copy(update={"enabled": enabled})

    return _edit(runtime, key, edited, "flag_changed", actor, reason)


def kill(runtime: Runtime, key: str, actor: str, reason: str = "", *, undo: bool = False) -> Edit:
    """Set or release the kill switch, which turns the flag off for everyone."""
    action = "flag_changed" if undo else "flag_killed"
    return _edit(
        runtime, key, lambda flag: flag.model_copy(update={"killed": not undo}), action, actor, reason
    )


def reshuffle(runtime: Runtime, key: str, actor: str, reason: str = "") -> Edit:
    return _edit(runtime, key, Flag.reshuffled, "flag_reshuffled", actor, reason)


def publish(runtime: Runtime) -> tuple[str, ...]:
    """Publish the flags. Return a warning if that fails: workers then publish them as soon as they can."""
    try:
        runtime.publisher.publish()
    except NotPublished as error:
        return (str(error),)
    return ()


def republish(runtime: Runtime, actor: str, *, move: bool = False) -> int:
    """Send every flag anew, and return how many. After a restore, applications would keep newer ones.

    With `move`, first record that applications read flags from this process's destination.
    """
    if move:
        runtime.publisher.move_here(storable(actor))
    with runtime.database.change() as change:
        count = flags.renew_all(change)
        audit.append(
            change, "flags_published", storable(actor), f"sent all {count} flags to applications anew"
        )
    runtime.publisher.publish()
    return count


def _edit(
    runtime: Runtime, key: str, edited: Callable[[Flag], Flag], action: str, actor: str, reason: str
) -> Edit:
    with runtime.database.change() as change:
        old = flags.require(change.connection, key)
        try:
            new = edited(old.flag)
        except ValueError as error:
            raise BadInput(f"{key}: {error}") from None
        edit = _save(change, old, new, _rollout_of(change, key), action, actor, reason)
    _publish_edits(runtime, [edit])
    return edit


def _publish_edits(runtime: Runtime, edits: Sequence[Edit]) -> None:
    warnings = publish(runtime)
    edits[-1].notes += warnings
    for edit in edits:
        edit.published = not warnings


def _apply_one(change: Change, flag: Flag, actor: str, reason: str) -> Edit:
    """Save one flag from a file, keeping the percentages that rollouts own."""
    old, notes = flags.get(change.connection, flag.key), flag.warnings()
    rollout = _rollout_of(change, flag.key)
    if old:
        # A file that says nothing of them does not undo `kill`, `set --off` or `reshuffle`.
        unsaid = {"killed", "enabled", "salt"} - flag.model_fields_set
        flag = flag.model_copy(update={name: getattr(old.flag, name) for name in unsaid})
        notes += state_of(flag, None).problems if unsaid & {"killed", "enabled"} else ()
        owned = rollouts.groups_ramped(change.connection, flag.key, BUILTIN) & old.flag.splits().keys()
        for group in [group for group in flag.splits() if group in owned]:
            flag = _keep_percent(flag, group, old.flag.percent_of(group), notes)
        if rollout and rollout.progress.state == State.ROLLING_BACK:
            restored = rollout.schedule.group
            if restored in flag.splits().keys() - old.flag.splits().keys():
                target = min(rollout.progress.percent, flag.percent_of(restored))
                flag = _keep_percent(flag, restored, target, notes)
    action = "flag_changed" if old else "flag_created"
    edit = _save(change, old, flag, rollout, action, actor, reason)
    return replace(edit, notes=notes + edit.notes)


def _keep_percent(flag: Flag, group: str | None, kept: Decimal, notes: list[str]) -> Flag:
    if kept == flag.percent_of(group):
        return flag
    where = f" in group {group}" if group else ""
    options = ["--percent", str(flag.percent_of(group)), *(["--group", group] if group else [])]
    notes.append(
        f"kept {kept}%{where} instead of the file's {flag.percent_of(group)}%, "
        f"because a rollout owns this percentage: `{command('flags set', flag.key, *options)}` changes it"
    )
    try:
        return flag.with_percent(group, kept)
    except ValueError as error:
        raise Conflict(f"{flag.key} is at {kept}%, and {error}") from None


def _rollout_of(change: Change, key: str) -> Rollout | None:
    return rollouts.latest(change.connection, key, BUILTIN, lock=True)


def _save(
    change: Change,
    old: flags.Stored | None,
    new: Flag,
    rollout: Rollout | None,
    action: str,
    actor: str,
    reason: str,
) -> Edit:
    """Store and audit a changed flag. Refuse or pause if that would disturb its live rollout."""
    if old and old.flag == new:
        return Edit(new, [])
    edit = Edit(new, _differences(old.flag, new) if old else ["created"])
    live = rollout if rollout and rollout.progress.state.live else None
    if old and live:
        _refuse_if_unsafe(old.flag, new, live)
    if old and (share := reshuffle_share(old.flag, new)) is not None:
        edit.changes.append(f"users are in new buckets, and about {share:.1%} of them change side")
    ramped = old.ramped if old and old.ramped in new.splits() else None
    flags.put(change, flags.Stored(new, ramped))
    audit.append(
        change,
        action,
        storable(actor),
        "; ".join(filter(None, [storable(reason), *edit.changes])),
        flag=new.key,
        percents=(old.flag.percent_of(ramped) if old else None, new.percent_of(ramped)),
        evidence=[{"before": old.flag.document() if old else None, "after": new.document()}],
    )
    if live and live.progress.state.guarded and old:
        edit.notes += _pause_if_moved(change, live, old.flag, new, storable(actor))
    return edit


def _refuse_if_unsafe(old: Flag, new: Flag, live: Rollout) -> None:
    """Refuse an edit that would move a live rollout's users or undo its rollback. A kill does neither."""
    group, during = live.schedule.group, f"{new.key} has a live rollout ({live.progress.state})"
    was, now = old.splits().get(group), new.splits().get(group)
    if was and not now:
        raise Conflict(f"{during} of group {group}, so that group cannot be removed")
    if reshuffle_share(old, new) is not None:
        raise Conflict(f"{during}, and a new salt, scheme or bucket_by would move its users: end it first")
    if live.progress.state == State.ROLLING_BACK and was and now and now.percent > was.percent:
        raise Conflict(f"{during}, so it cannot be raised")


def _pause_if_moved(change: Change, live: Rollout, old: Flag, new: Flag, actor: str) -> list[str]:
    """Pause the rollout in the edit's own transaction, so that a step on its way cannot overwrite it."""
    group = live.schedule.group
    seen, held = state_of(new, group), old.percent_of(group)
    as_held = replace(live, progress=replace(live.progress, percent=held, confirmed=held))
    if not (edit := outside_edit(as_held, seen)):
        return []
    decision = transitions.adopt_edit(live.progress, seen.percent, change.now, actor, edit)
    record(change, replace(live, fingerprint=seen.fingerprint), decision)
    resume = command("resume", new.key, stores=[stores.shown(change.connection, BUILTIN)])
    return [f"its rollout is paused: `{resume}` goes on from {seen.percent}%"]


def _differences(old: Flag, new: Flag) -> list[str]:
    before, after = old.document(), new.document()
    changes = [
        f"{name} changed" if isinstance(value, list | dict) else f"{name} {before[name]} -> {value}"
        for name, value in after.items()
        if repr(before[name]) != repr(value)
    ]
    was = old.splits()
    return changes + [
        f"group {group.id} {was[group.id].percent}% -> {group.percent}%"
        for group in new.groups
        if group.id in was and was[group.id].percent != group.percent
    ]
