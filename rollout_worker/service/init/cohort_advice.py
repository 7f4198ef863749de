"""What to add to a service so that its metrics have cohorts, for the library or proxy that exports them."""

import json
import re
import shlex
import textwrap
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from importlib.resources import files

from rollout_worker.db import flags
from rollout_worker.errors import Failure
from rollout_worker.sdk.client import label_name
from rollout_worker.service.runtime import Runtime

_SAMPLE_FLAG, _SAMPLE_LABEL = "checkout-v2", "checkout_v2"

#: A pattern for the request counter's name, a label that it must have, the stack, and its recipe's file.
_STACKS = (
    ("(.+_)?django_http_.*", "", "django-prometheus", "django"),
    ("flask_http_.*", "", "prometheus-flask-exporter", "flask"),
    ("(.+_)?http_requests_total", "handler", "prometheus-fastapi-instrumentator", "fastapi"),
    ("http_server_(request_)?duration_.*", "", "OpenTelemetry", "opentelemetry"),
    ("http_server_requests_seconds.*", "", "Spring Boot", "spring"),
    ("http_requests_received_total", "", "prometheus-net", "prometheus-net"),
    ("http_request_duration_seconds_count", "status_code", "express-prom-bundle", "express"),
    ("rails_.*", "", "yabeda-rails", "rails"),
    ("grpc_server_.*", "", "go-grpc-middleware", "grpc"),
    ("istio_.*", "", "Istio", "istio"),
    ("traefik_.*", "", "Traefik", "traefik"),
    ("(.*span_?metrics_)?calls_total", "span_kind", "OpenTelemetry spanmetrics", "spanmetrics"),
)


@dataclass(frozen=True)
class CohortAdvice:
    #: None if the counter is not one whose library is known.
    stack: str | None
    #: What cohorts would buy.
    why: str
    #: The code or configuration to add. Its comments say where.
    lines: str

    def instructions(self, width: int) -> list[str]:
        how = f"To add them{f' with {self.stack}' if self.stack else ''}, and then run init again:"
        code = textwrap.indent(self.lines, "    ").splitlines()
        return [*textwrap.wrap(f"{self.why} {how}", width), "", *code, ""]


def cohort_advice(flag: str, first_percent: float, counter: str, labels: Collection[str]) -> CohortAdvice:
    stack, recipe = None, "other"
    for pattern, label, name, file in _STACKS:
        if re.fullmatch(pattern, counter) and (not label or label in labels):
            stack, recipe = name, file
            break
    text = (files(__package__) / "recipes" / f"{recipe}.txt").read_text(encoding="utf-8")
    ours = {f'"{_SAMPLE_FLAG}"': json.dumps(flag, ensure_ascii=False), _SAMPLE_LABEL: label_name(flag)}
    lines = re.sub("|".join(ours), lambda found: ours[found[0]], text)
    why = (
        f"No label says who has {flag}, so the guards read the whole service, where a fault at "
        f"{first_percent:g}% is diluted {100 / first_percent:.0f}-fold. With cohorts they compare users who "
        "have it with users who do not: they see a fault at the first step, and an outage that hits both "
        "holds the rollout instead of rolling it back."
    )
    return CohortAdvice(stack, why, lines)


def with_cause(
    advice: CohortAdvice, runtime: Runtime, flag: str, values: Mapping[str, Collection[str]]
) -> CohortAdvice:
    """Add why a service that labels its requests already would still show no cohorts of a built-in flag."""
    try:
        with runtime.database.read() as connection:
            stored = flags.get(connection, flag)
    except Failure:  # the check that follows reports it
        return advice
    lines = advice.lines
    if stored is None:
        cause = (
            f"The flag {flag} does not exist yet. Until it does, OFREP providers give no cohort, so labels "
            "that come from one stay empty or say excluded."
        )
        comment = "//" if lines.startswith("//") else "#"
        document = shlex.quote(json.dumps({"key": flag, "percent": 0}, ensure_ascii=False))
        create = f"echo {document} > flag.json && rollout flags apply flag.json"
        lines = f"{comment} For OFREP, first create the flag at 0%:\n{comment}   {create}\n{lines}"
    elif not any(set(values.get(label, ())) == {"excluded"} for label in (label_name(flag), "cohort")):
        return advice
    elif stored.flag.killed or not stored.flag.enabled:
        cause = f"The label is there, but says excluded for everyone, because {flag} is off or killed."
    else:
        cause = (
            "The label is there, but says excluded for everyone: the service cannot get the flag, passes "
            "no user id, or has no users whom the ramped percentage decides."
        )
    return CohortAdvice(advice.stack, f"{advice.why} {cause}", lines)
