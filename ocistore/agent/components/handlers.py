"""Calling a component's handler: `install PAYLOAD`, `commit` or `revert`."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from ocistore.agent.components.partitions import PartitionHandler
from ocistore.agent.components.programs import REBOOT, call
from ocistore.agent.components.records import Candidate
from ocistore.errors import NotFoundError, quoted
from ocistore.formats.chunks import file_chunks
from ocistore.linux.files import opened
from ocistore.spec.agent import PartitionPair
from ocistore.store.health.verify import checking, require_intact
from ocistore.store.records import Form, Item
from ocistore.store.store import Store
from ocistore.transfer.export.flatten import write_tree

_LONGEST_INSTALL = 3600


def hand_over(store: Store, kind: str, candidate: Candidate, action: str) -> bool:
    """Returns whether the handler asks for a reboot."""
    settings, name = store.settings.agent, candidate.name
    if (handler := settings.handlers.get(kind)) is None:
        raise NotFoundError(f"the setting componentHandlers has no handler for {quoted(kind)}")
    about = {"OCISTORE_COMPONENT": name.name, "OCISTORE_VERSION": name.version, "OCISTORE_TYPE": kind}
    if action != "install":
        if isinstance(handler, PartitionPair):
            partitions = PartitionHandler(store, kind, candidate.content, handler, about)
            return partitions.commit() if action == "commit" else partitions.revert()
        return call((*handler, action), about, settings.start_timeout, also=REBOOT).status == REBOOT
    if (item := store.catalog.by_name(name)) is None:
        raise NotFoundError(f"{name} is not installed")
    with store.using(item):
        require_intact(store, item, hashing=True)
        with checking(store, [item]):
            if isinstance(handler, PartitionPair):
                with _image(store, item) as (chunks, size):
                    return PartitionHandler(store, kind, candidate.content, handler, about).install(chunks, size)
            with _payload(store, item) as path:
                return call((*handler, action, path), about, _LONGEST_INSTALL, also=REBOOT).status == REBOOT


@contextmanager
def _image(store: Store, item: Item) -> Iterator[tuple[Iterator[bytes], int]]:
    """The bytes of the payload, and their number. A raw image is not copied for that."""
    layer = item.record.image.stack[-1]
    if layer.form is Form.RAW:
        yield store.content.checked_chunks(layer.digest.raw, layer.size), layer.size
        return
    with _payload(store, item) as path, opened(path) as fd:
        yield file_chunks(fd, 0, size := os.fstat(fd).st_size), size


@contextmanager
def _payload(store: Store, item: Item) -> Iterator[str]:
    """The path of the whole image. Of an increment or a delta, a SquashFS of the merged tree is made.

    A file that is made for it has no name on the disk, so that no power cut leaves it behind.
    """
    image = item.record.image
    layer = image.stack[-1]
    if [each.form for each in image.stack] == [Form.SQUASHFS]:
        yield store.layout.blob(layer.digest.raw)
        return
    size = layer.size if layer.form is Form.RAW else _squashfs_size(store, item)
    os.makedirs(store.settings.download_path, 0o700, exist_ok=True)
    with tempfile.TemporaryFile(dir=store.settings.download_path) as file:
        with store.reserve("downloads", size):
            if layer.form is Form.RAW:
                file.writelines(store.content.checked_chunks(layer.digest.raw, layer.size))
            else:
                write_tree(store, image, file, as_squashfs=True)
            file.flush()
        yield f"/proc/{os.getpid()}/fd/{file.fileno()}"


def _squashfs_size(store: Store, item: Item) -> int:
    """About what it will take: its files, at the half that compression leaves of them."""
    return sum(node.size for node in store.content.tree(item.record.image.stack).nodes if node.content) // 2
