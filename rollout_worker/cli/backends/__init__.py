"""Where a command's work is done: in this process (local.py), or on a server (remote.py).

Each backend is imported only when it is chosen, so that a remote command loads no database library.
"""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from rollout_worker.cli.backends.protocol import Backend
from rollout_worker.settings import load_settings

if TYPE_CHECKING:
    from rollout_worker.service.runtime import Runtime


@contextlib.contextmanager
def open_backend(*, prefer_database: bool = False) -> Iterator[Backend]:
    """Open the server that the settings name, or else the database.

    With `prefer_database`, settings that name both use the database.
    """
    settings = load_settings()
    if settings.server_url and not (prefer_database and settings.database_url):
        from rollout_worker.cli.backends.connection import Connection
        from rollout_worker.cli.backends.remote import Remote

        with contextlib.closing(Connection(settings)) as connection:
            yield Remote(connection)
    else:
        from rollout_worker.cli.backends.local import Local
        from rollout_worker.service.runtime import Runtime

        with Runtime(settings) as runtime:
            yield Local(runtime)


def open_runtime() -> "Runtime":
    """Open this process's own connections. A command that can also use a server calls `open_backend`."""
    from rollout_worker.service.runtime import Runtime

    return Runtime(load_settings())
