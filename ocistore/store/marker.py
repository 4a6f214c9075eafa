"""The format marker, which makes a directory a store: writing it for a new one, checking it, and mending it."""

import os
from contextlib import suppress

from ocistore.errors import OcistoreError, StateError
from ocistore.linux.files import make_directories, opened, replacing, sync_directory
from ocistore.progress import Progress
from ocistore.store.catalog import Catalog
from ocistore.store.database.copy import format_of, load_copy
from ocistore.store.layout import Layout

FORMAT = 1


def open_store(layout: Layout, catalog: Catalog, progress: Progress) -> None:
    """Check that the root is a store that we can read, after making it one if it is missing or empty."""
    if _read(layout) != _text(FORMAT):
        recorded, marker = _recorded_format(layout), _read(layout)  # In this order, since it may just have been made.
        if recorded is None and not marker:
            _create(layout, catalog)
        elif (stated := _believed_format(marker or b"", recorded)) > FORMAT:
            raise StateError(f"{layout.root} is a store of format {stated}; this ocistore reads {FORMAT}. Upgrade it")
        elif marker != _text(FORMAT):
            with suppress(OSError):  # The disk may be full or read-only. The store works without it.
                _write(layout)
                # An empty one may also belong to a store that another process is making.
                (progress.note if marker != b"" else progress.detail)(f"{layout.marker} was damaged, and is mended")
    with suppress(OSError):
        layout.complete()


def _believed_format(marker: bytes, recorded: int | None) -> int:
    """The marker's, unless it is no number, or is one flipped bit away from what the catalog says."""
    if not marker.strip().isdigit():
        return recorded or FORMAT
    if recorded and (int.from_bytes(marker) ^ int.from_bytes(_text(recorded))).bit_count() == 1:
        return recorded
    return max(int(marker), recorded or 0)


def _recorded_format(layout: Layout) -> int | None:
    """The format that the catalog has; None if there is no catalog of ours."""
    if copy := load_copy(layout.catalog_copy):
        return format_of(copy)
    with suppress(OSError), open(layout.catalog, "rb") as file:
        if (start := file.read(4096)).startswith(b"SQLite format 3") and b"idle_since" in start:
            return format_of(start)
    return None


def _create(layout: Layout, catalog: Catalog) -> None:
    """Each step can be done again, so several processes may do this at once, and after a power cut."""
    make_directories(layout.root, 0o700)
    if set(os.listdir(layout.root)) - {"lost+found"} and not os.path.exists(layout.marker):
        raise StateError(f"{layout.root} is not empty and is not an ocistore store; name another with --root")
    with opened(layout.marker, os.O_WRONLY | os.O_CREAT) as marker:  # An empty one claims the directory.
        os.fsync(marker)
    sync_directory(layout.root)
    os.chmod(layout.root, 0o700)
    layout.complete()
    catalog.check(afresh=True)
    catalog.replenish()
    _write(layout)


def _read(layout: Layout) -> bytes | None:
    try:
        with open(layout.marker, "rb") as marker:
            return marker.read(16)
    except FileNotFoundError:
        return None
    except NotADirectoryError:
        raise StateError(f"{layout.root} is not a directory; name another store with --root") from None
    except PermissionError:
        raise OcistoreError(f"you may not read the store {layout.root}; use sudo, or name yours with --root") from None
    except OSError:
        return b"unreadable"


def _write(layout: Layout) -> None:
    with replacing(layout.marker, 0o600) as file:
        file.write(_text(FORMAT))


def _text(number: int) -> bytes:
    return b"%d\n" % number
