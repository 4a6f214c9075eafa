"""Verification batches, from their dependencies to their approval."""

from collections.abc import Mapping

from sqlalchemy import Connection, select

from ocistore.errors import StateError, UsageError, quoted
from ocistore.fleet.database.tables import batches
from ocistore.fleet.records import jobs
from ocistore.fleet.records.groups import is_validating
from ocistore.fleet.records.rows import Row, change
from ocistore.fleet.records.units import mark_stale
from ocistore.fleet.records.versions import accepted_versions, versions_in
from ocistore.fleet.rules.batches import architectures_of, batch_state, unmet_needs
from ocistore.fleet.rules.states import BatchState


def open_batch(db: Connection, batch_id: str, now: float) -> None:
    """Its versions are ready, and go to the validation units."""
    change(db, batches, batch_id, state=BatchState.WAITING_VALIDATION, opened_at=now)
    mark_stale(db, is_validating(db))


def decide(db: Connection, batch: Row, verdicts: Mapping[str, bool | None], user: Row, now: float) -> None:
    """Approve or reject some of its architectures. None takes a decision back."""
    own = versions_in(db, batch.id)
    if batch.opened_at is None:
        reason = "; ".join(unmet_needs(own, accepted_versions(db))) or "it has not been built"
        raise StateError(f"the batch cannot be judged: {reason}")
    architectures = architectures_of(each.content for each in own)
    if unknown := verdicts.keys() - architectures:
        raise UsageError(f"the batch has no architecture {quoted(min(unknown))}; it has {', '.join(architectures)}")
    approvals = (batch.approvals or {}) | {
        architecture: {"is_approved": verdict, "updated_at": now, "user_id": user.id, "username": user.name}
        for architecture, verdict in verdicts.items()
    }
    state = batch_state(architectures, {key: each["is_approved"] for key, each in approvals.items()})
    change(db, batches, batch.id, approvals=approvals, state=state)
    if BatchState.INVALID in (state, batch.state):
        mark_stale(db)
    if state is BatchState.VALID:
        _build_those_that_waited(db, now)


def _build_those_that_waited(db: Connection, now: float) -> None:
    accepted = accepted_versions(db)
    for batch in db.execute(select(batches).where(batches.c.state == BatchState.WAITING_DEPENDENCIES)).all():
        if not unmet_needs(versions_in(db, batch.id), accepted):
            jobs.enqueue(db, jobs.Kind.BUILD, batch.bundle_id, now)
