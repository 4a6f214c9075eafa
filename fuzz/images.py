"""Layers and deltas."""

import gzip
import hashlib
import os
import tarfile
from contextlib import closing

import zstandard

import ocistore
from ocistore.delta import wire
from ocistore.formats.chunks import Bytes, ChunkReader
from ocistore.formats.compression import decompressed
from ocistore.formats.erofs import metadata_image
from ocistore.formats.squashfs.blocks import Cache
from ocistore.formats.squashfs.image import SquashFS
from ocistore.formats.tar import TarReader
from ocistore.formats.tar_writer import write_tar
from ocistore.spec.digest import Digest
from ocistore.store.content.layer_index import IndexBuilder
from ocistore.tree.merge import Merge, lowerdir, merge, overlay_layer
from ocistore.tree.skeleton import skeletons
from tests.kit import tars
from tests.kit.cases import CASES
from tests.kit.commands import run
from tests.kit.firmware import prose, squash, write_tree
from tests.kit.images import Layout


def show(tree):
    """What the kernel engine and the mount do with a tree."""
    metadata_image(tree, lambda _node: b"/redirect")
    for path in (b"etc/passwd", b"a/b/c", b"link/x"):
        tree.find(path)


class Tar:
    """Two layers' tars, with `NEXT` between them. Their headers' checksums are put right first."""

    NEXT = b"\nnext layer\n"

    def __init__(self, directory):
        small = [case.tars[-2:] for case in CASES.values() if sum(map(len, case.tars)) < 40_000]
        long = tars.file("d/" * 60 + "name", "x", xattrs={"user.a": b"\xff"}, uid=2**24), tars.symlink("s", "t" * 200)
        sparse = write_tree(directory / "sparse", {"holes": ""}) / "holes"
        os.truncate(sparse, 1 << 20)
        with open(sparse, "ab") as file:
            file.write(b"end")
        forms = ("--format=gnu",), *(("--format=pax", f"--sparse-version={each}") for each in ("0.0", "0.1", "1.0"))
        for number, flags in enumerate(forms):
            run("tar", "--sparse", *flags, "-C", sparse.parent, "-cf", directory / f"{number}.tar", "holes")
        small += [[path.read_bytes()] for path in directory.glob("*.tar")]
        small += [[tars.tar(*long, format=each)] for each in (tarfile.PAX_FORMAT, tarfile.GNU_FORMAT)]
        self.seeds = [
            self.NEXT.join(each.rstrip(b"\0").ljust(-(-len(each.rstrip(b"\0")) // 512) * 512, b"\0") for each in layers)
            for layers in small
        ]
        self.seeds += [compress(tars.tar(*long)) for compress in (gzip.compress, zstandard.compress)]

    def __call__(self, data):
        indexes = [self.index_of(self._with_checksums(each)) for each in data.split(self.NEXT, 1)]
        merge(skeletons([index.bare_entries for index in indexes]))
        try:  # An import has only checked the skeletons.
            tree = merge(index.entries() for index in indexes)
        except ocistore.OcistoreError as error:
            raise AssertionError("its skeletons merge, and it does not") from error
        show(tree)
        entries = list(indexes[-1].entries())
        lowerdir(entries)
        for _ in write_tar((each._replace(size=0) for each in entries), lambda _entry: ()):
            pass

    @staticmethod
    def _with_checksums(data):
        blocks = (data[at : at + 512] for at in range(0, len(data), 512))
        return b"".join(tars.with_checksum(each) if each[257:262] == b"ustar" else each for each in blocks)

    @staticmethod
    def index_of(data):
        """It must give back the tar."""
        stream, builder, contents = ChunkReader(decompressed([data])), IndexBuilder(), []
        for entry, stored, extents in TarReader(stream, builder.add_framing):
            contents += [stream.exactly(stored)] if entry.size else []
            builder.add_entry(entry, hashlib.sha256(contents[-1]).digest() if entry.size else b"", extents)
        index = builder.finish(Digest.of(data), len(data))
        framing, pairs = ChunkReader(index.framing()), zip(index.splices(), contents, strict=True)
        rebuilt = b"".join(framing.exactly(splice.framing) + content for splice, content in pairs)
        assert rebuilt + b"".join(framing.rest()) == b"".join(decompressed([data]))
        try:
            index.check()
        except ocistore.OcistoreError as error:
            raise AssertionError("an index that we have written counts as damaged") from error
        return index


class Squash:
    """A SquashFS image. Most seeds are uncompressed, so that mutations reach its tables."""

    def __init__(self, directory):
        tree = write_tree(
            directory / "tree", {"a/b/c": "small", "blocks": prose(1, 9000), "holes": bytes(9000), "empty": ""}
        )
        (tree / "link").symlink_to("a/b")
        (tree / "again").hardlink_to(tree / "blocks")
        os.mkfifo(tree / "fifo")
        common = "-b", "4096", "-nopad", "-p", "null c 666 0 0 1 3"
        forms = (
            ("-noI", "-noF", "-noX"),
            ("-noI", "-no-fragments"),
            *(("-comp", each) for each in ("xz", "lz4", "lzo", "zstd")),
        )
        self.seeds = [squash(tree, *common, *flags).read_bytes() for flags in forms]
        for name in ("a", "blocks"):
            os.setxattr(tree / name, "user.shared", b"a value that is stored once")
        self.seeds.append(squash(tree, *common, "-noI", "-noF", "-noX").read_bytes())

    def __call__(self, data):
        image = SquashFS(b"", lambda: Bytes(data), Cache(1 << 20))
        entries, merged = image.check_contents(lambda _count: None), Merge()
        image.has_xz_filters()
        for entry in (each for each in entries if each.size):
            with closing(entry.content.open()) as file:
                assert len(file.read(0, 1 << 20)) == min(entry.size, 1 << 20)
        merged.add_tree(entries)
        merged.add_overlay(entries)
        show(merged.finish())
        overlay_layer(entries, b"user.overlay.opaque")


class Delta:
    """A delta's header, as JSON; or the number of a seed in one byte, and its payload. What is taken must be right."""

    def __init__(self, directory):
        self._store, self._file, self._deltas = ocistore.Store(directory / "store"), directory / "delta", []
        versions = {
            "1": {"same": prose(1, 600), "changed": prose(2, 3000), "gone": "x"},
            "2": {"same": prose(1, 600), "changed": prose(2, 3000) + b"more", "d/new": "new"},
        }
        for version, files in versions.items():
            layout = Layout(directory / f"layout{version}")
            layer = tars.tar(*(tars.file(*each) for each in files.items()), tars.symlink("link", version))
            self._store.import_image(layout.tag(layout.manifest(layer.rstrip(b"\0") + bytes(1500))), f"tars:{version}")
            self._store.import_image(squash(write_tree(directory / f"tree{version}", files)), f"tree:{version}")
            (raw := directory / "raw.img").write_bytes(files["changed"])
            self._store.import_image(raw, f"raw:{version}", type="component")
        self._right, self.seeds = {}, []
        for number, name in enumerate(("tars", "tree", "raw")):
            self._store.delta(f"{name}:1", f"{name}:2", self._file)
            self._right[name] = self._store.inspect(f"{name}:2").images[0].content_digest
            self._store.remove(f"{name}:2")
            header, stream = wire.reading([self._file.read_bytes()])
            body = (
                zstandard.ZstdDecompressor().decompressobj().decompress(self._file.read_bytes()[len(wire.MAGIC) + 1 :])
            )
            self._deltas.append(
                (header.documents, payload := b"".join(stream.rest()), body[8 : 8 + int.from_bytes(body[:8], "little")])
            )
            self.seeds += [bytes([number]) + payload, self._deltas[-1][2]]

    def __call__(self, data):
        if is_header := data[:1] == b"{":
            documents, payload, _ = next((each for each in self._deltas if each[2][-110:-20] in data), self._deltas[0])
            header = data
        else:
            (documents, _, header), payload = self._deltas[int.from_bytes(data[:1]) % 3], data[1:]
        head = b"".join(wire.number(len(part)) + part for part in (header, *documents))
        body = zstandard.compress(head + hashlib.sha256(head).digest() + payload, 1)
        self._file.write_bytes(wire.MAGIC + bytes([wire.VERSION]) + body)
        item = self._store.import_image(self._file, "new:1")
        try:
            assert self._store.verify(item) == []
            assert is_header or self._store.inspect(item).images[0].content_digest in self._right.values()
        finally:
            self._store.remove(item)
