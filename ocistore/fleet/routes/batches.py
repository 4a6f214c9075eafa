"""Verification batches."""

from functools import partial
from typing import Annotated

from pydantic import Field
from sqlalchemy import Connection, select

from ocistore.errors import NotFoundError, quoted
from ocistore.fleet.database.tables import batches, items, versions
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.batches import decide
from ocistore.fleet.records.rows import Row, find
from ocistore.fleet.records.versions import accepted_versions, batches_naming, versions_in
from ocistore.fleet.routes.forms import Form, Json, Name, Paging, Text, each, listed, page, stamp
from ocistore.fleet.rules.batches import architectures_of, unmet_needs
from ocistore.fleet.rules.states import BatchState
from ocistore.fleet.web.routing import Call, Routes
from ocistore.spec.platform import Platform

routes = Routes()


class BatchQuery(Paging):
    """Which batches to list. `service` is any item's id or codename."""

    state: Text = ""
    service: Text = ""
    version: Text = ""


class Approval(Form):
    """A decision about one architecture. null takes an earlier one back."""

    architecture: Name
    is_approved: bool | None


@routes.add("GET", "verification-batch/", Right.VIEW)
def list_batches(call: Call, query: BatchQuery) -> Json:
    """List the verification batches, the latest first."""
    having = batches_naming(query.search)
    if query.service:
        having = having.where((items.c.codename == query.service) | (items.c.id == query.service))
    if query.version:
        having = having.where(versions.c.version == query.version)
    chosen = select(batches).where(batches.c.state != BatchState.BUILDING, batches.c.id.in_(having))
    if query.state:
        chosen = chosen.where(batches.c.state == f"STATE_{query.state.upper().removeprefix('STATE_')}")
    return page(call.db, chosen.order_by(batches.c.created_at.desc()), query, each(partial(_show, call.db)))


@routes.add("GET", "verification-batch/{batch}/", Right.VIEW)
def get_batch(call: Call, batch: str) -> Json:
    """Show a verification batch."""
    return _show(call.db, find_batch(call, batch))


@routes.add("PATCH", "verification-batch/{batch}/", Right.OPERATE)
def judge_batch(call: Call, batch: str, body: Annotated[list[Approval], Field(min_length=1, max_length=64)]) -> Json:
    """Approve or reject a batch, for each architecture."""
    row = find_batch(call, batch)
    verdicts = {Platform.of("linux", each.architecture).architecture: each.is_approved for each in body}
    assert call.caller.user is not None
    decide(call.db, row, verdicts, call.caller.user, call.now)
    names = listed([str(each.name) for each in versions_in(call.db, row.id)])
    for architecture, verdict in verdicts.items():
        call.record(
            {True: "approved", False: "rejected", None: "took a decision back"}[verdict], f"{names}, for {architecture}"
        )
    return get_batch(call, row.id)


def find_batch(call: Call, key: str) -> Row:
    if (row := find(call.db, batches.c.id, key, "verification batch")).state == BatchState.BUILDING:
        raise NotFoundError(f"the verification batch {quoted(key)} has not been built")
    return row


def _show(db: Connection, row: Row) -> Json:
    own = versions_in(db, row.id)
    architectures = architectures_of(each.content for each in own)
    undecided = dict.fromkeys(("is_approved", "updated_at", "user_id", "username"))
    approvals = {key: each | {"updated_at": stamp(each["updated_at"])} for key, each in (row.approvals or {}).items()}
    is_waiting = row.state == BatchState.WAITING_DEPENDENCIES
    return {
        "id": row.id,
        "state": row.state,
        "update_bundle_id": row.bundle_id,
        "created_at": stamp(row.created_at),
        "architectures": architectures,
        "update_items": [
            {"identity_id": each.item_id, "codename": each.codename, "type": each.type, "version": each.version}
            for each in own
        ],
        "approval_states": [{"architecture": each, **approvals.get(each, undecided)} for each in architectures],
        "waits_for": unmet_needs(own, accepted_versions(db)) if is_waiting else [],
    }
