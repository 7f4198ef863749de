"""The PromQL in a schedule: checked when it is read, and taken apart so that queries can be built on it."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Annotated

import promql_parser
import re2
from pydantic import AfterValidator, Field, ValidationInfo

#: The validation context of a schedule that a rollout has saved. It was checked then, and must go on working.
SAVED = {"saved": True}
_MOST_OPERATORS = 200
_STRINGS = re.compile(r""""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|`[^`]*`""")
_OPERATORS = (
    (promql_parser.MatchOp.Equal, "="),
    (promql_parser.MatchOp.NotEqual, "!="),
    (promql_parser.MatchOp.Re, "=~"),
    (promql_parser.MatchOp.NotRe, "!~"),
)
_ASK_FOR_ABSENCE = {"absent", "absent_over_time"}
_CHILDREN = ("expr", "param", "lhs", "rhs", "vector_selector")
Matcher = tuple[str, str, str]


def _without_backticks(string: re.Match[str]) -> str:
    """Rewrite a `raw` string with double quotes.

    The parser reads escapes in raw strings, which Prometheus does not.
    """
    return _quoted(string[0][1:-1]) if string[0].startswith("`") else string[0]


@lru_cache(maxsize=1024)
def _parse(text: str) -> promql_parser.Expr:
    code = _STRINGS.sub("", text)
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", code):
        raise ValueError('PromQL needs straight quotes (") where this has curly ones')
    # The parser recurses in native code, where running out of stack ends the process.
    if len(re.findall(r"[-+*/%^(<>\[]|[=!]=|\b(?:and|or|unless|atan2)\b", code, re.I)) > _MOST_OPERATORS:
        raise ValueError(f"PromQL with more than {_MOST_OPERATORS} operators: use a recording rule")
    try:
        return promql_parser.parse(_STRINGS.sub(_without_backticks, text))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"not valid PromQL: {' '.join(str(error).split())}") from None


def split_selector(text: str) -> tuple[str, list[Matcher]]:
    """Return a selector's metric name, and each matcher as (label, operator, value)."""
    parsed = _parse(text)
    if not isinstance(parsed, promql_parser.VectorSelector) or parsed.offset or parsed.at:
        raise ValueError(
            'expected a plain selector such as http_requests_total{job="api"}, '
            "with no rate(), sum(), range or offset; for other PromQL use a query guard"
        )
    if parsed.matchers.or_matchers:
        raise ValueError("'or' between label matchers is not PromQL: use =~ with alternatives")
    name, matchers = _name_and_matchers(parsed)
    if not name:
        raise ValueError("the selector needs one metric name")
    return name, matchers


def _name_and_matchers(selector: promql_parser.VectorSelector) -> tuple[str | None, list[Matcher]]:
    name, matchers = selector.name, []
    for matcher in selector.matchers.matchers:
        operator = next(sign for known, sign in _OPERATORS if known == matcher.op)
        if (matcher.name, operator) == ("__name__", "="):
            name = matcher.value
        else:
            matchers.append((matcher.name, operator, matcher.value))
    return name, matchers


def _nodes(root: promql_parser.Expr) -> Iterator[promql_parser.Expr]:
    waiting = [root]
    while waiting:
        node = waiting.pop()
        yield node
        waiting += [child for part in _CHILDREN if (child := getattr(node, part, None)) is not None]
        waiting += getattr(node, "args", [])


def _selectors_under(root: promql_parser.Expr) -> list[tuple[str | None, list[Matcher]]]:
    return [
        _name_and_matchers(node) for node in _nodes(root) if isinstance(node, promql_parser.VectorSelector)
    ]


def _function_names(text: str) -> set[str]:
    return {node.func.name for node in _nodes(_parse(text)) if isinstance(node, promql_parser.Call)}


def named_selectors(text: str) -> list[str]:
    """Return the selectors in a query that name one metric. Empty if it asks whether series are absent."""
    if _function_names(text) & _ASK_FOR_ABSENCE:
        return []
    found = _selectors_under(_parse(text))
    return sorted({join_selector(name, matchers) for name, matchers in found if name})


def required_selectors(text: str) -> list[str]:
    """Return the series that a query needs. Empty when it is written to give an answer without any."""
    nameless = any(name is None for name, _ in _selectors_under(_parse(text)))
    return [] if nameless or "vector" in _function_names(text) else named_selectors(text)


def is_share(text: str) -> bool:
    """Return True if a query divides some of a metric's series by all of them, so that it cannot pass 1."""
    root = _parse(text)
    while isinstance(root, promql_parser.ParenExpr):
        root = root.expr
    if not isinstance(root, promql_parser.BinaryExpr) or str(root.op) != "/":
        return False
    sides = [_selectors_under(side) for side in (root.lhs, root.rhs)]
    shapes = [re.sub(r"\{.*?\}", "", _STRINGS.sub("", str(side))) for side in (root.lhs, root.rhs)]
    if [len(side) for side in sides] != [1, 1] or shapes[0] != shapes[1]:
        return False
    [(_, part)], [(_, whole)] = sides
    return set(part) > set(whole)


def matches(matchers: Iterable[Matcher], labels: Mapping[str, str]) -> bool:
    """Return True if a series with these labels meets every matcher, as Prometheus would decide."""
    for label, sign, wanted in matchers:
        value = labels.get(label, "")
        found = _matches_pattern(wanted, value) if "~" in sign else value == wanted
        if found == sign.startswith("!"):
            return False
    return True


@lru_cache(maxsize=4096)
def _matches_pattern(pattern: str, value: str) -> bool:
    return bool(re2.fullmatch(f"(?s:{pattern})", value))


def negated(matcher: Matcher) -> Matcher:
    label, sign, value = matcher
    return label, {"=": "!=", "!=": "=", "=~": "!~", "!~": "=~"}[sign], value


def split_matchers(text: str) -> list[Matcher]:
    """Parse a list of label matchers, with or without braces."""
    inside = text.strip().removeprefix("{").removesuffix("}")
    try:
        name, matchers = split_selector(f"metric{{{inside}}}")
    except ValueError as error:
        raise ValueError(f'expected label matchers such as checkout_v2="on" ({error})') from None
    if not matchers or name != "metric":
        raise ValueError('expected label matchers such as checkout_v2="on"')
    return matchers


def join_selector(name: str, matchers: list[Matcher]) -> str:
    """Write a selector. Names and values are quoted, so none can change the query around it."""
    if not re.fullmatch(r"[a-zA-Z_:][a-zA-Z0-9_:]*", name):
        name, matchers = "", [("__name__", "=", name), *matchers]
    return f"{name}{{{join_matchers(matchers)}}}"


def join_matchers(matchers: list[Matcher]) -> str:
    return ",".join(
        f"{label if re.fullmatch('[a-zA-Z_][a-zA-Z0-9_]*', label) else _quoted(label)}{sign}{_quoted(value)}"
        for label, sign, value in matchers
    )


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _require_instant(text: str) -> None:
    parsed = _parse(text)
    while isinstance(parsed, promql_parser.ParenExpr):
        parsed = parsed.expr
    if isinstance(parsed, promql_parser.MatrixSelector | promql_parser.SubqueryExpr):
        raise ValueError("this gives a range of samples, not a value: wrap it in rate() or max_over_time()")
    if isinstance(parsed, promql_parser.StringLiteral):
        raise ValueError("this gives a string, not a number")


def _unless_saved(check: Callable[[str], object]) -> AfterValidator:
    """Return a validator that runs `check`, except on a schedule that a rollout has saved."""

    def validate(text: str, info: ValidationInfo) -> str:
        if info.context != SAVED:
            check(text)
        return text.strip()

    return AfterValidator(validate)


_Text = Annotated[str, Field(min_length=1, max_length=8000)]
Selector = Annotated[_Text, _unless_saved(split_selector)]
Matchers = Annotated[_Text, _unless_saved(split_matchers)]
Expression = Annotated[_Text, _unless_saved(_require_instant)]
