"""The first tables."""

from alembic import op
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, Text, text

revision = "0001"
down_revision = None

_ID = BigInteger().with_variant(Integer, "sqlite")
_LIVE = text("state NOT IN ('rolled_back', 'completed')")
_REFUSAL = "the audit log is append-only"


def upgrade() -> None:
    _rollouts()
    _audit()
    _housekeeping()


def _rollouts() -> None:
    op.create_table(
        "rollouts",
        Column("id", _ID, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("flag", "state", "schedule", "progress")),
        *(Column(name, Text, nullable=False) for name in ("fingerprint", "verdicts")),
        *(Column(name, Boolean, nullable=False) for name in ("latest", "troubled")),
        Column("version", BigInteger, nullable=False),
        *(Column(name, Text) for name in ("anchor", "waiting_for")),
        *(Column(name, Double) for name in ("waiting_until", "checked_at", "due_at", "retreated_at")),
        *(Column(name, Double, nullable=False) for name in ("started_at", "lease")),
    )
    op.create_index(
        "one_live_rollout", "rollouts", ["flag"], unique=True, sqlite_where=_LIVE, postgresql_where=_LIVE
    )
    op.create_index("rollouts_by_flag", "rollouts", ["flag", "id"])
    op.create_index("rollouts_by_due", "rollouts", ["due_at"])
    op.create_index("rollouts_by_state", "rollouts", ["state"])
    op.create_table(
        "flags",
        Column("key", Text, primary_key=True),
        Column("document", Text, nullable=False),
        Column("ramped", Text),
        Column("revision", BigInteger, nullable=False),
    )
    op.create_index("flags_by_revision", "flags", ["revision"])


def _audit() -> None:
    op.create_table(
        "head",
        Column("id", Integer, primary_key=True, autoincrement=False),
        *(Column(name, BigInteger, nullable=False) for name in ("audit_entries", "flags_revision")),
        Column("audit_hash", Text, nullable=False),
        Column("freeze_reason", Text),
    )
    op.execute("INSERT INTO head (id, audit_entries, flags_revision, audit_hash) VALUES (1, 0, 0, '')")
    op.create_table(
        "audit",
        Column("id", _ID, primary_key=True, autoincrement=False),
        Column("at_ms", BigInteger, nullable=False),
        Column("rollout", BigInteger),
        *(Column(name, Text) for name in ("flag", "from_percent", "to_percent")),
        *(Column(name, Text, nullable=False) for name in ("action", "actor", "reason", "evidence", "hash")),
    )
    op.create_index("audit_by_flag", "audit", ["flag", "id"])
    op.create_index("audit_by_time", "audit", ["at_ms"])
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            "CREATE FUNCTION refuse_audit_change() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE EXCEPTION '{_REFUSAL}'; END $$"
        )
        op.execute(
            "CREATE TRIGGER audit_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_audit_change()"
        )
        return
    abort = f"BEGIN SELECT RAISE(ABORT, '{_REFUSAL}'); END"
    op.execute(f"CREATE TRIGGER audit_no_update BEFORE UPDATE ON audit {abort}")
    op.execute(f"CREATE TRIGGER audit_no_delete BEFORE DELETE ON audit {abort}")
    # INSERT OR REPLACE deletes without firing the delete trigger.
    op.execute(
        "CREATE TRIGGER audit_no_replace BEFORE INSERT ON audit "
        f"WHEN EXISTS (SELECT 1 FROM audit WHERE id = NEW.id) {abort}"
    )


def _housekeeping() -> None:
    op.create_table(
        "measurements",
        Column("rollout", BigInteger, nullable=False),
        Column("guard", Text, nullable=False),
        *(Column(name, Double, nullable=False) for name in ("at", "canary_weight", "control_weight")),
        *(Column(name, Double) for name in ("canary", "control")),
    )
    op.create_index("measurements_by_rollout", "measurements", ["rollout", "at"])
    op.create_index("measurements_by_time", "measurements", ["at"])
    op.create_table(
        "outbox",
        Column("id", _ID, primary_key=True),
        *(Column(name, Text) for name in ("notifier", "error")),
        Column("message", Text, nullable=False),
        Column("created_at", Double, nullable=False),
        Column("due_at", Double),
        Column("attempts", Integer, nullable=False),
    )
    op.create_index("outbox_by_due", "outbox", ["due_at"])
    op.create_table(
        "handled_alerts",
        Column("rollout", BigInteger, primary_key=True),
        Column("alert", Text, primary_key=True),
    )
    op.create_table(
        "workers",
        Column("name", Text, primary_key=True),
        *(Column(name, Double, nullable=False) for name in ("seen_at", "lateness")),
    )
