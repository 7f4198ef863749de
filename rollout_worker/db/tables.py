"""The tables as they are after the last migration. Times are Unix seconds unless named otherwise."""

from sqlalchemy import BigInteger, Boolean, Column, Double, Index, Integer, MetaData, Table, Text, false, text

metadata = MetaData()
_ID = BigInteger().with_variant(Integer, "sqlite")
_LIVE = text("state NOT IN ('rolled_back', 'completed', 'abandoned')")
_URGENT, _NEW = text("urgent"), text("checked_at IS NULL")

#: One row. Every audited change locks it first, which puts all changes in one order.
head = Table(
    "head",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("audit_entries", BigInteger, nullable=False),
    Column("audit_hash", Text, nullable=False),
    Column("flags_revision", BigInteger, nullable=False),
    Column("freeze_reason", Text),
    Column("destination", Text),
    Column("destination_token", Text),
)

rollouts = Table(
    "rollouts",
    metadata,
    Column("id", _ID, primary_key=True),
    Column("flag", Text, nullable=False),
    Column("latest", Boolean, nullable=False),
    Column("state", Text, nullable=False),
    Column("troubled", Boolean, nullable=False),
    Column("retreated_at", Double),
    Column("version", BigInteger, nullable=False),
    Column("schedule", Text, nullable=False),
    Column("progress", Text, nullable=False),
    Column("fingerprint", Text, nullable=False),
    Column("anchor", Text),
    Column("verdicts", Text, nullable=False),
    Column("waiting_for", Text),
    Column("waiting_until", Double),
    Column("started_at", Double, nullable=False),
    Column("checked_at", Double),
    Column("due_at", Double),
    Column("lease", Double, nullable=False),
    Column("scheduled_at", Double),
    Column("store", Text, nullable=False, server_default="builtin"),
    Column("urgent", Boolean, nullable=False, server_default=false()),
    Column("lane_systems", Text, nullable=False, server_default=""),
    Column("lane_queries", Text, nullable=False, server_default=""),
    Index("one_live_rollout", "flag", "store", unique=True, sqlite_where=_LIVE, postgresql_where=_LIVE),
    Index("rollouts_by_flag", "flag", "id"),
    Index("rollouts_by_due", "due_at"),
    Index("rollouts_by_scheduled", "scheduled_at"),
    Index("rollouts_by_state", "state"),
    Index("rollouts_by_store", "store"),
    Index("urgent_rollouts", "due_at", sqlite_where=_URGENT, postgresql_where=_URGENT),
    Index("new_rollouts", "due_at", sqlite_where=_NEW, postgresql_where=_NEW),
)

flags = Table(
    "flags",
    metadata,
    Column("key", Text, primary_key=True),
    Column("document", Text, nullable=False),
    Column("ramped", Text),
    Column("revision", BigInteger, nullable=False),
    Index("flags_by_revision", "revision"),
)

audit = Table(
    "audit",
    metadata,
    Column("id", _ID, primary_key=True, autoincrement=False),
    Column("at_ms", BigInteger, nullable=False),
    Column("flag", Text),
    Column("rollout", BigInteger),
    Column("action", Text, nullable=False),
    Column("actor", Text, nullable=False),
    Column("from_percent", Text),
    Column("to_percent", Text),
    Column("reason", Text, nullable=False),
    Column("evidence", Text, nullable=False),
    Column("hash", Text, nullable=False),
    Index("audit_by_flag", "flag", "id"),
    Index("audit_by_time", "at_ms"),
)

measurements = Table(
    "measurements",
    metadata,
    Column("rollout", BigInteger, nullable=False),
    Column("guard", Text, nullable=False),
    Column("at", Double, nullable=False),
    Column("canary", Double),
    Column("canary_weight", Double, nullable=False),
    Column("control", Double),
    Column("control_weight", Double, nullable=False),
    Index("measurements_by_rollout", "rollout", "at"),
)

#: What thinning leaves of old measurements. Left among them, these rows would keep every index page in use.
thinned_measurements = Table(
    "thinned_measurements",
    metadata,
    *(Column(each.name, each.type, nullable=each.nullable) for each in measurements.c),
    Index("thinned_measurements_by_rollout", "rollout"),
)

outbox = Table(
    "outbox",
    metadata,
    Column("id", _ID, primary_key=True),
    Column("notifier", Text),
    Column("message", Text, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("due_at", Double),
    Column("attempts", Integer, nullable=False),
    Column("error", Text),
    Index("outbox_by_due", "due_at"),
)

#: When an application was last known to read a rollout's flag, while the rollout was live.
flag_reads = Table(
    "flag_reads",
    metadata,
    Column("rollout", BigInteger, primary_key=True, autoincrement=False),
    Column("read_at", Double, nullable=False),
)

handled_alerts = Table(
    "handled_alerts",
    metadata,
    Column("rollout", BigInteger, primary_key=True),
    Column("alert", Text, primary_key=True),
)

workers = Table(
    "workers",
    metadata,
    Column("name", Text, primary_key=True),
    Column("seen_at", Double, nullable=False),
    Column("lateness", Double, nullable=False),
)
