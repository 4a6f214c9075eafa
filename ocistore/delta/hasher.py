"""The program that `Proof` starts. It hashes what it is sent, and the files that it is told of. It imports little."""

import hashlib
import os
import struct
import sys

FRAME = struct.Struct("<qq")
"""The length of what follows; and -1 if that is bytes to hash, or else the size of the file whose path it is."""
_CHUNK = 1 << 20


def main() -> None:
    digest, source = hashlib.sha256(), sys.stdin.buffer
    while len(header := source.read(FRAME.size)) == FRAME.size:
        length, size = FRAME.unpack(header)
        if size < 0:
            for start in range(0, length, _CHUNK):
                digest.update(source.read(min(_CHUNK, length - start)))
            continue
        fd = os.open(source.read(length), os.O_RDONLY)
        while size > 0 and (chunk := os.read(fd, min(_CHUNK, size))):
            digest.update(chunk)
            size -= len(chunk)
        os.close(fd)
    sys.stdout.buffer.write(digest.digest())


if __name__ == "__main__":
    main()
