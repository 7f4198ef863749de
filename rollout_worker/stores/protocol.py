"""What the worker needs from a flag system, and percentages as the whole numbers that such systems keep."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Protocol

from rollout_worker.errors import Failure
from rollout_worker.units import plain

#: A possible keeper, for systems in which a flag that is off leaves the answer to the caller.
CODE_DEFAULT = "any application whose own default for the flag is the new behaviour"


class StoreError(Failure):
    """The store could not be read or written. The message holds no secret."""


class Unrampable(StoreError):
    """The store answered, but the flag has no one percentage to move: it is missing or ambiguous."""


class WriteRefused(StoreError):
    """The store will not make this change, however often it is asked."""


@dataclass(frozen=True, kw_only=True)
class FlagState:
    """A flag, or one group of it, as its store has it now."""

    percent: Decimal
    #: Whatever decides who is in, by name: on/off, salt, bucketing key. A change to it is an outside edit.
    fingerprint: dict[str, str]
    #: Every percentage written must be a multiple of this.
    finest_step: Decimal
    #: Why the flag must not be ramped as it stands, each with how to fix it. None stops a rollback.
    problems: tuple[str, ...] = ()
    #: Who has the feature whatever the percentage, as in "group staff (100%)".
    keepers: tuple[str, ...] = ()
    #: A `group` that finds this same percentage even after it is renamed or a second one is added beside it.
    anchor: str | None = None
    #: Whether it is switched off, so that nobody has the feature through this percentage.
    off: bool = False
    #: Who may have the feature even when the flag is off, where the store cannot tell if anyone does.
    possible_keepers: tuple[str, ...] = ()

    @property
    def exposed(self) -> Decimal:
        """The percentage that reaches users."""
        return Decimal(0) if self.off else self.percent

    @property
    def still_on_for(self) -> tuple[str, ...]:
        """Everyone whom a rollback should name as keeping the feature."""
        return (*self.keepers, *self.possible_keepers)


class Store(Protocol):
    """Threads share one store. `urgent` marks a rollback, which may spend the last of a rate limit.

    A store may also have `switch_off(flag, group)` and `check_write(flag, group)`: see `optional.py`.
    """

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState: ...

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        """Set the percentage and change nothing else. Writing the same value twice is harmless."""


def to_steps(percent: Decimal, finest_step: Decimal, system: str) -> int:
    """Convert a percentage exactly, or refuse it: some systems store a value that their SDKs misread."""
    if not (percent.is_finite() and 0 <= percent <= 100 and percent % finest_step == 0):
        raise StoreError(f"{system} cannot be set to {percent}%: use a multiple of {finest_step}% up to 100%")
    return int(percent / finest_step)


def from_steps(steps: int, finest_step: Decimal) -> Decimal:
    return Decimal(plain(steps * finest_step))
