"""The kernel engine: an overlay of a metadata image, whose files redirect into packs, `objects/` or SquashFS."""

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from ocistore.errors import OcistoreError
from ocistore.formats.squashfs.image import SquashFS
from ocistore.linux import kernel, mounts
from ocistore.linux.files import opened
from ocistore.linux.loop import shared_device
from ocistore.runtime.overlay import Layers, mount_overlay
from ocistore.store.content.plain import SHARD_NAMES
from ocistore.store.data_layers import images_of, object_layers
from ocistore.store.erofs import erofs_image
from ocistore.store.layout import Kind
from ocistore.store.records import Bundle, Stack
from ocistore.store.store import Store
from ocistore.tree.node import Tree

_INERT = mounts.READ_ONLY | mounts.NO_SUID | mounts.NO_DEV


def has_data_only_layers() -> bool:
    return not kernel.is_before(6, 5)


@contextmanager
def kernel_layers(
    store: Store, stack: Stack, tree: Tree, bundle: Bundle, scratch: str, below: Sequence[str] = ()
) -> Iterator[Layers]:
    """Mount a tree's layers in `scratch`, for an overlay that is made within the block. If that fails, they go again.

    `below` are the names in the root of a further layer that will lie under them.
    """
    masking = not has_data_only_layers()
    images = images_of(stack, tree)
    if any(image.has_xz_filters() for image in images):
        raise OcistoreError("its SquashFS has xz filters, which a kernel may lack")
    image = erofs_image(store, bundle.item_id, stack, tree, f"{scratch}/metadata.erofs", masking=masking)
    with ExitStack() as undo, store.leases() as leases, leases.no_sweep():
        metadata = _mount("erofs", image, f"{scratch}/metadata", undo)
        data = _mount_data(store, tree, images, bundle, scratch, undo)
        layers = Layers([metadata, *data], [], bool(data)) if masking else Layers([metadata], data, bool(data))
        if data and below and (images or not SHARD_NAMES.isdisjoint(below)):
            # The other layer's `/ab` would be masked, or would derail the redirects to `/ab/...`. So it stays apart.
            os.mkdir(apart := f"{scratch}/tree")
            mount_overlay("ocistore-tree", apart, layers, writable=None)
            undo.callback(mounts.unmount, apart, lazy=True)
            layers = Layers([apart])
        yield layers
        undo.pop_all()


def _mount_data(
    store: Store, tree: Tree, images: list[SquashFS], bundle: Bundle, scratch: str, undo: ExitStack
) -> list[str]:
    objects = object_layers(store.content, tree)
    if objects.has_plain and not bundle.may_read_plain_objects:
        raise OcistoreError("its files have just been moved")
    if not all(pack.is_mountable() for pack in objects.packs):
        raise OcistoreError("the tables of a pack are damaged; `ocistore gc` mends them")
    files = [pack.path for pack in objects.packs]
    files += [store.layout.blob(image.blob) for image in images]
    layers = [_mount("squashfs", path, f"{scratch}/data/{number}", undo) for number, path in enumerate(files)]
    if objects.has_plain:
        layers.insert(0 if objects.is_plain_on_top else len(objects.packs), store.layout.directory(Kind.OBJECT))
    return layers


def _mount(filesystem: str, image: str, point: str, undo: ExitStack) -> str:
    os.makedirs(point)
    if not (filesystem == "erofs" and _mount_with_no_device(image, point)):
        with shared_device(image) as device:
            try:
                mounts.mount(filesystem, device, point, _INERT)
            except OSError as error:
                if error.errno not in (errno.ENODEV, errno.EINVAL):
                    raise
                lacking = filesystem if error.errno == errno.ENODEV else f"what this {filesystem} image needs"
                raise OcistoreError(f"the kernel lacks {lacking}") from None
    undo.callback(mounts.unmount, point, lazy=True)
    return point


def _mount_with_no_device(image: str, point: str) -> bool:
    """EROFS can do that since Linux 6.12."""
    try:
        mounts.mount("erofs", image, point, _INERT)
    except OSError as error:
        if error.errno not in (errno.ENOTBLK, errno.ENODEV):
            raise
        return False
    return True


def read_any_file(root: str) -> None:
    """Overlayfs may turn metacopy off and mount all the same, as when its top layer takes no xattrs."""
    pending = [root]
    for directory in pending:
        with os.scandir(directory) as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    pending += [entry.path] if len(entry.path) < 500 else []
                elif entry.is_file(follow_symlinks=False) and entry.stat().st_size:
                    with opened(entry.path) as fd:
                        os.read(fd, 1)
                    return
