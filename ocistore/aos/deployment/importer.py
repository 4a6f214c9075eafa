"""Importing a deployment bundle. It has folders and files, of which images are made."""

import base64
from collections.abc import Mapping
from itertools import chain

from ocistore.aos import origins
from ocistore.aos.deployment.config import BundleImage, BundleItem, parse_bundle_config
from ocistore.aos.deployment.content import BundleContent, uncompressed
from ocistore.aos.deployment.dependencies import build_order, resolve
from ocistore.aos.deployment.signature import CONFIG, CONTENT, check_bundle
from ocistore.aos.documents import ImageParts, record_of
from ocistore.errors import NotFoundError, about
from ocistore.formats.chunks import sha256_of
from ocistore.spec import components
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.fields import dump_json
from ocistore.spec.item_config import ItemConfig
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform, host_first
from ocistore.spec.policy import AOS
from ocistore.store.locks import named_lock
from ocistore.store.records import Form, Item, Record, Stack
from ocistore.store.store import Store
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.bases import BaseQuery, base_of_increment, installed_base
from ocistore.transfer.ingest.install import PendingItem, install
from ocistore.transfer.ingest.records import checked_stack
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.files import Files, chunks_of, document_in


def import_bundle(store: Store, files: Files, options: ImportOptions) -> list[Item]:
    """Install all of its items, or none. Returns them in the order of its `config.yaml`."""
    options.gate.admit_unsigned(AOS, "a deployment bundle")
    check_bundle(files, options.cert, store.progress)
    config = document_in(files, CONFIG)
    items, warnings = parse_bundle_config(config)
    for warning in warnings:
        store.progress.note(warning)
    origin = origins.of_bundle(Digest.from_raw(sha256_of(chain([Digest.of(config).raw], chunks_of(files, CONTENT)))))
    with named_lock(store.layout, origin):  # An import of another platform of it must see what this one installs.
        bundle = _Bundle(store, items, origin, options)
        chosen = [(item, image) for item in items for image in bundle.images[item.name]]
        with BundleContent(store, files, chosen) as content:
            states = content.documents(item.state_path for item in items if item.state_path)
            pending = [
                _PendingBundleItem(store, bundle, content, item, states.get(item.state_path or "", b""))
                for item in build_order(items, bundle.needs)
            ]
            installed = {item.name: item for item in install(store, pending)}
    return [installed[item.name] for item in items]


class _Bundle:
    """What is to be installed of a bundle: the images of each item, and the items that it depends on."""

    def __init__(self, store: Store, items: list[BundleItem], origin: str, options: ImportOptions) -> None:
        self.origin, self.options = origin, options
        self.installed = {item.name: item for item in store.catalog.items()}
        self.types = {name: item.record.type for name, item in self.installed.items()}
        self.types |= {item.name: item.type for item in items}
        self.needs = resolve(items, self.types)
        self.images = {item.name: self._choose(item) for item in items}

    def _choose(self, item: BundleItem) -> list[BundleImage]:
        """The best fit comes first. Platforms that an earlier import took from this bundle stay."""
        platform = self.options.platform or Platform.host()
        offered = {image.platform: image for image in reversed(item.images)}
        suitable = platform.ranked(offered.values())
        if self.options.all_platforms:
            return suitable + [image for image in offered.values() if image not in suitable]
        if not suitable:
            has = ", ".join(map(str, offered))
            raise NotFoundError(f"{item.name} has no image for {platform}; it has {has}. Choose one with --platform")
        earlier = self.installed.get(item.name)
        kept = earlier.record.images if earlier and self.origin in (earlier.record.origins or ()) else ()
        platforms = dict.fromkeys([*(image.platform for image in kept), suitable[0].platform])
        return host_first([offered[each] for each in platforms])


class _PendingBundleItem(PendingItem):
    """One item of a deployment bundle."""

    def __init__(self, store: Store, bundle: _Bundle, content: BundleContent, item: BundleItem, state: bytes) -> None:
        """`state` is what a new instance starts with."""
        self._store, self._bundle, self._content, self._item = store, bundle, content, item
        self.name, self.origins = item.name, (bundle.origin,)
        default_state = {"defaultState": base64.b64encode(state).decode()} if state else {}
        self._item_config = dump_json({**item.item_config, **default_state})
        with about(item.name):
            ItemConfig.parse(self._item_config).check_limits()
        self._increments = {
            image.platform: BaseQuery(bundle.options.base, Lineage(), item.name, image.platform)
            for image in bundle.images[item.name]
            if image.media_type == components.INCREMENT
        }

    def bases(self) -> list[Item]:
        needed = filter(None, map(self._bundle.installed.get, self._bundle.needs[self.name]))
        return [*needed, *(base for query in self._increments.values() for base in installed_base(self._store, query))]

    def build(self, writer: Writer, alongside: Mapping[ItemName, Record]) -> Record:
        item, bundle, parts = self._item, self._bundle, []
        layers = [
            name for name in bundle.needs[item.name] if bundle.types[name] == "layer" and item.type != "component"
        ]
        below = [alongside.get(name) or bundle.installed[name].record for name in layers]
        for image in bundle.images[item.name]:
            query = self._increments.get(image.platform)
            base = base_of_increment(self._store, query, alongside) if query else ()
            shared, own = _layers(below, image.platform), self._content.layer(writer, item, image)
            checked_stack(writer, (*base, *shared), (own[1],))
            parts.append(ImageParts(image.platform, [*map(uncompressed, shared), own], base, image.config))
        return record_of(writer, item.type, parts, self._item_config)


def _layers(records: list[Record], platform: Platform | None) -> Stack:
    stack: Stack = ()
    for record in records:
        image = next((each for each in record.images if not platform or platform.fit(each.platform) is not None), None)
        if image is None or any(layer.form is not Form.TAR for layer in image.stack):
            raise NotFoundError(f"a layer that it depends on is not installed as a tar for {platform}")
        stack += image.stack
    return tuple(dict.fromkeys(stack))  # Two layers may be built on the same one.
