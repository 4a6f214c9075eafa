"""Which stored files are wanted, and by whom. It changes nothing, and knows nothing of why an item stays or goes."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from ocistore.errors import IntegrityError
from ocistore.spec.digest import Digest
from ocistore.store.content.plain import objects_named_in
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Ref
from ocistore.store.records import LOST_RECORD, Record

GARBAGE, KEPT = -1, 2**31 - 1
"""Claimants are in the order in which they go: garbage first, then the items that may go, by their numbers."""


class Reachability:
    """The marks of one gc. Each file has its first claimant: `KEPT`, or the number of an item that may go.

    Only what can be shown to be garbage is. So an item whose layer index cannot be read claims every object that is
    not yet marked, and one whose record is lost claims every file.

    When `making_room`, the former claims only the objects that a container may be reading through the kernel. Mending
    brings its layer again, whole, and would otherwise never find the room for that.
    """

    def __init__(self, content: ContentStore, *, making_room: bool = False) -> None:
        self._content, self._making_room = content, making_room
        self._claimants: dict[Kind, dict[bytes, int]] = {kind: {} for kind in Kind}
        self._of_the_rest: dict[Kind, int] = {}
        self.unreadable: set[Ref] = set()
        """The layer indexes that cannot be read."""

    def mark_item(self, record: Record, claimant: int) -> None:
        self.mark(record.all_refs(), claimant)
        if self.unreadable.isdisjoint(record.refs()):
            return
        if self._making_room and record != LOST_RECORD:
            self.mark(self._redirected_to(record), claimant)
        else:
            for kind in Kind if record == LOST_RECORD else [Kind.OBJECT]:
                self._of_the_rest.setdefault(kind, claimant)

    def mark(self, refs: Iterable[Ref], claimant: int) -> None:
        """Mark files, which need not be there, and the objects of those that are layer indexes."""
        for kind, raw in refs:
            if raw in self._claimants[kind]:
                continue
            self._claimants[kind][raw] = self._of_the_rest.get(kind, claimant)
            if kind is not Kind.LAYER:
                continue
            try:
                objects = set(self._content.layer(Digest.from_raw(raw)).objects())
            except IntegrityError:
                self.unreadable.add((kind, raw))
                continue
            marked = self._claimants[Kind.OBJECT]
            marked.update(dict.fromkeys(objects.difference(marked), self._of_the_rest.get(Kind.OBJECT, claimant)))

    def __contains__(self, raw: object) -> bool:
        """Whether an object is wanted."""
        return raw in self._claimants[Kind.OBJECT] or Kind.OBJECT in self._of_the_rest

    def claimant(self, kind: Kind, raw: bytes) -> int:
        return self._claimants[kind].get(raw, self._of_the_rest.get(kind, GARBAGE))

    def claimant_of_missing_objects(self) -> int:
        """The last to go of those that want an object which is not there, or may."""
        marked = self._claimants[Kind.OBJECT]
        sizes = zip(marked.values(), self._content.objects.sizes(marked), strict=True)
        return max([self._of_the_rest.get(Kind.OBJECT, GARBAGE), *(each for each, size in sizes if size is None)])

    def _redirected_to(self, record: Record) -> Iterator[Ref]:
        """The objects that the item's metadata images name. There is none of those until it has been run."""
        for kind, raw in record.all_refs():
            if kind is Kind.EROFS:
                with suppress(IntegrityError):
                    image = b"".join(self._content.file_chunks(kind, raw))
                    yield from ((Kind.OBJECT, each) for each in objects_named_in(image))
