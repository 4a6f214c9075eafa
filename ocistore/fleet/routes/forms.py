"""What the routes' requests and answers have in common."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints
from sqlalchemy import ColumnElement, Connection, Select, func, or_, select

from ocistore.errors import OcistoreError
from ocistore.fleet import limits
from ocistore.fleet.records.rows import Row
from ocistore.spec.duration import DAY, parse_duration
from ocistore.spec.names import UNIT_OR_USER

Json = dict[str, Any]


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("must be printable text")
    return text


def _seconds(value: object) -> object:
    try:
        return parse_duration(value) if isinstance(value, str) else value
    except OcistoreError as error:
        raise ValueError(str(error)) from None


Text = Annotated[str, StringConstraints(max_length=300), AfterValidator(_printable)]
Name = Annotated[
    str,
    StringConstraints(strip_whitespace=True, min_length=1, max_length=limits.NAME_LENGTH, pattern="^[^/]*$"),
    AfterValidator(_printable),
]
PlainName = Annotated[str, StringConstraints(pattern=f"^{UNIT_OR_USER}$")]
Keys = Annotated[list[Text], Field(max_length=limits.LIST_LENGTH)]
"""Each is an id or a name."""
Duration = Annotated[float, Field(ge=0, le=3650 * DAY), BeforeValidator(_seconds, json_schema_input_type=float | str)]
Share = Annotated[float, Field(ge=0, le=1)]
Pem = Annotated[str, StringConstraints(max_length=16 * 1024)]


class Form(BaseModel):
    """A request's body or query. Keys that it does not know are passed over, since AosCloud's clients send more."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Paging(Form):
    """The part of a list that is asked for."""

    limit: Annotated[int, Field(ge=1, le=limits.PAGE_SIZE)] = 100
    offset: Annotated[int, Field(ge=0, le=2**31)] = 0
    search: Text = ""


def page(
    db: Connection,
    query: Select[*tuple[Any, ...]],
    paging: Paging,
    show: Callable[[Sequence[Row]], list[Json]],
    *searched: ColumnElement[str],
) -> Json:
    """`show` gives the entries for the page's rows."""
    if paging.search and searched:
        query = query.where(has_text(paging.search, *searched))
    total = db.scalar(select(func.count()).select_from(query.order_by(None).subquery()))
    rows = db.execute(query.limit(paging.limit).offset(paging.offset)).all()
    return {"total": total, "offset": paging.offset, "items": show(rows)}


def has_text(text: str, *columns: ColumnElement[str]) -> ColumnElement[bool]:
    return or_(*(column.icontains(text, autoescape=True) for column in columns))


def each(show: Callable[[Row], Json]) -> Callable[[Sequence[Row]], list[Json]]:
    return lambda rows: list(map(show, rows))


def stamp(seconds: float | None) -> str | None:
    return None if seconds is None else f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"


def seconds_of(time: datetime | None) -> float | None:
    """One with no zone is in UTC. It is brought within the years that every database and unit can take."""
    if time is None:
        return None
    return min(max(0, (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()), 2**33)


def listed(names: Sequence[str], most: int = 10) -> str:
    """For the audit log."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
