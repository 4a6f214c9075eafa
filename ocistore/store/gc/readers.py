"""What containers may be reading through the kernel. A sweep must leave those bytes, even if they are old copies."""

from functools import cached_property

from ocistore.store.content.reader import ContentStore
from ocistore.store.gc.lifecycle import Lifecycle
from ocistore.store.gc.mark import KEPT, Reachability


class Readers:
    """The objects of the items that have bundles, as of when that is first asked."""

    def __init__(self, content: ContentStore, lifecycle: Lifecycle) -> None:
        self._content, self._lifecycle = content, lifecycle

    def may_read(self, raw: bytes) -> bool:
        return raw in self._all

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
        reachable = Reachability(self._content)
        for item in self._lifecycle.prepared(over_plain_objects=over_plain_objects):
            reachable.mark_item(item.record, KEPT)
        return reachable
