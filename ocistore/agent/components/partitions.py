"""The handler that writes a component to the spare one of two partitions, and has the device switch to it."""

import errno
import hashlib
import os
import stat
from collections.abc import Iterable, Mapping

from ocistore.agent.components.programs import call
from ocistore.errors import IntegrityError, NoSpaceError, OcistoreError, StateError, UsageError, quoted
from ocistore.formats.chunks import file_chunks, sha256_of
from ocistore.linux.files import opened, write_all
from ocistore.spec.agent import PartitionPair
from ocistore.store.records import Changes
from ocistore.store.store import Store


class PartitionHandler:
    """The handler of one type of component. Each action returns whether it needs a reboot.

    A note in the catalog has the partition that is known to be `good`. For the `content` that was last installed, it
    has the one that was `written`, and the one that was in use then, its `origin`.
    """

    def __init__(
        self, store: Store, kind: str, content: str, pair: PartitionPair, variables: Mapping[str, str]
    ) -> None:
        self._store, self._pair, self._variables, self._note = store, pair, variables, f"partitions of {kind}"
        self._content = content
        self._known: dict[str, str] = store.catalog.note(self._note) or {}

    def install(self, chunks: Iterable[bytes], size: int) -> bool:
        """The partition that is in use is never opened for writing."""
        if not (good := self._in_use() or self._known.get("good")):
            raise StateError("neither partition is mounted, so the spare is unknown; name a `running` command")
        spare = self._other(good)
        if not stat.S_ISBLK(os.stat(spare).st_mode):
            raise UsageError(f"{spare} is not a block device")
        with opened(spare, os.O_RDWR | os.O_EXCL) as fd:  # The kernel refuses that for one which is mounted.
            if size > (room := os.lseek(fd, 0, os.SEEK_END)):
                raise NoSpaceError(f"its {size:,} bytes do not fit in {spare}, which has {room:,}")
            self._remember(good=good, content=self._content, origin=good, written=spare)
            self._switch(good, "keep")  # No power cut may find the boot loader pointing at half an image.
            _write_and_read_back(fd, spare, chunks, size)
        self._switch(spare, "try")
        return self._pair.reboot

    def commit(self) -> bool:
        written = self._known.get("written", "")
        if (in_use := self._in_use()) not in ("", written) or not written:
            raise StateError(f"the device has not come up on {written or 'a new partition'}, but on {in_use}")
        self._switch(written, "keep")
        self._remember(good=written)
        return False

    def revert(self) -> bool:
        """It may come after `commit`, or after an `install` that never began to write."""
        if self._known.get("content") != self._content:
            return False
        was_switched = self._in_use() != (origin := self._known["origin"])
        self._switch(origin, "keep")
        self._remember(good=origin, content="", written="")
        return was_switched and self._pair.reboot

    def _in_use(self) -> str:
        """Empty if nothing shows it."""
        pair = self._pair
        if not pair.running:
            busy = list(filter(_is_busy, pair.partitions))
            if len(busy) > 1:
                raise StateError(f"both {' and '.join(busy)} are in use; name a `running` command in the settings")
            return "".join(busy)
        said = call(pair.running, self._variables, self._store.settings.agent.start_timeout).output
        found = [each for each in pair.partitions if said and os.path.realpath(each) == os.path.realpath(said)]
        if not found:
            raise OcistoreError(f"the `running` command says {quoted(said)}, which is neither of the partitions")
        return found[0]

    def _other(self, partition: str) -> str:
        first, second = self._pair.partitions
        if os.stat(first).st_rdev == os.stat(second).st_rdev != 0:
            raise UsageError(f"{first} and {second} are the same device")
        return second if partition == first else first

    def _switch(self, partition: str, how: str) -> None:
        call((*self._pair.switch, partition, how), self._variables, self._store.settings.agent.start_timeout)

    def _remember(self, **facts: str) -> None:
        self._known |= facts
        self._store.catalog.commit({}, Changes(notes={self._note: self._known}))


def _is_busy(partition: str) -> bool:
    try:
        os.close(os.open(partition, os.O_RDONLY | os.O_EXCL))
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        return True
    return False


def _write_and_read_back(fd: int, partition: str, chunks: Iterable[bytes], size: int) -> None:
    written = hashlib.sha256()
    os.lseek(fd, 0, os.SEEK_SET)
    for chunk in chunks:
        write_all(fd, chunk)
        written.update(chunk)
    os.fsync(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)  # So that it is the device that answers, and not the cache.
    if sha256_of(file_chunks(fd, 0, size)) != written.digest():
        raise IntegrityError(f"{partition} does not read back what was written to it")
