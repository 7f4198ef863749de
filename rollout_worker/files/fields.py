"""The value types of a schedule: each reads what people write and saves it in one spelling."""

import ast
import inspect
import math
import re
import textwrap
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, PlainSerializer, PlainValidator, WithJsonSchema

from rollout_worker import units


def _describe_keys(schema: dict[str, Any], model: type[BaseModel]) -> None:
    """Put each field's docstring in the JSON schema.

    Pydantic's `use_attribute_docstrings` would parse the source at the start of every command.
    """
    for section in reversed(model.__mro__[: model.__mro__.index(Section)]):
        [definition] = ast.parse(textwrap.dedent(inspect.getsource(section))).body
        for statements in pairwise(getattr(definition, "body", ())):
            match statements:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                    key = model.model_fields[name].alias or name
                    schema["properties"][key]["description"] = inspect.cleandoc(text)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, json_schema_extra=_describe_keys)


def _seconds_text(seconds: float) -> str:
    return f"{units.plain(Decimal(str(seconds)))}s"


def _share_text(share: float) -> str:
    return f"{units.plain(Decimal(str(share)) * 100)}%"


def _above_zero(seconds: float) -> float:
    if seconds <= 0:
        raise ValueError("must be above 0")
    return seconds


def _duration(value: object) -> float:
    return units.parse_duration(value)


def _latency(value: object) -> float:
    return units.parse_duration(value, likely=("ms", "s"))


def _number(value: object) -> float:
    text = units.spelled(value, "a number")
    if text.endswith("%"):
        return units.parse_share(text)
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not a number: write the limit in the query's own unit")


def _quantile(value: object) -> float:
    text = units.spelled(value, "a quantile such as 0.95").lower()
    quantile = _number(f"{text[1:]}%" if text.startswith("p") else text)
    if not 0 < quantile < 1:
        raise ValueError(f"{text} is not between 0 and 1: write it like 0.95 or p95")
    return quantile


def _read_rollback_after(value: object) -> float:
    if isinstance(value, str) and value.strip().lower() == "never":
        return math.inf
    try:
        seconds = units.parse_duration(value, likely=("m", "h"))
    except ValueError as error:
        raise ValueError(f"{error}. To turn it off, write never") from None
    if seconds < 60:
        raise ValueError("must be at least 1m. To turn it off, write never")
    return seconds


def _write_rollback_after(seconds: float) -> str:
    return "never" if seconds == math.inf else _seconds_text(seconds)


def _name(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("expected a name; put quotes around one that looks like a number")
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", value):
        raise ValueError(f"{value} has curly quotes in it: remove them")
    if not re.fullmatch(r"[^\s/]{1,200}", value) or not value.isprintable() or not value.strip("."):
        raise ValueError(f"{value[:60]!r} is not a name: use 1 to 200 characters, with no space or slash")
    return value


_TEXT = WithJsonSchema({"type": "string"})
_NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})

#: Seconds.
Duration = Annotated[float, PlainValidator(_duration), PlainSerializer(_seconds_text), _TEXT]
PositiveDuration = Annotated[Duration, AfterValidator(_above_zero)]
#: Seconds.
Latency = Annotated[float, PlainValidator(_latency), PlainSerializer(_seconds_text), _TEXT]
#: A fraction: 1% is 0.01.
Share = Annotated[float, PlainValidator(units.parse_share), PlainSerializer(_share_text), _TEXT]
#: From 0 to 100.
Percent = Annotated[
    Decimal, PlainValidator(units.parse_percent), PlainSerializer(units.plain), _NUMBER_OR_TEXT
]
Number = Annotated[float, PlainValidator(_number), _NUMBER_OR_TEXT]
Quantile = Annotated[float, PlainValidator(_quantile), _NUMBER_OR_TEXT]
Name = Annotated[str, PlainValidator(_name), _TEXT]
#: Seconds, and infinity for `never`.
RollbackAfter = Annotated[
    float,
    PlainValidator(_read_rollback_after),
    PlainSerializer(_write_rollback_after),
    WithJsonSchema({"type": "string"}),
]
