"""Real directory trees, and the SquashFS images that mksquashfs makes of them."""

import os
import random
import stat
from pathlib import Path

from tests.kit.cases import CAP_NET_RAW
from tests.kit.commands import run

RAW = "application/vnd.aos.image.component.full.v1+gzip"
FULL = "application/vnd.aos.image.component.full.v1+squashfs"
INCREMENT = "application/vnd.aos.image.component.inc.v1+squashfs"
DELETED = object()


def write_tree(root, files):
    """Text or bytes make a file, None a directory, and DELETED a character device 0:0."""
    root.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is DELETED:
            os.mknod(path, stat.S_IFCHR, 0)
        elif content is None:
            path.mkdir(exist_ok=True)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
    return root


def squash(tree, *options, name=None):
    image = Path(tree).with_name(name or f"{tree.name}.squashfs")
    run("mksquashfs", tree, image, "-noappend", "-quiet", "-no-progress", *options)
    return image


def component(layout, media_type, blob, **extra):
    """Tags a manifest of one firmware layer, as AosEdge writes it."""
    config = {"rootfs": {"type": "layers", "diff_ids": []}}
    return layout.tag(layout.manifest(blobs=[layout.blob(media_type, blob)], config=config, **extra))


def prose(seed, size):
    """Bytes that compress, but not to nothing."""
    generator = random.Random(seed)
    words = [generator.randbytes(generator.randint(2, 9)) for _ in range(500)]
    return b"".join(generator.choices(words, k=size // 2))[:size]


def every_kind(root):
    """A tree with each type of inode, in its basic and its extended form. It needs root."""
    files = {
        "empty": "",
        "small": "in a fragment",
        "twin": "in a fragment",
        "one-block": prose(1, 131072),
        "blocks-and-a-tail": prose(2, 1_200_000),
        "random": random.Random(3).randbytes(150_000),
        "program": Path("/bin/ls").read_bytes(),
        "sparse": bytes(1_100_000) + b"middle" + bytes(1_100_000),
        "nothing-inside": None,
        "a/deep/down/file": "deep",
        ".wh.is-an-ordinary-name": "here",
        "not-utf8-\udc80": "n",
        "n" * 255: "long",
        "zero-device": DELETED,
    }
    write_tree(root, files | {f"large/a-name-that-fills-metadata-blocks-{n}": str(n % 7) for n in range(700)})
    for suffix in ("", "-extended"):
        os.symlink("a/deep/" + "x" * 300, root / f"link{suffix}")
        os.mknod(root / f"char{suffix}", stat.S_IFCHR | 0o620, os.makedev(1, 3))
        os.mknod(root / f"block{suffix}", stat.S_IFBLK | 0o660, os.makedev(259, 70000))
        os.mkfifo(root / f"fifo{suffix}")
        os.mknod(root / f"socket{suffix}", stat.S_IFSOCK | 0o755)
    for path in root.glob("*-extended"):
        os.setxattr(path, "trusted.shared", b"a value that is stored once, out of line", follow_symlinks=False)
    os.link(root / "blocks-and-a-tail", root / "a/second-name")
    os.link(root / "fifo", root / "a/second-fifo")
    os.chown(root / "program", 1516583083, 70000)
    os.chmod(root / "program", 0o6755)
    os.setxattr(root / "program", "security.capability", CAP_NET_RAW)
    os.setxattr(root / "a", "user.binary", b"\0\xff" * 900)
    os.setxattr(root / "a", "trusted.shared", b"a value that is stored once, out of line")
    os.utime(root / "small", (0, 2**31 + 5))
    return root
