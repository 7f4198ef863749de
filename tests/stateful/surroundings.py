"""What surrounds the service layer in a sequence: a clock, the guarded service, and the flag's store."""

from bisect import bisect_right
from decimal import Decimal

from rollout_worker.db import flags as stored_flags
from rollout_worker.engine.readings import scope, unread_from
from rollout_worker.evaluator.flag import Flag
from rollout_worker.guards.kinds import ReadsQuery
from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.metrics.protocol import MetricsUnavailable
from rollout_worker.sdk.file_source import read_snapshot
from rollout_worker.service.commands import flags
from rollout_worker.stores import FlagState, StoreError, Unrampable, WriteRefused

FLAG = "checkout-v2"
_REQUESTS_A_SECOND, _USUAL_ERRORS, _MAX_AGE = 200, 0.001, 180


class Metrics:
    """Stands in for Prometheus and its reader. Counters go on counting while it is down."""

    def __init__(self, now):
        #: Called once, in the middle of the next check.
        self.interruption = None
        self.up, self.canary_errors, self.outage_errors = True, 0.0, 0.0
        self._times, self._totals, self._gauges = [now - 60, now], [(0, 0, 0, 0), (0, 0, 12_000, 12)], [0, 0]

    def serve(self, until, seconds, percent):
        canary = _REQUESTS_A_SECOND * seconds * float(percent) / 100
        control = _REQUESTS_A_SECOND * seconds - canary
        shared = _USUAL_ERRORS + self.outage_errors
        added = (canary, canary * (shared + self.canary_errors), control, control * shared)
        self._times.append(until)
        self._totals.append(tuple(map(sum, zip(self._totals[-1], added, strict=True))))
        self._gauges.append(self.canary_errors if percent else 0.0)

    def ping(self, _name, _now):
        """Keep `start` from trying the guards on series that this stand-in does not have. It only warns."""
        raise MetricsUnavailable("there is no Prometheus in this test")

    def read_all(self, schedule, progress, now):
        interruption, self.interruption = self.interruption, None
        if interruption:
            interruption()
        return {
            guard.name: self._read(
                guard, scope(schedule, progress, guard), unread_from(progress, guard.name), now
            )
            for guard in schedule.guards
        }

    def _read(self, guard, whose, start, now):
        first, last = (max(0, bisect_right(self._times, moment) - 1) for moment in (start, now))
        nothing = {"start": start, "end": start, "control": Counts() if whose == "compared" else None}
        if not self.up:
            return Reading(**nothing, problem=("error", "Prometheus is down"))
        if abs(now - self._times[last]) > _MAX_AGE:
            return Reading(**nothing, problem=("no_data", "no live sample"))
        if isinstance(guard, ReadsQuery):
            return Reading(start=start, end=max(start, self._times[last]), values=(self._gauges[last],))
        if last <= first:
            return Reading(**nothing)
        counts = [
            after - before for before, after in zip(self._totals[first], self._totals[last], strict=True)
        ]
        whole = Counts(counts[0] + counts[2], counts[1] + counts[3])
        return Reading(
            start=start,
            end=self._times[last],
            canary=whole if whose == "service" else Counts(*counts[:2]),
            control=Counts(*counts[2:]) if whose == "compared" else None,
        )


class MetricsByStore(Metrics):
    """Gives each rollout the metrics of its own environment."""

    def __init__(self, environments):
        self._environments = environments

    def read_all(self, schedule, progress, now):
        return self._environments[schedule.store].metrics.read_all(schedule, progress, now)


class OutsideFlag:
    """A flag in another system, as both a store and the person who edits it there."""

    group = None

    def __init__(self, percent, keepers, store="theirs"):
        self.store, self.percent, self.keepers = store, Decimal(percent), keepers
        self.off, self.gone, self.salt, self.mood = False, False, 0, "up"

    def read(self, flag, group, *, urgent=False):
        self._reach()
        return FlagState(
            percent=self.percent,
            fingerprint={"off": str(self.off), "salt": str(self.salt)},
            finest_step=Decimal(1),
            problems=("it is switched off",) if self.off else (),
            keepers=() if self.off else self.keepers,
            off=self.off,
        )

    def write(self, flag, group, percent, *, urgent=False):
        self._reach()
        if self.mood == "refusing":
            raise WriteRefused("HTTP 400")
        if self.mood != "forgetful":
            self.percent = percent
        if self.mood == "timing out":
            raise StoreError("timed out after the write")

    def switch_off(self, flag, group):
        self._reach()
        assert not self.keepers, "the feature was taken from users outside the ramp"
        self.off = True

    def _reach(self):
        if self.mood == "down":
            raise StoreError("HTTP 503")
        if self.gone:
            raise Unrampable("there is no such flag")

    def exposed(self):
        return Decimal(0) if self.off else self.percent

    def set_percent(self, runtime, percent):
        self.percent = Decimal(percent)

    def kill(self, runtime, killed):
        self.off = killed

    def reshuffle(self, runtime):
        self.salt += 1

    def move(self, runtime, where):
        self.gone = where != "back"


class BuiltinFlag:
    """A built-in flag or one group of it. Who is exposed is read from what applications read."""

    store, keepers, mood = "builtin", (), "up"

    def __init__(self, runtime, snapshot, percent, group):
        self._runtime, self._snapshot, self.group = runtime, snapshot, group
        self._apply(runtime, group, percent)

    @property
    def gone(self):
        return self.group not in self._stored().splits()

    @property
    def percent(self):
        return None if self.gone else self._stored().percent_of(self.group)

    def exposed(self):
        flag = read_snapshot(self._snapshot).flags[FLAG].flag
        if flag["killed"] or not flag["enabled"]:
            return Decimal(0)
        return Decimal(str((flag["groups"] or [flag])[0]["percent"]))

    def set_percent(self, runtime, percent):
        renamed = next((group.id for group in self._stored().groups), None)
        flags.set_flag(runtime, FLAG, "deployer", percent=Decimal(percent), group=renamed)

    def kill(self, runtime, killed):
        flags.kill(runtime, FLAG, "oncall", undo=not killed)

    def reshuffle(self, runtime):
        flags.reshuffle(runtime, FLAG, "deployer")

    def move(self, runtime, where):
        if self.group:
            name = {"back": self.group, "renamed": "paying", "removed": None}[where]
            self._apply(runtime, name, 50 if name else 0)

    def _apply(self, runtime, group, percent):
        match = [{"attr": "plan", "op": "eq", "value": "pro"}]
        fields = {"groups": [{"id": group, "match": match, "percent": percent}]} if group else {}
        flag = Flag.model_validate({"key": FLAG, "percent": 0 if group else percent, **fields})
        flags.apply(runtime, [flag], "deployer")

    def _stored(self):
        with self._runtime.database.read() as connection:
            return stored_flags.require(connection, FLAG).flag
