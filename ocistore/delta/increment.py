"""AosCore's increment: a SquashFS of whole changed files, with a character device 0:0 for each deletion."""

import stat
from typing import BinaryIO

from ocistore.delta.maker import counterpart, lineage_of
from ocistore.errors import FormatError, StateError, quoted
from ocistore.formats.squashfs.writer import loss, write_squashfs
from ocistore.spec.components import trailer_offset
from ocistore.store.records import Image, Item
from ocistore.store.store import Store
from ocistore.tree.compare import Change, compare
from ocistore.tree.entry import Entry
from ocistore.tree.merge import Merge
from ocistore.tree.node import Tree


def write_increment(store: Store, old: Item, new: Item, image: Image, file: BinaryIO) -> None:
    content = store.content
    content.require_intact_images((*counterpart(old, image).stack, *image.stack))
    tree = content.tree(image.stack)
    changes = list(compare(content.tree(counterpart(old, image).stack), tree, content.same))
    # As in AosCore's own builds, a new time alone does not send a whole file again.
    wanted = [change for change in changes if not change.only_time]
    if not wanted:
        raise StateError(f"{old.name} and {new.name} have the same files, and an increment cannot be empty")
    entries = _entries(tree, changes)
    _refuse_inexpressible(wanted, entries)
    if left := sum(change.only_time and not (change.new and stat.S_ISDIR(change.new.mode)) for change in changes):
        store.progress.note(f"{left:,} files differ only in their time, and keep the old one")
    if any(stat.S_ISCHR(node.mode) for node in tree.nodes):
        store.progress.note(f"{new.name} has character devices; a stock AosCore unit deletes all when it applies this")
    increment = Merge()
    increment.add_tree(entries)
    file.seek(trailer_offset(write_squashfs(file, increment.finish(), content.checked_chunks, content.sha256)))
    file.write(lineage_of(old, image).trailer())


def _refuse_inexpressible(changes: list[Change], entries: list[Entry]) -> None:
    """`entries` has unchanged parents too, whose attributes replace the base's."""
    problems = [(entry.path, loss(entry)) for entry in entries]
    for path, _, new, _ in changes:
        if new and stat.S_ISCHR(new.mode):
            problems.append((path, "a character device, which AosCore takes for a deletion"))
    for path, problem in problems:
        if problem:
            raise FormatError(
                f"an AosCore increment cannot express {quoted(b'/' + path)}: {problem}. Use --format patch"
            )


def _entries(tree: Tree, changes: list[Change]) -> list[Entry]:
    """The changed entries with their parents, the root first, and the deletions."""
    nodes = dict(tree.walk())
    paths, whiteouts = {b""}, []
    for change in changes:
        parent = change.path.rpartition(b"/")[0]
        if change.new is None:
            if parent not in nodes or nodes[parent].children is None:
                continue  # It goes with its parent.
            whiteouts.append(Entry(change.path, stat.S_IFCHR))
        elif change.only_time and change.new.children is None:
            continue
        paths.add(change.path)
        while parent not in paths:
            paths.add(parent)
            parent = parent.rpartition(b"/")[0]
    # A file's other names come too, or they would keep the old file.
    chosen = {nodes[path].number for path in paths if path in nodes}
    for path, node in nodes.items():
        while node.number in chosen and path not in paths:
            paths.add(path)
            path = path.rpartition(b"/")[0]
    return [*(entry for entry in tree.entries() if entry.path in paths), *whiteouts]
