"""The reply to `requestBlobUrls`: the URLs and keys of the blobs in a unit's plan, and a delta if one serves."""

from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from ocistore.aos.link.envelope import Envelope, Json
from ocistore.aos.protocol.own_keys import DELTAS, WAIT, WHOLE
from ocistore.fleet import limits
from ocistore.fleet.database.tables import campaigns, savings, unit_items, versions
from ocistore.fleet.documents import BuiltImage, Plan, Report, Sealed
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.links.desired import about_fleet_signature
from ocistore.fleet.records import jobs
from ocistore.fleet.records.rows import Row, put_rows
from ocistore.fleet.records.versions import IS_READY, load_sealed, load_versions
from ocistore.fleet.rules.batches import Version
from ocistore.fleet.rules.choices import images_for
from ocistore.fleet.rules.evidence import installed_version
from ocistore.spec.limits import check
from ocistore.spec.platform import Platform

_DELTA_PATIENCE = 600
"""For how long units wait for a delta, before they get the whole image."""


_KEPT_REPLIES = 256


_CAMPAIGN = select(campaigns.c.id).where(
    campaigns.c.id == unit_items.c.pending_campaign_id,
    unit_items.c.unit_id == bindparam("unit"),
    unit_items.c.item_id == bindparam("item"),
)


class _UrlRequest(NamedTuple):
    """All that decides the reply to a request for URLs. Most units of a campaign have the same."""

    planned: tuple[tuple[str, str | None], ...]
    """The id of each version in the unit's plan, with the version of that item which it has."""
    platforms: tuple[Platform, ...]
    digests: tuple[str, ...]
    lacking: tuple[str, ...]
    is_whole: bool


class _Reply(NamedTuple):
    """The entries of a reply, and the deltas among them, by their items' ids."""

    entries: list[Json]
    deltas: list[tuple[str, Row]]


class BlobUrls:
    """The maker of those replies. It keeps the latest, since they are asked for again and again."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._replies: dict[_UrlRequest, _Reply] = {}

    def reply(self, db: Connection, unit: Row, message: Envelope, now: float) -> Json:
        """A unit gets a blob's key only while its plan has a version that the blob is part of."""
        plan, report = Plan.load(unit.plan), Report.load(unit.report)
        asked, lacking = (tuple(each[:100] for each in message.data.texts(key)) for key in ("digests", DELTAS))
        check(max(len(asked), len(lacking)), limits.DIGESTS, "the number of digests")
        planned = tuple((each.version_id, installed_version(each.id, report)) for each in plan.items)
        request = _UrlRequest(planned, tuple(report.platforms), asked, lacking, message.data.flag(WHOLE))
        reply = self._replies.get(request) or _reply_to(self._fleet, db, request, report, now)
        waited = [now - delta.created_at for _, delta in reply.deltas if not delta.is_done]
        if waited and min(waited) < _DELTA_PATIENCE:
            return message.reply("blobUrls", items=[], **{WAIT: min(1 + min(waited) / 4, 30)})
        if not waited and len(asked) <= 8:
            self._replies = (self._replies if len(self._replies) < _KEPT_REPLIES else {}) | {request: reply}
        for item_id, delta in reply.deltas:
            if delta.digest and (campaign_id := db.scalar(_CAMPAIGN, {"unit": unit.id, "item": item_id})):
                key = {"campaign_id": campaign_id, "unit_id": unit.id, "version_id": delta.version_id}
                put_rows(db, savings, [key | {"size": delta.saving}])
        return message.reply("blobUrls", items=reply.entries)


def _reply_to(fleet: Fleet, db: Connection, request: _UrlRequest, report: Report, now: float) -> _Reply:
    planned = load_versions(db, versions.c.id.in_([version_id for version_id, _ in request.planned]))
    allowed = {
        digest for each in planned for image in each.content.images for digest in (each.content.index, *image.blobs)
    }
    digests, deltas, by_item = [each for each in request.digests if each in allowed], dict[str, Row](), []
    for version in (each for each in planned if each.content.index in request.digests and request.is_whole):
        for image in images_for(version, report):
            digests += image.blobs
            if version.content.index in request.lacking and (delta := _delta_for(db, version, image, report, now)):
                deltas[image.manifest] = delta
                by_item.append((version.item_id, delta))
    sealed = load_sealed(db, {*digests, *(each.digest for each in deltas.values())})

    def entry(digest: str) -> Json:
        delta = deltas.get(digest)
        offer = (
            {DELTAS: [{"base": delta.base_content, **_entry(fleet, sealed[delta.digest])}]}
            if delta and delta.digest
            else {}
        )
        return {"digest": digest, **_entry(fleet, sealed[digest]), **offer}

    return _Reply(list(map(entry, dict.fromkeys(digests))), by_item)


def _delta_for(db: Connection, version: Version, image: BuiltImage, report: Report, now: float) -> Row | None:
    """From the version that the unit has, if that is another of ours."""
    if (had := installed_version(version.item_id, report)) not in (None, version.version):
        for base in load_versions(db, IS_READY, versions.c.item_id == version.item_id, versions.c.version == had):
            return jobs.want_delta(db, version, image, base.id, now)
    return None


def _entry(fleet: Fleet, sealed: Sealed) -> Json:
    return {
        "urls": [fleet.url_of(sealed.name)],
        "sha256": sealed.checksum,
        "size": sealed.size,
        "decryptInfo": {"blockAlg": "AES256/CBC/pkcs7", "blockIv": sealed.iv, "blockKey": sealed.key},
        "signInfo": about_fleet_signature(fleet, sealed.signed_at) | {"value": sealed.signature},
    }
