"""Works out what a counter gained at each scrape: through births, restarts, dips and jumps.

Live checks and backtests both use `make_cumulative`. It looks only at the samples, so a later check that
reads them again comes to the same gains.
"""

import statistics
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

from rollout_worker.metrics.sources.prometheus.counting.counters import REQUESTS, Counter, Place, Target
from rollout_worker.metrics.sources.prometheus.counting.unsteady import is_dip, why_no_counter

#: After a restart, the first scrape may hold this many times a usual one's requests, and this many more.
_RESTART_FACTOR, RESTART_SLACK = 5.0, 20.0
#: A new series is counted at once if it holds no more than the service serves in this long, and this many.
_NEW_SECONDS, _NEW_SLACK = 60.0, 100.0
#: Otherwise it is counted unless its next scrapes show that its first held this many scrapes' worth.
_OLD_SCRAPES = 40
#: A sum that rises by this many times its usual gain and this many more, only once, has gained an old pod.
_SURGE_FACTOR, _SURGE_SLACK = 20.0, 500.0
#: The later samples that settle any of these are waited for: three scrapes, which may be this late.
_LATE_SECONDS = 120.0

#: A counter, and the index of one of its samples.
_Step = tuple[Counter, int]


@dataclass
class Oddities:
    """What is unusual in the samples of one check."""

    #: The times of gains that were left out, because they are no real traffic.
    jumps: list[float] = field(default_factory=list)
    #: The times of gains that are left out until later samples show what they are.
    undecided: list[float] = field(default_factory=list)
    #: The times of gains that were left out, because they are of a gap that began before the first reading.
    returns: list[float] = field(default_factory=list)
    #: By target: for each restart, the scrape before it and the one after.
    restarts: dict[str, list[tuple[float, float]]] = field(default_factory=lambda: defaultdict(list))
    #: Why some series are no counters. They have been left out altogether.
    unsteady: str | None = None
    #: Whether a counter fell in a way that one restart does not explain.
    falling: bool = False
    #: Whether a histogram has buckets but no count of its requests. It has been left out.
    lost_count: bool = False


def make_cumulative(
    targets: Sequence[Target], family: Callable[[Counter], Hashable], scrape_seconds: float, at: float
) -> Oddities:
    """Change each counter's values so that they only rise, and only by requests that were served then."""
    judge = _Judge(targets, family, scrape_seconds, at)
    for target in targets:
        judge.look_at(target)
    for counter, decided in judge.decided.items():
        level = counter.values[0]
        cumulative = [level]
        for index, value in enumerate(counter.values[1:], 1):
            cumulative.append(cumulative[-1] + decided.get(index, max(0.0, value - level)))
            # A dip gains nothing until it is made up.
            level = value if index in decided else max(level, value)
        counter.values = cumulative
    return judge.found


class _Judge:
    def __init__(
        self,
        targets: Sequence[Target],
        family: Callable[[Counter], Hashable],
        scrape_seconds: float,
        at: float,
    ) -> None:
        self._targets, self._family, self._scrape, self._at = targets, family, scrape_seconds, at
        self.found = Oddities()
        #: The gains that are not simply the difference from the sample before, by the sample's index.
        self.decided: dict[Counter, dict[int, float]] = defaultdict(dict)

    def look_at(self, target: Target) -> None:
        fallen = [each for each in target.counters if each.values != sorted(each.values)]
        falls: dict[float, list[Counter]] = defaultdict(list)
        for counter in fallen:
            self.decided.setdefault(counter, {})
            for moment, (earlier, later) in zip(counter.times[1:], pairwise(counter.values), strict=True):
                if later < earlier:
                    falls[moment].append(counter)
        if len(falls) > 1:
            self._drop_unsteady(target, fallen)
        for moment, counters in sorted(falls.items()):
            self._judge_fall(target, counters, moment)
        for moment in {each.born for each in target.counters if each.born and each.values[1]}:
            self._judge_births(target, moment)
        for counter in (
            each for each in target.counters if each.is_from_before and each.values[1] > each.values[0]
        ):
            self.decided[counter][1] = 0.0
            self.found.returns.append(counter.times[1])
        if not target.is_one_process:
            self._judge_surges(target)

    def _drop_unsteady(self, target: Target, fallen: list[Counter]) -> None:
        """Leave out the families of series that go up and down."""
        largest = sorted(fallen, key=lambda each: max(each.values))[-3:]
        causes = (
            why_no_counter(each.labels.get("__name__", ""), each.times, each.values) for each in largest
        )
        cause = next(filter(None, causes), None)
        if cause:
            self.found.unsteady, self.found.falling = cause, True
            for counter in self._families(target, [each for each in fallen if not _only_dips(each)]):
                self.decided[counter] = dict.fromkeys(range(len(counter.values)), 0.0)

    def _judge_fall(self, target: Target, fallen: list[Counter], moment: float) -> None:
        """Take a fall for a restart of the target or of one family, a dip or a jump, in that order."""
        fallen = [each for each, index in steps_at(fallen, moment) if index not in self.decided[each]]
        steps = steps_at(target.counters, moment)
        before = max((each.times[index - 1] for each, index in steps if each.born != moment), default=moment)
        # A series that is back from a gap of its own says nothing of the others.
        if fallen and self._restarts([step for step in steps if step[0].times[step[1] - 1] >= before]):
            self.found.falling |= target.name in self.found.restarts
            self.found.restarts[target.name].append((before, moment))
            for counter in target.counters:  # a series that the new process makes only later
                index = bisect_left(counter.times, moment)
                if 0 < index < len(counter.times) and counter.values[index] <= self._usual_limit(
                    self._scrape
                ):
                    self.decided[counter][index] = counter.values[index]
            return
        for steps in self._by_family(steps_at(self._families(target, fallen), moment)):
            if not self._restarts(steps) and not all(is_dip(each.values, index) for each, index in steps):
                self.found.falling = True
                self._leave_out(steps, moment, is_decided=bool(_later_gains(steps)))

    def _restarts(self, steps: list[_Step]) -> bool:
        """Count these steps from zero, if together they fell to what one scrape of a new process can hold."""
        whole = _without_buckets(steps)
        before, now = (sum(each.values[index - back] for each, index in whole) for back in (1, 0))
        if before - now <= max(before / 10, 1 if now else 0) and not _parts_fell(steps):
            return False
        if 2 * now > before and all(
            each.values[index - 1] - each.values[index] <= 1 for each, index in steps
        ):
            return False  # the dips of several quiet series
        seconds = max(each.times[index] - each.times[index - 1] for each, index in whole)
        own = max([_usual_gain([each for each, _ in whole]), *_later_gains(whole)[:1]])
        own_limit = _RESTART_FACTOR * own * max(1.0, seconds / self._scrape) + RESTART_SLACK
        if now > own_limit and now > self._usual_limit(seconds):
            return False
        for counter, index in steps:
            self.decided[counter][index] = counter.values[index]
        return True

    def _judge_births(self, target: Target, moment: float) -> None:
        """Leave out the first values of series that only seem new: renamed, or old and only now scraped."""
        born = [each for each in target.counters if each.born == moment]
        steps, affected = [(each, 1) for each in born], steps_at(self._families(target, born), moment)
        first, later = sum(each.values[1] for each, _ in _without_buckets(steps)), _later_gains(steps)
        if renamed := list(filter(None, map(self._old_name, born))):
            for counter in renamed:
                counter.ended = True
            self._leave_out(affected, moment, is_decided=True)
        elif (
            first <= _NEW_SLACK
            or first <= self._rate * _NEW_SECONDS + _NEW_SLACK
            or (later and first <= _OLD_SCRAPES * max(later))
        ):
            return
        elif len(later) > 1 and min(later) > 0:
            self._leave_out(affected, moment, is_decided=True)
        elif len(later) < 2 and self._can_wait(moment):
            self._leave_out(affected, moment, is_decided=False)

    def _old_name(self, new: Counter) -> Counter | None:
        """Return the series that has just stopped at the value from which a new one goes on, if any."""
        for old in self._by_place[new.place] if new.values[1] >= 5 else ():
            last = old.values[-1]
            if not 0 < new.times[1] - old.times[-1] <= 2 * self._scrape or not 5 <= last <= new.values[1]:
                continue
            gain = max([0.0, *(later - earlier for earlier, later in pairwise(old.values))])
            is_alike = last >= 100 or old.labels.get("instance") == new.labels.get("instance")
            if is_alike and last > 10 * gain and new.values[1] <= last + 3 * gain + 3:
                return old
        return None

    def _judge_surges(self, target: Target) -> None:
        risen = [each for each in target.counters if each.values[-1] - min(each.values) > _SURGE_SLACK]
        usual = _usual_gain([each for each, _ in _without_buckets([(each, 0) for each in target.counters])])
        for counter in risen:
            for index in range(2 if counter.born else 1, len(counter.values)):
                gain, moment = counter.values[index] - counter.values[index - 1], counter.times[index]
                scrapes = max(1.0, (moment - counter.times[index - 1]) / self._scrape)
                if gain <= _SURGE_FACTOR * usual * scrapes + _SURGE_SLACK:
                    continue
                beside = [
                    later - earlier
                    for earlier, later in pairwise(counter.values[max(0, index - 2) : index + 2])
                ]
                if sorted(beside)[-2:][0] < gain / 10:
                    steps = steps_at(self._families(target, [counter]), moment)
                    self._leave_out(steps, moment, is_decided=index + 1 < len(counter.values))

    def _leave_out(self, steps: list[_Step], moment: float, *, is_decided: bool) -> None:
        for counter, index in steps:
            self.decided[counter][index] = 0.0
        (self.found.jumps if is_decided or not self._can_wait(moment) else self.found.undecided).append(
            moment
        )

    def _can_wait(self, moment: float) -> bool:
        return self._at - moment < 3 * self._scrape + _LATE_SECONDS

    def _usual_limit(self, seconds: float) -> float:
        """Return what one process may serve in this time, going by the whole service's traffic."""
        return 2 * self._rate * seconds + RESTART_SLACK

    def _families(self, target: Target, counters: Sequence[Counter]) -> list[Counter]:
        """Return these counters, with the others of their families."""
        if len(counters) == len(target.counters):
            return target.counters
        wanted = set(map(self._family, counters))
        return [each for each in target.counters if self._family(each) in wanted] if wanted else []

    def _by_family(self, steps: list[_Step]) -> list[list[_Step]]:
        """Group the steps that are of one family and span the same time."""
        families = defaultdict(list)
        for counter, index in steps:
            families[self._family(counter), counter.times[index - 1]].append((counter, index))
        return list(families.values())

    @cached_property
    def _by_place(self) -> dict[Place, list[Counter]]:
        """The counters that have stopped before the newest sample, by their place."""
        found = defaultdict(list)
        newest = max(target.newest for target in self._targets)
        for target in self._targets:
            for counter in target.counters:
                if counter.times[-1] < newest and counter.values[-1] >= 5:
                    found[counter.place].append(counter)
        return found

    @cached_property
    def _rate(self) -> float:
        """The service's usual requests a second."""
        counters = [
            [each for each in target.counters if REQUESTS in each.place.columns] for target in self._targets
        ]
        return sum(map(_usual_gain, counters)) / self._scrape


def steps_at(counters: Sequence[Counter], moment: float) -> list[_Step]:
    """Return the counters that have a sample at this time and one before it."""
    found = ((each, bisect_left(each.times, moment)) for each in counters)
    return [
        (each, index) for each, index in found if 0 < index < len(each.times) and each.times[index] == moment
    ]


def _without_buckets(steps: list[_Step]) -> list[_Step]:
    return [step for step in steps if step[0].place.bound == float("inf")] or steps


def _parts_fell(steps: list[_Step]) -> bool:
    """Return True if a bucket, or half of the series, fell by half, whatever their sum did.

    A new process that is slower, or fails more, can make up the sum in its first scrape.
    """
    counting = [(each, index) for each, index in steps if each.values[index - 1] > 2]
    fallen = [each for each, index in counting if 2 * each.values[index] + 2 < each.values[index - 1]]
    if any(each.place.bound < float("inf") for each in fallen):
        return True
    # Values that were looked up may be of different processes.
    return 2 * len(fallen) >= len(counting) > 0 and not any(
        each.was_looked_up and index == 1 for each, index in counting
    )


def _only_dips(counter: Counter) -> bool:
    return all(is_dip(counter.values, index) for index in range(1, len(counter.values)))


def _later_gains(steps: list[_Step]) -> list[float]:
    """Return what these counters gained together at each of their next two scrapes, if they have had them."""
    gains: dict[int, float] = defaultdict(float)
    for counter, index in _without_buckets(steps):
        for later, pair in enumerate(pairwise(counter.values[index : index + 3])):
            gains[later] += max(0.0, pair[1] - pair[0])
    return list(gains.values())


def _usual_gain(counters: Sequence[Counter]) -> float:
    """Return the median of what these counters gained together at one scrape, falls and births aside."""
    gains: dict[float, float] = defaultdict(float)
    for counter in counters:
        for moment, (earlier, later) in zip(counter.times[1:], pairwise(counter.values), strict=True):
            if later >= earlier and moment != counter.born:
                gains[moment] += later - earlier
    return statistics.median_low(gains.values()) if gains else 0.0
