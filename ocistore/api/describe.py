"""The store's own records, as public values."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from ocistore.api import values
from ocistore.api.item import summaries
from ocistore.errors import IntegrityError
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields
from ocistore.spec.names import path_name
from ocistore.store.layout import Kind
from ocistore.store.records import Image, Item
from ocistore.store.store import Deleted, Store

if TYPE_CHECKING:
    from ocistore.aos.update.executor import Outcome


def details(store: Store, item: Item) -> values.ItemDetails:
    """An image that has lost one of its documents is left out, and its item shows as damaged."""
    from ocistore.store.health.verify import checking

    images = []
    with store.using(item):
        for image in item.record.images:
            with suppress(IntegrityError), checking(store, [item]):
                images.append(_image(store, image))
    (summary,) = summaries(store, [item])
    if len(images) < len(item.record.images):  # A read-only filesystem cannot record that.
        summary = replace(summary, damaged=True)
    return values.ItemDetails(
        **vars(summary), path="/".join(["items", *map(path_name, item.name)]), images=tuple(images)
    )


def freed(deleted: Deleted) -> values.Freed:
    return values.Freed(items=tuple(str(item.name) for item in deleted.items), freed=deleted.freed)


def usage(store: Store) -> values.Usage:
    from ocistore.node.partition_alerts import is_raised, watches
    from ocistore.space.partition import capacity, mount_point_of
    from ocistore.store.usage import sharing

    queue, content = [retention.item for retention in store.lifecycle.queue()], sharing(store)
    swept = store.collector.sweep(queue, dry_run=True)
    first_on_each = {allocator.device: allocator for allocator in reversed(store.space.allocators)}
    partitions = [
        values.PartitionUsage(
            mount_point=mount_point_of(allocator.path),
            total=(found := capacity(allocator.path)).total,
            free=found.free.bytes,
            reserved=allocator.promised().bytes,
            directories=tuple(other.name for other in store.space.beside(allocator)),
        )
        for allocator in store.space.allocators
        if allocator is first_on_each[allocator.device]
    ]
    return values.Usage(
        partitions=tuple(partitions),
        used=store.usage(),
        limit=store.space["images"].limit,
        items=store.catalog.size(),
        outdated=len(queue),
        saved=content.unshared - content.shared,
        evictable=sum(gain.bytes for gain in swept.gains),
        garbage=swept.garbage,
        alerts=tuple(
            values.PartitionAlert(
                name=watch.name,
                raised=is_raised(store, watch),
                usage=watch.usage,
                min_threshold=watch.rule.min_threshold,
                max_threshold=watch.rule.max_threshold,
            )
            for watch in watches(store)
        ),
    )


def unit_config(store: Store, node_id: str | None, node_type: str | None) -> values.UnitConfig:
    from ocistore.node.unit_config import load_unit_config, warn_about

    def rule(fields: tuple[float, ...]) -> dict[str, object]:
        return dict(zip(("minTimeout", "minThreshold", "maxThreshold"), fields, strict=True))

    installed, own = load_unit_config(store), store.settings.node
    node_id, node_type = (node_id or "", node_type or "") if node_id or node_type else (own.id, own.type)
    node = installed.resolve(node_id, node_type)
    if installed.config:
        warn_about(store, installed.config, node_id, node_type)
    rules = node.alert_rules._asdict()
    partitions = [{"name": name} | rule(fields) for name, fields in rules.pop("partitions")]
    return values.UnitConfig(
        state=installed.state,
        error=installed.error,
        version=str(installed.config.version) if installed.config else None,
        node_id=node.id,
        node_type=node.type or node_type,
        labels=node.labels,
        priority=node.priority,
        resource_ratios={name: ratio for name, ratio in node.ratios._asdict().items() if ratio is not None},
        alert_rules={name: rule(fields) for name, fields in rules.items() if fields}
        | ({"partitions": partitions} if partitions else {}),
    )


def update(outcome: "Outcome", free: int) -> values.Update:
    return values.Update(
        install=tuple(map(str, outcome.install)),
        keep=tuple(map(str, outcome.keep)),
        retire=tuple(map(str, outcome.retire)),
        download=outcome.download,
        free=free,
        waiting=outcome.waiting,
        postponed=tuple(map(str, outcome.postponed)),
        refused=tuple(map(str, outcome.refused)),
    )


def unit_status(store: Store) -> values.UnitStatus:
    from ocistore.agent.status import status_document
    from ocistore.aos.update import status
    from ocistore.aos.update.codec import load_state
    from ocistore.aos.update.state import Stage

    state = load_state(store.catalog)
    items = status.item_states(store, state)
    return values.UnitStatus(
        items=tuple(
            values.ItemStatus(
                name=item.name.name,
                version=item.name.version,
                type=item.type,
                state=item.stage.value,
                error=item.error,
                codename=item.codename,
            )
            for item in items
        ),
        waiting=state.waiting,
        error=state.error,
        document=status_document(store, state, items),
        on_trial=tuple(str(item.name) for item in state.reached if item.stage is Stage.TRIAL),
    )


def _image(store: Store, image: Image) -> values.ImageDetails:
    from ocistore.spec import oci

    def document(digest: Digest) -> dict[str, object]:
        return Fields.written(store.content.document(digest), f"the blob {digest.short}")[0].original

    blobs = oci.parse_manifest(store.content.document(image.manifest)).real_layers
    return values.ImageDetails(
        platform=str(image.platform) if image.platform else None,
        manifest_digest=str(image.manifest),
        content_digest=str(image.content_digest),
        layers=tuple(
            values.LayerDetails(
                media_type=blob.media_type,
                digest=str(blob.digest),
                diff_id=str(layer.digest),
                size=layer.size,
                blob_kept=(Kind.BLOB, blob.digest.raw) == layer.ref or blob.digest in image.kept_blobs,
            )
            for blob, layer in zip(blobs, image.layers, strict=False)
        ),
        manifest=document(image.manifest),
        image_config=document(image.config),
        item_config=document(image.item_config) if image.item_config else None,
        signatures=tuple(
            values.SignatureDetails(
                key=each.key,
                key_file=each.key_file,
                digest=str(each.subject(image.manifest)),
                identity=each.claim().identity,
            )
            for each in dict.fromkeys(image.signatures)
            if each.key
        ),
    )
