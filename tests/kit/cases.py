"""Stacks of layers that broke other tools, each with the right tree."""

import tarfile
from typing import NamedTuple

from tests.kit.tars import device, directory, fifo, file, hard_link, symlink, tar

CAP_NET_RAW = bytes.fromhex("0100000200200000000000000000000000000000")


class Case(NamedTuple):
    layers: list
    outline: dict
    umoci: bool = True
    """Whether the specification decides it, so that umoci is an oracle."""
    lowerdirs: bool = True
    """Whether each layer means the same by itself, so that an overlay of them is the same tree."""

    @property
    def tars(self):
        return [layer if isinstance(layer, bytes) else tar(*layer) for layer in self.layers]


CASES = {
    "directory-deleted-and-made-again": Case(
        [[file("d1/d2/foo")], [file(".wh.d1")], [directory("d1/d2")]], {"d1": "/", "d1/d2": "/"}
    ),
    "opaque-marker-after-a-file": Case(
        [[file("dir/foo")], [file("dir/bar", "new"), file("dir/.wh..wh..opq")]], {"dir": "/", "dir/bar": "new"}
    ),
    "whiteout-then-a-file-below-it": Case(
        [[file("a/old")], [file(".wh.a"), file("a/new", "n")]], {"a": "/", "a/new": "n"}
    ),
    "whiteout-after-its-own-layers-file": Case(
        [[file("a", "old")], [file("a", "new"), file(".wh.a")]], {"a": "new"}, umoci=False
    ),
    "whiteout-of-one-hard-link": Case([[file("a", "x"), hard_link("b", "a")], [file(".wh.a")]], {"b": "x"}),
    "whiteouts-of-nothing": Case(
        [[file("a", "x")], [file(".wh.absent"), file(".wh."), file(".wh.."), file(".wh...")]], {"a": "x"}, umoci=False
    ),
    "hard-link-to-a-lower-file": Case([[file("a", "x")], [hard_link("b", "a")]], {"a": "x", "b": "x"}, lowerdirs=False),
    "hard-link-to-a-lower-file-that-goes": Case(
        [[file("a", "x")], [hard_link("b", "a"), file(".wh.a")]], {"b": "x"}, lowerdirs=False
    ),
    "replacing-one-hard-link": Case([[file("a", "x"), hard_link("b", "a")], [file("a", "y")]], {"a": "y", "b": "x"}),
    "each-type-replaces-another": Case(
        [
            [file("d/in"), file("f"), symlink("s", "d"), file("h/in"), directory("m", 0o700), file("m/1")],
            [
                file("d", "x"),
                symlink("f", "d"),
                directory("s"),
                hard_link("h", "d"),
                directory("m", uid=5),
                file("m/2"),
            ],
        ],
        {"d": "x", "f": "-> d", "s": "/", "h": "x", "m": "/", "m/1": "", "m/2": ""},
    ),
    "implied-parents": Case([[file("x/y/file")]], {"x": "/", "x/y": "/", "x/y/file": ""}),
    "implied-parent-keeps-its-mode": Case([[directory("tmp", 0o1777)], [file("tmp/f")]], {"tmp": "/", "tmp/f": ""}),
    "implied-parent-replaces-a-file": Case([[file("a")], [file("a/b")]], {"a": "/", "a/b": ""}, umoci=False),
    "through-a-lower-symlink": Case(
        [[file("usr/lib/old"), symlink("lib", "usr/lib")], [file("lib/x"), file("lib/.wh.old")]],
        {"usr": "/", "usr/lib": "/", "usr/lib/x": "", "lib": "-> usr/lib"},
        lowerdirs=False,
    ),
    "directory-replaces-a-symlink": Case(
        [[file("usr/lib/old"), symlink("lib", "usr/lib")], [directory("lib"), file("lib/.wh..wh..opq"), file("lib/x")]],
        {"usr": "/", "usr/lib": "/", "usr/lib/old": "", "lib": "/", "lib/x": ""},
    ),
    "symlinks-stay-inside": Case(
        [[symlink("up", "../../.."), symlink("top", "/etc"), directory("etc"), file("up/a"), file("top/b")]],
        {"up": "-> ../../..", "top": "-> /etc", "etc": "/", "a": "", "etc/b": ""},
    ),
    "one-path-twice": Case([[file("a", "1"), file("a", "2")]], {"a": "2"}),
    "one-layer-twice": Case(
        [[file("a", "1")], [file("a", "2"), file("b")], [file("a", "1")]], {"a": "1", "b": ""}, lowerdirs=False
    ),
    "empty-layers": Case([[file("a")], [], b""], {"a": ""}),
    "no-layers": Case([], {}, lowerdirs=False),
    "unclean-names": Case(
        [[file("./a"), file("/b"), file("c//d"), file("../../e"), file("c/../f"), hard_link("g", "/../a")]],
        {"a": "", "b": "", "c": "/", "c/d": "", "e": "", "f": "", "g": ""},
    ),
    "overlay-xattrs-steer-nothing": Case(
        [
            [file("d/lower"), file("secret", "s")],
            [
                directory("d", xattrs={"trusted.overlay.opaque": b"y"}),
                file("f", "own", xattrs={"trusted.overlay.redirect": b"/secret", "trusted.overlay.metacopy": b""}),
            ],
        ],
        {"d": "/", "d/lower": "", "secret": "s", "f": "own"},
        umoci=False,
    ),
    "attributes": Case(
        [
            [
                directory(".", 0o751, uid=3, gid=4),
                file("setuid", "s", 0o4755, uid=1516583083, gid=1516583084),
                directory("shared", 0o3770, xattrs={"user.on-directory": b"1"}),
                file("early", mtime=-86400),
                file("earlier", pax={"mtime": "-1.25"}),
                file("precise", pax={"mtime": "1700000000.123456789", "comment": "no xattr"}),
                file("ping", "p", 0o755, xattrs={"security.capability": CAP_NET_RAW, "user.binary": b"\0\xff\n"}),
                device("null", 1, 3),
                device("disk", 259, 70000, tarfile.BLKTYPE),
                fifo("pipe"),
                symlink("link", "x" * 300, uid=7),
                file("not-utf8-\udc80\udcff", "n"),
                file("n" * 255),
            ]
        ],
        {"setuid": "s", "shared": "/", "early": "", "earlier": "", "precise": "", "ping": "p", "null": "c", "disk": "b"}
        | {"pipe": "p", "link": "-> " + "x" * 300, "not-utf8-\udc80\udcff": "n", "n" * 255: ""},
    ),
}
