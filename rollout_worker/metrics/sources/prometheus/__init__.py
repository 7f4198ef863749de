"""Prometheus, and the servers that have its query API."""

from rollout_worker.metrics.sources.prometheus.source import open_source

__all__ = ["open_source"]
