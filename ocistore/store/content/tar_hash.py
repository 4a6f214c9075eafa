"""Hashing a tar that is made of new bytes and stored objects, as a delta's is, on a second core.

Most of it is thousands of small unchanged files. A thread would spend its time waiting for the GIL between them, so a
process does it.
"""

import fcntl
import os
import subprocess
import sys
from contextlib import suppress
from functools import partial
from typing import Self

from ocistore.errors import IntegrityError, OcistoreError
from ocistore.formats.threads import Worker
from ocistore.spec.digest import Digest
from ocistore.store.content import hasher
from ocistore.store.layout import Layout

_PIPE_SIZE = 1 << 20
_BUFFERED = 4 << 20
"""The two take turns at being the slower, so a thread keeps this much waiting between them."""
_FRAME_COST = 128
_PACKAGES = os.path.abspath(f"{hasher.__file__}/../../../..")
"""Where `ocistore` is. The process starts sooner without Python's `site` module, which would find that."""


class TarHash:
    """The running sha256 and size of a tar. Leaving its block ends the process that hashes."""

    def __init__(self, layout: Layout) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-S", "-P", "-m", hasher.__name__, layout.root],
            bufsize=_PIPE_SIZE,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join([_PACKAGES, *filter(None, sys.path)])},
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        with suppress(OSError):
            fcntl.fcntl(self._input, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        self.size = 0
        self._batch: list[bytes] = []
        self._batch_size = 0
        self._sender = Worker(_BUFFERED)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._process.kill()
        self._sender.close()
        self._process.wait()
        self._output.close()
        with suppress(BrokenPipeError):
            self._input.close()

    def add(self, data: bytes) -> bytes:
        self._send(data, -1)
        self.size += len(data)
        return data

    def add_object(self, raw: bytes, size: int) -> None:
        self._send(raw, size)
        self.size += size

    def finish(self) -> Digest:
        self._flush()
        self._sender.finish()
        with suppress(BrokenPipeError):
            self._input.close()
        if not (raw := self._output.read()):
            raise self._failure()
        return Digest.from_raw(raw)

    def _send(self, data: bytes, size: int) -> None:
        self._batch += hasher.FRAME.pack(len(data), size), data
        self._batch_size += len(data) + _FRAME_COST
        if self._batch_size >= _PIPE_SIZE // 4:
            self._flush()

    def _flush(self) -> None:
        self._sender.submit(partial(self._write, self._batch), self._batch_size)
        self._batch, self._batch_size = [], 0

    def _write(self, batch: list[bytes]) -> None:
        try:
            self._input.writelines(batch)
            self._input.flush()
        except BrokenPipeError:
            raise self._failure() from None

    def _failure(self) -> OcistoreError:
        if (code := self._process.wait()) == IntegrityError.exit_code:
            return IntegrityError("a file of the base cannot be read")
        how = f"was killed by signal {-code}" if code < 0 else f"failed with exit code {code}"
        return OcistoreError(f"the process that hashes the new layer {how}; try again")
