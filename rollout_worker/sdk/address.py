"""Which source to follow, and what to call it in a log."""

import os
import tomllib
from collections.abc import Callable
from functools import partial
from urllib.parse import urlsplit

from rollout_worker import home
from rollout_worker.sdk.file_source import FileSource
from rollout_worker.sdk.snapshot import SourceError
from rollout_worker.sdk.source import Source


def locate(url: str | None, token: str | None) -> tuple[str, Callable[[], Source]]:
    """A name with no secret in it, and a way to make the source, which each forked process does anew."""
    url = (url or _configured_url()).strip()
    if not url:
        path = home.default_home() / home.SNAPSHOT_FILE
        return str(path), partial(FileSource, path)
    scheme = url.partition("://")[0]
    # Imported on demand: redis alone takes longer to import than the rest of the SDK.
    if scheme in ("redis", "rediss", "unix", "redis+socket"):
        from rollout_worker.sdk.redis_source import RedisSource

        return _name(url), partial(RedisSource, url)
    if scheme in ("http", "https"):
        from rollout_worker.sdk.http_source import HttpSource

        return _name(url), partial(HttpSource, url, token or os.environ.get("ROLLOUT_TOKEN"))
    raise SourceError("the URL must begin with redis://, rediss://, unix://, http:// or https://")


def _configured_url() -> str:
    if url := os.environ.get("ROLLOUT_FLAGS_URL") or os.environ.get("ROLLOUT_REDIS_URL"):
        return url
    path = home.settings_file()
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        if os.environ.get("ROLLOUT_CONFIG"):
            raise SourceError(f"ROLLOUT_CONFIG names {path}, which does not exist") from None
        return ""
    except (OSError, ValueError):
        raise SourceError(f"{path} cannot be read as TOML") from None
    return str(settings.get("flags_url") or settings.get("redis_url") or "")


def _name(url: str) -> str:
    try:
        parts = urlsplit(url)
        if parts.scheme in ("unix", "redis+socket") and not parts.netloc.rpartition("@")[2]:
            return f"unix://{parts.path}"
        # An unescaped / ? or # in a password would make its first half pass for the host or the port.
        if parts.hostname and "@" not in url.partition(parts.netloc)[2].partition("password=")[0]:
            return f"{parts.scheme}://{parts.hostname}{f':{parts.port}' if parts.port else ''}"
    except ValueError:
        pass
    raise SourceError("the URL is malformed: it needs a host, and / ? # @ in a password must be %-encoded")
