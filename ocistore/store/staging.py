"""A transaction's own directory: the files it has written, and its claims on files that it found already stored."""

import os
import shutil
from collections.abc import Iterator

from ocistore.linux.files import write_all
from ocistore.linux.locks import LockFile
from ocistore.store.layout import Kind, Layout, Ref

_CLAIM_SIZE = 33


class Staging:
    """Make it while no sweep runs, which would take a directory that is not yet locked for a dead one."""

    def __init__(self, layout: Layout) -> None:
        self.directory = f"{layout.staging}/{os.urandom(8).hex()}"
        os.mkdir(self.directory, 0o700)
        try:
            self._alive = LockFile(_claims(self.directory))
        except OSError:
            os.rmdir(self.directory)
            raise
        self._alive.acquire(0)
        self._claims = os.open(_claims(self.directory), os.O_WRONLY | os.O_APPEND)

    def path(self, kind: Kind, raw: bytes) -> str:
        return f"{self.directory}/{kind.value}{raw.hex()}"

    def claim(self, kind: Kind, raw: bytes) -> None:
        write_all(self._claims, bytes([kind]) + raw)

    def close(self) -> None:
        os.close(self._claims)
        discard(self.directory)
        self._alive.close()


def survey(layout: Layout) -> tuple[list[Ref], list[str]]:
    """The claims of live transactions, and the directories of dead ones."""
    claims: list[Ref] = []
    dead = []
    for name in os.listdir(layout.staging):
        directory = f"{layout.staging}/{name}"
        try:
            with LockFile(_claims(directory), create=False) as probe:
                if probe.taken(0):
                    claims += _read_claims(directory)
                    continue
        except (FileNotFoundError, NotADirectoryError):
            pass
        dead.append(directory)
    return claims, dead


def discard(directory: str) -> None:
    shutil.rmtree(directory, ignore_errors=True)


def _claims(directory: str) -> str:
    return f"{directory}/claims"


def _read_claims(directory: str) -> Iterator[Ref]:
    with open(_claims(directory), "rb") as file:
        while len(claim := file.read(_CLAIM_SIZE)) == _CLAIM_SIZE:
            yield Kind(claim[0]), claim[1:]
