"""Finding damage in items. Each check marks those that it finds damaged, and the others that share a bad file."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from ocistore.errors import FormatError, IntegrityError, OcistoreError, explained
from ocistore.formats.chunks import counted, sha256_of
from ocistore.store.catalog import REPAIRS
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.reader import ContentStore
from ocistore.store.health.discard import discard
from ocistore.store.health.marks import RECORD_IS_LOST, Damage, damage_to, load_marks, save_marks
from ocistore.store.layout import Kind, Ref
from ocistore.store.locks import sweeping
from ocistore.store.records import LOST_RECORD, Form, Item, Layer, Record
from ocistore.store.store import Store

Findings = list[tuple[Item, Damage]]


def verify(store: Store, items: list[Item]) -> Findings:
    """Hash every file of the items, and rebuild each layer's tar to check its diff_id."""
    layers = {layer for item in items for layer in item.record.layers}
    store.content.forget()
    with store.progress.task("verifying", sum(layer.size for layer in layers)) as advance:
        found = _check(store, items, _Verifier(store.content, lambda ref: store.content.is_intact(*ref), advance))
    save_marks(store.catalog, {item.id: None for item in items} | _first_of_each(found))
    mark_items_having(store, {damage.ref for _, damage in found})
    return found


def repair(store: Store, items: list[Item]) -> Findings:
    """Drop the items' damaged files, so that nothing reads or reuses them. Other items that lose one are named too."""
    store.layout.require_writable()
    found = verify(store, items)
    if not found:
        return []
    refs, checked = {damage.ref for _, damage in found}, {item.id for item in items}
    others = [(item, damage) for item, damage in mark_items_having(store, refs) if item.id not in checked]
    with sweeping(store.layout):
        discard(store.content, refs)
    store.catalog.count(REPAIRS, 1)
    return found + others


def mark_items_having(store: Store, damaged: Collection[Ref]) -> Findings:
    """Mark every item that has one of these files."""
    if not damaged:
        return []
    found = _check(store, store.catalog.items(), _Verifier(store.content, lambda ref: ref not in damaged))
    save_marks(store.catalog, _first_of_each(found) | load_marks(store.catalog))
    return found


def review_marks(store: Store) -> None:
    """Verify the marked items whose damaged file is whole again: another item's import may have brought it."""
    mended = (key for key, damage in load_marks(store.catalog).items() if store.content.is_intact(*damage.ref))
    if items := list(filter(None, map(store.catalog.by_id, mended))):
        verify(store, items)


def require_intact(store: Store, item: Item, *, hashing: bool) -> None:
    """Refuse an item that is damaged. Unless it is marked, or `hashing` is set, only the sizes are looked at."""
    content, record = store.content, item.record
    content.forget()
    damage = load_marks(store.catalog).get(item.id)
    if damage is None or content.is_intact(*damage.ref):
        if not (hashing or damage) and content.has_all_of(record):
            return
        damage = _first_of_each(verify(store, [item])).get(item.id)
    if damage:
        raise _refusal(item, damage)


@contextmanager
def checking(store: Store, items: list[Item]) -> Iterator[None]:
    """If reading fails within the block, verify the items. If one is damaged, the error says that too."""
    try:
        yield
    except (IntegrityError, FormatError) as error:
        found: Findings = []
        with suppress(OcistoreError, OSError):
            found = verify(store, list(dict.fromkeys(items))) if items else []
        if found:
            raise explained(error, _refusal(*found[0])) from error
        raise


def _refusal(item: Item, damage: Damage) -> IntegrityError:
    remedy = "import or pull it again to repair it; `ocistore apply` does that for a desired item"
    return IntegrityError(f"{item.name} is damaged ({damage}); {remedy}")


def _first_of_each(found: Findings) -> dict[int, Damage]:
    return {item.id: damage for item, damage in reversed(found)}


def _check(store: Store, items: list[Item], verifier: "_Verifier") -> Findings:
    found = []
    for item in items:
        with store.leases() as leases:
            leases.lease(item.id)
            if store.catalog.by_id(item.id):  # One that has been removed meanwhile is not damaged.
                found += [(item, damage) for damage in verifier.check(item.record)]
    return found


class _Verifier:
    """A checker of records. It remembers what it has checked, so what items share is read once."""

    def __init__(
        self, content: ContentStore, is_intact: Callable[[Ref], bool], advance: Callable[[int], None] | None = None
    ) -> None:
        """With `advance` it also rebuilds the tars, and counts their bytes."""
        self._content, self._is_intact, self._advance = content, cache(is_intact), advance
        self._layers: dict[Layer, list[Damage]] = {}

    def check(self, record: Record) -> Iterator[Damage]:
        if record == LOST_RECORD:
            yield RECORD_IS_LOST
            return
        yield from (damage_to(ref) for ref in dict.fromkeys(record.refs()) if not self._is_intact(ref))
        for layer in record.layers:
            if layer not in self._layers:
                self._layers[layer] = list(self._check_layer(layer)) if self._is_intact(layer.ref) else []
            yield from self._layers[layer]

    def _check_layer(self, layer: Layer) -> Iterator[Damage]:
        if layer.ref[0] is not Kind.LAYER:
            if self._advance:
                self._advance(layer.size)
            return
        try:
            index = self._content.layer(layer.digest)
        except IntegrityError:
            yield damage_to(layer.ref)
            return
        is_tar = layer.form is Form.TAR and self._advance is not None
        is_whole = is_tar and self._content.has_objects_of(index) and self._rebuilds(index)
        # The diff_id proves all that is in the tar. That leaves the holes of sparse files.
        unproven = index.sparse_objects() if is_whole else index.objects()
        if damaged := {raw for raw in unproven if not self._is_intact((Kind.OBJECT, raw))}:
            for entry in index.entries():
                if isinstance(entry.content, bytes) and entry.content in damaged:
                    yield Damage((Kind.OBJECT, entry.content), b"/" + entry.path, "its content is missing or damaged")
        elif is_tar and not is_whole:
            yield Damage(layer.ref, b"", f"layer {layer.digest} does not rebuild to its diff_id")

    def _rebuilds(self, index: LayerIndex) -> bool:
        assert self._advance is not None
        try:
            return sha256_of(counted(self._content.tar(index), self._advance)) == index.diff_id.raw
        except IntegrityError:
            return False
