"""Opens a third party's store or source, and keeps its secrets out of the errors that it raises."""

import re
from collections.abc import Mapping
from importlib.metadata import EntryPoint
from typing import Any

from rollout_worker.errors import BadInput
from rollout_worker.outbound.http import quotable

_SECRET_NAME = re.compile("token|secret|password|key|url|dsn", re.IGNORECASE)
#: Striking out anything shorter would garble the message.
_SHORTEST_SECRET_CHARACTERS = 3


def secrets_in(options: Mapping[str, Any]) -> list[str]:
    """Return the values of a plug-in's settings that may be secret, going by their names."""
    secrets = [str(value) for key, value in options.items() if _SECRET_NAME.search(key)]
    return secrets + [part for each in secrets for part in _password_parts(each)]


def load_plugin(entry_point: EntryPoint, table: str, name: str, options: Mapping[str, Any]) -> Any:
    """Call the plug-in with `[table.name]` of the settings. Raise BadInput if it fails."""
    try:
        return entry_point.load()(name, options)
    except Exception as error:
        said = quotable(str(error), secrets_in(options))
        if isinstance(error, KeyError):
            raise BadInput(f"{table}.{name}.{said.strip(chr(39))} must be set") from None
        raise BadInput(f"{table}.{name}: the plug-in {entry_point.name} did not open: {said}") from None


def _password_parts(url: str) -> list[str]:
    """Return a URL's password, and the parts of it that a parser may take for a host and then quote."""
    password = url.partition("://")[2].rpartition("@")[0].partition(":")[2]
    return [
        each for each in (password, *re.split("[@/?#]", password)) if len(each) >= _SHORTEST_SECRET_CHARACTERS
    ]
