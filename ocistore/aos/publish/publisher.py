"""The `publish` command: installed items as signed, encrypted packages, with a desired status for each unit."""

import json
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

from cryptography import x509

from ocistore.aos.protocol.desired import parse_desired
from ocistore.aos.protocol.own_keys import DELTAS, SIGNATURE
from ocistore.aos.publish.packages import PlainPackage, packages_of, require_publishable, write_package_delta
from ocistore.aos.publish.sealing import Json, SealedPackage, Sealer
from ocistore.crypto.envelope import Recipient
from ocistore.crypto.keys import load_certificates, may_sign_statuses, rsa_key_of
from ocistore.crypto.signing import SigningKey
from ocistore.delta import wire
from ocistore.delta.maker import counterpart
from ocistore.errors import OcistoreError, UsageError, step
from ocistore.linux.files import make_directories, replacing
from ocistore.progress import Progress
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json, read_document
from ocistore.spec.item_config import DefaultInstances
from ocistore.spec.names import ItemName
from ocistore.spec.unit_config import UnitConfig
from ocistore.store.records import Image, Item
from ocistore.store.store import Store
from ocistore.transfer.export.image import ExportedImage

_INCLUDABLE = "instances", "subjects", "unitConfig", "sotaSchedule", "fotaSchedule"


class _Published(NamedTuple):
    """A package that has been written, with its deltas by the content digest of their base."""

    plain: PlainPackage
    sealed: SealedPackage
    deltas: dict[Digest, SealedPackage]

    def entry_for(self, unit: x509.Certificate) -> Json:
        name, version = self.plain.name
        number = int(version) if version.isascii() and version.isdigit() else 0
        entry: Json = {"id": name, "version": version, "aosVersion": number, "vendorVersion": version}
        deltas = [{"base": base} | delta.entry_for(unit) for base, delta in self.deltas.items()]
        return entry | self.plain.fields | self.sealed.entry_for(unit) | ({DELTAS: deltas} if deltas else {})


class Publisher:
    """One run of `publish`. Making it checks the keys and the certificates, and writes nothing."""

    def __init__(
        self,
        store: Store,
        directory: str,
        key: str,
        chain: Sequence[str],
        units: Sequence[str],
        url: str,
        include: str | None,
    ) -> None:
        if url and not url.startswith(("http://", "https://")):
            raise UsageError("--url must start with https:// or http://")
        self._store, self._directory = store, directory
        signing_key = SigningKey(key, chain, datetime.now(UTC).replace(microsecond=0))
        self._sealer = Sealer(signing_key, directory, url and f"{url.rstrip('/')}/", store.progress)
        self._units = _units_by_name(units)
        self._included = _read_included(include, store.progress) if include else {}
        if not may_sign_statuses(signing_key.chain[0]):
            store.progress.note("the certificate is not for code signing, so units with requireSignedStatus refuse it")
        self._instances: dict[str, DefaultInstances] = {}
        self._published: dict[ItemName, _Published] = {}

    @property
    def packages(self) -> list[str]:
        """The paths of those that have been written, deltas included."""
        return self._sealer.paths

    def add(self, images: Sequence[tuple[Item, Image]], delta_from: Sequence[Item]) -> None:
        """Write the packages of one image of each item."""
        for item, image in images:
            require_publishable(item, image)
        bases = _pair([item for item, _ in images], delta_from)
        make_directories(self._directory)
        # Layer items go first, so that the services that are built on them do not publish them again.
        for item, image in sorted(images, key=lambda pair: pair[0].record.type != "layer"):
            with self._store.using(item, *bases[item.name]), ExportedImage(self._store, item, (image,)) as exported:
                self._instances[item.name.name] = self._store.content.item_config(image).instances
                layers = {each.plain.fields.get("digest") for each in self._published.values()}
                for package in packages_of(item, exported, layers):
                    sealed = self._sealer.seal(package.chunks, str(package.name))
                    self._published[package.name] = _Published(package, sealed, {})
                    for base in bases[item.name]:
                        self._add_delta(self._published[package.name], base, item, exported)

    def finish(self, sequence: int | None) -> list[str]:
        """Write the desired statuses, and return their paths."""
        written = []
        for name, unit in self._units.items():
            paths = self._paths_for(name)
            status = self._sealer.signed(self._desired_status(unit), unit, sequence or max(map(_next_sequence, paths)))
            for path in paths:
                with replacing(path) as file:
                    file.write(json.dumps(status, indent=2).encode())
            written += paths
        return written

    def _paths_for(self, unit: str) -> list[str]:
        """An agent that follows the directory prefers the file with its name, so that one must not be left stale."""
        common, own = (os.path.join(self._directory, f"desired-status{each}.json") for each in ("", f"-{unit}"))
        return [own] if len(self._units) > 1 else [common, *filter(os.path.exists, [own])]

    def _add_delta(self, published: _Published, base: Item, item: Item, exported: ExportedImage) -> None:
        (image,), (plain, sealed, deltas) = exported.images, published
        base_digest, what = counterpart(base, image).content_digest, f"the delta of {plain.name} from {base.name}"
        if base_digest in deltas:
            return
        write = partial(write_package_delta, self._store, base, item, image, plain, sealed.digest)
        delta = exported.written(write, wire.MEDIA_TYPE, 0)
        if delta.descriptor.size >= sealed.size:
            self._store.progress.note(f"{what} is left out, since it is no smaller than the package")
            return
        deltas[base_digest] = self._sealer.seal(delta.chunks(), what)
        self._store.progress.note(f"{what} has {delta.descriptor.size:,} bytes, and the package {sealed.size:,}")

    def _desired_status(self, unit: x509.Certificate) -> Json:
        # A list that is absent changes nothing, so firmware can be published without touching the services.
        published = self._published.values()
        services = [each.plain.name.name for each in published if each.plain.type == "service"]
        status: Json = {
            f"{kind}s": [each.entry_for(unit) for each in published if each.plain.type == kind]
            for kind in sorted({each.plain.type for each in published} | ({"layer"} if services else set()))
        }
        if services:
            status["instances"] = list(map(self._instances_of, dict.fromkeys(services)))
        return {"messageType": "desiredStatus"} | status | self._included

    def _instances_of(self, name: str) -> Json:
        number, priority, labels = self._instances[name]
        placement = {key: value for key, value in (("priority", priority), ("labels", labels)) if value}
        return {"serviceId": name, "subjectId": "default", "numInstances": number, **placement}


def _next_sequence(path: str) -> int:
    """The time in milliseconds, which rises from one build machine to the next; but above the last status's."""
    last = None
    with suppress(OcistoreError):
        last = Fields.parse(read_document(path, "it"), path).section(SIGNATURE).integer("sequence")
    return max(time.time_ns() // 1_000_000, (last or 0) + 1)


def _read_included(path: str, progress: Progress) -> Json:
    """The sections that the user gives. They are read as a unit would, so that a mistake shows here."""
    fields, remarks = Fields.written(read_document(path, "the sections to include"), path)
    sections = {key: fields.raw(key) for key in _INCLUDABLE if key in fields}
    with step(path):
        desired = parse_desired(dump_json({"messageType": "desiredStatus", **sections}), Recipient(None, None))
        config = UnitConfig.parse(dump_json(desired.unit_config), "unitConfig") if desired.unit_config else None
    for warning in (*remarks.texts(), *desired.warnings, *(config.warnings if config else ())):
        progress.note(warning)
    return sections


def _units_by_name(paths: Sequence[str]) -> dict[str, x509.Certificate]:
    """Each unit's certificate, by the name of its file."""
    names = [os.path.splitext(os.path.basename(path))[0] for path in paths]
    if not paths or len(set(names)) < len(names):
        raise UsageError("name at least one unit's certificate, each in a file with a name of its own")
    units = {name: load_certificates(path)[0] for name, path in zip(names, paths, strict=True)}
    for certificate in units.values():
        rsa_key_of(certificate)
    return units


def _pair(items: Sequence[Item], bases: Sequence[Item]) -> dict[ItemName, list[Item]]:
    """For each item, the bases of its deltas: those of its name. If it is the only item, any base is for it."""
    pairs = {
        item.name: [base for base in bases if base.name.name == item.name.name or len(items) == 1] for item in items
    }
    for base in bases:
        if not any(base in paired for paired in pairs.values()):
            raise UsageError(f"--delta-from {base.name} is no version of an item that is being published")
    return pairs
