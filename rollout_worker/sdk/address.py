"""Finds the source to follow and the cache's path, in the arguments and the settings."""

import hashlib
import os
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from rollout_worker import home
from rollout_worker.sdk import urls
from rollout_worker.sdk.file_source import FileSource
from rollout_worker.sdk.snapshot import SourceError
from rollout_worker.sdk.source import Source

#: The URL of no source at all, for an application's tests.
MEMORY_URL = "memory://"


def locate(url: str | None, token: str | None) -> tuple[str, Callable[[], Source] | None]:
    """Return a name with no secret in it, and a function that makes the source, or None for `MEMORY_URL`."""
    url = (url or _configured_url()).strip()
    if not url:
        path = home.default_home() / home.SNAPSHOT_FILE
        return str(path), partial(FileSource, path)
    if url == MEMORY_URL:
        return url, None
    # Imported on demand: redis alone takes longer to import than the rest of the SDK.
    if urls.is_redis(url):
        try:
            from rollout_worker.sdk.redis_connection import describe
            from rollout_worker.sdk.redis_source import RedisSource
        except ModuleNotFoundError as error:
            raise SourceError(f"{error.name} is missing: install rollout-worker-sdk[redis]") from None
        return describe(url), partial(RedisSource, url)
    if urls.scheme_of(url) in ("http", "https"):
        from rollout_worker.sdk.http_source import HttpSource

        return _http_name(url), partial(HttpSource, url, token or os.environ.get("ROLLOUT_TOKEN"))
    raise SourceError("the URL must begin with redis://, rediss://, unix://, http:// or https://")


def locate_cache(given: str | os.PathLike[str] | None) -> Path | None:
    """Return the cache's path, if there is to be one."""
    chosen = given or os.environ.get("ROLLOUT_FLAGS_CACHE")
    if not chosen:
        try:
            chosen = str(_read_settings().get("flags_cache") or "")
        except SourceError:  # `locate` reports this, when it needs the file
            return None
    if not chosen:
        return None
    path = Path(os.path.expanduser(chosen)).absolute()  # noqa: PTH111 (never raises)
    if os.path.realpath(path) == os.path.realpath(home.default_home() / home.SNAPSHOT_FILE):
        raise SourceError(f"the cache would overwrite {path}, which the worker writes: give it another path")
    return path


def _configured_url() -> str:
    if url := os.environ.get("ROLLOUT_FLAGS_URL") or os.environ.get("ROLLOUT_REDIS_URL"):
        return url
    settings = _read_settings()
    return str(settings.get("flags_url") or settings.get("redis_url") or "")


def _read_settings() -> dict[str, Any]:
    path = home.settings_file()
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        if os.environ.get("ROLLOUT_CONFIG"):
            raise SourceError(f"ROLLOUT_CONFIG names {path}, which does not exist") from None
        return {}
    except (OSError, ValueError):
        raise SourceError(f"{path} cannot be read as TOML") from None


def _http_name(url: str) -> str:
    if urls.is_ambiguous(url) or not urlsplit(url).hostname:
        raise SourceError(f"the URL is malformed: it needs a host, and {urls.ENCODE_THE_PASSWORD}")
    parts = urlsplit(url)
    origin, path = f"{parts.scheme}://{parts.netloc.rpartition('@')[2].lower()}", parts.path.rstrip("/")
    # The path tells one server from another, but may be a secret.
    return f"{origin} (path {hashlib.sha256(path.encode()).hexdigest()[:8]})" if path else origin
