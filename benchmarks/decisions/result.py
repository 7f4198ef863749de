"""How one run ended under one rule."""

from typing import Literal, NamedTuple


class Result(NamedTuple):
    #: `false` is a rollback with no fault, or before it began. `held` is a step that never went ahead.
    ending: Literal["completed", "caught", "false", "held"]
    minutes: int
    #: Bad requests beyond the healthy rate, until the end.
    harm: float
