"""Record which checks go first and what each depends on."""

import json
import zlib

from alembic import op
from sqlalchemy import Boolean, Column, Text, false, text

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("rollouts", Column("urgent", Boolean, nullable=False, server_default=false()))
    for name in ("lane_systems", "lane_queries"):
        op.add_column("rollouts", Column(name, Text, nullable=False, server_default=""))
    for name, where in (("urgent", text("urgent")), ("new", text("checked_at IS NULL"))):
        op.create_index(
            f"{name}_rollouts", "rollouts", ["due_at"], sqlite_where=where, postgresql_where=where
        )
    connection = op.get_bind()
    to_check = connection.execute(text("SELECT id, store, schedule FROM rollouts WHERE due_at IS NOT NULL"))
    if lanes := [{"id": row.id, **_lane(row.store, row.schedule)} for row in to_check]:
        filling = "UPDATE rollouts SET lane_systems = :systems, lane_queries = :queries WHERE id = :id"
        connection.execute(text(filling), lanes)


def _lane(store: str, saved: str) -> dict[str, str]:
    """Work out `Rollout.lane` from a schedule as formats up to 0003 saved it."""
    schedule = json.loads(saved)
    sources = {guard.get("source") or schedule.get("source", "prometheus") for guard in schedule["guards"]}
    systems = " ".join([store, *sorted(sources)])
    queries = [guard["query"] for guard in schedule["guards"] if guard["type"] == "query"]
    if not queries:
        return {"systems": systems, "queries": ""}
    checksum = zlib.crc32(ascii((systems, queries)).encode())
    return {"systems": f"{systems}, with queries", "queries": f"{checksum:x}"}
