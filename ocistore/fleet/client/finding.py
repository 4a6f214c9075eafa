"""From what a user types to the batch, the campaign or the item that they mean."""

import re
from contextlib import suppress

from ocistore.errors import NotFoundError, StateError, UsageError, quoted
from ocistore.fleet.client.session import Json, Session
from ocistore.spec.names import ItemName

_ID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"


def find_batch(session: Session, text: str) -> Json:
    """By its id, by NAME:VERSION of one of its items, or by a NAME that has only one version."""
    if re.fullmatch(_ID, text):
        with suppress(NotFoundError):
            return session.get("verification-batch", text)
    name = ItemName.parse(text)
    found = session.every(
        "verification-batch", most=5, service=name.name, version="" if name.name == text else name.version
    )
    if not found and "/" in name.name:  # An upload keeps only the last part of an image's name.
        return find_batch(session, text.rpartition("/")[2])
    if not found:
        raise NotFoundError(f"no version {quoted(text)} has been built; `ocistore fleet items` lists them")
    if len(found) > 1:
        latest = next(
            each["version"] for each in found[0]["update_items"] if name.name in (each["codename"], each["identity_id"])
        )
        raise UsageError(f"{quoted(text)} has several versions; name one, as in {text}:{latest}")
    return found[0]


def find_campaign(session: Session, text: str) -> Json:
    """By its id or the start of that; or the latest with this title, or with this item."""
    if re.fullmatch(_ID, text):
        return session.get("campaigns", text)
    campaigns = session.every("campaigns")
    for campaign in campaigns:
        names = (
            name
            for each in campaign["update_items"]
            for name in (each["codename"], f"{each['codename']}:{each['version']}")
        )
        if text == campaign["title"] or text in names:
            return campaign
    by_id = [each for each in campaigns if len(text) >= 4 and each["id"].startswith(text)]
    if len(by_id) != 1:
        raise NotFoundError(f"there is no campaign {quoted(text)}; `ocistore fleet campaigns` lists them")
    return by_id[0]


def require_assigned(session: Session, batch: Json) -> None:
    """A campaign for no unit would succeed at once, and assigning afterwards would reach all units with no canary."""
    kinds = {each["codename"]: each["type"] for each in batch["update_items"] if each["type"] != "layer"}
    assigned = {service["codename"] for each in session.every("subjects") for service in each["services"]}
    if kinds and "component" not in kinds.values() and assigned.isdisjoint(kinds):
        raise StateError(f"no subject has {min(kinds)}; first run, say: ocistore fleet assign {min(kinds)} all")


def service_id(session: Session, codename: str) -> str:
    """A codename may have a slash, and so cannot stand in a path."""
    found = (each["id"] for each in session.every("services", search=codename) if each["codename"] == codename)
    return next(found, codename)


def names_in(thing: Json) -> str:
    """Those of a batch's or a campaign's items."""
    return ", ".join(f"{each['codename']}:{each['version']}" for each in thing["update_items"])
