"""Record which checks go first and what each depends on. A rollout's next check fills both in."""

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
