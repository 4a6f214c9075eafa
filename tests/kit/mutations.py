"""Feeds seeded mutations of a file to a reader, with little time and memory. Run as: READER FILE COUNT [STORE]."""

import collections
import json
import random
import resource
import signal
import sys
from contextlib import closing
from pathlib import Path

import zstandard

import ocistore
from ocistore.formats.chunks import Bytes
from ocistore.formats.squashfs.blocks import Cache
from ocistore.formats.squashfs.image import SquashFS
from ocistore.tree.merge import Merge

SECONDS, MEMORY = 10, 1 << 30
_DELTA_START = 16


def mutated(generator, data, start=0):
    data = bytearray(data)
    if generator.random() < 0.1:
        return bytes(data[: generator.randrange(start, len(data))])
    for _ in range(generator.choice([1, 1, 2, 8])):
        at, width = generator.randrange(start, len(data)), generator.choice([1, 1, 2, 4, 8])
        data[at : at + width] = generator.choice([generator.randbytes(width), b"\xff" * width, bytes(width)])
    return bytes(data)


def squashfs(generator, original):
    data = mutated(generator, original.rstrip(b"\0") + bytes(8))
    image = SquashFS(b"", lambda: Bytes(data), Cache(1 << 20))
    entries = image.check_contents(lambda _count: None)
    Merge().add_tree(entries)
    for entry in entries:
        if entry.size:
            with closing(entry.content.open()) as file:
                assert len(file.read(0, 1 << 20)) == min(entry.size, 1 << 20)


def delta(generator, original, root):
    """Most mutations are made under the compression, whose checksum would otherwise catch them all."""
    if generator.random() < 0.1:
        data = mutated(generator, original)
    else:
        body = zstandard.ZstdDecompressor().decompressobj().decompress(original[_DELTA_START:])
        data = original[:_DELTA_START] + zstandard.compress(mutated(generator, body), 1)
    Path(f"{root}.delta").write_bytes(data)
    with ocistore.Store(root) as store:
        store.import_image(f"{root}.delta", "mutated:1")
        assert store.diff("mutated:1", "expected:1", times=True) == []
        store.remove("mutated:1")


def main(reader, file, count, *arguments):
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    original, outcomes = Path(file).read_bytes(), collections.Counter()
    for seed in range(int(count)):
        signal.alarm(SECONDS)
        try:
            {"squashfs": squashfs, "delta": delta}[reader](random.Random(seed), original, *arguments)
            outcomes["accepted"] += 1
        except ocistore.OcistoreError:
            outcomes["refused"] += 1
        except BaseException as error:
            error.add_note(f"with the seed {seed}")
            raise
    print(json.dumps(outcomes))


if __name__ == "__main__":
    main(*sys.argv[1:])
