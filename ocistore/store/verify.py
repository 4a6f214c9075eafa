"""Finding damage: every stored file is hashed, and every layer's tar is rebuilt and checked against its diff_id."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from ocistore.errors import IntegrityError
from ocistore.formats.chunks import counted, sha256_of
from ocistore.spec.digest import Digest
from ocistore.store.catalog import REPAIRS
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Ref
from ocistore.store.locks import sweeping
from ocistore.store.records import Form, Item, Layer, Record
from ocistore.store.store import Store


class Damage(NamedTuple):
    """A stored file that is missing or damaged, and what it is to an item."""

    ref: Ref
    path: bytes
    """The file in the image; empty if the damage is not to one."""
    problem: str


def repair(store: Store, items: list[Item]) -> list[tuple[Item, Damage]]:
    """Drop the items' damaged files, so that nothing reads or reuses them. Other items that lose one are named too."""
    found = verify(store, items)
    if not found:
        return []
    with sweeping(store.layout):
        for kind, raw in {damage.ref for _, damage in found}:
            if not store.content.is_intact(kind, raw):  # An import may have repaired it since.
                store.content.directories[kind].delete(raw)
    store.catalog.count(REPAIRS, 1)
    checked = {item.id for item in items}
    return found + verify(store, [item for item in store.catalog.items() if item.id not in checked])


def verify(store: Store, items: list[Item]) -> list[tuple[Item, Damage]]:
    found = []
    layers = {layer for item in items for layer in item.record.layers}
    with store.progress.task("verifying", sum(layer.size for layer in layers)) as advance:
        verifier = _Verifier(store.content, advance)
        for item in items:
            with store.leases() as leases:
                leases.lease(item.id)
                if store.catalog.by_id(item.id):  # One that has been removed meanwhile is not damaged.
                    found += [(item, damage) for damage in verifier.check(item.record)]
    return found


class _Verifier:
    """A checker of records. It remembers what it has checked, so what items share is read once."""

    def __init__(self, content: ContentStore, advance: Callable[[int], None]) -> None:
        self._content, self._advance = content, advance
        self._intact: dict[Ref, bool] = {}
        self._layers: dict[Layer, list[Damage]] = {}

    def check(self, record: Record) -> Iterator[Damage]:
        for ref in dict.fromkeys(record.refs()):
            if not self._is_intact(ref):
                what = "the index of layer" if ref[0] is Kind.LAYER else f"the {ref[0].name.lower()}"
                yield Damage(ref, b"", f"{what} {Digest.from_raw(ref[1])} is missing or damaged")
        for layer in record.layers:
            if layer not in self._layers:
                self._layers[layer] = list(self._check_layer(layer)) if self._is_intact(layer.ref) else []
            yield from self._layers[layer]

    def _is_intact(self, ref: Ref) -> bool:
        if ref not in self._intact:
            self._intact[ref] = self._content.is_intact(*ref)
        return self._intact[ref]

    def _check_layer(self, layer: Layer) -> Iterator[Damage]:
        if layer.ref[0] is not Kind.LAYER:
            self._advance(layer.size)
            return
        index = self._content.layer(layer.digest)
        damaged = {raw for raw in index.objects() if not self._is_intact((Kind.OBJECT, raw))}
        if damaged:
            for entry in index.entries():
                if isinstance(entry.content, bytes) and entry.content in damaged:
                    yield Damage((Kind.OBJECT, entry.content), b"/" + entry.path, "its content is missing or damaged")
        if damaged or layer.form is not Form.TAR:
            return
        try:
            whole = sha256_of(counted(self._content.tar(index), self._advance)) == layer.digest.raw
        except IntegrityError:
            whole = False
        if not whole:
            yield Damage(layer.ref, b"", f"layer {layer.digest} does not rebuild to its diff_id")
