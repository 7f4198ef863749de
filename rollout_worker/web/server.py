"""Runs the application on uvicorn, in a thread."""

import contextlib
import ipaddress
import logging
import socket
import threading
from collections.abc import Iterator
from dataclasses import dataclass

import uvicorn

from rollout_worker.errors import BadInput, Failure
from rollout_worker.service.runtime import Runtime
from rollout_worker.web.access import is_protected
from rollout_worker.web.app import create_app
from rollout_worker.web.feed import Feed


@dataclass(frozen=True)
class Server:
    url: str
    thread: threading.Thread

    def assert_alive(self) -> None:
        if not self.thread.is_alive():
            raise Failure("the web server has died")


@contextlib.contextmanager
def serving(runtime: Runtime, host: str, port: int) -> Iterator[Server]:
    """Serve the page and the API until the `with` block ends."""
    with _listen(host, port, is_protected(runtime.settings)) as listener, Feed(runtime.database) as feed:
        config = uvicorn.Config(
            create_app(runtime, feed),
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,  # X-Forwarded-For must not change whose connection this is
            lifespan="off",
            http="h11",  # httptools drops the body of a request with `Upgrade: h2c`, which Java sends
            ws="none",
            timeout_keep_alive=75,
            timeout_graceful_shutdown=3,
        )
        logging.getLogger("uvicorn.error").addFilter(_is_worth_logging)
        server = uvicorn.Server(config)
        thread = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
        thread.start()
        try:
            yield Server(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}", thread)
        finally:
            feed.close()
            server.should_exit = True
            thread.join(5)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop the two warnings that uvicorn gives for each request that offers HTTP/2. It is answered anyway."""
    return not str(record.msg).startswith(("Unsupported upgrade request", "No supported WebSocket library"))


def _listen(host: str, port: int, protected: bool) -> socket.socket:
    """Open the socket. Refuse any address but loopback unless callers must identify themselves."""
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    except (OSError, UnicodeError):
        raise BadInput(f"{host!r} is not an address to listen on") from None
    if not (protected or ipaddress.ip_address(address[0]).is_loopback):
        raise BadInput(
            f"refusing to listen on {host} with no tokens, since anyone who reaches it could move flags: "
            "add a [tokens.NAME] table to the settings"
        )
    # With the protocol named, asyncio turns Nagle's delay off for each connection.
    listener = socket.socket(family, kind, protocol)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(2048)
    except OSError as error:
        listener.close()
        raise Failure(f"cannot listen on {host}:{port}: {error.strerror}. --port picks another") from None
    return listener
