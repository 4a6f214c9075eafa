"""A transaction's own directory: the files it has written, and its claims on files that it found already stored."""

import os
import shutil
from collections.abc import Iterator
from contextlib import suppress

from ocistore.linux.files import entries_of, write_all
from ocistore.linux.locks import LockFile
from ocistore.space.partition import disk_bytes
from ocistore.store.layout import Kind, Layout, Ref

_CLAIM_SIZE = 33


class Staging:
    """The staging directory of one transaction.

    Make it while no sweep runs, which would take a directory that is not yet locked for a dead one.
    """

    def __init__(self, layout: Layout) -> None:
        self.directory = f"{layout.staging}/{os.urandom(8).hex()}"
        os.mkdir(self.directory, 0o700)
        try:
            self._alive = LockFile(_claims(self.directory))
        except OSError:
            os.rmdir(self.directory)
            raise
        self._alive.acquire(0)
        self.needs_sweep = False
        """Set while files are in place that no row names. The directory then stays, as the sign of that."""
        self._claims = os.open(_claims(self.directory), os.O_WRONLY | os.O_APPEND)

    def claim(self, refs: list[Ref]) -> None:
        write_all(self._claims, b"".join(bytes([kind]) + raw for kind, raw in refs))

    def close(self) -> None:
        os.close(self._claims)
        if not self.needs_sweep:
            discard(self.directory)
        self._alive.close()


def survey(layout: Layout) -> tuple[list[Ref], list[str]]:
    """The claims of live transactions, and the directories of dead ones. Call it while sweeping."""
    claims: list[Ref] = []
    dead = []
    for directory in _directories(layout):
        if not _is_alive(directory):
            dead.append(directory)
            continue
        with suppress(FileNotFoundError):  # It has just ended.
            claims += _read_claims(directory)
    return claims, dead


def any_dead(layout: Layout) -> bool:
    return not all(map(_is_alive, _directories(layout)))


def size(directory: str) -> int:
    with suppress(FileNotFoundError):
        entries = list(os.scandir(directory))
        inside = sum(size(entry.path) for entry in entries if entry.is_dir(follow_symlinks=False))
        return inside + sum(disk_bytes(entry.stat(follow_symlinks=False)) for entry in entries)
    return 0


def discard(directory: str) -> None:
    shutil.rmtree(directory, ignore_errors=True)


def _directories(layout: Layout) -> list[str]:
    return [entry.path for entry in entries_of(layout.staging) if entry.is_dir(follow_symlinks=False)]


def _is_alive(directory: str) -> bool:
    with suppress(FileNotFoundError), LockFile(_claims(directory), os.O_RDWR) as probe:
        return probe.taken(0) is not None
    return False


def _claims(directory: str) -> str:
    return f"{directory}/claims"


def _read_claims(directory: str) -> Iterator[Ref]:
    with open(_claims(directory), "rb") as file:
        while len(claim := file.read(_CLAIM_SIZE)) == _CLAIM_SIZE:
            yield Kind(claim[0]), claim[1:]
