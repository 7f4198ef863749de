"""Recognises the labels that say who has a flag, and which slice a user is in."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from rollout_worker.metrics.sources.prometheus.discovery.names import words

#: The canary's value and control's. Before a ramp only control's exists, so each control value has one
#: usual partner, which comes first.
_PAIRS = (
    ("on", "off"),
    ("true", "false"),
    ("enabled", "disabled"),
    ("yes", "no"),
    ("1", "0"),
    ("new", "old"),
    ("canary", "stable"),
    ("canary", "baseline"),
    ("treatment", "control"),
    ("canary", "control"),
)
_AROUND_A_FLAG = {"flag", "feature", "ff", "cohort", "variant", "toggle", "rollout", "enabled", "experiment"}
_SIDES = {"cohort", "variant", "enabled", "arm", "treatment"}


@dataclass(frozen=True, slots=True)
class CohortLabel:
    label: str
    canary: str
    control: str


def cohort_label(flag: str, values_by_label: Mapping[str, Collection[str]]) -> CohortLabel | None:
    """Return the label whose values say on and off for this flag.

    Either it is named for the flag, or another label names the flag, as in flag="checkout-v2",cohort="on".
    """
    labels = labels_named_for(flag, values_by_label)
    if any(names_flags(label) and set(values) == {flag} for label, values in values_by_label.items()):
        labels += sorted(label for label in values_by_label if _SIDES & set(words(label)))
    for label in labels:
        if found := _with_values(label, values_by_label[label]):
            return found
    return None


def labels_named_for(flag: str, labels: Collection[str]) -> list[str]:
    """Return the labels whose names stand for this flag.

    For `checkout-v2` these are checkout_v2 and flag_checkout_v2, but not checkout or checkout_v2_eu.
    """
    exact = [label for label in sorted(labels) if words(label) == words(flag)]
    return exact or [label for label in sorted(labels) if _core(flag) and _core(label) == _core(flag)]


def names_flags(label: str) -> bool:
    """Return True for a label such as flag or feature_flag_key, whose values are flags."""
    return bool(re.fullmatch("(flag|feature|feature_flag|toggle|experiment)(_key|_name)?", label))


def slice_label(values_by_label: Mapping[str, Collection[str]]) -> str | None:
    """Return the label that divides users into slices: slice, user_slice and the like."""
    named = [label for label in values_by_label if words(label)[-1:] == ["slice"]]
    return min(named, key=lambda label: (len(label), label), default=None)


def _core(name: str) -> str:
    return "".join(word for word in words(name) if word not in _AROUND_A_FLAG)


def _with_values(label: str, values: Collection[str]) -> CohortLabel | None:
    seen = {value.lower(): value for value in values}
    whole = [pair for pair in _PAIRS if set(pair) <= seen.keys()]
    half = [pair for pair in _PAIRS if seen.keys() - {"excluded", ""} in ({pair[0]}, {pair[1]})]
    if not whole and not half:
        return None
    canary, control = (whole or half)[0]
    example = seen.get(control) or seen[canary]
    spell = str.upper if example.isupper() else str.title if example.istitle() else str.lower
    return CohortLabel(label, seen.get(canary, spell(canary)), seen.get(control, spell(control)))
