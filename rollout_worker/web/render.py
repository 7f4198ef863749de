"""Templates, forms and redirects. Links are relative, so the page works under any prefix of a proxy."""

import re
from functools import partial
from typing import Annotated, Any
from urllib.parse import parse_qsl, quote

from fastapi import Depends, Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from rollout_worker import phrases
from rollout_worker.units import say_duration, say_value


def _with_code(text: str) -> Markup:
    """Escape a message, and show what it has between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(text))))


def store_query(store: str | None, separator: str = "?") -> str:
    """Return the part of an address that names a store, or nothing."""
    return f"{separator}store={quote(store, safe='')}" if store else ""


_TEMPLATES = Environment(
    loader=PackageLoader("rollout_worker.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {
    "age": phrases.say_age,
    "duration": say_duration,
    "bound": phrases.say_bound,
    "figures": phrases.guard_figures,
    "in_unit": say_value,
    "label": phrases.label_of,
    "name": phrases.name_of,
    "store_query": store_query,
    "segment": partial(quote, safe=""),
    "tone": phrases.tone_of,
    "when": phrases.say_when,
    "with_code": _with_code,
    "words": phrases.as_words,
}
_TEMPLATES.tests |= {"quoting_guards": phrases.quotes_guards, "up_to_date": phrases.has_current_verdicts}


async def _form(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace")))


Form = Annotated[dict[str, str], Depends(_form)]


def page(request: Request, template: str, status: int = 200, **values: Any) -> Response:
    caller = getattr(request.state, "caller", None)
    has_tokens = bool(request.app.state.runtime.settings.tokens)
    html = _TEMPLATES.get_template(template).render(
        root=_root(request),
        logged_in=caller.name if caller and (has_tokens or caller.by_proxy) else None,
        may_log_out=bool(caller and not caller.by_proxy),
        operator=caller.actor if caller and caller.may("operate") else None,
        **values,
    )
    return HTMLResponse(html, status)


def redirect(request: Request, path: str) -> Response:
    """Redirect to a quoted path below the root."""
    return Response(status_code=303, headers={"Location": _root(request) + path})


def _root(request: Request) -> str:
    return "../" * (request.scope["raw_path"].count(b"/") - 1) or "./"
