"""Giving services to the units of a set."""

from collections.abc import Sequence

from ocistore.errors import NotFoundError, OcistoreError
from ocistore.fleet.client.session import Json, Session


def require_assignable(session: Session, set_titles: Sequence[str]) -> None:
    """So that a mistake shows before the upload, not after it."""
    if set_titles and "subjects_create" not in session.get("users", "me")["effective_permissions"]:
        raise OcistoreError("your role cannot assign services; an operator can, with `ocistore fleet assign`")
    for title in set_titles:
        session.get("unit-sets", title)


def assign(session: Session, codenames: Sequence[str], set_title: str) -> Json:
    """Give services to a set's units, through the subject that has the set's title. Returns that subject."""
    title = session.get("unit-sets", set_title)["title"]
    try:
        session.get("subjects", title)
    except NotFoundError:
        session.post("subjects", label=title, is_group=True)
    session.post("subjects", title, "units", unit_sets=[title])
    return session.post("subjects", title, "services", service_ids=list(codenames))
