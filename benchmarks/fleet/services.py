"""The made-up services: their names, their series, and the schedule that guards each."""

from typing import Any, NamedTuple

SCRAPE_SECONDS = 15
CHECK_SECONDS = 30
#: Services are dealt out to this many scrape targets, which Prometheus scrapes at different moments.
TARGETS = 30
SLICES = 16

#: Prometheus's default buckets, with the share of requests within each.
_BUCKETS = {"0.005": 0.01, "0.01": 0.05, "0.025": 0.2, "0.05": 0.5, "0.1": 0.8, "0.25": 0.97, "0.5": 0.995,
            "1": 0.999, "2.5": 1, "5": 1, "10": 1, "+Inf": 1}  # fmt: skip
_REQUESTS_A_SECOND = {"on": 25, "off": 75}
#: Stands for a service's name, in text that is made once and used for many.
NAME = "@"


class Kind(NamedTuple):
    """A kind of fleet."""

    name: str
    title: str
    slices: int = 0

    def service(self, number: int | str) -> str:
        """Return the name of a service, which is also that of its flag."""
        return f"{self.name}_n{number}"


PLAIN = Kind("plain", "no slices")
SLICED = Kind("sliced", f"{SLICES} slices", slices=SLICES)
KINDS = (PLAIN, SLICED)


def counters(kind: Kind, age: float, failing_for: float = 0) -> list[tuple[str, dict[str, str], int]]:
    """Return each series of a service that has run for `age` seconds, as (metric, labels, value)."""
    series = []
    for cohort, rate in _REQUESTS_A_SECOND.items():
        for number in range(kind.slices or 1):
            labels = {"job": NAME, "cohort": cohort}
            labels |= {"slice": str(number)} if kind.slices else {}
            own_rate = rate / (kind.slices or 1)
            # Each slice starts from another count, so that their errors do not all come at once.
            total = int(own_rate * age) + 31 * number
            errors = int(total * 0.002 + (own_rate * failing_for / 2 if cohort == "on" else 0))
            series.append(("requests_total", {**labels, "code": "200"}, total - errors))
            series.append(("requests_total", {**labels, "code": "500"}, errors))
            for bound, share in _BUCKETS.items():
                series.append(("latency_seconds_bucket", {**labels, "le": bound}, int(total * share)))
    return series


def schedule(kind: Kind, number: int) -> dict[str, Any]:
    """Return a schedule that holds at 25% with two guards."""
    name = kind.service(number)
    cohorts = {"canary": 'cohort="on"', "control": 'cohort="off"'}
    errors = {
        "name": "errors",
        "type": "error_rate",
        "requests": f'requests_total{{job="{name}"}}',
        "errors": f'requests_total{{job="{name}",code=~"5.."}}',
        "max": "1%",
        "max_increase": "50%",
    }
    latency = {
        "name": "p95",
        "type": "latency",
        "histogram": f'latency_seconds{{job="{name}"}}',
        "max": "500ms",
        "max_increase": "20%",
    }
    return {
        "flag": name,
        "steps": [{"percent": 25, "hold": "1d"}, {"percent": 100, "hold": "1d"}],
        "cohorts": cohorts | ({"slices": "slice"} if kind.slices else {}),
        "guards": [errors, latency],
    }
