"""Follows a system's rate limit from its answers, and keeps the last calls of each window for rollbacks."""

import math
import re
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rollout_worker.outbound.http import Answer, bounded_wait
from rollout_worker.stores.protocol import StoreError
from rollout_worker.units import say_duration

#: Seconds that a rollback will sleep for a limit to lift. Past that it fails, and the worker retries it.
ROLLBACK_WAIT_SECONDS = 2.0
#: Seconds, where the system does not say when its limit lifts.
USUAL_WINDOW_SECONDS = 10.0
_REMAINING = re.compile(r"((?:x-)?ratelimit-(?:[a-z-]+-)?)remaining")


@dataclass
class _Window:
    remaining: float
    reserve: float
    ends: float
    #: The reset header as it was sent, which tells one window from the next.
    mark: float | None


@dataclass(frozen=True)
class Budget:
    """How many calls this process may make in a period, for a system that does not say how many remain."""

    calls: int
    seconds: float
    #: The setting that `calls` came from.
    setting: str


class RateLimit:
    """Tracks one system's rate limit. Call `spend` before each request, and `note` with its answer."""

    def __init__(
        self,
        system: str,
        reserve: int,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
        budgets: Sequence[Budget] = (),
    ) -> None:
        self._system, self._reserve, self._clock, self._sleep = system, reserve, clock, sleep
        self._lock = threading.Lock()
        #: By the limit's header prefix, and by route if the limit is for one route.
        self._windows: dict[tuple[str, str | None], _Window] = {}
        self._largest: dict[tuple[str, str | None], float] = {}
        self._all_wait_until = self._routine_waits_until = -math.inf
        #: The times of the latest calls, as many as each budget allows.
        self._recent_calls = {budget: deque[float](maxlen=budget.calls) for budget in budgets}

    def spend(self, route: str, *, urgent: bool) -> None:
        """Wait until a call may go ahead, or raise StoreError if that is not soon."""
        with self._lock:
            now = self._clock()
            windows = [
                each for (_, own), each in self._windows.items() if own in (None, route) and each.ends > now
            ]
            wait = (self._all_wait_until if urgent else self._routine_waits_until) - now
            if wait > (ROLLBACK_WAIT_SECONDS if urgent else 0):
                raise StoreError(f"{self._system} is rate limited for another {_rounded(wait)}")
            if not urgent and (low := [each.ends for each in windows if each.remaining <= each.reserve]):
                raise StoreError(
                    f"{self._system} is near its rate limit:"
                    f" the calls left in the next {_rounded(max(low) - now)} are kept for rollbacks"
                )
            if not urgent:
                self._check_budgets(now)
            for window in windows:
                window.remaining -= 1
            for times in self._recent_calls.values():
                times.append(now)
        if wait > 0:
            self._sleep(wait)

    def _check_budgets(self, now: float) -> None:
        for budget, times in self._recent_calls.items():
            if len(times) == budget.calls and (wait := times[0] + budget.seconds - now) > 0:
                raise StoreError(
                    f"{self._system} has had the {budget.calls} calls that {budget.setting} allows:"
                    f" for the next {_rounded(wait)} it is called only for rollbacks"
                )

    def note(self, route: str, answer: Answer) -> None:
        """Update the limits from an answer's status and headers."""
        with self._lock:
            now = self._clock()
            spent = []
            for header in answer.headers:
                if (match := _REMAINING.fullmatch(header)) and (left := answer.number(header)) is not None:
                    self._note_window(match[1], route, left, answer, now)
                    spent += [match[1]] if left <= 0 else []
            wait = answer.retry_after() if answer.status in (429, 503) else None
            if wait is None and answer.status == 429:
                resets = [_reset(answer, prefix)[1] for prefix in spent or ["x-ratelimit-"]]
                wait = max((each for each in resets if each is not None), default=None)
            if wait is not None:
                self._all_wait_until = max(self._all_wait_until, now + wait)
            if wait is not None or answer.status == 429:
                until = now + (USUAL_WINDOW_SECONDS if wait is None else wait)
                self._routine_waits_until = max(self._routine_waits_until, until)

    def _note_window(self, prefix: str, route: str, remaining: float, answer: Answer, now: float) -> None:
        key = (prefix, route if "route" in prefix else None)
        self._largest[key] = max(self._largest.get(key, 0), remaining + 1)
        limit = answer.number(f"{prefix}limit") or self._largest[key]
        mark, seconds = _reset(answer, prefix)
        known = self._windows.get(key)
        if known and known.ends > now and mark is not None and mark == known.mark:
            remaining = min(remaining, known.remaining)  # answers to several threads arrive in any order
        # A reserve of the whole limit would let no step be written, ever.
        reserve = min(self._reserve, limit // 2)
        self._windows[key] = _Window(
            remaining, reserve, now + (USUAL_WINDOW_SECONDS if seconds is None else seconds), mark
        )


def _reset(answer: Answer, prefix: str) -> tuple[float | None, float | None]:
    """Return the reset header (epoch milliseconds, epoch seconds or a delay), and the seconds until then."""
    mark = answer.number(f"{prefix}reset")
    if mark is None:
        mark = answer.number("x-ratelimit-reset")
    if mark is None:
        return None, None
    if mark < 1e9:
        return mark, bounded_wait(mark)
    return mark, answer.seconds_until(mark / 1000 if mark > 1e11 else mark)


def _rounded(seconds: float) -> str:
    return say_duration(math.ceil(seconds))
