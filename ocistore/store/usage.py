"""What the store's content takes on the disk, and what it would take if items shared nothing."""

from contextlib import suppress
from typing import NamedTuple

from ocistore.errors import IntegrityError
from ocistore.spec.digest import Digest
from ocistore.store.layout import Kind, Ref
from ocistore.store.store import Store


class Sharing(NamedTuple):
    """The bytes of disk that the items take, and would take if each had its own files."""

    shared: int
    unshared: int


def sharing(store: Store) -> Sharing:
    with store.leases() as leases, leases.no_sweep():
        content = store.content
        sizes = {
            kind: dict((content.objects if kind is Kind.OBJECT else content.directories[kind]).scan()) for kind in Kind
        }
        counted: dict[Kind, set[bytes]] = {kind: set() for kind in Kind}
        weights: dict[Ref, int] = {}

        def weigh(kind: Kind, raws: list[bytes]) -> int:
            counted[kind].update(raws)
            return sum(sizes[kind].get(raw, 0) for raw in raws)

        unshared = 0
        for kind, raw in (ref for item in store.catalog.items() for ref in set(item.record.refs())):
            if (kind, raw) not in weights:
                weights[kind, raw] = weigh(kind, [raw])
                if kind is Kind.LAYER:
                    with suppress(IntegrityError):
                        weights[kind, raw] += weigh(Kind.OBJECT, store.content.layer(Digest.from_raw(raw)).objects())
            unshared += weights[kind, raw]
    return Sharing(sum(sizes[kind].get(raw, 0) for kind in Kind for raw in counted[kind]), unshared)
