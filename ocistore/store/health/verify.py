"""Finding damage in items. Each check records those that it finds damaged, and others that share a bad file."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from ocistore.errors import FormatError, IntegrityError, OcistoreError, explained
from ocistore.formats.chunks import counted, sha256_of
from ocistore.store.catalog import REPAIRS
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.content.reader import ContentStore
from ocistore.store.health.damage import Damage, known_damage, record_damage
from ocistore.store.health.discard import discard
from ocistore.store.health.findings import Findings, findings_in, first_of_each, record_damage_to, still_stored
from ocistore.store.layout import Kind, Ref
from ocistore.store.locks import sweeping
from ocistore.store.records import Form, Item, Layer, Record
from ocistore.store.store import Store


def verify(store: Store, items: list[Item]) -> Findings:
    """Hash every file of the items, and rebuild each layer's tar to check its diff_id."""
    layers = {layer for item in items for layer in item.record.layers}
    store.content.forget()
    with store.progress.task("verifying", sum(layer.size for layer in layers)) as advance:
        verifier = _Verifier(store.content, advance)
        for item in still_stored(store, items):
            verifier.check(item.record)
    traced = findings_in(store, items, verifier.damaged)
    found = [(item, verifier.wrong_indexes.get(damage.ref, damage)) for item, damage in traced]
    record_damage(store.catalog, {item.id: None for item in items} | first_of_each(found))
    record_damage_to(store, {damage.ref for _, damage in found})
    return found


def repair(store: Store, items: list[Item]) -> Findings:
    """Drop the items' damaged files, so that nothing reads or reuses them. Other items that lose one are named too."""
    store.layout.require_writable()
    found = verify(store, items)
    if not found:
        return []
    refs, checked = {damage.ref for _, damage in found}, {item.id for item in items}
    others = [(item, damage) for item, damage in record_damage_to(store, refs) if item.id not in checked]
    with sweeping(store.layout):
        discard(store.content, refs)
    store.catalog.count(REPAIRS, 1)
    return found + others


def review_damage(store: Store) -> None:
    """Verify the damaged items whose bad file is whole again: another item's import may have brought it."""
    mended = (key for key, damage in known_damage(store.catalog).items() if store.content.is_intact(*damage.ref))
    if items := list(filter(None, map(store.catalog.by_id, mended))):
        verify(store, items)


def require_intact(store: Store, item: Item, *, hashing: bool) -> None:
    """Refuse an item that is damaged. Unless that is known, or `hashing` is set, only the sizes are looked at."""
    content, record = store.content, item.record
    content.forget()
    damage = known_damage(store.catalog).get(item.id)
    if damage is None or content.is_intact(*damage.ref):
        if not (hashing or damage) and content.has_all_of(record):
            return
        damage = first_of_each(verify(store, [item])).get(item.id)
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


class _Verifier:
    """The hashing of items' files. What several of them share is read once."""

    def __init__(self, content: ContentStore, advance: Callable[[int], None]) -> None:
        self._content, self._advance = content, advance
        self._hashed: set[Ref] = set()
        self._layers: set[Layer] = set()
        self.damaged: set[Ref] = set()
        self.wrong_indexes: dict[Ref, Damage] = {}
        """Those that are well formed and have whole objects, and yet do not give their tar."""

    def check(self, record: Record) -> None:
        self._are_intact(record.refs())
        for layer in record.layers:
            if layer not in self._layers and layer.ref not in self.damaged:
                self._layers.add(layer)
                self._check_layer(layer)

    def _are_intact(self, refs: Iterable[Ref]) -> bool:
        are_intact = True
        for ref in refs:
            if ref not in self._hashed and not self._content.is_intact(*ref):
                self.damaged.add(ref)
            self._hashed.add(ref)
            are_intact &= ref not in self.damaged
        return are_intact

    def _check_layer(self, layer: Layer) -> None:
        if layer.ref[0] is not Kind.LAYER:
            self._advance(layer.size)
            return
        try:
            index = self._content.layer(layer.digest)
        except IntegrityError:
            self.damaged.add(layer.ref)
            return
        is_tar = layer.form is Form.TAR
        is_whole = is_tar and self._content.has_objects_of(index) and self._rebuilds(index)
        # The diff_id proves all that is in the tar. That leaves the holes of sparse files.
        unproven = index.sparse_objects() if is_whole else index.objects()
        if self._are_intact((Kind.OBJECT, raw) for raw in unproven) and is_tar and not is_whole:
            problem = f"layer {layer.digest} does not rebuild to its diff_id"
            self.wrong_indexes[layer.ref] = Damage(layer.ref, b"", problem)
            self.damaged.add(layer.ref)

    def _rebuilds(self, index: LayerIndex) -> bool:
        try:
            return sha256_of(counted(self._content.tar(index), self._advance)) == index.diff_id.raw
        except IntegrityError:
            return False
