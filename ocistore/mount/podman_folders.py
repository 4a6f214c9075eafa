"""The folders of `podman/`. Nothing is read for them until one is entered."""

import stat
from collections.abc import Callable
from functools import partial

from ocistore.mount.places import Folder, Place, Subtree, symlink, text_file
from ocistore.mount.podman_store import PodmanStore
from ocistore.store.gc.podman import held_by_podman
from ocistore.store.records import Item, Stack
from ocistore.store.store import Store
from ocistore.tree.node import Tree


class PodmanFolders:
    """An additional image store of whichever items are shown. Only its trees have owners, so listing uses no item."""

    def __init__(
        self, store: Store, items: Callable[[], list[Item]], rootfs: Callable[[Stack], Tree], time: float
    ) -> None:
        self._store, self._items, self._rootfs, self._time = store, items, rootfs, time
        self._made: tuple[list[Item], PodmanStore] | None = None
        top: dict[bytes, Place] = {
            b"overlay": self._folder(self._overlay),
            b"overlay-images": self._folder(self._images),
            b"overlay-layers": self._folder(lambda: self._files(self._listed().layer_files())),
        }
        self.root = Folder(None, time, lambda: top)

    def _listed(self) -> PodmanStore:
        items, made = self._items(), self._made
        if made is None or made[0] is not items:
            made = self._made = items, PodmanStore(self._store.content, [*items, *self._replaced_but_needed()])
        return made[1]

    def _replaced_but_needed(self) -> list[Item]:
        store, removed = self._store, self._store.catalog.removed()
        held = held_by_podman(store.layout, store.catalog, store.settings.podman_root) if removed else set()
        return [item for item in removed if item.id in held]

    def _images(self) -> dict[bytes, Place]:
        store = self._listed()
        folders = {name.encode(): self._folder(partial(self._image, name)) for name in store.images}
        return self._files(store.image_files()) | folders

    def _image(self, image_id: str) -> dict[bytes, Place]:
        image = self._listed().images.get(image_id)
        return self._files(image.files() if image else {})

    def _overlay(self) -> dict[bytes, Place]:
        layers = {name.encode(): self._folder(partial(self._layer, name)) for name in self._listed().layers}
        return {b"l": self._folder(self._links), **layers}

    def _links(self) -> dict[bytes, Place]:
        layers = self._listed().layers.values()
        return {layer.link: symlink(f"../{layer.id}/diff".encode(), self._time) for layer in layers}

    def _layer(self, layer_id: str) -> dict[bytes, Place]:
        layer = self._listed().layers.get(layer_id)
        if layer is None:
            return {}
        tree = Subtree(layer.item.id, layer.item.installed_at, stat.S_IFDIR, partial(self._rootfs, layer.stack))
        return self._files({b"link": layer.link}) | {b"diff": tree}

    def _folder(self, children: Callable[[], dict[bytes, Place]]) -> Folder:
        return Folder(None, self._time, children, is_slow=True)

    def _files(self, texts: dict[bytes, bytes]) -> dict[bytes, Place]:
        return {name: text_file(text, self._time) for name, text in texts.items()}
