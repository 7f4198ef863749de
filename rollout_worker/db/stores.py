"""Which stores an installation uses. With more than one, every message names the store that it is about."""

from sqlalchemy import Connection, func, select

from rollout_worker.db.tables import flags, rollouts
from rollout_worker.errors import NotFound
from rollout_worker.schedule.model import BUILTIN
from rollout_worker.spelling import suggest

#: The execution option in which every connection carries the names of the settings' outside stores.
CONFIGURED = "configured_stores"
_FIRST_AND_LAST = select(
    select(func.min(rollouts.c.store)).scalar_subquery(), select(func.max(rollouts.c.store)).scalar_subquery()
)


def in_use(connection: Connection) -> list[str]:
    """Name the stores that are in the settings, or have had a rollout, or hold a built-in flag."""
    return sorted({*_with_flags(connection), *connection.scalars(select(rollouts.c.store).distinct())})


def several(connection: Connection) -> bool:
    """Return whether more than one store is in use, without reading every rollout."""
    return len({*_with_flags(connection), *connection.execute(_FIRST_AND_LAST).one()} - {None}) > 1


def shown(connection: Connection, store: str) -> str | None:
    """Return the store's name if messages should give it, and otherwise None."""
    return store if several(connection) else None


def require(connection: Connection, store: str) -> None:
    """Raise NotFound for a name that no store has, which as a filter would quietly match nothing."""
    if store not in (known := sorted({BUILTIN, *in_use(connection)})):
        raise NotFound(f"there is no store {store!r}{suggest(store, known)}")


def _with_flags(connection: Connection) -> set[str]:
    configured = set(connection.get_execution_options()[CONFIGURED]) - {BUILTIN}
    return configured | {BUILTIN} if connection.scalar(select(flags.c.key).limit(1)) else configured
