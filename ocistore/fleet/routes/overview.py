"""The fleet at a glance."""

from sqlalchemy import func, select

from ocistore.fleet.database.tables import batches, campaigns
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.census import units_by_health, units_by_version
from ocistore.fleet.routes.campaigns import show_campaign
from ocistore.fleet.routes.forms import Json
from ocistore.fleet.rules.states import RUNNING, WAITING, BatchState
from ocistore.fleet.web.routing import Call, Routes

routes = Routes()


@routes.add("GET", "overview/", Right.VIEW)
def get_overview(call: Call) -> Json:
    """Count the units by health and by version, and show the latest 20 open campaigns."""
    is_open = campaigns.c.state.in_((*WAITING, *RUNNING))
    latest = call.db.execute(select(campaigns).where(is_open).order_by(campaigns.c.created_at.desc()).limit(20)).all()
    is_undecided = batches.c.state.in_((BatchState.WAITING_VALIDATION, BatchState.PARTIALLY_VALIDATED))
    return {
        "health": units_by_health(call.db),
        "versions": [each._asdict() | {"units": each.units} for each in units_by_version(call.db)],
        "campaigns": [show_campaign(call.db, each) for each in latest],
        "undecided_batches": call.db.scalar(select(func.count()).where(is_undecided)),
    }
