"""Sources of metrics behind one protocol. These names are all that a plug-in needs."""

from rollout_worker.guards.reading import Counts, Reading
from rollout_worker.metrics.protocol import MetricsUnavailable, ReadRequest, Source

__all__ = ["Counts", "MetricsUnavailable", "ReadRequest", "Reading", "Source"]
