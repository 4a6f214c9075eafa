"""The files that a store keeps. Their checksums are put right first, or hardly a mutation would get past them."""

import hashlib
from contextlib import closing, suppress

import zstandard

import ocistore
from fuzz.images import show
from ocistore.formats.squashfs.blocks import Cache
from ocistore.formats.squashfs.codecs import LZ4, ZSTD
from ocistore.store.content.layer_index import LayerIndex
from ocistore.store.packs.locator import Locator, encode_locator
from ocistore.store.packs.pack import Pack
from ocistore.store.packs.table import CHECKSUM_SIZE, FOOTER, Footer, checksum
from ocistore.store.packs.writer import PackWriter
from ocistore.tree.merge import merge
from tests.kit.firmware import prose


class Packed:
    """A pack."""

    def __init__(self, directory):
        self._file, self.seeds = directory / "pack", []
        for codec in (LZ4, ZSTD):
            with open(self._file, "wb") as file, closing(PackWriter(file, codec)) as writer:
                for content in (b"small", prose(1, 300), b"ab" * 70_000, bytes(200_000) + b"end"):
                    writer.add(hashlib.sha256(content).digest(), content)
                writer.finish()
            self.seeds.append(self._file.read_bytes())

    def __call__(self, data):
        if len(data) > FOOTER.size + CHECKSUM_SIZE:
            footer = Footer._make(FOOTER.unpack(data[-FOOTER.size - CHECKSUM_SIZE : -CHECKSUM_SIZE]))
            data = data[:-CHECKSUM_SIZE] + checksum(data[footer.table_start : -CHECKSUM_SIZE])
        self._file.write_bytes(data)
        pack = Pack(str(self._file), Cache(1 << 20))
        pack.is_mountable()
        for row in pack.in_stored_order(range(len(pack.table))):
            pack.table.find(pack.table.digest(row))
            with suppress(ocistore.IntegrityError):
                pack.read(pack.table.placement(row), 1, 200_000)
            pack.is_intact(row)
        assert all(0 <= share <= len(data) for share in pack.table.shares())
        Locator(encode_locator({"pack": pack.table})).packs_with(bytes(32))


class Index:
    """A layer index: its entries, uncompressed; or with a first byte of 0, all that is under its checksum."""

    def __init__(self, directory):
        from fuzz.images import Tar

        tar = Tar(directory)
        indexes = [tar.index_of(each.partition(Tar.NEXT)[0]) for each in tar.seeds[::3]]
        self._usual = indexes[0]._replace(object_table=bytes(range(256)))
        self.seeds = [zstandard.ZstdDecompressor().decompressobj().decompress(each.packed_entries) for each in indexes]
        self.seeds += [b"\0" + each._replace(diff_id=self._usual.diff_id).encode()[:-32] for each in indexes[:3]]

    def __call__(self, data):
        if data[:1] == b"\0":
            stored = data[1:] + hashlib.sha256(data[1:]).digest()
        else:
            stored = self._usual._replace(packed_entries=zstandard.compress(data, 1)).encode()
        index = LayerIndex.decode(stored, self._usual.diff_id)
        index.check()
        index.object_sizes(), index.sparse_objects(), list(index.splices()), list(index.framing())
        show(merge([index.entries()]))
