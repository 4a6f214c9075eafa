"""Which stored files are wanted, and by whom. It changes nothing, and knows nothing of why an item stays or goes."""

from collections.abc import Iterable, Iterator

from ocistore.errors import IntegrityError
from ocistore.spec.digest import Digest
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Ref
from ocistore.store.records import LOST_RECORD, Record

KEPT = -1


class Reachability:
    """The marks of one gc. Each file has its first claimant: `KEPT`, or the number of an item that may go.

    Only what can be shown to be garbage is. So an item whose layer index cannot be read claims every object that is
    not yet marked, and one whose record is lost claims every file.
    """

    def __init__(self, content: ContentStore) -> None:
        self._content = content
        self._claimants: dict[Kind, dict[bytes, int]] = {kind: {} for kind in Kind}
        self._of_the_rest: dict[Kind, int] = {}
        self.unreadable: set[Ref] = set()
        """The layer indexes that cannot be read."""

    def mark_item(self, record: Record, claimant: int) -> None:
        self.mark(record.all_refs(), claimant)
        if not self.unreadable.isdisjoint(record.refs()):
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

    def files(self) -> Iterator[tuple[Ref, int, int | None]]:
        """Every stored file, its bytes of disk, and its claimant: None for garbage. Objects come last."""
        for kind in reversed(Kind):
            for raw, size in self._content.directories[kind].scan():
                yield (kind, raw), size, self._claimants[kind].get(raw, self._of_the_rest.get(kind))
