"""Logs of the long-running commands: JSON lines for a collector, plain lines for a person."""

import json
import logging
import sys
import time

from rollout_worker.units import say_time

_FIELDS = ("flag", "store", "action", "lateness")
_QUIET_SECONDS = 30.0


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "at": say_time(record.created, "milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage().strip(),
            **{name: getattr(record, name) for name in _FIELDS if hasattr(record, name)},
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = " ".join(record.getMessage().split())
        line = f"{say_time(record.created)} {record.levelname.lower()}: {message}"
        # Celery attaches a traceback to every lost connection; ours, and a task's, mean a fault in the code.
        if record.exc_info and record.name.startswith(("rollout_worker", "celery.app.trace", "uvicorn")):
            line += f"\n{self.formatException(record.exc_info)}"
        return line


class _NoRepeats(logging.Filter):
    """Drops a warning that was logged a moment ago: an outage repeats one several times a second."""

    def __init__(self) -> None:
        super().__init__()
        self._since, self._said = 0.0, set[str]()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        if time.monotonic() - self._since > _QUIET_SECONDS:
            self._since, self._said = time.monotonic(), set()
        message = record.getMessage()
        new = message not in self._said
        self._said.add(message)
        return new


def start_logging(form: str | None, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if form == "json" or not (form or sys.stderr.isatty()) else _Text())
    handler.addFilter(_NoRepeats())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("rollout_worker").setLevel(level.upper())
