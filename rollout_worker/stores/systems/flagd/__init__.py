"""flagd, through its flag file: the weights of one `fractional` rule."""

from rollout_worker.stores.systems.flagd.store import open_store

__all__ = ["open_store"]
