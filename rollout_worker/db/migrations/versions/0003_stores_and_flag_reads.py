"""Make a rollout a flag in a store, and record when applications read a flag."""

import json

from alembic import op
from sqlalchemy import BigInteger, Column, Double, Text, text

revision = "0003"
down_revision = "0002"

_LIVE = text("state NOT IN ('rolled_back', 'completed', 'abandoned')")


def upgrade() -> None:
    op.add_column("rollouts", Column("store", Text, nullable=False, server_default="builtin"))
    connection = op.get_bind()
    stores = [
        {"id": row.id, "store": json.loads(row.schedule).get("store", "builtin")}
        for row in connection.execute(text("SELECT id, schedule FROM rollouts"))
    ]
    if outside := [each for each in stores if each["store"] != "builtin"]:
        connection.execute(text("UPDATE rollouts SET store = :store WHERE id = :id"), outside)
    # A start in one store used to hide the flag's last rollout in another.
    op.execute(
        "UPDATE rollouts SET latest = TRUE "
        "WHERE NOT latest AND id IN (SELECT MAX(id) FROM rollouts GROUP BY flag, store)"
    )
    op.drop_index("one_live_rollout", "rollouts")
    op.create_index(
        "one_live_rollout",
        "rollouts",
        ["flag", "store"],
        unique=True,
        sqlite_where=_LIVE,
        postgresql_where=_LIVE,
    )
    op.create_index("rollouts_by_store", "rollouts", ["store"])

    op.create_table(
        "flag_reads",
        Column("rollout", BigInteger, primary_key=True, autoincrement=False),
        Column("read_at", Double, nullable=False),
    )
    # Rollouts that completed before reads were recorded must not be reported as unread.
    op.execute(
        "INSERT INTO flag_reads "
        "SELECT id, checked_at FROM rollouts WHERE state = 'completed' AND checked_at IS NOT NULL"
    )
