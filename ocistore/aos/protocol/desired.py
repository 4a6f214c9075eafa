"""The desired status, in protocols 4 to 7, and protocol 7's `blobUrls` replies."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ocistore.aos.protocol.own_keys import DELTAS, SIGNATURE
from ocistore.aos.protocol.schedule import Schedule
from ocistore.aos.protocol.signature import StatusSignature, read_signature
from ocistore.crypto.cipher import Encryption
from ocistore.crypto.envelope import Recipient, open_envelope
from ocistore.crypto.trust import Signature
from ocistore.errors import FormatError, OcistoreError, quoted, step
from ocistore.spec import limits
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, load_json
from ocistore.spec.instances import DesiredInstances
from ocistore.spec.names import ITEM_TYPES, ItemName
from ocistore.spec.pem import text_of
from ocistore.spec.remarks import Remarks, closest, did_you_mean

_WHAT = "the desired status"
_FORMS = "full", "incremental"
_SECTIONS = "services", "layers", "components", "items", "instances", "sotaSchedule", "fotaSchedule"


class Package(NamedTuple):
    """A file to download. The size and the checksums are of it as it is served."""

    urls: tuple[str, ...]
    size: int
    checksums: tuple[bytes, ...]
    """Of 256 bits, and perhaps of 512."""
    encryption: Encryption | None
    signature: Signature | None
    deltas: "tuple[DeltaOffer, ...]" = ()
    """Of a manifest's blob in protocol 7: what can stand in for its layers."""

    @property
    def key(self) -> str:
        return self.checksums[0].hex()


class DeltaOffer(NamedTuple):
    """A delta that gives what an item's package holds, to a unit that has its base."""

    base: Digest
    """The base's content digest."""
    package: Package


class DesiredItem(NamedTuple):
    """An item that the unit should have."""

    type: str
    name: ItemName
    package: Package | None
    """None in protocol 7."""
    digest: Digest | None
    """Of a layer's blob, or in protocol 7 of the item's index."""
    is_increment: bool
    reported: Mapping[str, object]
    """What the unit status repeats; in protocol 7, its codename."""
    deltas: tuple[DeltaOffer, ...] = ()

    @property
    def packages(self) -> list[Package]:
        """The item's package, and those of its deltas."""
        return [self.package, *(delta.package for delta in self.deltas)] if self.package else []


class Desired(NamedTuple):
    """A desired status: what a unit should have and run, and when it may change to that."""

    protocol: int
    """7, 6, or 5 for any of the earlier ones."""
    lists: Mapping[str, tuple[DesiredItem, ...]]
    """By item type. A list that is absent has no key."""
    instances: tuple[DesiredInstances, ...] | None
    unit_config: object
    schedules: Mapping[str, Schedule]
    """By item type."""
    chains: Mapping[str, tuple[str, ...]]
    certificates: Mapping[str, bytes]
    warnings: tuple[str, ...] = ()
    """About what has no effect in it."""

    @property
    def items(self) -> list[DesiredItem]:
        return [entry for entries in self.lists.values() for entry in entries]


def parse_desired(data: bytes, recipient: Recipient) -> Desired:
    remarks = Remarks(_WHAT)
    outer, version = _unwrap(data, recipient, remarks)
    sections = {key: _opened(outer, key, recipient) for key in _SECTIONS}
    fields, config_key = Fields(sections, _WHAT, remarks=remarks), outer.first("unitConfig", "boardConfig")
    fields.ignore(" ".join(_SECTIONS))
    outer.ignore(f"messageType correlationId nodes subjects header {SIGNATURE}")
    if not any(key in outer for key in (*_SECTIONS, config_key, "nodes", "subjects", "messageType")):
        raise FormatError("it is not a desired status: it has no services, layers, components, items or instances")
    if "items" in fields:
        items = [_item(entry) for entry in fields.sections("items")]
        lists = {kind: tuple(entry for entry in items if entry.type == kind) for kind in ITEM_TYPES}
    else:
        lists = {
            kind: tuple(map(partial(_packaged, kind), fields.sections(f"{kind}s")))
            for kind in ITEM_TYPES
            if f"{kind}s" in fields
        }
    try:
        unit_config = _opened(outer, config_key, recipient)
    except FormatError:  # It is recorded, whatever it is.
        unit_config = outer.raw(config_key)
    sota, fota = (Schedule.read(fields.section(key)) for key in ("sotaSchedule", "fotaSchedule"))
    chains, certificates = reversed(outer.sections("certificateChains")), reversed(outer.sections("certificates"))
    desired = Desired(
        7 if "items" in fields else 6 if _is_of_protocol_6(outer, version, lists) else 5,
        lists,
        _all_instances(fields, outer) if "instances" in fields else None,
        unit_config,
        {"service": sota, "layer": sota, "component": fota},
        {chain.text("name"): tuple(map(str.upper, chain.texts("fingerprints"))) for chain in chains},
        {each.text("fingerprint").upper(): each.base64("certificate") for each in certificates},
    )
    _check_entries(desired)
    _remark_on_instances(fields, desired)
    return desired._replace(warnings=remarks.texts())


def parse_signature(data: bytes, recipient: Recipient) -> StatusSignature | None:
    """It is read only where it is required, so that elsewhere a signed status can still be edited."""
    return StatusSignature.read(_unwrap(data, recipient, Remarks(_WHAT))[0])


def parse_blob_urls(data: bytes) -> dict[Digest, Package]:
    """From one reply, a list of them, or several one after the other; bare or in their envelopes."""
    packages = {}
    for value in _json_values(text_of(data)):
        for message in value if isinstance(value, list) else [value]:
            reply = Fields(message, "the blobUrls reply")
            for entry in (reply.section("data") if "data" in reply else reply).sections("items"):
                deltas = tuple(_delta_offers(entry, "decryptInfo", "signInfo"))
                packages[entry.digest("digest")] = _package(entry, "decryptInfo", "signInfo")._replace(deltas=deltas)
    return packages


def _json_values(text: str) -> Iterator[object]:
    decoder, at, space = json.JSONDecoder(), 0, re.compile(r"\s*")
    while (blank := space.match(text, at)) and blank.end() < len(text):
        try:
            value, at = decoder.raw_decode(text, blank.end())
        except (ValueError, RecursionError) as error:
            raise FormatError(f"the blobUrls replies are not JSON: {error}") from None
        yield value


def _unwrap(data: bytes, recipient: Recipient, remarks: Remarks) -> tuple[Fields, object]:
    """The message, and the protocol's version if a header states it."""
    with step(_WHAT):
        is_cms = data[:1] == b"\x30" and data[1:2] >= b"\x80"
        fields = Fields(open_envelope(data, recipient) if is_cms else load_json(data, "it", by_hand=True), "it")
    header = fields.section("header")
    message = Fields(_opened(fields, "data", recipient) if "data" in fields else fields.original, _WHAT, "", remarks)
    if (kind := header.text("messageType") or message.text("messageType")) not in ("", "desiredStatus"):
        raise FormatError(f"it is a message of the type {quoted(kind)}, not a desired status")
    return message, header.raw("version")


def _opened(fields: Fields, key: str, recipient: Recipient) -> object:
    """A section is JSON, or a string of JSON, or a CMS envelope in base64."""
    value = fields.raw(key)
    if not isinstance(value, str):
        return value
    if not value.strip():
        return None
    if value.lstrip()[0] in "[{":
        return load_json(fields.text(key).encode(), f"{_WHAT}'s {key}", by_hand=True)
    der = fields.base64(key)
    with step(f"{_WHAT}'s {key}"):
        return open_envelope(der, recipient)


def _is_of_protocol_6(outer: Fields, stated: object, lists: Mapping[str, tuple[DesiredItem, ...]]) -> bool:
    if stated in (4, 5, 6):
        return stated == 6
    has_old_version = ["aosVersion" in item.reported for items in lists.values() for item in items]
    return (bool(has_old_version) and not any(has_old_version)) or "messageType" in outer


def _remark_on_instances(fields: Fields, desired: Desired) -> None:
    names = {item.name.name for item in desired.items}
    for number, each in enumerate(desired.instances or () if "service" in desired.lists else ()):
        if each.item not in names:
            hint = did_you_mean(each.item, names) if number < 20 else ""
            fields.remark(f"instances[{number}]", f"is of {quoted(each.item)}, which is not listed{hint}")


def _check_entries(desired: Desired) -> None:
    limits.check(len(desired.items), limits.UPDATE_ITEMS, "the number of items in the desired status")
    limits.check(sum(each.number for each in desired.instances or ()), limits.INSTANCES, "the number of instances")
    seen = set()
    for entry in desired.items:
        if entry.name in seen:
            raise FormatError(f"{_WHAT} lists {entry.name} twice")
        seen.add(entry.name)


def _name(fields: Fields, identity: str, version: str) -> ItemName:
    return fields.converted("id", lambda text: ItemName.of(text, version), identity)


def _identity(fields: Fields) -> str:
    fields.ignore("id codename type title description urn")
    return fields.text("id") or fields.text("codename")


def _item(fields: Fields) -> DesiredItem:
    identity = fields.section("item")
    fields.require("version")
    fields.ignore("owner")
    name, kind = _name(identity, _identity(identity), fields.text("version")), identity.choice("type", ITEM_TYPES)
    codename = identity.lenient(identity.text, "codename")
    return DesiredItem(
        kind, name, None, fields.digest("indexDigest"), False, {"codename": codename} if codename else {}
    )


def _packaged(kind: str, fields: Fields) -> DesiredItem:
    identity = fields.first("id", "type") if kind == "component" else "id"  # In protocol 6 it may have only a type.
    fields.require(identity, fields.first("aosVersion", "version"))
    fields.ignore("providerId description type annotations digest")
    name = _name(fields, fields.text(identity), fields.text("version") or str(fields.integer("aosVersion")))
    package = _package(fields, "decryptionInfo", "signs")
    notes = fields.raw("annotations") if kind == "component" else None
    notes = (
        load_json(notes.encode(errors="replace"), "a component's annotations")
        if isinstance(notes, str) and notes
        else notes
    )
    form = Fields(notes or {}, "a component's annotations").text("type")
    if form not in _FORMS and closest(form, _FORMS):
        fields.remark("annotations.type", f"counts as full{did_you_mean(form, _FORMS)}")
    repeated = "aosVersion", "version", "vendorVersion", *(["type"] if kind == "component" else ())
    reported, is_increment = {key: fields.raw(key) for key in repeated if key in fields}, form == "incremental"
    digest = fields.digest("digest") if kind == "layer" else None
    deltas = tuple(_delta_offers(fields, "decryptionInfo", "signs"))
    return DesiredItem(kind, name, package, digest, is_increment, reported, deltas)


def _delta_offers(fields: Fields, encryption_key: str, signature_key: str) -> Iterator[DeltaOffer]:
    """One that cannot be read is passed over: the package will do."""
    offers = fields.raw(DELTAS)
    for value in offers if isinstance(offers, list) else ():
        with suppress(OcistoreError):
            offer = Fields(value, DELTAS)
            yield DeltaOffer(offer.digest("base"), _package(offer, encryption_key, signature_key))


def _package(fields: Fields, encryption_key: str, signature_key: str) -> Package:
    fields.require("urls", "size", "sha256")
    checksums = tuple(
        _checksum(fields, key, size) for key, size in (("sha256", 32), ("sha512", 64)) if fields.text(key)
    )
    encryption = signature = None
    if encryption_key in fields:
        info = fields.section(encryption_key)
        info.ignore("receiverInfo")
        wrapping = info.text("asymAlg") if encryption_key == "decryptionInfo" else None
        encryption = Encryption(info.text("blockAlg"), info.base64("blockIv"), info.base64("blockKey"), wrapping)
    if signature_key in fields:
        signature = read_signature(fields.section(signature_key))
    return Package(fields.texts("urls"), fields.integer("size", 2**48) or 0, checksums, encryption, signature)


def _checksum(fields: Fields, key: str, size: int) -> bytes:
    text = fields.text(key)
    value = bytes.fromhex(text) if re.fullmatch(f"[0-9a-fA-F]{{{2 * size}}}", text) else fields.base64(key)
    if len(value) != size:
        raise fields.error(key, f"must be {size} bytes, in base64 or hex")
    return value


def _all_instances(fields: Fields, outer: Fields) -> tuple[DesiredInstances, ...]:
    def reported_subjects(key: str) -> set[str]:
        subjects = Fields(outer.original, _WHAT).sections(key)
        return {_identity(each.section("identity")) for each in subjects if each.flag("isReportedFromUnit")}

    reported = outer.lenient(reported_subjects, "subjects") or set()
    return tuple(_instances(entry, reported) for entry in fields.sections("instances"))


def _instances(fields: Fields, reported_subjects: set[str]) -> DesiredInstances:
    number, subject = fields.integer("numInstances"), fields.text("subjectId") or _identity(fields.section("subject"))
    priority = fields.lenient(fields.integer, "priority")
    fields.ignore("layers item subject")
    return DesiredInstances(
        fields.text("serviceId") or _identity(fields.section("item")),
        subject,
        1 if number is None else number,
        priority or 0,
        fields.lenient(fields.texts, "labels") or (),
        subject in reported_subjects,
    )
