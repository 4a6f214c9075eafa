"""Exporting an item's merged tree, ready to flash."""

from typing import BinaryIO

from ocistore.errors import quoted
from ocistore.formats.chunks import counted
from ocistore.formats.squashfs.writer import loss, storable, write_squashfs
from ocistore.formats.tar_writer import write_tar
from ocistore.store.content.reader import BlobContent
from ocistore.store.records import Form, Image
from ocistore.store.store import Store


def write_tree(store: Store, image: Image, file: BinaryIO, *, as_squashfs: bool) -> None:
    content = store.content
    if as_squashfs and [layer.form for layer in image.stack] == [Form.SQUASHFS]:
        (layer,) = image.stack
        file.writelines(content.checked_chunks(BlobContent(content, layer.digest), layer.size, layer.digest.raw))
        return
    content.require_intact_images(image.stack)
    entries = list(content.tree(image.stack).entries())
    lost = [(entry.path, what) for entry in entries if (what := loss(entry)) and (as_squashfs or what == "a socket")]
    if lost:
        more = f", and more at {len(lost) - 1:,} other paths" if len(lost) > 1 else ""
        store.progress.note(f"left out, since it cannot be written: {lost[0][1]} at {quoted(b'/' + lost[0][0])}{more}")
    with store.progress.task("exporting", sum(entry.size for entry in entries)) as advance:
        tar = write_tar(
            map(storable, entries[1:]) if as_squashfs else entries,
            lambda entry: counted(content.checked_chunks(entry.content, entry.size), advance),
        )
        if as_squashfs:
            write_squashfs(file.fileno(), entries[0], tar, store.progress.note)
        else:
            file.writelines(tar)
