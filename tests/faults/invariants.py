"""What must hold after any run, judged from the audit log, the stores, the application and the webhook."""

import signal
from datetime import datetime
from itertools import pairwise

from sqlalchemy import text

from rollout_worker.db import audit
from tests.faults.rig import USERS

_STEPS, _HOLD, _MIN_REQUESTS = (0, 5, 25, 100), 1.0, 100
#: The test's clock against the database's, and timestamps in milliseconds.
_TOLERANCE = 0.06
#: A failing service has failed hundreds of requests this long after it began.
_VISIBLE_AFTER = 1.0
_TOLD = ("rolled_back", "rollback_unconfirmed", "completed", "awaiting_approval", "outside_edit")


def broken_promises(run):
    rig, broken = run.rig, []
    with rig.runtime.database.read() as connection:
        clock_errors = dict(connection.execute(text("SELECT * FROM true_times WHERE clock_error <> 0")).all())
    # A clock that is slow by less than `prometheus_max_age` makes evidence that much older, and is allowed.
    slow_by = max(
        (-each for each in run.clock_errors if -each < rig.runtime.settings.prometheus_max_age), default=0
    )
    for (store, fate), flag in run.flags.items():
        entries = [each.document() for each in audit.entries(rig.runtime.database, audit.Filter(flag=flag))]
        for entry in entries:
            entry["true_time"] = _seconds(entry["at"]) - clock_errors.get(entry["id"], 0)
        found = [
            *_ending(run, flag, fate, entries),
            *_steps(entries, run.failing_since.get(flag), max(slow_by, 0)),
            *(_builtin(run, flag) if store == "builtin" else _outside(run, flag, entries)),
            *_notifications(rig, entries),
        ]
        story = ", ".join(f"{each['action']} {each['to_percent']}" for each in entries)
        broken += [f"{flag}: {each} ({story})" for each in found]
    if fault := audit.verify(rig.runtime.database).fault:
        broken.append(fault)
    for status, log in rig.workers.logs():
        faults = [
            line
            for line in log.splitlines()
            if '"exception"' in line and ('"rollout_worker' in line or "app.trace" in line)
        ]
        refused_to_start = status == 1 and log.startswith("error: database")
        if faults or not (status in (None, -signal.SIGKILL) or refused_to_start):
            broken.append(f"a worker failed by itself: {faults[0] if faults else log[-3000:]}")
    return broken


def _ending(run, flag, fate, entries):
    rollout, actions = run.rollout(flag), [each["action"] for each in entries]
    if (rollout.progress.state, rollout.progress.percent) != (
        ("completed", 100) if fate == "sound" else ("rolled_back", 0)
    ):
        yield f"ended {rollout.progress.state}, waiting for {rollout.waiting_for}"
    if "rolling_back" in actions and {"advanced", "resumed", "approved"} & set(
        actions[actions.index("rolling_back") :]
    ):
        yield "a rollback was undone"
    if (
        actions.count("rolled_back") != actions.count("rolling_back")
        or max(map(actions.count, ("started", "completed", "approved"))) > 1
    ):
        yield "a change has no entry, or two"
    if "outside_edit" in actions and not _may_write_late(run):
        yield "the worker took its own write for someone else's"


def _steps(entries, failing_since, slow_by=0):
    percent, stepped_at = 0, None
    for entry in entries:
        if entry["action"] in ("advanced", "completed"):
            following = next((step for step in _STEPS if step > percent), 100)
            if (entry["from_percent"], entry["to_percent"]) != (percent, following):
                yield "a step was skipped or repeated"
            [proof] = entry["evidence"]
            through = _seconds(proof["to"])
            if proof["verdict"] != "healthy" or (stepped_at and proof["counts"]["requests"] < _MIN_REQUESTS):
                yield "a step was taken without evidence"
            at = entry["true_time"]
            if stepped_at and at < stepped_at + _HOLD - _TOLERANCE:
                yield "a hold was cut short"
            if stepped_at and not stepped_at + _HOLD - _TOLERANCE - slow_by <= through <= at + _TOLERANCE:
                yield "a step was taken before evidence covered its hold"
            if failing_since and through > failing_since + _VISIBLE_AFTER:
                yield "a step was taken while the service was failing"
            stepped_at = at
        if entry["action"] in ("advanced", "outside_edit"):
            percent = entry["to_percent"]


def _builtin(run, flag):
    intent, members = run.rollout(flag).progress.percent, run.rig.members(flag)
    stored = run.rig.runtime.store("builtin").read(flag, None).percent
    if stored != intent or (intent in (0, 100) and len(members) != len(USERS) * intent / 100):
        yield f"the store has {stored}%, and the application {len(members)} users, for an intent of {intent}%"
    seen = run.rig.seen[flag]
    losses = [number for number, (before, after) in enumerate(pairwise(seen), 1) if before - after]
    if losses and any(seen[losses[0] :]):
        yield f"users flapped: {list(map(len, seen))}"


def _outside(run, flag, entries):
    """With no compare-and-set, a worker frozen just before its write will make it. That must be on record."""
    history, intent = run.rig.store.history[flag], run.rollout(flag).progress.percent
    if (history or [0])[-1] != intent:
        yield f"the store went through {history} for an intent of {intent}%"
    if not run.rig.store.gates[flag]["enabled"]:
        if not any("switched off" in each["reason"] for each in entries if each["action"] == "rolled_back"):
            yield "it was switched off, and the audit log does not say so"
        if (note := f"switched off in {flag}") not in run.notes:
            run.notes.append(note)
    drops = [number for number, (before, after) in enumerate(pairwise(history), 1) if after < before]
    actions = [each["action"] for each in entries]
    if (drops and any(history[drops[0] :])) or ("late_write_undone" in actions and 0 in history[:-1]):
        on_record = {"late_write_undone", "outside_edit"} & set(actions) or actions.count("rolling_back") > 1
        # Taking it back waits for no audit entry, so a worker that is killed just then leaves none.
        was_killed = any(status == -signal.SIGKILL for status, _ in run.rig.workers.logs())
        how = "late write undone" if on_record else "late write undone by a worker that was then killed"
        if not (on_record or (was_killed and "SIGSTOP at about_to_write" in run.notes)):
            yield f"users flapped: {history}"
        elif (note := f"{how} in {flag}: {history}") not in run.notes:
            run.notes.append(note)


def _notifications(rig, entries):
    told = {request.json["entry"]["id"] for request in rig.hook.requests}
    yield from (
        f"nobody was told of {each['action']}"
        for each in entries
        if each["action"] in _TOLD and each["id"] not in told
    )


def _may_write_late(run):
    return any(each.__name__.startswith(("freeze_a_worker", "stop_everything")) for each in run.mishaps)


def _seconds(written):
    return datetime.fromisoformat(written).timestamp()
