"""What must hold after every step. It keeps its own books, from the audit log and what users really have."""

import re
from decimal import Decimal


class Promises:
    def __init__(self):
        self.frozen = self.completed = False
        #: The step that a retry has named as its first.
        self._first = None
        self._approved = None
        #: Real seconds of unpaused, watched time at this percentage. None where no hold is owed.
        self._held = None
        self._holdback_served = False
        self._lowest = None

    def time_passes(self, seconds, progress, watched):
        holding = progress.state in ("running", "pending", "awaiting_approval") and progress.settled
        if self._held is not None and holding and watched:
            self._held += seconds

    def read(self, entry, schedule, flag, other_store):
        """Judge one new audit entry, straight after the call that wrote it."""
        action = entry.action
        before, after = (Decimal(each or 0) for each in (entry.from_percent, entry.to_percent))
        waits = bool(schedule and schedule.after) and not other_store.completed
        if action in ("started", "completed", "rolling_back"):
            self.completed = action == "completed"
        if action in ("frozen", "unfrozen"):
            self.frozen = action == "frozen"
        elif action == "started":
            assert flag.percent == after, "it started from a percentage that the flag did not have"
            past_holdback = schedule.holdback and after >= 100 - schedule.holdback
            self._restart_hold(0 if past_holdback else None)
            self._lowest = after
            if named := re.search(r"every step below (\d+)%", entry.reason):
                self._first = Decimal(named[1])
        elif action == "outside_edit":
            assert flag.percent == after, "it adopted a percentage that the flag does not have"
            served = self._holdback_served and after == 100
            self._restart_hold(0 if after else None)
            self._holdback_served, self._lowest = served, min(self._lowest, after)
        elif action == "rescheduled":
            self._restart_hold(None if self._held is None else 0)
        elif action == "approved":
            self._approved = before
        elif action == "promoted":
            assert "skipped the evidence" in entry.reason and entry.actor != "worker"
            assert "Forced" in entry.reason or not (self.frozen or waits), "promoted when it should wait"
            assert after > before or before >= schedule.steps[-1].percent, "it completed before its last step"
            self._enter(schedule, before, after)
        elif action in ("advanced", "completed") and entry.actor == "worker":
            assert not waits, "it went on before the other store had completed"
            self._step(schedule, before, after, action)
        elif action == "rolling_back":
            assert after <= min(before, self._lowest), "a rollback keeps some of what the rollout gave"
            assert after < before or "limit" not in entry.reason or not before, "a breach changed nothing"
        elif action == "rolled_back":
            assert flag.exposed() <= after, f"confirmed at {after}%, and users have {flag.exposed()}%"
            assert ("switched off" in entry.reason) == bool(flag.percent and flag.percent > after)
        elif action == "abandoned":
            assert flag.gone or flag.mood != "up" or "cannot see" in entry.reason, "its flag could be moved"

    def _step(self, schedule, before, after, action):
        last, held_back = schedule.steps[-1], 100 - schedule.holdback if schedule.holdback else None
        holds = {step.percent: step.hold for step in schedule.steps}
        if held_back:
            holds |= {held_back: last.hold, 100: min(last.hold, 600) if self._holdback_served else last.hold}
        owed = holds.get(max((percent for percent in holds if percent <= before), default=None), 0)
        assert self._held is None or self._held >= owed, f"held {before}% for {self._held}s of {owed}s"
        if action == "completed":
            assert before >= last.percent, "it completed before its last step"
            return
        assert after == (self._first or min(percent for percent in holds if percent > before)), (
            "a step was skipped"
        )
        assert not self.frozen, "a step was taken during a freeze"
        gated = any(step.approval and before < step.percent <= after for step in schedule.steps)
        if gated or (after == held_back and last.approval):
            assert self._approved == before, "a step was taken with no approval"
        self._enter(schedule, before, after)

    def _enter(self, schedule, before, after):
        held_back = 100 - schedule.holdback if schedule.holdback else None
        served = bool(held_back) and before >= held_back and self._held is not None
        self._restart_hold(0)
        self._holdback_served = served
        self._approved = after if after == held_back else None

    def _restart_hold(self, held):
        self._held, self._approved, self._holdback_served, self._first = held, None, False, None
