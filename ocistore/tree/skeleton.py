"""Thinning layers down to what decides whether they make a tree. Checking a million files then takes little memory."""

import stat
from collections.abc import Callable, Iterable, Iterator, Sequence

from ocistore.tree.entry import WHITEOUT, Entry

Layer = Callable[[], Iterable[Entry]]
"""It lists a layer's entries, each time that it is called."""


def skeletons(layers: Sequence[Layer]) -> Iterator[list[Entry]]:
    """Each OCI layer without its bystanders: the regular files whose name no path leads through and no link to.

    Merging these fails exactly where merging the whole layers would.
    """
    names = _names_in_play(layers)
    for layer in layers:
        kept, settled = [], None
        for entry in layer():
            parent, _, name = entry.path.rpartition(b"/")
            if not stat.S_ISREG(entry.mode) or name in names or name.startswith(WHITEOUT):
                kept.append(entry)
                settled = None
            elif parent != settled:  # The first of a run stays, since its path may imply directories.
                kept.append(entry)
                settled = parent
        yield kept


def _names_in_play(layers: Sequence[Layer]) -> set[bytes]:
    names, last_parent = {b""}, b""
    for layer in layers:
        for entry in layer():
            parent, _, name = entry.path.rpartition(b"/")
            if parent != last_parent:
                names.update((last_parent := parent).split(b"/"))
            if not stat.S_ISREG(entry.mode):
                names.update([name, *entry.link.split(b"/")])
    return names
