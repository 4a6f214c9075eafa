"""Counting the units, by their health and by their versions."""

from collections import Counter, defaultdict
from typing import NamedTuple

from sqlalchemy import Connection, case, func, select

from ocistore.fleet.database.tables import items, unit_items, units, versions
from ocistore.fleet.rules.states import Health
from ocistore.spec.versions import version_key

HEALTH = case((units.c.server_id == "", Health.OFFLINE.value), else_=units.c.health).label("shown_health")
"""What a unit is shown as. What it last reported counts only while it is online."""


class VersionCount(NamedTuple):
    """The units that have one version of an item."""

    codename: str
    version: str
    health: dict[str, int]

    @property
    def units(self) -> int:
        return sum(self.health.values())


def units_by_health(db: Connection) -> dict[str, int]:
    return _whole({row[0]: row[1] for row in db.execute(select(HEALTH, func.count()).group_by("shown_health"))})


def units_by_version(db: Connection) -> list[VersionCount]:
    """Each item's newest first. A unit can say anything, so all versions that are not the fleet's count as `other`."""
    known = {(row.item_id, row.version) for row in db.execute(select(versions.c.item_id, versions.c.version))}
    names = {row.id: row.codename for row in db.execute(select(items))}
    found = defaultdict[tuple[str, str], Counter[str]](Counter)
    keys = unit_items.c.item_id, unit_items.c.version
    query = select(*keys, HEALTH, func.count()).select_from(unit_items.join(units)).where(keys[1].is_not(None))
    for item_id, version, health, count in db.execute(query.group_by(*keys, "shown_health")):
        found[names[item_id], version if (item_id, version) in known else "other"][health] += count
    newest_first = sorted(found, key=lambda key: version_key(key[1]), reverse=True)
    return [VersionCount(*key, _whole(found[key])) for key in sorted(newest_first, key=lambda key: key[0])]


def _whole(counts: dict[str, int]) -> dict[str, int]:
    return {each.value: counts.get(each, 0) for each in Health}
