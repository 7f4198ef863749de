"""Reads the options of `rollout init`."""

import re
from collections.abc import Sequence

from pydantic import TypeAdapter, ValidationError

from rollout_worker.errors import BadInput
from rollout_worker.files.fields import Name
from rollout_worker.metrics.discovery import DiscoveryRequest
from rollout_worker.promql import Matcher, split_matchers, split_selector


def read_request(
    flag: str,
    matches: Sequence[str],
    requests: str | None,
    errors: str | None,
    histogram: str | None,
    together: bool,
) -> DiscoveryRequest:
    """Check the options, and return them parsed.

    A match may be a whole selector, whose name then chooses the counter.
    """
    check_name("FLAG", flag)
    match: list[Matcher] = []
    for text in matches:
        name, matchers = _selection("--match", text)
        if not matchers:
            raise BadInput(f"""--match needs a label, as in --match 'job="{name}"'""")
        requests = requests or name
        match += matchers
    for option, name in (("--requests", requests), ("--histogram", histogram)):
        if name and "{" in name:
            raise BadInput(f"{option} takes a metric's name alone: its labels go in --match")
    return DiscoveryRequest(
        flag, match, requests, histogram, _selection("--errors", errors) if errors else None, together
    )


def check_name(option: str, name: str) -> None:
    try:
        TypeAdapter(Name).validate_python(name)
    except ValidationError as error:
        raise BadInput(f"{option}: {error.errors()[0]['msg'].removeprefix('Value error, ')}") from None


def _selection(option: str, text: str) -> tuple[str | None, list[Matcher]]:
    """Read a name, matchers or both. A shell eats the quotes of job="shop", so they may be missing."""
    if not re.search("[\"'`{}\\\\\u2018-\u201e]", text):
        text = re.sub(r"(=~|!~|!=|=)\s*([^,]*?)\s*(?=,|$)", r'\1"\2"', text)
    try:
        if re.match(r"\s*[A-Za-z_:][\w:]*\s*(\{|$)", text):
            return split_selector(text)
        return None, split_matchers(text)
    except ValueError as error:
        cause = re.search(r"\((.*)\)$", str(error))
        raise BadInput(
            f"""{option}: expected label matchers such as 'job="shop"' ({cause[1] if cause else error})"""
        ) from None
