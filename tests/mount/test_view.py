"""The view by itself, with no mount and no privilege."""

import errno
import stat
from contextlib import closing

import pytest

from ocistore import IntegrityError
from ocistore.mount.inodes import ROOT
from ocistore.mount.view import FOREVER, View, Wait
from tests.kit.images import digest
from tests.kit.objects import has_object, replace_object
from tests.kit.tars import file, hard_link, symlink, tar

LAYER = tar(file("d/f", "content", 0o640, uid=7), hard_link("d/again", "d/f"), symlink("link", "d/f"))


class Kernel:
    """Calls a view as the adapter does, and remembers what it has looked up."""

    def __init__(self, view):
        self.view, self.looked_up = view, []

    def call(self, method, *arguments):
        while True:
            try:
                return getattr(self.view, method)(*arguments)
            except Wait as wait:
                wait.work()()

    def find(self, path):
        inode = ROOT
        for name in path.split("/"):
            if (answer := self.call("lookup", inode, name.encode())) is None:
                return None
            self.looked_up.append(inode := answer.inode)
        return answer

    def names(self, path):
        handle, found = self.call("open_directory", self.find(path).inode), []
        self.call("list_directory", handle, 0, lambda name, *_: found.append(name.decode()) or True)
        self.call("close_directory", handle)
        return found

    def forget_all(self):
        while self.looked_up:
            self.call("forget", self.looked_up.pop(), 1)


@pytest.fixture
def kernel(store, cleanup):
    def make(**options):
        view = View(store._store, **options)
        cleanup.enter_context(closing(view.holds))
        return Kernel(view)

    return make


def test_a_tree_is_looked_up_listed_and_read(store, image, kernel):
    store.import_image(image(LAYER), "a:1")
    mount = kernel()
    assert mount.names("items/a/1/rootfs/d") == [".", "..", "again", "f"]
    found, again = (mount.find(f"items/a/1/rootfs/d/{name}") for name in ("f", "again"))
    assert (found.node.mode, found.node.uid, found.node.links) == (stat.S_IFREG | 0o640, 7, 2)
    assert (again.inode, found.validity) == (found.inode, FOREVER)
    assert mount.call("read", mount.call("open", found.inode), 2, 100) == b"ntent"
    assert mount.find("items/a/1/rootfs/link").node.link == b"d/f"


def test_only_a_name_inside_an_item_is_absent_for_good(store, image, kernel):
    store.import_image(image(LAYER), "a:1")
    mount = kernel()
    assert mount.find("items/a/1/rootfs/absent") is None
    with pytest.raises(OSError) as failure:
        mount.find("items/b")
    assert failure.value.errno == errno.ENOENT
    store.import_image(image(), "b:1")  # Through the view's own connection to the catalog.
    assert mount.names("items") == [".", "..", "a", "b"]


def test_a_replaced_tree_keeps_its_inodes_and_its_data_until_it_is_forgotten(store, image, kernel):
    store.import_image(image(LAYER), "a:1")
    mount = kernel()
    old = mount.find("items/a/1/rootfs/d/f")
    store.import_image(image(tar(file("d/f", "new"))), "a:1")
    assert mount.find("items/a/1/rootfs/d/f").inode != old.inode
    handle = mount.call("open", old.inode)
    assert mount.call("read", handle, 0, 100) == b"content"
    mount.call("close", handle)
    mount.forget_all()
    store.gc()
    assert not has_object(store.root, b"content")


@pytest.mark.parametrize(("names", "holds"), [("a", [("open",)]), ("ab", [(), ()])])
def test_a_file_of_a_layer_holds_its_item_unless_several_share_it(names, holds, store, image, kernel):
    for name in names:
        store.import_image(image(LAYER, tar(file(name))), f"{name}:1")
    mount = kernel()
    handle = mount.call("open", mount.find(f"layers/sha256/{digest(LAYER)[7:]}/d/f").inode)
    assert [item.holds for item in store.items()] == holds
    mount.call("close", handle)
    assert not any(item.holds for item in store.items())


def test_a_damaged_file_is_not_opened_when_reads_are_verified(store, image, kernel):
    store.import_image(image(LAYER), "a:1")
    replace_object(store.root, b"content", b"CONTENT")
    mount = kernel(verify_reads=True)
    with pytest.raises(IntegrityError, match="damaged"):
        mount.call("open", mount.find("items/a/1/rootfs/d/f").inode)
