"""Holds a third party's store to the protocol: whatever it raises becomes an error with no secret in it."""

import inspect
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import partial
from importlib.metadata import EntryPoint
from typing import Any, TypeVar

from rollout_worker.outbound.http import quotable
from rollout_worker.outbound.plugins import load_plugin, secrets_in
from rollout_worker.stores.protocol import FlagState, Store, StoreError, Unrampable, WriteRefused

T = TypeVar("T")


class Plugin:
    def __init__(self, entry_point: EntryPoint, name: str, options: Mapping[str, Any]) -> None:
        self._name = name
        self._secrets = secrets_in(options)
        self._store: Store = load_plugin(entry_point, "stores", name, options)
        for method in ("switch_off", "check_write"):
            offered: Any = getattr(self._store, method, None)
            if _takes_flag_and_group(offered):
                setattr(self, method, partial(self._call, offered))

    def read(self, flag: str, group: str | None, *, urgent: bool = False) -> FlagState:
        state = self._call(lambda: self._store.read(flag, group, urgent=urgent))
        if not _is_valid(state):
            raise StoreError(
                f"store {self._name}: the plug-in must return a FlagState with a Decimal percent from 0 to"
                " 100, a Decimal finest_step above 0, and only strings in its fingerprint"
            )
        return state

    def write(self, flag: str, group: str | None, percent: Decimal, *, urgent: bool = False) -> None:
        self._call(lambda: self._store.write(flag, group, percent, urgent=urgent))

    def _call(self, action: Callable[..., T], *arguments: object) -> T:
        try:
            return action(*arguments)
        except WriteRefused as error:
            raise WriteRefused(self._without_secrets(error)) from None
        except Unrampable as error:
            raise Unrampable(self._without_secrets(error)) from None
        except StoreError as error:
            raise StoreError(self._without_secrets(error)) from None
        except Exception as error:
            raise StoreError(
                f"store {self._name}: {type(error).__name__}: {self._without_secrets(error)}"
            ) from None

    def _without_secrets(self, error: Exception) -> str:
        return quotable(str(error), self._secrets)


def _takes_flag_and_group(method: Any) -> bool:
    """Return whether this is the optional method. An older plug-in may use its name for something else."""
    try:
        return list(inspect.signature(method).parameters)[:2] == ["flag", "group"]
    except (TypeError, ValueError):
        return False


def _is_valid(state: object) -> bool:
    return (
        isinstance(state, FlagState)
        and all(isinstance(each, Decimal) and each.is_finite() for each in (state.percent, state.finest_step))
        and 0 <= state.percent <= 100
        and state.finest_step > 0
        and isinstance(state.fingerprint, dict)
        and all(isinstance(each, str) for pair in state.fingerprint.items() for each in pair)
    )
