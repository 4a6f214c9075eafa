"""Deleting the stored files that nothing refers to."""

import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress

from ocistore.errors import IntegrityError
from ocistore.spec.digest import Digest
from ocistore.store import staging
from ocistore.store.catalog import Catalog
from ocistore.store.content import ContentStore
from ocistore.store.layout import Kind, Layout, Ref
from ocistore.store.leases import Leases, sweeping

Files = dict[Kind, set[bytes]]

# How long the mount daemon gets to make the kernel forget a removed item's tree.
LEASE_PATIENCE = 2.0


def reachable(content: ContentStore, roots: Iterable[Ref]) -> Files:
    """The roots, and the objects of the layers among them."""
    files: Files = {kind: set() for kind in Kind}
    for kind, raw in roots:
        files[kind].add(raw)
    for raw in files[Kind.LAYER]:
        with suppress(IntegrityError):  # Its item is broken already, and importing it again brings the objects back.
            files[Kind.OBJECT].update(content.layer(Digest.from_raw(raw)).objects())
    return files


def forget_removed(layout: Layout, catalog: Catalog, patience: float = 0) -> bool:
    """Drop the rows of removed items that nobody leases. Returns whether there were any."""
    deadline, forgot = time.monotonic() + patience, False
    while True:
        with Leases(layout) as leases:
            removed = [item.id for item in catalog.removed() if not leases.is_open(item.id)]
            free = [item_id for item_id in removed if leases.bar_leases(item_id)]
            if free:
                catalog.forget(free)
                forgot = True
        if len(free) == len(removed) or time.monotonic() >= deadline:
            return forgot
        time.sleep(0.02)


def sweep(layout: Layout, catalog: Catalog) -> int:
    """Delete what no item and no live transaction uses. Returns the bytes freed."""
    with sweeping(layout):
        # Claims first: a transaction drops them only after it has committed its rows.
        claims, dead = staging.survey(layout)
        refs = (ref for item in catalog.everything() for ref in item.record.refs())
        live = reachable(ContentStore(layout.path), [*claims, *refs])
        freed = 0
        for entry in _garbage(layout, live):
            freed += entry.stat(follow_symlinks=False).st_blocks * 512
            os.unlink(entry)
        for directory in dead:
            staging.discard(directory)
        return freed


def _garbage(layout: Layout, live: Files) -> Iterator["os.DirEntry[str]"]:
    for kind in reversed(Kind):  # Layer indexes before their objects.
        for raw, entry in layout.scan(kind):
            if raw not in live[kind]:
                yield entry
