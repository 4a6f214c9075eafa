"""A place for input that can be read only once, or only in order."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ocistore.errors import NoSpaceError
from ocistore.linux.files import Buffer, write_all
from ocistore.space.budget import Budget
from ocistore.space.partition import Amount
from ocistore.store.store import Store


@contextmanager
def spool(store: Store, chunks: Iterable[Buffer]) -> Iterator[int]:
    """The descriptor of a nameless file, under `downloadPath`, that holds the chunks.

    Nothing is evicted for it, since nothing is known yet about what it holds.
    """
    allocator = store.space["downloads"]
    os.makedirs(allocator.path, 0o700, exist_ok=True)
    with tempfile.TemporaryFile(dir=allocator.path) as file:
        with allocator.reserve(Amount()) as reservation:
            budget = Budget(reservation)
            for chunk in chunks:
                try:
                    budget.pay(len(chunk))
                except NoSpaceError:
                    raise NoSpaceError(
                        f"not enough space in {allocator.path} to hold it: over {budget.spent:,} bytes needed. "
                        "Import it from an uncompressed file, which is read in place, or free some space"
                    ) from None
                write_all(file.fileno(), chunk)
        yield file.fileno()
