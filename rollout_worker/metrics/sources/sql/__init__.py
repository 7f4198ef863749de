"""A table with one row for each request, in PostgreSQL or ClickHouse."""

from rollout_worker.metrics.sources.sql.table import open_source

__all__ = ["open_source"]
