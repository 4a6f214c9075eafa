"""The program that `TarHash` starts. It hashes the bytes that it is sent, and the objects that it is told of.

Its argument is the store's root. It imports little, since its caller is waiting.
"""

import hashlib
import struct
import sys

from ocistore.errors import IntegrityError
from ocistore.formats.squashfs.blocks import Cache
from ocistore.store.content.objects import Objects
from ocistore.store.layout import Layout

FRAME = struct.Struct("<qq")
"""The length of what follows; and -1 if that is bytes to hash, or else the size of the object whose sha256 it is."""
_CHUNK = 1 << 20


def main() -> None:
    objects, digest, source = Objects(Layout(sys.argv[1]), Cache(8 << 20)), hashlib.sha256(), open(0, "rb", 1 << 16)  # noqa: SIM115
    while len(header := source.read(FRAME.size)) == FRAME.size:
        length, size = FRAME.unpack(header)
        if size < 0:
            for start in range(0, length, _CHUNK):
                digest.update(source.read(min(_CHUNK, length - start)))
            continue
        file = objects.open(source.read(length), size)
        for start in range(0, size, _CHUNK):
            digest.update(file.read(start, _CHUNK))
        file.close()
    sys.stdout.buffer.write(digest.digest())


if __name__ == "__main__":
    try:
        main()
    except IntegrityError as error:
        sys.exit(error.exit_code)
