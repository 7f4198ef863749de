"""Notices that the process has been frozen, as serverless platforms do between requests."""

import time

TICK_SECONDS = 0.25
#: A tick that comes later than this was held up by more than a busy machine.
_LATE_SECONDS = 0.35
#: After running this long without a freeze, the background reader has caught up or timed out by itself.
_RECOVERY_SECONDS = 30.0


def _clocks() -> tuple[float, float, float]:
    return time.monotonic(), time.time(), time.process_time()


class FreezeWatch:
    """Adds up the time that the process has recently spent frozen. Call `tick` every `TICK_SECONDS`.

    The flags' age cannot tell this: it also grows while the source is down, when waiting would not help.
    """

    def __init__(self) -> None:
        self.frozen_seconds = 0.0
        self._last = _clocks()
        self._thawed_at = 0.0

    def tick(self) -> None:
        now = _clocks()
        monotonic, wall, busy = (after - before for before, after in zip(self._last, now, strict=True))
        # The monotonic clock stops while a virtual machine is paused, and the other may be set back.
        idle = max(monotonic, wall) - busy
        if idle > _LATE_SECONDS:
            self._thawed_at = now[0]
            self.frozen_seconds += idle
        elif now[0] > self._thawed_at + _RECOVERY_SECONDS:
            self.frozen_seconds = 0.0
        self._last = now  # last, so that another thread sees either the gap or its sum
