"""The client that applications hold."""

import logging
import math
import os
import re
import weakref
from contextlib import AbstractContextManager
from functools import lru_cache, partial
from time import monotonic
from typing import Any, Self

from rollout_worker.evaluator.bucketing import NO_SLICE, slice_of
from rollout_worker.evaluator.compiled import CompiledFlag
from rollout_worker.evaluator.context import Context, unit_id
from rollout_worker.evaluator.evaluate import evaluate_compiled
from rollout_worker.evaluator.flag import Flag
from rollout_worker.evaluator.result import Cohort, Reason, Result
from rollout_worker.sdk.address import locate, locate_cache
from rollout_worker.sdk.cache import Cache
from rollout_worker.sdk.catalog import Catalog
from rollout_worker.sdk.follower import Follower
from rollout_worker.sdk.snapshot import SourceError
from rollout_worker.sdk.updater import Updater, describe

log = logging.getLogger("rollout_worker.sdk")

_NOBODY: Context = {}
SLICE_LABEL = "slice"
_RESERVED_LABELS = ("code", "le", "job", "instance")


@lru_cache(maxsize=1024)
def label_name(key: str) -> str:
    """Return the name of a flag's cohort label: `checkout-v2` becomes `checkout_v2`."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", key)
    return name if name[:1].isalpha() and name not in _RESERVED_LABELS else f"flag_{name}"


class FlagClient:
    """Evaluates flags from memory, and never raises.

    Make one for the process. Threads and forks may share it.

    With no `url` it follows the ROLLOUT_ settings. It waits up to `wait` seconds for the first snapshot.
    `cache` is a file in which it keeps the last known flags, for a start while the source is down.
    Once the process has been frozen for `refresh_after` seconds, the next evaluation waits for new flags,
    for up to `refresh_wait` seconds.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        wait: float = 3.0,
        cache: str | os.PathLike[str] | None = None,
        refresh_after: float = 1.0,
        refresh_wait: float = 1.0,
    ) -> None:
        self._catalog = Catalog(partial(_log_bad_id, set()))
        self._deciders = self._catalog.deciders  # a shortcut past `_find`
        self._logged_errors: set[type] = set()
        self._follower: Follower | None = None
        self._next_check = math.inf
        #: Why there is no follower, unless none was wanted.
        self._bad_settings: str | None = None
        try:
            name, make_source = locate(url, token)
            if make_source:
                updater = Updater(self._catalog, name, _open_cache(cache))
                refresh = _seconds("refresh_after", refresh_after), _seconds("refresh_wait", refresh_wait)
                self._follower = Follower(updater, make_source, *refresh)
        except Exception as error:
            self._bad_settings = describe(error)
            log.error("every flag is off, because there is nowhere to get them from: %s", self._bad_settings)
        if self._follower:
            self._next_check = 0.0
            weakref.finalize(self, self._follower.stop)
            self._follower.wait_for_flags(wait)

    @property
    def revision(self) -> int:
        """The revision of the flags in memory; 0 until some have arrived."""
        self._check_follower()
        return self._catalog.revision

    @property
    def age(self) -> float:
        """Seconds since the source last confirmed the flags in memory; infinite while there are none."""
        self._check_follower()
        return self._follower.updater.age if self._follower else math.inf

    # No argument is keyword-only, because Python calls such a function more slowly.
    def enabled(
        self, key: str, context: Context | None = None, default: bool = False, bucket_by: str | None = None
    ) -> bool:
        """Return whether the user is in. `default` is for an unknown flag, or unreadable input."""
        try:
            if monotonic() < self._next_check:
                return self._deciders[key](context, bucket_by).enabled  # type: ignore[arg-type]
        except Exception:
            pass  # the flag is not compiled yet, or the context is None or bad: all are dealt with below
        try:
            if flag := self._find(key):
                return flag.decide(_NOBODY if context is None else context, bucket_by).enabled
        except Exception as error:
            self._log_error(error)
        return default

    def cohort(self, key: str, context: Context | None = None, *, bucket_by: str | None = None) -> Cohort:
        """Return the label that guards compare: "on" and "off" are the two sides of the ramped percentage."""
        try:
            if flag := self._find(key):
                return flag.decide(_NOBODY if context is None else context, bucket_by).cohort
        except Exception as error:
            self._log_error(error)
        return self.details(key, context, bucket_by=bucket_by).cohort

    def slice(self, key: str, context: Context | None = None, *, bucket_by: str | None = None) -> str:
        """Return the user's slice, "0" to "15", or "none" with no id. It is the same in or out."""
        try:
            context = _NOBODY if context is None else context
            flag = self._find(key)
            return flag.slice(context, bucket_by) if flag else slice_of(unit_id(context, bucket_by))
        except Exception as error:
            self._log_error(error)
        return NO_SLICE

    def labels(
        self, key: str, context: Context | None = None, *, bucket_by: str | None = None
    ) -> dict[str, str]:
        """Return the labels to add to your own metrics, such as {"checkout_v2": "on", "slice": "7"}."""
        cohort = self.cohort(key, context, bucket_by=bucket_by)
        # Guards never read the excluded, so slicing them would only add series.
        user_slice = NO_SLICE if cohort == "excluded" else self.slice(key, context, bucket_by=bucket_by)
        name = label_name(str(key))
        return {f"flag_{name}" if name == SLICE_LABEL else name: cohort, SLICE_LABEL: user_slice}

    def variant(
        self, key: str, context: Context | None = None, *, bucket_by: str | None = None
    ) -> str | None:
        """Return the name of the user's variant, or None if they are out or the flag has no variants."""
        return self.details(key, context, bucket_by=bucket_by).variant

    def value(
        self, key: str, context: Context | None = None, *, default: Any = None, bucket_by: str | None = None
    ) -> Any:
        """Return what the user's variant carries, True if nothing, and `default` if they are out."""
        result = self.details(key, context, bucket_by=bucket_by)
        return result.value if result.enabled else default

    def details(
        self, key: str, context: Context | None = None, *, bucket_by: str | None = None, trace: bool = False
    ) -> Result:
        """Return the whole answer with its reason."""
        try:
            self._check_follower()
            known = key in self._catalog
            if flag := self._catalog.find(key):
                return evaluate_compiled(flag, context, bucket_by=bucket_by, trace=trace)
            if not known:
                # As the flag will answer once a rollout creates it at 0%, so control has traffic beforehand.
                cohort: Cohort = "off" if context and unit_id(context, bucket_by) else "excluded"
                return Result(value=False, enabled=False, reason=Reason.UNKNOWN_FLAG, cohort=cohort)
        except Exception as error:
            self._log_error(error)
        return Result(value=False, enabled=False, reason=Reason.ERROR, cohort="excluded")

    def override(self, key: str, answer: bool | str, *, value: Any = True) -> AbstractContextManager[None]:
        """For tests: within a `with` block, give everyone this answer, whatever the source says.

        The answer is True, False or the name of a variant, which carries `value`.
        """
        if not isinstance(answer, bool | str) or (isinstance(answer, bool) and value is not True):
            raise ValueError('give True, False or a variant, as in override("limit", "high", value=50)')
        variants = {answer: {"weight": 100, "value": value}} if isinstance(answer, str) else {}
        written = {"key": key, "percent": 0 if answer is False else 100, "variants": variants}
        return self._catalog.overriding(Flag.model_validate(written))

    def close(self) -> None:
        """Stop following. The client goes on answering from its last snapshot."""
        if self._follower:
            self._follower.stop()
            self._follower.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _find(self, key: str) -> CompiledFlag | None:
        self._check_follower()
        return self._catalog.find(key)

    def _check_follower(self) -> None:
        if monotonic() >= self._next_check and self._follower:
            self._next_check = self._follower.check()

    def _log_error(self, error: Exception) -> None:
        """Log once for each kind of error, since this is on the path of every request."""
        if type(error) not in self._logged_errors:
            self._logged_errors.add(type(error))
            log.warning(
                "a flag gave its default after %s: the key must be text and the context a mapping",
                type(error).__name__,
                stack_info=True,
            )


def _seconds(name: str, given: object) -> float:
    if isinstance(given, int | float) and given >= 0:
        return given
    log.error("%s must be a number of seconds: taking 1", name)
    return 1.0


def _open_cache(given: str | os.PathLike[str] | None) -> Cache | None:
    try:
        path = locate_cache(given)
    except (SourceError, TypeError, ValueError) as error:
        log.error("going on without a flags cache: %s", error)
        return None
    return Cache(path) if path else None


def _log_bad_id(logged: set[type], attribute: str, value: object) -> None:
    """Log once for each type. The value itself may be personal, and is left out."""
    if value.__class__ not in logged:
        logged.add(value.__class__)
        log.warning(
            "the %s in %r cannot be an id, and counts as missing: with no id a flag is off below 100%%. "
            "Pass text, UTF-8 bytes, a whole number or a UUID",
            value.__class__.__name__,
            attribute,
            stack_info=True,
        )
