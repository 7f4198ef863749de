"""How one run ended under one rule."""

from typing import Literal, NamedTuple


class Result(NamedTuple):
    #: `false` is a rollback with no fault, or before it began. `held` is a step that never went ahead.
    ending: Literal["completed", "caught", "false", "held"]
    minutes: float
    #: Bad requests beyond the healthy rate, until the end.
    harm: float
    #: For how many of those minutes the fault was there.
    faulty_minutes: float = 0

    # The rest is known only for rollout-worker's own engine.
    #: The highest percentage served.
    peak: float = 0.0
    #: Whether any verdict said that the canary's traffic had vanished.
    vanished: bool = False
    #: The slices that an alert or a rollback named.
    named_slices: tuple[str, ...] = ()
    #: Whether those include the slice that the fault is confined to.
    named_faulty_slice: bool = False
    #: Why it was rolled back, or what it was waiting for when it was given up.
    reason: str = ""
    #: When it took the last step of its schedule, if it did.
    minutes_to_last_step: float | None = None
    #: Whether a bound was under the truth at any check. None if the truth is not known, or it gave no bound.
    bound_wrong: bool | None = None
