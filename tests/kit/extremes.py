"""Inputs of a given size, for each limit in `docs/security.md`. Each builder returns the command to run."""

import gzip
import hashlib
import itertools
import json
import lzma
import os
import subprocess
import tarfile
from collections.abc import Callable
from typing import NamedTuple

import zstandard

from tests.kit.commands import run
from tests.kit.images import HOST, LAYER, Layout, busybox_layer, digest
from tests.kit.keys import identity
from tests.kit.tars import directory, file, tar, with_checksum

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


class Limit(NamedTuple):
    most: int
    build: Callable
    """Takes an empty directory, a `Cli` and the size."""
    is_heavy: bool
    """Whether it takes too long, or too much, for a test."""


LIMITS = {}


def limit(name, most, *, is_heavy=False):
    return lambda build: LIMITS.setdefault(name, Limit(most, build, is_heavy))


def _image(work, *layers, **options):
    layout = Layout(work / "layout")
    return "import", layout.tag(layout.manifest(*layers or [tar(file("a"))], **options)), "app:1"


def _streamed(work, chunks):
    """An image whose one tar is never in memory."""
    layout, whole, compressor = Layout(work / "layout"), hashlib.sha256(), zstandard.ZstdCompressor(1).compressobj()
    blob = b"".join(whole.update(chunk) or compressor.compress(chunk) for chunk in chunks) + compressor.flush()
    config = {"rootfs": {"type": "layers", "diff_ids": [f"sha256:{whole.hexdigest()}"]}}
    return "import", layout.tag(layout.manifest(blobs=[layout.blob(f"{LAYER}+zstd", blob)], config=config)), "app:1"


def _header(name, kind=tarfile.REGTYPE, size=0):
    """Python's tarfile is too slow for millions."""
    fields = (
        b"0000755\0",
        b"0000000\0" * 2,
        b"%011o\0" % size,
        b"00000000000\0",
        b" " * 8,
        kind,
        bytes(100),
        b"ustar\x0000",
    )
    return with_checksum((name.ljust(100, b"\0") + b"".join(fields)).ljust(512, b"\0"))


def _extended(kind, data):
    return _header(b"extended", kind, len(data)) + data + bytes(-len(data) % 512)


def _comment(size):
    """A PAX header of exactly that size."""
    return _extended(tarfile.XHDTYPE, (b"%d comment=" % size).ljust(size - 1, b"x") + b"\n")


def _padded(document, size):
    return json.dumps(document).encode().ljust(size)


@limit("A document", 4 * MIB)
def _document(work, _cli, size):
    layout = Layout(work / "layout")
    manifest = layout.manifest(tar(file("a")))
    return "import", layout.tag(layout.blob(manifest["mediaType"], _padded(layout.read(manifest), size))), "app:1"


@limit("A file that the user names", 4 * MIB)
def _named_file(work, _cli, size):
    (work / "unit.json").write_bytes(_padded({"formatVersion": 1, "version": "1.0.0", "nodes": []}, size))
    return "unit-config", "set", work / "unit.json"


@limit("All documents of an image", 32 * MIB)
def _documents(work, _cli, size):
    layout, entries = Layout(work / "layout"), []
    for number in range(8):
        manifest = layout.read(entry := layout.for_platform(f"linux/arch{number}"))
        size -= manifest["config"]["size"] + 3_900_000
        entries.append(entry | layout.blob(entry["mediaType"], _padded(manifest, 3_900_000)))
    index = layout.index(*entries)
    return "import", layout.tag(layout.blob(index["mediaType"], _padded(layout.read(index), size))), "--all-platforms"


@limit("Nesting of indexes", 8)
def _nesting(work, _cli, depth):
    entry = (layout := Layout(work / "layout")).manifest(tar(file("a")))
    for _ in range(depth):
        entry = layout.index(entry)
    return "import", layout.tag(entry)


@limit("Manifests and indexes", 1024)
def _manifests(work, _cli, count):
    own = (layout := Layout(work / "layout")).for_platform(f"linux/{HOST}")
    return "import", layout.tag(layout.index(*[own] * (count - 1)))


@limit("Layers", 500)
def _layers(work, _cli, count):
    return _image(work, *(tar(file(str(number))) for number in range(count)))


@limit("Recipients of an encrypted layer", 256, is_heavy=True)
def _recipients(work, _cli, count):
    """Ours is the last, so that all are tried."""
    stranger, own = (identity(work, name, key="rsa:4096") for name in ("stranger", "own"))
    for each in (stranger, own):
        run("openssl", "pkey", "-in", each.key, "-pubout", "-out", each.key.with_suffix(".pub"))
    whom = (f"--encryption-key=jwe:{each.key.with_suffix('.pub')}" for each in (*[stranger] * (count - 1), own))
    run("skopeo", "--insecure-policy", "copy", "--quiet", *whom, f"oci:{_image(work)[1]}:1", f"oci:{work}/encrypted:1")
    return "import", work / "encrypted", "app:1", "--decryption-key", own.key


@limit("Entries that are files", 2_000_000, is_heavy=True)
def _files(work, _cli, count):
    names = (b"%d/%d" % divmod(number, 1000) for number in range(count))
    return _streamed(work, (_header(name, size=len(name)) + name.ljust(512, b"\0") for name in names))


@limit("Entries that are directories", 2_000_000, is_heavy=True)
def _directories(work, _cli, count):
    return _streamed(work, (_header(b"%d/%d" % divmod(number, 1000), tarfile.DIRTYPE) for number in range(count)))


@limit("Implied directories", 250_000, is_heavy=True)
def _implied(work, _cli, count):
    return _streamed(work, (_header(b"%d/a" % number) for number in range(count)))


@limit("A path", 4095)
def _path(work, _cli, length):
    return _image(work, tar(file(("d" * 99 + "/") * 40 + "f" * (length - 4000))))


@limit("A name in a path", 255)
def _name(work, _cli, length):
    return _image(work, tar(file("f" * length)))


@limit("An extended header", MIB)
def _extended_header(work, _cli, size):
    return _streamed(work, [_comment(size), _header(b"a")])


@limit("Extended headers of an entry", 32)
def _extended_headers(work, _cli, count):
    return _streamed(work, [_comment(20) * count, _header(b"a")])


@limit("An xattr", 64 * KIB)
def _xattr(work, _cli, size):
    return _image(work, tar(directory("a", xattrs={"user.a": b"x" * size})))


@limit("Names of a layer", 256 * MIB, is_heavy=True)
def _names(work, _cli, size):
    def entry(number, length):
        path = (b"d" * 199 + b"/") * ((length - 10) // 200)
        return _extended(tarfile.GNUTYPE_LONGNAME, path + (b"%d" % number).rjust(length - len(path), b"f")) + _header(
            b"a"
        )

    count, rest = divmod(size, 4050)
    return _streamed(work, itertools.starmap(entry, enumerate([4050] * count + [rest])))


@limit("Bytes after a tar's end", 64 * MIB)
def _trailer(work, _cli, size):
    return _streamed(work, [_header(b"a"), bytes(1024), bytes(size)])


@limit("Holes", 64 * GIB, is_heavy=True)
def _holes(work, _cli, size):
    sparse = {"GNU.sparse.size": str(size + 1), "GNU.sparse.numblocks": "1", "GNU.sparse.map": f"{size},1"}
    return _image(work, tar(file("holes", "x", pax=sparse)))


@limit("A zstd window", 128 * MIB)
def _window(work, _cli, size):
    """A frame states a power of two, and how many eighths of it to add."""
    layer, power = tar(file("a")), size.bit_length() - 1
    descriptor = (power - 10) << 3 | -(-(size - (1 << power)) >> (power - 3))
    frame = b"\x28\xb5\x2f\xfd\0" + bytes([descriptor]) + (len(layer) << 3 | 1).to_bytes(3, "little") + layer
    layout = Layout(work / "layout")
    config = {"rootfs": {"type": "layers", "diff_ids": [digest(layer)]}}
    return "import", layout.tag(layout.manifest(blobs=[layout.blob(f"{LAYER}+zstd", frame)], config=config))


@limit("The dictionary of an xz archive", 96 * MIB)
def _dictionary(work, _cli, size):
    """The next size that xz can state is 128 MiB."""
    filters = [{"id": lzma.FILTER_LZMA2, "dict_size": size, "preset": 0}]
    (work / "rootfs.tar.xz").write_bytes(lzma.compress(tar(file("a")), filters=filters))
    return "import", f"tar:{work}/rootfs.tar.xz"


@limit("A hostname", 64)
def _hostname(work, _cli, length):
    return _image(work, item_config={"hostname": "h" * length})


@limit("A storageLimit", 1024 * GIB)
def _storage(work, _cli, size):
    return _image(work, item_config={"quotas": {"storageLimit": size}})


@limit("Volumes", 128, is_heavy=True)
def _volumes(work, cli, count):
    cli(*_image(work, busybox_layer(), config={"config": {"Volumes": {f"/v{number}": {} for number in range(count)}}}))
    return "run", "app", "--read-only", "--", "true"


@limit("allowedConnections", 1024, is_heavy=True)
def _connections(work, cli, count):
    allowed = {f"peer/{1 + number}/tcp": {} for number in range(count)}
    cli(*_image(work, busybox_layer(), item_config={"allowedConnections": allowed}))
    return "run", "app", "--network", "bridge", "--", "true"


@limit("Blocks of a SquashFS", 4_000_000, is_heavy=True)
def _blocks(work, _cli, count):
    (work / "tree").mkdir()
    (work / "tree/holes").touch()
    os.truncate(work / "tree/holes", 4096 * count)
    run("mksquashfs", work / "tree", work / "image.squashfs", "-b", "4096", "-quiet", "-no-progress", "-comp", "lz4")
    return "import", work / "image.squashfs"


@limit("A tar's headers in a delta", 4 * GIB, is_heavy=True)
def _framing(work, cli, size):
    def chunks():
        yield from (_comment(MIB - 1024) + _header(b"%d" % number) for number in range(size // MIB))
        yield bytes(size % MIB)

    builder = type(cli)(work / "builder")
    old = _image(work)[1]
    for each in (cli, builder):
        each("import", old, "old:1")
    builder(*_streamed(work / "new", chunks()))
    if size > 4 * GIB:
        cli.root = builder.root
        return "delta", "old", "app", work / "delta"
    subprocess.run(
        builder.command("delta", "old", "app", work / "delta"), capture_output=True, timeout=3600, check=True
    )
    return "import", work / "delta"


def _status(work, **sections):
    (work / "status.json").write_text(json.dumps(sections))
    return "apply", work / "status.json", "--dry-run"


@limit("Items of a desired status", 1024)
def _items(work, _cli, count):
    item = {"version": "1.0.0", "indexDigest": digest(b"")}
    return _status(work, items=[item | {"item": {"id": str(number), "type": "service"}} for number in range(count)])


@limit("Instances", 4096)
def _instances(work, _cli, count):
    return _status(work, items=[], instances=[{"item": {"id": "a"}, "subject": {"id": "b"}, "numInstances": count}])


def _bundle(work, items, **more):
    images = [{"path": "layer.tar", "archInfo": {"architecture": HOST}}]
    entries = [
        {"identity": {"type": "layer", "codename": f"l{n}"}, "version": "1.0.0", "images": images} for n in range(items)
    ]
    content = gzip.compress(tar(file("layer.tar", tar(file("a")))))
    config = json.dumps({"schemaVersion": 2, "items": entries, **more})
    (work / "bundle.tar").write_bytes(tar(file("config.yaml", config), file("batch.tar.gz", content)))
    return "import", work / "bundle.tar"


@limit("Items of a bundle", 1024, is_heavy=True)
def _bundle_items(work, _cli, count):
    return _bundle(work, count)


@limit("Values in a config.yaml", 100_000, is_heavy=True)
def _values(work, _cli, count):
    """The rest of the document has 14."""
    return _bundle(work, 1, comment=[0] * (count - 14))
