"""Turns a counting guard's evidence into JSON and back, and converts what earlier releases stored."""

from typing import Any, TypeVar

from pydantic import TypeAdapter

from rollout_worker.guards.last_resort import ENOUGH_BAD, far_over
from rollout_worker.guards.stats.constants import EFFECTS, FULL_BLOCK_BAD, SUSPICIOUS_NATS
from rollout_worker.guards.stats.evidence import Evidence
from rollout_worker.guards.stats.harm import Excess, Harm

AnyEvidence = TypeVar("AnyEvidence", bound=Evidence)
_ADAPTERS: dict[type, TypeAdapter[Any]] = {}


def load(kind: type[AnyEvidence], stored: dict[str, Any]) -> AnyEvidence:
    """Return a copy that the caller may change."""
    evidence: AnyEvidence = _adapter(kind).validate_python(stored)
    if "harm" not in stored and (hurt := _hurt_in_older_shape(stored)):
        evidence.harm = Harm(*[Excess(hurt, hurt, hurt) for _ in range(3)])
    return evidence


def dump(evidence: Evidence) -> dict[str, Any]:
    stored: dict[str, Any] = _adapter(type(evidence)).dump_python(evidence, exclude_defaults=True)
    return stored


def carried_over(stored: dict[str, Any], jump: float = 0.0) -> dict[str, Any]:
    """Return only what must outlive a fresh start: the time over the limit, the harm, and missing requests.

    `jump` is the seconds by which the clock was set.
    """
    kept: dict[str, Any] = {
        key: stored[key] for key in ("far_over", "harm", "has_had_canary") if key in stored
    }
    if spell := kept.get("far_over", {}).get("spell"):
        moved = {key: spell[key] + jump for key in ("began", "last_bad", "last_far_over")}
        kept["far_over"] = {**kept["far_over"], "spell": {**spell, **moved, "carried_over": True}}
    if outage := stored.get("outage"):
        kept["outage"] = outage | {key: outage[key] + jump for key in ("first_began", "began", "last_over")}
    step = stored.get("step", {})
    if step.get("canary_share", {}).get("short_seconds") or step.get("throughput", {}).get("fallen_seconds"):
        kept["step"] = {key: step[key] for key in ("canary_share", "throughput") if key in step}
    return {"version": stored.get("version"), **kept} if kept else {}


def _hurt_in_older_shape(stored: dict[str, Any]) -> float:
    """Return the requests hurt, from evidence that counted them in each breach and spell."""
    places = [stored.get(test, {}).get("breach") for test in ("over_limit", "over_control", "over_history")]
    places.append(stored.get("far_over", {}).get("spell"))
    return max([place.get("hurt", 0.0) for place in places if place], default=0.0)


def _adapter(kind: type) -> TypeAdapter[Any]:
    if kind not in _ADAPTERS:
        _ADAPTERS[kind] = TypeAdapter(kind)
    return _ADAPTERS[kind]


def from_version_2(old: dict[str, Any], limit: float) -> dict[str, Any]:
    """Convert the second release's evidence, which kept no counts for a slice in trouble. It gets some."""
    step = old.get("step", {})
    now = (step.get("since") or 0.0) + step.get("seconds", 0.0)
    counts = {"requests": ENOUGH_BAD / far_over(limit), "bad": ENOUGH_BAD}
    times = dict.fromkeys(("began", "last_over", "last_as_bad"), now)
    suspect = {**times, "counts": counts, "all_bad": ENOUGH_BAD, "finding": "in trouble"}
    troubled = [name for name, each in old.get("suspects", {}).items() if each.get("in_trouble")]
    return {**old, "suspects": dict.fromkeys(troubled, suspect)}


def from_version_1(old: dict[str, Any], limit: float) -> dict[str, Any]:
    """Convert the first release's evidence. Its breaches, suspicions and counts all carry over."""
    step = {
        "since": old["since"],
        "seconds": old["seconds"],
        "total": _tally(old["step"]),
        "recent": _tally(old["recent"]),
        "judged": _tally([*old["fresh"][:2], 0.0, 0.0]),
        "silence": old["silence"],
    }
    new = {
        "baseline": {"dispersion": _dispersion(old["dispersion"])},
        "step": step,
        "largest_burst": old["most_at_once"],
        **{key: old[key] for key in ("compared", "shared", "problem")},
        **{key: _test(old[key], limit) for key in ("over_limit", "over_control", "control_over_limit")},
    }
    if histograms := old.get("histograms"):
        new["histograms"] = {
            "bounds": histograms["bounds"],
            "step": dict(zip(("canary", "control"), histograms["step"], strict=True)),
            "latest": dict(zip(("canary", "control"), histograms["shapes"], strict=True)),
        }
        if histograms["clustering"]:
            new["baseline"]["quantile_dispersion"] = _dispersion(histograms["clustering"]["dispersion"])
    return new


def _tally(counts: list[float]) -> dict[str, float]:
    return dict(zip(("requests", "bad", "control_requests", "control_bad"), counts, strict=True))


def _dispersion(old: dict[str, Any]) -> dict[str, float]:
    return {"mean": old["mean"], "weight": old["weight"] / FULL_BLOCK_BAD - 1}


def _test(old: dict[str, Any], limit: float) -> dict[str, Any]:
    if breach := old.get("breach"):
        window = _tally(breach["tally"])
        calm = {**_tally(breach["calm"]), "allowed": breach["calm_allowed"]}
        anyway = window["control_bad"] / window["control_requests"] if window["control_requests"] else 0.0
        hurt = max(0.0, window["bad"] - anyway * window["requests"])
        return {"breach": {"began": breach["began"], "window": window, "calm": calm, "hurt": hurt}}
    streaks = {}
    for old_effect, nats, began, counts in sorted(old.get("streaks", ()), key=lambda streak: streak[1]):
        effect = min(EFFECTS, key=lambda effect: max(effect / old_effect, old_effect / effect))
        window = {**_tally(counts), "allowed": limit * counts[0]}
        streaks[effect] = {
            "effect": effect,
            "began": began,
            "window": window,
            "pooled_nats": nats,
            "suspicious": nats >= SUSPICIOUS_NATS,
        }
    return {"streaks": list(streaks.values())}
