"""Old names, until every import has moved."""
# ruff: noqa

from rollout_worker.promql import *
