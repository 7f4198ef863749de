"""Which series are the canary's and which are control's, and the label that divides users into slices."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import PlainSerializer, PlainValidator, ValidationInfo, field_validator, model_validator

from rollout_worker.files.fields import Section
from rollout_worker.promql import Matchers, join_matchers, matches, split_matchers


class Cohorts(Section):
    """Label matchers added to the selectors of the guards that count requests."""

    canary: Matchers
    control: Matchers
    slices: str | None = None
    """A label that divides users into groups, independently of who has the feature."""

    @field_validator("canary", "control", mode="before", json_schema_input_type=str | dict[str, Any])
    @classmethod
    def _accept_a_mapping(cls, written: Any) -> Any:
        """Turn `{checkout_v2: on}`, and `{checkout_v2="on"}` with no quotes around it, into matchers."""
        if not isinstance(written, dict):
            return written
        return ",".join(_as_matcher(label, value) for label, value in written.items())

    @field_validator("slices")
    @classmethod
    def _a_label_name(cls, label: str | None) -> str | None:
        if label is not None and not re.fullmatch(r"(?!__|le$)[a-zA-Z_][a-zA-Z0-9_]{0,199}", label):
            raise ValueError(f"expected the name of a label, such as slice, not {label[:60]!r}")
        return label

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        canary, control = split_matchers(self.canary), split_matchers(self.control)
        if canary == control:
            raise ValueError("canary and control select the same requests")
        if self.slices in {label for label, _, _ in canary + control}:
            raise ValueError(f"slices must be another label than {self.slices}, which selects the cohorts")
        return self

    def includes(self, labels: Mapping[str, str]) -> bool:
        """Return True if a series with these labels is the canary's or control's."""
        return any(matches(split_matchers(each), labels) for each in (self.canary, self.control))


def _as_matcher(label: str, value: Any) -> str:
    if value is None:
        return label
    if isinstance(value, list | dict):
        raise ValueError(f'{label} takes one value; for several, write {label}=~"a|b"')
    return join_matchers([(label, "=", str(value).lower() if isinstance(value, bool) else str(value))])


def _own_cohorts(written: Any, info: ValidationInfo) -> Any:
    if written == "inherit":
        return written
    if written in (None, False, {}, "none", "None"):
        return "none"
    if isinstance(written, str):
        raise ValueError("expected canary and control, or none to read the whole service")
    return Cohorts.model_validate(written, context=info.context)


_Choice = Cohorts | Literal["inherit", "none"]
#: A guard's `cohorts`: its own, the schedule's (`inherit`), or `none`.
GuardCohorts = Annotated[
    _Choice,
    PlainValidator(_own_cohorts, json_schema_input_type=_Choice),
    PlainSerializer(lambda choice: choice if isinstance(choice, str) else choice.model_dump()),
]
