"""The fuzzer's targets take their seeds, and each input with which it has found a bug is refused."""

import struct

import msgpack
import pytest

import ocistore
from fuzz import TARGETS, target_class
from ocistore.formats.tar_writer import write_tar
from ocistore.store.packs.table import FOOTER, Footer
from ocistore.tree.entry import Entry

pytestmark = pytest.mark.needs("openssl", "mksquashfs", "skopeo")


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_gets_through_its_seeds(name, tmp_path):
    target, refused = target_class(name)(tmp_path), []
    for seed in target.seeds:
        try:
            target(seed)
        except ocistore.OcistoreError as error:
            refused.append(error)
    assert len(target.seeds) > 1 and refused == []


@pytest.mark.parametrize("row", [(2**40, 0, 2**32 - 1), (5, 99, 0), (0, 0, 0)], ids=["blocks", "fragment", "empty"])
def test_a_pack_whose_row_lies_outside_it_is_damaged(row, tmp_path):
    target = target_class("pack")(tmp_path)
    pack = bytearray(target.seeds[0])
    footer = Footer._make(FOOTER.unpack(pack[-FOOTER.size - 4 : -4]))
    struct.pack_into("<QII", pack, footer.table_start + 32 * footer.objects, *row)
    with pytest.raises(ocistore.IntegrityError, match="contradicts itself"):
        target(bytes(pack))


ROW = b"a", 0o100644, 0, 0, 0, 0, 0, b"", (), 0
INDEXES = {
    "no list": b"\0" + msgpack.packb(7),
    "no msgpack": b"\xc1",
    "a short row": msgpack.packb(ROW[:3]),
    "an unknown file type": msgpack.packb((b"a", 0o170644, *ROW[2:])),
    "a device that Linux cannot hold": msgpack.packb((*ROW[:6], 2**32, *ROW[7:])),
    "a time that it cannot": msgpack.packb((*ROW[:4], 2**64 - 1, *ROW[5:])),
    "an object that it lacks": msgpack.packb((*ROW[:9], 99, 0, None)),
    "a path that leads up": msgpack.packb((b"../a", *ROW[1:])),
}


def test_a_malformed_layer_index_is_damaged(tmp_path):
    target = target_class("layer-index")(tmp_path)
    target(msgpack.packb(ROW))
    for data in INDEXES.values():
        with pytest.raises(ocistore.IntegrityError, match="is damaged"):
            target(data)


@pytest.mark.parametrize("name", [b"user.\xef", b"user.a=b"])
def test_an_xattr_that_a_tar_cannot_have_is_refused_and_not_garbled(name):
    with pytest.raises(ocistore.FormatError, match="a tar cannot have the xattr"):
        list(write_tar([Entry(b"a", 0o100644, xattrs=((name, b""),))], list))
