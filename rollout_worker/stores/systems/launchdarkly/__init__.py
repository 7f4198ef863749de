"""LaunchDarkly, through its REST API: the percentage rollout of the default rule or of a named rule."""

from rollout_worker.stores.systems.launchdarkly.store import open_store

__all__ = ["open_store"]
