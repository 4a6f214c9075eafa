"""Hashing the tar that a delta stands for, on a second core.

Most of it is thousands of small unchanged files. A thread would spend its time waiting for the GIL between them, so a
process does it.
"""

import fcntl
import os
import subprocess
import sys
from contextlib import suppress
from typing import Self

from ocistore.delta import hasher
from ocistore.errors import IntegrityError
from ocistore.spec.digest import Digest

_PIPE_SIZE = 1 << 20


class Proof:
    def __init__(self) -> None:
        command = [sys.executable, "-I", "-S", hasher.__file__]
        self._process = subprocess.Popen(
            command, 1 << 16, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        with suppress(OSError):
            fcntl.fcntl(self._input, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._process.kill()
        self._process.wait()
        self._output.close()
        with suppress(BrokenPipeError):
            self._input.close()

    def add(self, data: bytes) -> bytes:
        self._send(data, -1)
        self.size += len(data)
        return data

    def add_file(self, path: str, size: int) -> None:
        self._send(os.fsencode(path), size)
        self.size += size

    def finish(self) -> Digest:
        with suppress(BrokenPipeError):
            self._input.close()
        if not (raw := self._output.read()):
            raise _unreadable()
        return Digest.from_raw(raw)

    def _send(self, data: bytes, size: int) -> None:
        try:
            self._input.write(hasher.FRAME.pack(len(data), size))
            self._input.write(data)
        except BrokenPipeError:
            raise _unreadable() from None


def _unreadable() -> IntegrityError:
    return IntegrityError("a file of the base cannot be read; `ocistore verify` checks the base")
