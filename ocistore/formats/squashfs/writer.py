"""Writing a tree as a SquashFS image. gzip and blocks of 128 KiB are what every kernel reads, and what AosCore uses."""

import os
import stat
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing

from ocistore.formats.squashfs.codecs import GZIP
from ocistore.formats.squashfs.data_writer import BLOCK_SIZE, DataWriter, Output, Placement
from ocistore.formats.squashfs.inodes import XATTR_PREFIXES
from ocistore.formats.squashfs.table_writer import TableWriter, whole_seconds
from ocistore.tree.entry import Content, Entry
from ocistore.tree.node import Node, Tree

_PADDING = 4096  # A loop device ends at the last whole block of its file.


def loss(entry: Entry) -> str | None:
    """What of the entry, other than its time, cannot be written."""
    lost = [name for name, _ in entry.xattrs if not name.startswith(XATTR_PREFIXES)]
    return f"the xattr {os.fsdecode(lost[0])}" if lost else None


def write_squashfs(
    output: Output,
    tree: Tree,
    chunks: Callable[[Content, int], Iterable[bytes]],
    sha256: Callable[[Content, int], bytes],
) -> int:
    """Returns the filesystem's size. `chunks` reads a file's content, and files with one `sha256` share their data."""
    others = list({node.number: node for _, node in tree.walk() if node.children is None}.values())
    with closing(DataWriter(output, GZIP)) as data:
        placements = _write_files(data, [node for node in others if stat.S_ISREG(node.mode)], chunks, sha256)
        data.finish()

    tables = TableWriter(data, len(tree.nodes))
    for node in others:
        if node.number in placements:
            tables.add_file(node.number + 1, tables.attributes(node.entry(b"")), placements[node.number], node.links)
        else:
            tables.add_special(node.number + 1, node.entry(b""), node.links)
    for node in reversed(tree.nodes):
        if node.children is not None:
            children = ((name, child.number + 1) for name, child in node.children.items())
            parent = (tree.parents[node.number] if node.number else len(tree.nodes)) + 1
            attributes = tables.attributes(node.entry(b""))
            tables.add_directory(node.number + 1, attributes, children, parent=parent, links=node.links)
    size = tables.finish(root=1, time=whole_seconds(tree.root.mtime))
    output.write(bytes(-size % _PADDING))
    return size


def _write_files(
    data: DataWriter,
    files: list[Node],
    chunks: Callable[[Content, int], Iterable[bytes]],
    sha256: Callable[[Content, int], bytes],
) -> dict[int, Placement]:
    """Returns where each file is, by its node's number."""
    sizes, written, placements = Counter(node.size for node in files), dict[bytes | int, Placement](), {}
    for node in files:
        key = sha256(node.content, node.size) if sizes[node.size] > 1 else node.number
        if key not in written:
            content = chunks(node.content, node.size)
            written[key] = data.add(b"".join(content)) if node.size < BLOCK_SIZE else data.add_stream(content)
        placements[node.number] = written[key]
    return placements
