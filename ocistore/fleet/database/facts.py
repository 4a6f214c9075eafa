"""The few named values that describe a fleet's database as a whole."""

from sqlalchemy import Connection, delete, insert, select

from ocistore.fleet.database.tables import facts

FLEET = "fleet"
"""The name of the fact that says which fleet this is."""


RESTORED = "restored"
"""The name of the fact that changes when a backup is restored."""


def fact(db: Connection, name: str) -> str:
    return db.scalar(select(facts.c.value).where(facts.c.name == name)) or ""


def set_fact(db: Connection, name: str, value: str) -> None:
    if fact(db, name) != value:
        db.execute(delete(facts).where(facts.c.name == name))
        db.execute(insert(facts).values(name=name, value=value))
