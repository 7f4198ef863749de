"""Turns the results into one Markdown table. A figure that was not measured has no row."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from benchmarks.fleet.command import SETUPS
from benchmarks.fleet.lateness import LATE_SECONDS
from benchmarks.fleet.servers import NEW, RELEASED, RELEASED_COMMIT
from benchmarks.fleet.services import KINDS, SCRAPE_SECONDS

#: By figure, and then by version.
Results = dict[str, dict[str, Any]]


class Row(NamedTuple):
    figure: str
    released: str
    new: str
    target: str = ""
    met: bool | None = None


def table(results: Results) -> str:
    lines = [f"| figure | {RELEASED_COMMIT} | now | target | |", "| --- | --- | --- | --- | --- |"]
    for *cells, met in rows(results):
        verdict = "" if met is None else "met" if met else "**missed**"
        lines.append(f"| {' | '.join([*cells, verdict])} |")
    return "\n".join(lines)


def rows(results: Results) -> Iterator[Row]:
    def row(
        key: str,
        figure: str,
        say: Callable[[Any], str],
        target: str = "",
        met: Callable[[Any, Any], bool] | None = None,
    ) -> Iterator[Row]:
        found = results.get(key, {})
        if NEW in found:
            old, new = found.get(RELEASED), found[NEW]
            yield Row(figure, say(old) if old else "", say(new), target, met(old, new) if met else None)

    yield from row(
        "steady",
        "Rollouts checked on time every 30 s, no slices",
        lambda tries: "; ".join(map(_say_try, tries)),
    )
    yield from row(
        "steady",
        "In the largest fleet on time: CPU and queries for a check, and the workers' memory",
        _say_cost_on_time,
    )
    for kind in KINDS:
        key = f"flat out, {kind.name}"
        yield from row(key, f"CPU for a check, {kind.title}", lambda found: _say_cpu(found["two workers"]))
        yield from row(
            key, f"Queries for a check, {kind.title}", lambda found: f"{found['two workers']['queries']:.2f}"
        )
        target = ("2.5 times the release's", _is_faster) if kind.slices else ()
        yield from row(key, f"Checks a second with one worker, then two, {kind.title}", _say_growth, *target)
    yield from row(
        "reaction",
        'From a breach in Prometheus to "off", early in a step',
        lambda found: _say_seconds(found["breach"]),
        f"p99 at most {SCRAPE_SECONDS + 5} s",
        lambda _, new: new["breach"]["p99"] <= SCRAPE_SECONDS + 5,
    )
    for source in ("Redis", "HTTP"):
        yield from row(
            "reaction",
            f'From a manual rollback to "off", SDK on {source}',
            lambda found, source=source: _say_seconds(found[source]),
            "p99 under 0.25 s",
            lambda _, new, source=source: new[source]["p99"] < 0.25,
        )
    for setup in SETUPS:
        yield from row(
            f"command, {setup}",
            f"`rollout rollback`, from Enter to exit, on {setup}",
            lambda found: "{seconds:.2f} s ({CPU seconds:.2f} s of CPU)".format(**found),
        )
    yield from row(
        "starting",
        "Lateness of checks while rollouts are started at once",
        lambda found: "{rollouts:,} started: worst {worst:.2f} s, {}".format(_say_seconds(found), **found),
        f"1,000 started: worst under {LATE_SECONDS} s",
        lambda _, new: (
            new["rollouts"] >= 1000 and max(new["worst"], new["longest first wait"]) < LATE_SECONDS
        ),
    )
    yield from row(
        "starting",
        "Until all of those are started, and have taken a step",
        _say_start,
        "a third of the release's",
        lambda old, new: new["seconds to start"] <= old["seconds to start"] / 3,
    )
    yield from row(
        "disk",
        "Measurements of 1,000 rollouts over 14 days, scaled up",
        lambda megabytes: f"{megabytes:,.0f} MB",
        "under 500 MB",
        lambda _, megabytes: megabytes < 500,
    )
    for figure, measured in results.get("long audit log", {}).get(NEW, []):
        yield Row(figure, "", measured)


def _is_faster(old: dict[str, dict[str, float]], new: dict[str, dict[str, float]]) -> bool:
    before, now = (max(each["checks a second"] for each in found.values()) for found in (old, new))
    return now >= 2.5 * before


def _say_try(found: dict[str, Any]) -> str:
    verdict = "yes" if found["on time"] else "no"
    return "{rollouts:,}: {} (p99 {p99:.2f} s, {checked:,} checked)".format(verdict, **found)


def _say_cost_on_time(tries: list[dict[str, Any]]) -> str:
    found = next((each for each in reversed(tries) if each["on time"]), None)
    if found is None:
        return "-"
    return "{}; {queries:.2f} queries; {workers MB:.0f} MB".format(_say_cpu(found), **found)


def _say_cpu(found: dict[str, float]) -> str:
    names = ("workers", "PostgreSQL", "Prometheus")
    return ", ".join(f"{name} {found[f'{name} ms']:.1f} ms" for name in names)


def _say_growth(found: dict[str, dict[str, float]]) -> str:
    one, two = (found[name]["checks a second"] for name in ("one worker", "two workers"))
    return f"{one:.0f}, then {two:.0f} ({two / one:.2f} times)"


def _say_seconds(found: dict[str, float]) -> str:
    return "p99 {p99:.2f} s (median {median:.2f} s, of {count:,})".format(**found)


def _say_start(found: dict[str, float]) -> str:
    times = "{seconds to start:.0f} s and {seconds to step:.0f} s".format(**found)
    wait = found["longest first wait"]
    return f"{times}; a first check waited up to {wait:.1f} s for its turn" if wait else times
