"""The schema's version, and the steps from each version to the next."""

from collections.abc import Callable

from sqlalchemy import Connection, insert, inspect

from ocistore.errors import StateError
from ocistore.fleet.database.facts import fact, set_fact
from ocistore.fleet.database.tables import facts, metadata, unit_sets

ALL = "all"
"""The title of the unit set that every unit is in."""


MIGRATIONS: list[Callable[[Connection], None]] = []
"""The first leads from version 1 to 2. Each must be left as it is once it has been released."""


def schema_version() -> int:
    return 1 + len(MIGRATIONS)


def migrate(db: Connection) -> None:
    """Make the tables, or bring them to this version. It is one transaction, so a kill leaves them as they were."""
    if not inspect(db).has_table(facts.name):
        metadata.create_all(db)
        db.execute(insert(unit_sets).values(title=ALL))
    elif (found := int(fact(db, "schema"))) > schema_version():
        raise StateError(f"the database has the schema {found}, and this ocistore knows {schema_version()}; upgrade it")
    else:
        for step in MIGRATIONS[found - 1 :]:
            step(db)
    set_fact(db, "schema", str(schema_version()))
