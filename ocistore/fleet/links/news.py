"""What there is to send to the units on one server's links."""

from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select, update

from ocistore.aos.link.envelope import Json
from ocistore.fleet.database.tables import logs, states, units
from ocistore.fleet.records.rows import BATCH, Row

_IS_OURS = units.c.server_id == bindparam("server")
_SOME = select(units.c.id).where(_IS_OURS, units.c.has_news, ~units.c.is_stale).limit(BATCH)
_SENT = "id", "system_uid", "link_id", "plan", "sequence", "planned_at", "variables"
_TAKING = update(units).where(units.c.id.in_(_SOME)).values(has_news=False).returning(*units.c[_SENT])
_DUE = select(units.c.id).where(_IS_OURS, units.c.renew_at <= bindparam("now")).limit(BATCH)


class News(NamedTuple):
    """All that a unit is to be sent. Its link leaves out what it has sent already."""

    unit: Row
    states: list[Row]
    log_requests: list[Row]
    status: Json | None = None
    """Signed, if the link has not sent it yet."""


def take_news(db: Connection, server_id: str) -> list[News]:
    """For a few hundred units. One that is stale keeps its news, since its plan may not know its last status yet."""
    found = {unit.id: News(unit, [], []) for unit in db.execute(_TAKING, {"server": server_id})}
    if found:
        for state in db.execute(select(states).where(states.c.unit_id.in_(found), states.c.is_to_send)):
            found[state.unit_id].states.append(state)
        for request in db.execute(select(logs).where(logs.c.unit_id.in_(found), logs.c.state == "requested")):
            found[request.unit_id].log_requests.append(request)
    return list(found.values())


def due_for_renewal(db: Connection, server_id: str, now: float) -> list[str]:
    return list(db.scalars(_DUE, {"server": server_id, "now": now}))
