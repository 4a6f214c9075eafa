"""A whole tree, stored as a layer index with no tar behind it. It is what a delta makes of a SquashFS component.

A changed file is an object. An unchanged one stays in its image: its `link` is the image's sha256 and its inode.
"""

import stat
from collections.abc import Callable, Iterable

from ocistore.formats.squashfs.image import SquashFile, SquashFS
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import IndexBuilder, LayerIndex
from ocistore.tree.entry import Entry


def encode_tree(entries: Iterable[Entry]) -> LayerIndex:
    builder, size = IndexBuilder(), 0
    for entry in entries:
        if isinstance(entry.content, bytes):
            builder.add_entry(entry, entry.content, None)
            size += entry.size
        else:
            assert isinstance(entry.content, SquashFile)
            link = entry.content.blob + entry.content.reference.to_bytes(8)
            builder.add_entry(Entry(*entry[:7], link, entry.xattrs), b"", None)
    index = builder.finish(Digest.of(b""), size)
    return index._replace(diff_id=Digest.of(index.object_table + index.packed_entries))


def decode_tree(index: LayerIndex, image: Callable[[bytes], SquashFS]) -> list[Entry]:
    return [
        entry._replace(link=b"", content=SquashFile(image(entry.link[:32]), int.from_bytes(entry.link[32:])))
        if entry.link and stat.S_ISREG(entry.mode)
        else entry
        for entry in index.entries()
    ]
