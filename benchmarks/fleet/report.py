"""Turns the results into one Markdown table. A figure that was not measured has no row."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from benchmarks.fleet.command import SETUPS
from benchmarks.fleet.lateness import LATE_SECONDS
from benchmarks.fleet.overload import AT_THE_LIMIT, TWICE
from benchmarks.fleet.servers import NEW, RELEASED, RELEASED_COMMIT
from benchmarks.fleet.services import CHECK_SECONDS, KINDS, SCRAPE_SECONDS, SLICED
from benchmarks.fleet.throughput import best_rate

#: By figure, and then by version.
Results = dict[str, dict[str, Any]]
#: The most that a rollout may cost Prometheus, over the template: in a step's first minutes, and later.
_OVER_THE_TEMPLATE = {"early": 3, "later": 1.5}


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


def has_missed(results: Results) -> bool:
    return any(row.met is False for row in rows(results))


def rows(results: Results) -> Iterator[Row]:
    def row(
        key: str,
        figure: str,
        say: Callable[[Any], str],
        target: str = "",
        met: Callable[[Any, Any], bool | None] | None = None,
    ) -> Iterator[Row]:
        old, new = (results.get(key, {}).get(each) for each in (RELEASED, NEW))
        if old or new:
            verdict = met(old, new) if met and new else None
            yield Row(figure, say(old) if old else "", say(new) if new else "", target, verdict)

    for key in (each for each in results if each.endswith(" pods")):
        yield from row(
            key,
            f"Prometheus's CPU for one rollout over the template's, {key}: early in a step, and later",
            lambda found: " and ".join(
                f"{found[each] / found['template']:.2f}" for each in _OVER_THE_TEMPLATE
            ),
            "at most 3 and 1.5",
            lambda _, new: all(
                new[each] <= most * new["template"] for each, most in _OVER_THE_TEMPLATE.items()
            ),
        )
        yield from row(key, f"CPU for a later check, {key}", _say_large_check)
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
        if kind == SLICED:
            yield from row(
                key,
                f"Rollouts at the limit, {kind.title}",
                lambda found: f"{best_rate(found) * CHECK_SECONDS:,.0f}",
            )
    for load in (AT_THE_LIMIT, TWICE):
        yield from row(
            "overload", f"Checks {load}, {SLICED.title}", lambda found, load=load: _say_load(found[load])
        )
    yield from row(
        "overload",
        "Checks done at twice the limit, over those at the limit",
        lambda found: f"{_share_kept(found):.2f}",
        "at least 0.9",
        lambda _, new: _share_kept(new) >= 0.9,
    )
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
        _is_on_time_while_starting,
    )
    yield from row(
        "starting",
        "Until all of those are started, and have taken a step",
        _say_start,
        "started in a third of the release's time",
        lambda old, new: old and new["seconds to start"] <= old["seconds to start"] / 3,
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


def _is_faster(old: dict[str, dict[str, float]] | None, new: dict[str, dict[str, float]]) -> bool | None:
    return best_rate(new) >= 2.5 * best_rate(old) if old else None


def _is_on_time_while_starting(_: object, new: dict[str, float]) -> bool | None:
    """Judge the lateness. With fewer than 1,000 started, being on time shows nothing."""
    if max(new["worst"], new["longest first wait"]) >= LATE_SECONDS:
        return False
    return True if new["rollouts"] >= 1000 else None


def _share_kept(found: dict[str, dict[str, float]]) -> float:
    return found[TWICE]["checks a second"] / (found[AT_THE_LIMIT]["checks a second"] or math.inf)


def _say_load(found: dict[str, float]) -> str:
    return (
        "{rollouts:,} rollouts: {checks a second:.0f} a second, late by a median of {median:.1f} s and at "
        "worst {worst:.1f} s; {unchecked:,} not checked in {seconds:.0f} s; CPU for a check: {}"
    ).format(_say_cpu(found), **found)


def _say_large_check(found: dict[str, float]) -> str:
    ours, worker = (found[name] / found["later, checks"] for name in ("later", "later, worker"))
    template = found["template"] / found["template, checks"]
    return f"worker {worker:.2f} s, Prometheus {ours:.2f} s (the template's: {template:.2f} s)"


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
    times = "{rollouts:,}: {seconds to start:.1f} s and {seconds to step:.0f} s".format(**found)
    wait = found["longest first wait"]
    return f"{times}; a first check waited up to {wait:.1f} s for its turn" if wait else times
