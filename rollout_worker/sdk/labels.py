"""An old name, until every import has moved."""

from rollout_worker.sdk.client import label_name as label_name
