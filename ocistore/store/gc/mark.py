"""Which stored files are wanted, and by whom. It changes nothing, and knows nothing of why an item stays or goes."""

from collections.abc import Iterable, Iterator

from ocistore.errors import IntegrityError
from ocistore.spec.digest import Digest
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Ref

KEPT = -1


class Reachability:
    """The marks of one gc. Each file has its first claimant: `KEPT`, or the number of an item that may go."""

    def __init__(self, content: ContentStore) -> None:
        self._content = content
        self._claimants: dict[Kind, dict[bytes, int]] = {kind: {} for kind in Kind}
        self._keep_all_objects = False

    def mark(self, refs: Iterable[Ref], claimant: int, *, running: bool = False) -> None:
        for kind, raw in refs:
            if raw in self._claimants[kind]:
                continue
            self._claimants[kind][raw] = claimant
            if kind is not Kind.LAYER:
                continue
            try:
                objects = set(self._content.layer(Digest.from_raw(raw)).objects())
            except IntegrityError:
                # Importing the item again brings its objects back. But a container that runs from it needs them now.
                self._keep_all_objects |= running
                continue
            marked = self._claimants[Kind.OBJECT]
            marked.update(dict.fromkeys(objects.difference(marked), claimant))

    def files(self) -> Iterator[tuple[Ref, int, int | None]]:
        """Every stored file, its bytes of disk, and its claimant: None for garbage. Objects come last."""
        for kind in reversed(Kind):
            unmarked = KEPT if kind is Kind.OBJECT and self._keep_all_objects else None
            for raw, size in self._content.directories[kind].scan():
                yield (kind, raw), size, self._claimants[kind].get(raw, unmarked)
