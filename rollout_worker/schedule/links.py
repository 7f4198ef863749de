"""A schedule's `links`: runbooks and dashboards, for whoever is paged."""

from typing import Annotated, Any
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, field_validator

from rollout_worker.files.fields import Section

MOST_LINKS = 20


class Link(Section):
    name: str = Field(min_length=1, max_length=2000)
    url: str = Field(max_length=2000)

    @field_validator("url")
    @classmethod
    def _a_web_address(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or not url.isprintable() or " " in url:
            raise ValueError("a link is an http or https address, with no spaces")
        if "@" in parts.netloc:
            raise ValueError("a link is shown to everyone, so it cannot hold a user name or password")
        return url


def _as_links(written: Any) -> Any:
    """Accept a mapping of names to addresses, a list of addresses, or one address."""
    if isinstance(written, dict):
        return [{"name": name, "url": url} for name, url in written.items()]
    items = [written] if isinstance(written, str) else written
    if not isinstance(items, list | tuple):
        return written
    return [{"name": item, "url": item} if isinstance(item, str) else item for item in items]


Links = Annotated[
    tuple[Link, ...],
    Field(max_length=MOST_LINKS),
    BeforeValidator(_as_links, json_schema_input_type=dict[str, str] | list[Link | str]),
]
