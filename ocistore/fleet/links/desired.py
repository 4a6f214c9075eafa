"""A unit's plan as a signed desired status, and the URLs and keys of the blobs that it names."""

import base64
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from sqlalchemy import Connection, bindparam, select

from ocistore.aos.link.envelope import Envelope, Json, time_text
from ocistore.aos.protocol.own_keys import DELTAS, SIGNATURE, WAIT, WHOLE
from ocistore.aos.protocol.signature import digest_of
from ocistore.crypto.signing import chain_name, chain_sections, sign
from ocistore.fleet import limits
from ocistore.fleet.database.tables import campaigns, savings, unit_items, versions
from ocistore.fleet.documents import BuiltImage, Plan, Report, Sealed
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records import jobs
from ocistore.fleet.records.rows import Row, put_rows
from ocistore.fleet.records.versions import IS_READY, load_sealed, load_versions
from ocistore.fleet.rules.batches import Version
from ocistore.fleet.rules.choices import images_for
from ocistore.fleet.rules.evidence import installed_version
from ocistore.spec.limits import check
from ocistore.spec.platform import Platform

_OWNER = {"id": "3f1d6c0e-52b4-4c57-9a0d-7e6b8f2a41c9"}
"""A fleet has one owner, and a stock unit wants one named."""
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


class StatusMaker:
    """The maker of desired statuses and of the replies with their URLs."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._chain = chain_sections([fleet.authorities.signer.certificate])
        self._replies: dict[_UrlRequest, _Reply] = {}

    def status(self, unit: Row) -> Json:
        """It is the same, to the byte, for as long as the unit's sequence is."""
        key, status = self._fleet.authorities.signer.key, _unsigned(Plan.load(unit.plan)) | self._chain
        stated = {
            "systemId": unit.system_uid,
            "sequence": unit.sequence,
            **_about_signature(self._fleet, unit.planned_at),
        }
        assert isinstance(key, RSAPrivateKey)
        value = sign(key, digest_of(status | {SIGNATURE: stated}))
        return status | {SIGNATURE: stated | {"value": base64.b64encode(value).decode()}}

    def blob_urls(self, db: Connection, unit: Row, message: Envelope, now: float) -> Json:
        """A unit gets a blob's key only while its plan has a version that the blob is part of."""
        plan, report = Plan.load(unit.plan), Report.load(unit.report)
        asked, lacking = (tuple(each[:100] for each in message.data.texts(key)) for key in ("digests", DELTAS))
        check(max(len(asked), len(lacking)), limits.DIGESTS, "the number of digests")
        planned = tuple((each.version_id, installed_version(each.id, report)) for each in plan.items)
        wish = _UrlRequest(planned, tuple(report.platforms), asked, lacking, message.data.flag(WHOLE))
        reply = self._replies.get(wish) or _reply_to(self._fleet, db, wish, report, now)
        waited = [now - delta.created_at for _, delta in reply.deltas if not delta.is_done]
        if waited and min(waited) < _DELTA_PATIENCE:
            return message.reply("blobUrls", items=[], **{WAIT: min(1 + min(waited) / 4, 30)})
        if not waited and len(asked) <= 8:
            self._replies = (self._replies if len(self._replies) < _KEPT_REPLIES else {}) | {wish: reply}
        for item_id, delta in reply.deltas:
            if delta.digest and (campaign_id := db.scalar(_CAMPAIGN, {"unit": unit.id, "item": item_id})):
                key = {"campaign_id": campaign_id, "unit_id": unit.id, "version_id": delta.version_id}
                put_rows(db, savings, [key | {"size": delta.saving}])
        return message.reply("blobUrls", items=reply.entries)


def _unsigned(plan: Plan) -> Json:
    subjects = {each.subject: "group" if each.is_group else "user" for each in plan.instances}
    return {
        "messageType": "desiredStatus",
        "items": [
            {
                "item": {"id": each.id, "codename": each.codename, "type": each.type},
                "version": each.version,
                "owner": _OWNER,
                "indexDigest": each.index,
            }
            for each in plan.items
        ],
        "instances": [
            {
                "item": {"id": each.item},
                "subject": {"id": each.subject},
                "priority": each.priority,
                "numInstances": each.number,
            }
            | ({"labels": list(each.labels)} if each.labels else {})
            for each in plan.instances
        ],
        "subjects": [
            {"identity": {"id": key}, "type": kind, "isReportedFromUnit": False} for key, kind in subjects.items()
        ],
        **({"unitConfig": plan.unit_config} if plan.unit_config else {}),
    }


def _reply_to(fleet: Fleet, db: Connection, wish: _UrlRequest, report: Report, now: float) -> _Reply:
    planned = load_versions(db, versions.c.id.in_([version_id for version_id, _ in wish.planned]))
    allowed = {
        digest for each in planned for image in each.content.images for digest in (each.content.index, *image.blobs)
    }
    digests, deltas, by_item = [each for each in wish.digests if each in allowed], dict[str, Row](), []
    for version in (each for each in planned if each.content.index in wish.digests and wish.is_whole):
        for image in images_for(version, report):
            digests += image.blobs
            if version.content.index in wish.lacking and (delta := _delta_for(db, version, image, report, now)):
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
        "signInfo": _about_signature(fleet, sealed.signed_at) | {"value": sealed.signature},
    }


def _about_signature(fleet: Fleet, time: float) -> Json:
    return {
        "chainName": chain_name([fleet.authorities.signer.certificate]),
        "alg": "RSA/SHA256",
        "trustedTimestamp": time_text(time),
    }
