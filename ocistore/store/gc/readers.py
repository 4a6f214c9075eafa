"""What containers may be reading through the kernel. A sweep must leave those bytes, even if they are old copies."""

from functools import cached_property

from ocistore.store.content.reader import ContentStore
from ocistore.store.gc.lifecycle import Lifecycle
from ocistore.store.gc.mark import Reachability
from ocistore.store.layout import Kind


class Readers:
    """The objects of the items that have bundles, as of when that is first asked."""

    def __init__(self, content: ContentStore, lifecycle: Lifecycle) -> None:
        self._content, self._lifecycle = content, lifecycle

    def may_read(self, raw: bytes, replaced_by: int | None) -> bool:
        """An old copy, which the pack of that number has replaced. A bundle that has that pack reads the new one."""
        return raw in self._all and (replaced_by is None or self._all.claimant(Kind.OBJECT, raw) < replaced_by)

    def may_read_plain(self, raw: bytes) -> bool:
        """From `objects/`, and not from a pack."""
        return raw in self._plain

    @cached_property
    def _all(self) -> Reachability:
        return self._objects(over_plain_objects=False)

    @cached_property
    def _plain(self) -> Reachability:
        return self._objects(over_plain_objects=True)

    def _objects(self, *, over_plain_objects: bool) -> Reachability:
        """Each one's claimant is the lowest `newest_pack` of the bundles that have it."""
        reachable = Reachability(self._content)
        prepared = self._lifecycle.prepared(over_plain_objects=over_plain_objects)
        for bundle, item in sorted(prepared, key=lambda each: each[0].newest_pack):
            reachable.mark_item(item.record, bundle.newest_pack)
        return reachable
