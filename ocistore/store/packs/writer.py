"""Writing a pack as a stream: the objects in the order in which they come, and at the end the tables."""

import stat
import struct
from array import array
from binascii import crc32
from collections.abc import Iterable

from ocistore.formats.squashfs.data_writer import DataWriter, Output, Placement
from ocistore.formats.squashfs.table_writer import TableWriter
from ocistore.linux.files import Buffer
from ocistore.store.content.numbering import Numbering
from ocistore.store.packs.table import FOOTER, MAGIC, ROW, Footer, checksum
from ocistore.tree.entry import Entry


class PackWriter:
    """A pack under construction. Close it, whether or not it is finished."""

    def __init__(self, output: Output, codec: int) -> None:
        self._output, self._data = output, DataWriter(output, codec)
        self.objects = Numbering()
        self._rows = bytearray()

    def close(self) -> None:
        self._data.close()

    def add(self, raw: bytes, data: Buffer) -> None:
        """Add an object that it does not have yet."""
        self.keep(raw, self._data.add(data))

    def add_stream(self, pieces: Iterable[Buffer | int]) -> Placement:
        """Write content whose sha256 is not known yet. Then either `keep` it, or `take_back`."""
        return self._data.add_stream(pieces)

    def keep(self, raw: bytes, placement: Placement) -> None:
        self.objects.add(raw)
        self._rows += ROW.pack(*placement)

    def take_back(self) -> None:
        self._data.take_back()

    def finish(self) -> None:
        data, shards = self._data, self._sorted_shards()
        data.finish()
        data.output = tables = _Checksummed(self._output)
        size = self._write_image_tables(shards)
        footer = Footer(MAGIC, data.codec, len(self.objects), len(data.words), len(data.fragments), tables.crc, size)

        marks = bytes(footer.objects)
        padded = bytes(footer.marks_start - size) + marks + checksum(marks)
        self._output.write(padded.ljust(footer.table_start - size, b"\0"))
        table = _Checksummed(self._output)
        for numbers in shards.values():
            table.write(b"".join(map(self.objects.__getitem__, numbers)))
        for numbers in shards.values():
            table.write(b"".join(self._rows[(number - 1) * ROW.size : number * ROW.size] for number in numbers))
        for section in (data.words, data.fragments):
            table.write(struct.pack(f"<{len(section)}I", *section))
        table.write(FOOTER.pack(*footer))
        self._output.write(table.crc.to_bytes(4, "little"))

    def _sorted_shards(self) -> "dict[int, array[int]]":
        """The objects' numbers in the order of their digests, by the first byte of those."""
        shards = [array("I") for _ in range(256)]
        for number, shard in enumerate(self.objects.digests[::32], 1):
            shards[shard].append(number)
        by_digest = self.objects.__getitem__
        return {shard: array("I", sorted(numbers, key=by_digest)) for shard, numbers in enumerate(shards) if numbers}

    def _write_image_tables(self, shards: "dict[int, array[int]]") -> int:
        """Each object is the file `/<2>/<62>`. Their inodes keep the order of the data, in which they will be read."""
        directories = {shard: number for number, shard in enumerate(shards, len(self.objects) + 1)}
        root = len(self.objects) + len(shards) + 1
        tables = TableWriter(self._data, root)
        file, directory = (tables.attributes(Entry(b"", mode)) for mode in (stat.S_IFREG | 0o444, stat.S_IFDIR | 0o755))
        for number, row in enumerate(ROW.iter_unpack(self._rows), 1):
            tables.add_file(number, file, Placement._make(row))
        for shard, numbers in shards.items():
            names = ((self.objects[number][1:].hex().encode(), number) for number in numbers)
            tables.add_directory(directories[shard], directory, names, parent=root, links=2)
        names = ((b"%02x" % shard, number) for shard, number in directories.items())
        tables.add_directory(root, directory, names, parent=root + 1, links=2 + len(shards))
        return tables.finish(root)


class _Checksummed:
    """An output that keeps the CRC-32 of what is written through it."""

    def __init__(self, output: Output) -> None:
        self._output, self.crc = output, 0

    def write(self, data: bytes) -> None:
        self._output.write(data)
        self.crc = crc32(data, self.crc)

    def seek(self, position: int) -> None:
        self._output.seek(position)

    def truncate(self, size: int) -> None:
        self._output.truncate(size)
