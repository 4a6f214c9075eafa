"""The tables. An id is a version 4 UUID, and a time is in seconds since 1970. A change here needs a migration."""

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
)

from ocistore.aos.link.envelope import new_id
from ocistore.fleet.rules.states import Health

metadata = MetaData()


def _id() -> Column[str]:
    return Column("id", Text, primary_key=True, default=new_id)


def _of(name: str, table: str, **options: Any) -> Column[str]:
    """A reference to a row, with which this one is deleted."""
    return Column(name, Text, ForeignKey(f"{table}.id", ondelete="CASCADE"), nullable=False, **options)


def _text(name: str, **options: Any) -> Column[str]:
    return Column(name, Text, nullable=False, default="", **options)


def _flag(name: str, **options: Any) -> Column[bool]:
    return Column(name, Boolean, nullable=False, default=False, **options)


def _count(name: str, **options: Any) -> Column[int]:
    return Column(name, BigInteger, nullable=False, default=0, **options)


def _document(name: str) -> Column[Any]:
    return Column(name, JSON(none_as_null=True))


def _time(name: str, **options: Any) -> Column[float]:
    return Column(name, Double, **options)


facts = Table("facts", metadata, Column("name", Text, primary_key=True), _text("value"))
servers = Table("servers", metadata, _id(), _text("place"), _time("seen_at"), _time("steady_since"))

# Who may do what.

users = Table(
    "users",
    metadata,
    _id(),
    _text("name", unique=True),
    _text("role"),
    _text("key"),
    _time("created_at"),
    _time("expires_at"),
)
sessions = Table(
    "sessions",
    metadata,
    _id(),
    _of("user_id", "users"),
    _text("secret_hash", unique=True),
    _flag("is_link"),  # Whether it is yet to be opened in a browser.
    _time("expires_at"),
)
tokens = Table(
    "tokens",
    metadata,
    _id(),
    _text("secret_hash", unique=True),
    _text("created_by"),
    _time("created_at"),
    _time("expires_at"),
    Column("uses_left", Integer),
    _document("unit_sets"),
    _text("model"),
)
audit = Table("audit", metadata, _id(), _time("time", index=True), _text("actor"), _text("action"), _text("detail"))

# Units, and the groups that they are in.

unit_models = Table("unit_models", metadata, _id(), _text("name", unique=True), _document("unit_config"))
units = Table(
    "units",
    metadata,
    _id(),
    _text("system_uid", unique=True),
    _text("model", index=True),
    _time("created_at"),
    _text("key"),  # The fingerprint of the key in its latest certificate.
    _text("former_key"),  # That before a renewal, until the unit has used the new one.
    _text("serial"),
    _time("expires_at"),
    _time("renew_at"),
    _text("server_id"),  # Of the server that has its link; empty while it is offline.
    _text("link_id"),
    _time("last_seen"),
    _document("report"),
    _document("plan"),
    Column("health", Text, nullable=False, default=Health.UPDATING.value),
    _count("sequence"),
    _time("planned_at"),
    _document("variables"),
    _document("variable_errors"),
    _count("alert_count"),
    _count("sample_count"),
    _flag("is_stale", index=True),  # Whether its plan must be made anew.
    _flag("has_news"),  # Whether its link has something to send.
    Index("units_with_news", "server_id", "has_news", "is_stale"),
    Index("units_to_renew", "server_id", "renew_at"),
)
unit_sets = Table("unit_sets", metadata, _id(), _text("title", unique=True), _flag("is_validation_set"))
set_units = Table(
    "set_units",
    metadata,
    _of("set_id", "unit_sets", primary_key=True),
    _of("unit_id", "units", primary_key=True, index=True),
)
subjects = Table("subjects", metadata, _id(), _text("label", unique=True), _flag("is_group"), _count("priority"))
subject_units = Table(
    "subject_units",
    metadata,
    _of("subject_id", "subjects", primary_key=True),
    _of("unit_id", "units", primary_key=True, index=True),
)
subject_sets = Table(
    "subject_sets",
    metadata,
    _of("subject_id", "subjects", primary_key=True),
    _of("set_id", "unit_sets", primary_key=True),
)
subject_items = Table(
    "subject_items",
    metadata,
    _of("subject_id", "subjects", primary_key=True),
    _of("item_id", "items", primary_key=True),
)

# What has been uploaded, and what has been made of it.

bundles = Table(
    "bundles",
    metadata,
    _id(),
    _text("state"),
    _text("build_info"),
    _text("file_name"),
    _count("file_size"),
    _text("item"),
    _text("item_type"),
    _text("uploaded_by"),
    _time("created_at"),
    _document("items"),
    _text("batch_id"),
)
batches = Table(
    "batches",
    metadata,
    _id(),
    _text("bundle_id"),
    _text("state", index=True),
    _document("approvals"),
    _time("created_at"),
    _time("opened_at"),  # When its versions were ready to be validated.
)
items = Table("items", metadata, _id(), _text("codename", unique=True), _text("type"))
versions = Table(
    "versions",
    metadata,
    _id(),
    _of("item_id", "items"),
    _of("batch_id", "batches", index=True),
    _text("version"),
    _text("state"),
    _text("origin"),  # A digest of what it was made from, by which a second upload of the same is known.
    _document("content"),
    _time("created_at"),
    UniqueConstraint("item_id", "version"),
)
blobs = Table("blobs", metadata, Column("digest", Text, primary_key=True), _document("sealed"))
deltas = Table(
    "deltas",
    metadata,
    _id(),
    _of("version_id", "versions"),
    _of("base_id", "versions"),
    _text("manifest"),
    _text("base_content"),
    _text("digest"),  # Of its blob; empty if there is none.
    _count("saving"),  # By how many bytes that is smaller than the blobs which its base lacks.
    _flag("is_done"),
    _time("created_at"),
    UniqueConstraint("version_id", "base_id", "manifest"),
)
jobs = Table(
    "jobs",
    metadata,
    _id(),
    _text("kind"),
    _text("subject"),
    _time("run_at"),
    _count("failures"),
    _text("server_id"),  # Of the server that is at work on it.
    UniqueConstraint("kind", "subject"),
)

# Who gets which version.

campaigns = Table(
    "campaigns",
    metadata,
    _id(),
    _text("title"),
    _of("batch_id", "batches"),
    _text("state", index=True),
    _text("reason"),
    _text("strategy"),
    _document("set_ids"),
    Column("canary_share", Double),
    _document("stop_rules"),
    _document("phases"),  # Their names.
    _count("passed"),  # How many of them have.
    _flag("is_rolled_back"),
    _text("created_by"),
    _time("created_at"),
    _time("start_at"),
    _time("started_at"),
    _time("judged_at"),
    _time("ended_at"),
)
members = Table(
    "members",
    metadata,
    _of("campaign_id", "campaigns", primary_key=True),
    _of("unit_id", "units", primary_key=True, index=True),
    _count("phase"),
    _flag("is_eligible"),
    _time("told_at"),
    _time("healthy_since"),
    _text("outcome"),
    _text("error"),
    _text("cause"),  # Its error, without what differs from unit to unit.
)
savings = Table(
    "savings",
    metadata,
    _of("campaign_id", "campaigns", primary_key=True),
    _of("unit_id", "units", primary_key=True, index=True),
    _of("version_id", "versions", primary_key=True),
    _count("size"),  # The bytes that a delta has spared the unit.
)
grants = Table(
    "grants",
    metadata,
    _of("unit_id", "units", primary_key=True),
    _of("item_id", "items", primary_key=True),
    _of("version_id", "versions"),
    _text("campaign_id"),
    _time("since"),
)
unit_items = Table(
    "unit_items",
    metadata,
    _of("unit_id", "units", primary_key=True),
    _of("item_id", "items", primary_key=True),
    Column("version", Text),
    Column("pending_version", Text),
    Column("pending_item_status", Text),
    Column("pending_campaign_id", Text),
    Column("pending_verification_batch_id", Text),
    Column("error", Text),
    Index("unit_items_by_version", "item_id", "version"),
)

# What else units send.

alerts = Table(
    "alerts",
    metadata,
    _of("unit_id", "units", primary_key=True),
    _count("number", primary_key=True),
    _time("time", index=True),
    _document("entry"),
)
samples = Table(
    "samples",
    metadata,
    _of("unit_id", "units", primary_key=True),
    _count("number", primary_key=True),
    _time("time", index=True),
    _document("entry"),
)
logs = Table(
    "logs",
    metadata,
    _id(),
    _of("unit_id", "units", index=True),
    _time("created_at"),
    _document("request"),
    _text("state"),
    _text("error"),
)
log_parts = Table(
    "log_parts",
    metadata,
    _of("log_id", "logs", primary_key=True),
    Column("node", Text, primary_key=True),
    _count("part", primary_key=True),
    Column("content", LargeBinary, nullable=False),
)
states = Table(
    "states",
    metadata,
    _of("unit_id", "units", primary_key=True),
    Column("item_id", Text, primary_key=True),
    Column("subject_id", Text, primary_key=True),
    _count("instance", primary_key=True),
    Column("content", LargeBinary, nullable=False),
    _time("updated_at"),
    _flag("is_to_send"),
)
