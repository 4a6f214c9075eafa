"""Unit sets and subjects: which a unit is in, and which services they give it."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, select, true

from ocistore.fleet.database.migrations import ALL
from ocistore.fleet.database.tables import (
    set_units,
    subject_items,
    subject_sets,
    subject_units,
    subjects,
    unit_sets,
    units,
)
from ocistore.fleet.records.rows import batched
from ocistore.fleet.rules.choices import Subject


class Belonging(NamedTuple):
    """The groups that one unit is in."""

    set_ids: set[str]
    is_validating: bool
    subjects: dict[str, list[Subject]]
    """By the id of each service that they have."""


def belongings(db: Connection, unit_ids: Collection[str]) -> dict[str, Belonging]:
    sets = db.execute(select(unit_sets)).all()
    everyone = {each.id for each in sets if each.title == ALL}
    validating = {each.id for each in sets if each.is_validation_set}
    by_set = _grouped(db.execute(select(subject_sets.c.set_id, subject_sets.c.subject_id)))
    services = _grouped(db.execute(select(subject_items.c.subject_id, subject_items.c.item_id)))
    known = {each.id: Subject(each.id, each.is_group, each.priority) for each in db.execute(select(subjects))}
    found = {}
    for part in batched(unit_ids):
        in_sets, in_subjects = (
            _grouped(db.execute(select(table.c.unit_id, key).where(table.c.unit_id.in_(part))))
            for table, key in ((set_units, set_units.c.set_id), (subject_units, subject_units.c.subject_id))
        )
        for unit_id in part:
            set_ids, given = in_sets[unit_id] | everyone, defaultdict(list)
            for subject_id in in_subjects[unit_id].union(*(by_set[each] for each in set_ids)):
                for item_id in services[subject_id]:
                    given[item_id].append(known[subject_id])
            found[unit_id] = Belonging(set_ids, not validating.isdisjoint(set_ids), dict(given))
    return found


def is_in_sets(db: Connection, set_ids: Collection[str]) -> ColumnElement[bool]:
    """The condition that a unit is in one of these."""
    if db.scalar(select(unit_sets.c.id).where(unit_sets.c.title == ALL)) in set_ids:
        return true()
    return units.c.id.in_(select(set_units.c.unit_id).where(set_units.c.set_id.in_(set_ids)))


def is_validating(db: Connection) -> ColumnElement[bool]:
    return is_in_sets(db, db.scalars(select(unit_sets.c.id).where(unit_sets.c.is_validation_set)).all())


def has_subject(db: Connection, subject_id: str) -> ColumnElement[bool]:
    set_ids = db.scalars(select(subject_sets.c.set_id).where(subject_sets.c.subject_id == subject_id)).all()
    listed = select(subject_units.c.unit_id).where(subject_units.c.subject_id == subject_id)
    return is_in_sets(db, set_ids) | units.c.id.in_(listed)


def _grouped(pairs: Iterable[tuple[str, str]]) -> defaultdict[str, set[str]]:
    groups = defaultdict(set)
    for key, value in pairs:
        groups[key].add(value)
    return groups
