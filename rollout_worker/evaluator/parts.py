"""What a flag is made of: conditions, groups and variants."""

import json
from decimal import Decimal
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from rollout_worker.evaluator import fields
from rollout_worker.evaluator.bucketing import VARIANT_BUCKETS
from rollout_worker.evaluator.fields import Attribute, Name, Percent
from rollout_worker.evaluator.operators import OPERATORS

MAX_CONDITIONS = 100
MAX_VALUE_BYTES = 65_536


class Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def at_most(most: int, what: str) -> BeforeValidator:
    def check(value: object) -> object:
        if not isinstance(value, list | tuple):
            raise ValueError(f"expected a list of {what}")
        if len(value) > most:
            raise ValueError(f"at most {most:,} {what} fit here")
        return value

    return BeforeValidator(check)


class Condition(Part):
    attr: Attribute
    op: str = Field(json_schema_extra={"enum": [*OPERATORS]})
    value: Any

    @field_validator("op", mode="before")
    @classmethod
    def _known(cls, op: object) -> str:
        return fields.one_of(op, OPERATORS, "operator")

    @field_validator("value")
    @classmethod
    def _suits_the_operator(cls, value: object, info: ValidationInfo) -> object:
        if "op" in info.data:
            OPERATORS[info.data["op"]](value)
        return tuple(value) if isinstance(value, list) else value


Conditions = Annotated[tuple[Condition, ...], at_most(MAX_CONDITIONS, "conditions")]


class Group(Part):
    id: Name
    match: Conditions
    percent: Percent = Decimal(100)
    bucket_by: Attribute | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_shipeasy(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        data = dict(data)
        for theirs, ours in (("rollout", "percent"), ("bucketBy", "bucket_by")):
            if theirs in data and ours in data:
                fields.refuse_at((theirs,), f"{theirs} and {ours} say the same thing: keep one")
        if "bucketBy" in data:
            data["bucket_by"] = data.pop("bucketBy")
        if "rollout" in data:
            points = data.pop("rollout")
            if type(points) is not int or not 0 <= points <= 10_000:
                fields.refuse_at(("rollout",), "rollout is in whole basis points, from 0 to 10000: 100 is 1%")
            data["percent"] = Decimal(points) / 100
        return data


class Variant(Part):
    #: A percentage of those who are in.
    weight: Percent
    #: What the application gets. A variant that carries nothing gives plain `true`.
    value: Any = True

    @model_validator(mode="before")
    @classmethod
    def _from_weight(cls, data: object) -> object:
        return data if isinstance(data, dict | Variant) else {"weight": fields.percentage(data)}

    @field_validator("weight")
    @classmethod
    def _whole_buckets(cls, weight: Decimal) -> Decimal:
        if weight * VARIANT_BUCKETS % 100:
            raise ValueError(f"{weight:f} is too fine: a weight has at most three decimals")
        return weight

    @field_validator("value")
    @classmethod
    def _json(cls, value: object) -> object:
        try:
            encoded = json.dumps(value, allow_nan=False, ensure_ascii=False).encode()
        except (TypeError, ValueError, RecursionError):
            raise ValueError("expected a JSON value: text, finite numbers, lists and mappings") from None
        if len(encoded) > MAX_VALUE_BYTES:
            raise ValueError(f"a variant's value is at most {MAX_VALUE_BYTES:,} bytes of JSON")
        if _depth(value) > 50:
            raise ValueError("a variant's value is nested at most 50 deep")
        return json.loads(encoded)


def _depth(value: object) -> int:
    depth, level = 0, [value]
    while level := [each for each in level if isinstance(each, dict | list | tuple)]:
        depth += 1
        level = [inner for each in level for inner in (each.values() if isinstance(each, dict) else each)]
    return depth
