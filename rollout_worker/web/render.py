"""Templates, forms and redirects. Links are relative, so the page works under any prefix of a proxy."""

from functools import partial
from typing import Annotated, Any
from urllib.parse import parse_qsl, quote

from fastapi import Depends, Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from rollout_worker.units import say_duration, say_value

_TEMPLATES = Environment(
    loader=PackageLoader("rollout_worker.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters |= {
    "duration": say_duration,
    "in_unit": say_value,
    "segment": partial(quote, safe=""),
    "words": lambda name: name.replace("_", " "),
}


async def _form(request: Request) -> dict[str, str]:
    return dict(parse_qsl((await request.body()).decode(errors="replace")))


Form = Annotated[dict[str, str], Depends(_form)]


def page(request: Request, template: str, status: int = 200, **values: Any) -> Response:
    caller = getattr(request.state, "caller", None)
    html = _TEMPLATES.get_template(template).render(
        root=_root(request),
        logged_in=caller.name if caller and request.app.state.runtime.settings.tokens else None,
        may_operate=bool(caller and caller.may("operate")),
        **values,
    )
    return HTMLResponse(html, status)


def redirect(request: Request, path: str) -> Response:
    """To a quoted path below the root."""
    return Response(status_code=303, headers={"Location": _root(request) + path})


def _root(request: Request) -> str:
    return "../" * (request.scope["raw_path"].count(b"/") - 1) or "./"
