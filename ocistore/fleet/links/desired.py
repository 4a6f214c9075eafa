"""A unit's plan as a signed desired status, and the URLs and keys of the blobs that it names."""

import base64

from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from sqlalchemy import Connection, select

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

_OWNER = {"id": "3f1d6c0e-52b4-4c57-9a0d-7e6b8f2a41c9"}
"""A fleet has one owner, and a stock unit wants one named."""
_DELTA_PATIENCE = 600
"""For how long units wait for a delta, before they get the whole image."""


def desired_status(fleet: Fleet, unit: Row) -> Json:
    """It is the same, to the byte, for as long as the unit's sequence is."""
    plan, signer = Plan.load(unit.plan), fleet.authorities.signer
    subjects = {each.subject: "group" if each.is_group else "user" for each in plan.instances}
    status: Json = {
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
        **chain_sections([signer.certificate]),
    }
    stated = {"systemId": unit.system_uid, "sequence": unit.sequence, **_about_signature(fleet, unit.planned_at)}
    assert isinstance(signer.key, RSAPrivateKey)
    value = base64.b64encode(sign(signer.key, digest_of(status | {SIGNATURE: stated}))).decode()
    return status | {SIGNATURE: stated | {"value": value}}


def blob_urls(fleet: Fleet, db: Connection, unit: Row, message: Envelope, now: float) -> Json:
    """A unit gets a blob's key only while its plan has a version that the blob is part of."""
    asked, report = message.data.texts("digests"), Report.load(unit.report)
    lacking = message.data.texts(DELTAS)
    check(len(asked), limits.DIGESTS, "the number of digests")
    planned = load_versions(db, versions.c.id.in_([each.version_id for each in Plan.load(unit.plan).items]))
    allowed = {
        digest for each in planned for image in each.content.images for digest in (each.content.index, *image.blobs)
    }
    digests, deltas = [each for each in asked if each in allowed], dict[str, Row]()
    for version in (each for each in planned if each.content.index in asked and message.data.flag(WHOLE)):
        for image in images_for(version, report):
            digests += image.blobs
            if version.content.index in lacking and (delta := _delta_for(db, version, image, report, now)):
                deltas[image.manifest] = delta
    sealed = load_sealed(db, {*digests, *(each.digest for each in deltas.values())})

    def entry(digest: str) -> Json:
        delta = deltas.get(digest)
        offer = (
            {DELTAS: [{"base": delta.base_content, **_entry(fleet, sealed[delta.digest])}]}
            if delta and delta.digest
            else {}
        )
        return {"digest": digest, **_entry(fleet, sealed[digest]), **offer}

    waited = [now - each.created_at for each in deltas.values() if not each.is_done]
    if waited and min(waited) < _DELTA_PATIENCE:
        return message.reply("blobUrls", items=[], **{WAIT: min(1 + min(waited) / 4, 30)})
    for delta in (each for each in deltas.values() if each.digest):
        _note_saving(db, unit, delta)
    return message.reply("blobUrls", items=list(map(entry, dict.fromkeys(digests))))


def _delta_for(db: Connection, version: Version, image: BuiltImage, report: Report, now: float) -> Row | None:
    """From the version that the unit has, if that is another of ours."""
    if (had := installed_version(version.item_id, report)) not in (None, version.version):
        for base in load_versions(db, IS_READY, versions.c.item_id == version.item_id, versions.c.version == had):
            return jobs.want_delta(db, version, image, base.id, now)
    return None


def _note_saving(db: Connection, unit: Row, delta: Row) -> None:
    """For the campaign that has given the unit this version."""
    is_it = (
        unit_items.c.unit_id == unit.id,
        versions.c.id == delta.version_id,
        unit_items.c.item_id == versions.c.item_id,
    )
    query = select(campaigns.c.id).where(*is_it, campaigns.c.id == unit_items.c.pending_campaign_id)
    if campaign_id := db.scalar(query):
        key = {"campaign_id": campaign_id, "unit_id": unit.id, "version_id": delta.version_id}
        put_rows(db, savings, [key | {"size": delta.saving}])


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
