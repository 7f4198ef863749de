from datetime import datetime

import pytest

from rollout_worker.schedule.window import Window
from rollout_worker.units import say_time

OFFICE = Window(days=("mon", "Friday"), hours="9:00-17:00", timezone="Europe/Berlin")
NIGHT = Window(days=("fri",), hours="22:00-06:00")
SMALL_HOURS = Window(hours="02:10-02:50", timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("window", "now", "opens"),
    [
        (OFFICE, "2026-01-09T15:59:00Z", "2026-01-09T15:59:00Z"),
        (OFFICE, "2026-01-09T16:01:00Z", "2026-01-12T08:00:00Z"),
        (OFFICE, "2026-03-27T16:00:00Z", "2026-03-30T07:00:00Z"),  # summer time begins in between
        (NIGHT, "2026-01-09T05:00:00Z", "2026-01-09T22:00:00Z"),  # that night began on Thursday
        (NIGHT, "2026-01-10T05:59:00Z", "2026-01-10T05:59:00Z"),
        (NIGHT, "2026-01-10T06:00:00Z", "2026-01-16T22:00:00Z"),
        (SMALL_HOURS, "2026-03-29T00:00:00Z", "2026-03-30T00:10:00Z"),  # the hour is skipped
        (SMALL_HOURS, "2026-10-25T00:55:00Z", "2026-10-25T01:10:00Z"),  # the hour comes twice
    ],
)
def test_when_a_window_is_next_open(window, now, opens):
    moment = datetime.fromisoformat(now).timestamp()
    assert window.is_open(moment) == (now == opens)
    assert now == opens or say_time(window.next_open(moment)) == opens
