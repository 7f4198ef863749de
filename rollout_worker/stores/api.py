"""A flag system's JSON API: every way for a call to fail ends as a StoreError with no secret in it."""

import json
from collections.abc import Mapping
from typing import Any, TypeVar
from urllib.parse import quote

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from rollout_worker.outbound.http import Answer, NoAnswer, exchange, quotable
from rollout_worker.outbound.options import BaseUrl, HttpOptions, Token
from rollout_worker.stores.protocol import StoreError, Unrampable, WriteRefused
from rollout_worker.stores.rate_limit import Budget, RateLimit

_LASTING_REFUSALS = (400, 403, 405, 412, 422, 423)
#: The settings that a store's options may have, if its system does not say how many calls remain.
_BUDGET_SETTINGS = {"calls_per_minute": 60, "calls_per_hour": 3600}
_JSON = {"Content-Type": "application/json"}


class ApiOptions(HttpOptions):
    url: BaseUrl
    token: Token
    #: Calls in each rate-limit window that only a rollback may spend.
    reserve: int = Field(default=10, ge=0)


class Shape(BaseModel):
    """The part of an answer that a store reads. Other fields are ignored, and null is the same as absent."""

    model_config = ConfigDict(alias_generator=to_camel, frozen=True, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, data: Any) -> Any:
        return {k: v for k, v in data.items() if v is not None} if isinstance(data, dict) else data


class SnakeShape(Shape):
    """A Shape for an API whose names are in snake case."""

    model_config = ConfigDict(alias_generator=None)


class Editable(SnakeShape):
    """A Shape that is written back whole, so it also keeps everything that it came with."""

    whole: dict[str, Any]

    @model_validator(mode="before")
    @classmethod
    def _with_whole(cls, data: Any) -> Any:
        return {**data, "whole": data} if isinstance(data, dict) else data


S = TypeVar("S", bound=BaseModel)


class Refused(StoreError):
    """The system answered with an error status."""

    def __init__(self, message: str, answer: Answer) -> None:
        super().__init__(message)
        self.status = answer.status
        data = answer.json()
        #: Whether the answer is the API's own, and not a page from a proxy or a wrong address.
        self.from_api = isinstance(data, dict)
        #: The API's name for the cause, if it gave one.
        self.code = str(data.get("code", "")) if self.from_api else ""

    @property
    def not_found(self) -> bool:
        return self.status == 404 and self.from_api


class RefusedForGood(Refused, WriteRefused):
    """The API itself turned a change down, and not for being busy or for a clash with another writer."""


def path_part(name: str) -> str:
    """Quote a name as one part of a URL's path."""
    if not name.strip("."):
        raise Unrampable(f"{name!r} cannot be the name of anything in a flag system")
    return quote(name, safe="", errors="replace")


class Api:
    """Calls one flag system, within its rate limit, and parses each answer into a given shape."""

    def __init__(
        self,
        system: str,
        name: str,
        options: ApiOptions,
        headers: Mapping[str, str],
        advice: Mapping[int, str] | None = None,
    ) -> None:
        self.title = f"{system} (store {name})"
        self._options, self._headers = options, {"Accept": "application/json", **headers}
        budgets = [
            Budget(calls, seconds, f"stores.{name}.{setting}")
            for setting, seconds in _BUDGET_SETTINGS.items()
            if (calls := getattr(options, setting, None))
        ]
        self._rate_limit = RateLimit(self.title, options.reserve, budgets=budgets)
        self._check_url = f"check stores.{name}.url"
        self._advice = {
            401: f"check stores.{name}.token",
            403: f"stores.{name}.token must be allowed to read and change the flag",
            **(advice or {}),
        }

    def get(self, path: str, shape: type[S], *, urgent: bool) -> S:
        return self._parse_answer(self._call("GET", path, {}, None, urgent), shape)

    def patch(
        self, path: str, body: object, shape: type[S], *, urgent: bool, media_type: str = "application/json"
    ) -> S:
        answer = self._call("PATCH", path, {"Content-Type": media_type}, json.dumps(body).encode(), urgent)
        return self._parse_answer(answer, shape)

    def put(self, path: str, body: object, shape: type[S], *, urgent: bool) -> S:
        return self._parse_answer(self._call("PUT", path, _JSON, json.dumps(body).encode(), urgent), shape)

    def post(self, path: str, body: Mapping[str, object] | None = None, *, urgent: bool) -> None:
        self._call("POST", path, _JSON, json.dumps(body or {}).encode(), urgent)

    def _parse_answer(self, answer: Answer, shape: type[S]) -> S:
        data = answer.json()
        if data is None:
            raise StoreError(f"{self.title} answered with something that is not JSON: {self._check_url}")
        return self.parse(data, shape)

    def parse(self, data: object, shape: type[S]) -> S:
        try:
            return shape.model_validate(data)
        except ValidationError as error:
            first = error.errors()[0]
        where = self._quoted(".".join(map(str, first["loc"]))) or "the answer"
        fault = "is missing" if first["type"] == "missing" else "is not as documented"
        raise StoreError(f"{self.title} gave an answer that cannot be used: {where} {fault}")

    def _call(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes | None, urgent: bool
    ) -> Answer:
        for _ in range(2 if urgent else 1):
            self._rate_limit.spend(method, urgent=urgent)
            try:
                answer = exchange(
                    method, self._options.url + path, self._options, {**self._headers, **headers}, body
                )
            except NoAnswer as error:
                raise StoreError(f"{self.title} {error}") from None
            self._rate_limit.note(method, answer)
            if answer.status != 429:
                break
        if not 200 <= answer.status < 300:
            lasting = answer.status in _LASTING_REFUSALS and isinstance(answer.json(), dict)
            raise (RefusedForGood if lasting and method != "GET" else Refused)(self._refusal(answer), answer)
        return answer

    def _refusal(self, answer: Answer) -> str:
        data = answer.json()
        fields = data if isinstance(data, dict) else {}
        said = "; ".join(
            text for key in ("message", "error", "detail") if isinstance(text := fields.get(key), str)
        )
        if not said and fields and answer.status == 400:  # Django's APIs give a message for each field
            said = answer.body.decode(errors="replace")
        advice = self._advice.get(answer.status)
        if 300 <= answer.status < 400:
            advice = f"redirects are not followed, so {self._check_url}"
        elif answer.status == 429:
            advice = "it is rate limited"
        elif answer.status in (404, 405) and not fields:
            advice = self._check_url
        return (
            f"{self.title} answered {answer.status}"
            + (f" ({self._quoted(said)})" if said else "")
            + (f": {advice}" if advice else "")
        )

    def _quoted(self, text: str) -> str:
        token = self._options.token.get_secret_value()
        return quotable(text, [token, token.rpartition(".")[2]])  # Unleash's are scope.secret
