"""Unit models, each with the unit configuration of its units."""

from typing import Any

from sqlalchemy import delete, select

from ocistore.errors import StateError
from ocistore.fleet.database.tables import unit_models, units
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.rows import Row, add_named, change, find
from ocistore.fleet.records.units import mark_stale
from ocistore.fleet.routes.forms import Form, Json, Name, Paging, each, page
from ocistore.fleet.web.routing import Call, Routes
from ocistore.spec import limits
from ocistore.spec.fields import dump_json
from ocistore.spec.unit_config import UnitConfig

routes = Routes()


class ModelChange(Form):
    """A unit configuration."""

    unit_config: Json


class NewModel(Form):
    """A unit model to add."""

    name: Name
    unit_config: Json | None = None


@routes.add("GET", "unit-models/", Right.VIEW)
def list_models(call: Call, query: Paging) -> Json:
    """List the unit models."""
    return page(call.db, select(unit_models).order_by(unit_models.c.name), query, each(Row._asdict), unit_models.c.name)


@routes.add("POST", "unit-models/", Right.OPERATE)
def add_model(call: Call, body: NewModel) -> Json:
    """Add a unit model. Its units get its unit configuration."""
    row = add_named(call.db, unit_models.c.name, "unit model", name=body.name)
    call.record("added a unit model", row.name)
    return (
        row._asdict()
        if body.unit_config is None
        else change_model(call, row.id, ModelChange(unit_config=body.unit_config))
    )


@routes.add("GET", "unit-models/{model}/", Right.VIEW)
def get_model(call: Call, model: str) -> Json:
    """Show a unit model."""
    return _find(call, model)._asdict()


@routes.add("PATCH", "unit-models/{model}/", Right.OPERATE)
def change_model(call: Call, model: str, body: ModelChange) -> Json:
    """Give a model's units another unit configuration. Its version must be higher."""
    row, config = _find(call, model), _parsed(body.unit_config)
    document = {key: value for key, value in body.unit_config.items() if key.lower() != "version"}
    document = _without_nulls(document) | {"version": str(config.version)}
    if row.unit_config and row.unit_config != document and config.version <= (last := _parsed(row.unit_config).version):
        raise StateError(f"the model has the version {last}, and units take only a higher one")
    change(call.db, unit_models, row.id, unit_config=document)
    mark_stale(call.db, units.c.model == row.name)
    call.record("set a unit configuration", f"{row.name}: {config.version}")
    return get_model(call, row.id) | {"warnings": config.warnings}


@routes.add("DELETE", "unit-models/{model}/", Right.OPERATE)
def delete_model(call: Call, model: str) -> None:
    """Delete a unit model. Its units keep the unit configuration that they have."""
    row = _find(call, model)
    call.db.execute(delete(unit_models).where(unit_models.c.id == row.id))
    mark_stale(call.db, units.c.model == row.name)
    call.record("deleted a unit model", row.name)


def _find(call: Call, key: str) -> Row:
    return find(call.db, unit_models.c.name, key, "unit model")


def _parsed(document: Json) -> UnitConfig:
    limits.check(len(data := dump_json(document)), 256 * limits.KIB, "the size of the unit configuration")
    return UnitConfig.parse(data, "the unit configuration")


def _without_nulls(value: Any) -> Any:
    """A stock unit fails a whole message that has one."""
    if isinstance(value, dict):
        return {key: _without_nulls(each) for key, each in value.items() if each is not None}
    return [_without_nulls(each) for each in value if each is not None] if isinstance(value, list) else value
