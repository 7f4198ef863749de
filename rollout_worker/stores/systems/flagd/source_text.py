"""JSON and YAML with the place of each value, so that one can change while every other byte stays."""

import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

#: The keys and indexes that lead to a value.
Place = tuple[str | int, ...]
_GAP = re.compile(r"[\s,:]*")


class Malformed(Exception):
    """The text cannot be parsed. The message is the parser's."""


class SourceText:
    text: str
    #: Shared by all who parsed the same text: never change it.
    data: Any

    def span(self, place: Place) -> tuple[int, int]:
        raise NotImplementedError

    def shared(self, place: Place) -> bool:
        """Whether a change here would show somewhere else too."""
        return False

    def bare(self, place: Place) -> bool:
        """Whether the value is written without quotes."""
        return self.text[self.span(place)[1] - 1] not in "\"'"

    def bare_keys(self, place: Place) -> list[str]:
        return []

    def with_values(self, values: Mapping[Place, object]) -> str:
        text = self.text
        for (start, end), place in sorted(((self.span(place), place) for place in values), reverse=True):
            text = text[:start] + json.dumps(values[place], ensure_ascii=False) + text[end:]
        return text


class JsonText(SourceText):
    def __init__(self, text: str) -> None:
        self.text = text
        try:
            self.data = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise Malformed(f"not valid JSON: {error}") from None

    def span(self, place: Place) -> tuple[int, int]:
        start = self._past_gap(0)
        for step in place:
            start = self._children(start)[step]
        return start, self._value_at(start)[1]

    def _children(self, start: int) -> dict[str | int, int]:
        """Return where each value of an object or array starts. Of a repeated key, the last counts."""
        children: dict[str | int, int] = {}
        at = self._past_gap(start + 1)
        while self.text[at] not in "]}":
            key = len(children)
            if self.text[start] == "{":
                key, end = self._value_at(at)
                at = self._past_gap(end)
            children[key] = at
            at = self._past_gap(self._value_at(at)[1])
        return children

    def _value_at(self, start: int) -> tuple[Any, int]:
        return json.JSONDecoder().raw_decode(self.text, start)

    def _past_gap(self, at: int) -> int:
        gap = _GAP.match(self.text, at)
        return gap.end() if gap else at


class YamlText(SourceText):
    def __init__(self, text: str) -> None:
        self.text = text
        yaml = YAML(typ="safe", pure=True)
        try:
            self._root = yaml.compose(text)
            self.data = self._root and yaml.constructor.construct_document(self._root)
        except YAMLError as error:
            mark = getattr(error, "problem_mark", None)
            problem = str(getattr(error, "problem", error)).partition(" with value")[0].partition("\n")[0]
            raise Malformed(
                f"not valid YAML: {problem}{f' on line {mark.line + 1}' if mark else ''}"
            ) from None
        except (ValueError, TypeError, LookupError, AssertionError, RecursionError) as error:
            raise Malformed(f"not valid YAML ({type(error).__name__})") from None
        self._uses = _count_uses(self._root)

    def span(self, place: Place) -> tuple[int, int]:
        node = self._trail(place)[-1]
        # A block list's own end lies past the comments and blank lines that follow it.
        last = node.value[-1] if isinstance(node, SequenceNode) and not node.flow_style else node
        if isinstance(node, ScalarNode) and not node.style:
            return node.end_mark.index - len(node.value), node.end_mark.index  # after any anchor or tag
        return node.start_mark.index, last.end_mark.index

    def shared(self, place: Place) -> bool:
        return any(self._uses[id(node)] > 1 for node in self._trail(place))

    def bare_keys(self, place: Place) -> list[str]:
        keys = (key for key, _ in self._trail(place)[-1].value)
        return [key.value for key in keys if isinstance(key, ScalarNode) and not key.style]

    def _trail(self, place: Place) -> list[Any]:
        trail = [self._root]
        for step in place:
            node = trail[-1]
            if isinstance(node, MappingNode):
                trail.append([value for key, value in node.value if key.value == step][-1])
            else:
                trail.append(node.value[step])
        return trail


def _count_uses(root: Node) -> Counter[int]:
    """Count the uses of each node, by its id. An alias or a merge is a second use."""
    uses: Counter[int] = Counter()
    waiting = [root]
    while waiting:
        node = waiting.pop()
        uses[id(node)] += 1
        if uses[id(node)] == 1 and isinstance(node, MappingNode):
            waiting += [value for _, value in node.value]
        elif uses[id(node)] == 1 and isinstance(node, SequenceNode):
            waiting += node.value
    return uses
