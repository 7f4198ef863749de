"""The sample service: /checkout/ and /search/, each with a flag and its own /metrics.

python -m rollout_worker.demo.shop --port 8000
"""

import argparse
import asyncio
import random
from collections import deque
from collections.abc import Callable
from typing import Any

import uvicorn
from fastapi import FastAPI, Request, Response
from prometheus_client import CollectorRegistry, generate_latest

from rollout_worker.sdk import FlagClient
from rollout_worker.sdk.metrics import ASGIMiddleware, RequestMetrics

_USUAL_FAILURES = 0.001


class _SmallCache:
    """The fault: the new ranking copes with up to 15% of the traffic, and then fails a third of the time."""

    def __init__(self) -> None:
        self._recent = deque([False] * 400, maxlen=400)

    def __call__(self, new: bool) -> bool:
        self._recent.append(new)
        return new and sum(self._recent) > 60 and random.random() < 0.33


def _user(scope: Any) -> dict[str, Any]:
    return {"user_id": Request(scope).headers.get("x-user")}


def _service(flags: FlagClient, flag: str, fails: Callable[[bool], bool]) -> FastAPI:
    app, registry = FastAPI(openapi_url=None), CollectorRegistry()
    app.add_middleware(ASGIMiddleware, metrics=RequestMetrics(flags, flag, registry=registry), context=_user)

    @app.get("/")
    async def handle(request: Request) -> Response:
        new = flags.enabled(flag, _user(request.scope))
        await asyncio.sleep(random.lognormvariate(-5, 0.5))
        failed = fails(new) or random.random() < _USUAL_FAILURES
        return Response("new" if new else "old", 500 if failed else 200)

    @app.get("/metrics")
    async def metrics() -> Response:
        return Response(generate_latest(registry), media_type="text/plain; version=0.0.4")

    return app


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8000)
    arguments = parser.parse_args()
    with FlagClient() as flags:
        shop = FastAPI(openapi_url=None)
        shop.mount("/checkout", _service(flags, "checkout-v2", lambda _: False))
        shop.mount("/search", _service(flags, "search-ranking", _SmallCache()))
        uvicorn.run(shop, host=arguments.host, port=arguments.port, log_level="warning")


if __name__ == "__main__":
    main()
