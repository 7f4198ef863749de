"""Who asks for a change, and which flags they may change."""

from dataclasses import dataclass
from fnmatch import fnmatchcase

from rollout_worker.errors import Forbidden
from rollout_worker.settings import Limits


@dataclass(frozen=True)
class Actor:
    #: For the audit log.
    name: str
    #: All of them apply: a person at the proxy may also have sent a token.
    limits: tuple[Limits, ...] = ()

    @property
    def unlimited(self) -> bool:
        return all("*" in each.flags and "*" in each.stores for each in self.limits)

    def may_change(self, flag: str, store: str | None) -> bool:
        """Return whether the limits cover this flag in this store. With no store, only the flag counts."""
        return all(
            _matches(flag, each.flags) and (store is None or _matches(store, each.stores))
            for each in self.limits
        )

    def require(self, flag: str, store: str | None) -> None:
        if not self.may_change(flag, store):
            raise self.refusal(f"change {flag}" + (f" in {store}" if store else ""))

    def require_unlimited(self, deed: str) -> None:
        if not self.unlimited:
            raise self.refusal(deed)

    def refusal(self, deed: str) -> Forbidden:
        limits = " and ".join(
            f"{kind} {', '.join(patterns)}"
            for each in self.limits
            for kind, patterns in (("flags", each.flags), ("stores", each.stores))
            if "*" not in patterns
        )
        return Forbidden(f"{self.name} is limited to {limits}, and may not {deed}")


def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)
