"""Exporting an item's merged tree, ready to flash."""

import stat
from collections.abc import Iterator
from typing import BinaryIO

from ocistore.errors import quoted
from ocistore.formats.chunks import counted
from ocistore.formats.squashfs.writer import loss, write_squashfs
from ocistore.formats.tar_writer import write_tar
from ocistore.store.content.reader import BlobContent
from ocistore.store.records import Form, Image
from ocistore.store.store import Store
from ocistore.tree.entry import Content, Entry


def write_tree(store: Store, image: Image, file: BinaryIO, *, as_squashfs: bool) -> None:
    content = store.content
    if as_squashfs and [layer.form for layer in image.stack] == [Form.SQUASHFS]:
        (layer,) = image.stack
        file.writelines(content.checked_chunks(BlobContent(content, layer.digest), layer.size, layer.digest.raw))
        return
    content.require_intact_images(image.stack)
    tree = content.tree(image.stack)
    lost = [(entry.path, what) for entry in tree.entries() if (what := (loss if as_squashfs else _loss_in_tar)(entry))]
    if lost:
        more = f", and more at {len(lost) - 1:,} other paths" if len(lost) > 1 else ""
        store.progress.note(f"left out, since it cannot be written: {lost[0][1]} at {quoted(b'/' + lost[0][0])}{more}")
    with store.progress.task("exporting", sum(node.size for node in tree.nodes if node.content)) as advance:

        def chunks(stored: Content, size: int) -> Iterator[bytes]:
            return counted(content.checked_chunks(stored, size), advance)

        if as_squashfs:
            write_squashfs(file, tree, chunks, content.sha256)
        else:
            file.writelines(write_tar(tree.entries(), lambda entry: chunks(entry.content, entry.size)))


def _loss_in_tar(entry: Entry) -> str | None:
    return "a socket" if stat.S_ISSOCK(entry.mode) else None
