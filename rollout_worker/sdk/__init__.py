"""Flags for applications: evaluated in memory, kept current in the background."""

from rollout_worker.sdk.client import FlagClient

__all__ = ["FlagClient"]
