"""Looking at a store's objects, and harming one alone, whether it is plain or in a pack."""

import hashlib
import random
import tempfile
from contextlib import closing
from pathlib import Path

import ocistore
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Layout
from ocistore.store.packs.writer import PackWriter
from tests.kit.commands import overwrite, run


def sha256(content):
    return hashlib.sha256(content).digest()


def object_path(root, content):
    """Where it is if it is plain."""
    name = sha256(content).hex()
    return Path(root, "objects", name[:2], name[2:])


def packs(root):
    """The oldest first."""
    return sorted(Path(root, "packs").glob("*.pack"))


def plain_objects(root):
    return set(Path(root).glob("objects/*/*"))


def make_format_1(root):
    """An empty store, as the first release makes it."""
    with ocistore.Store(root) as store:
        assert store.items() == []
    Path(root, "packs").rmdir()
    Path(root, "ocistore.format").write_text("1\n")
    run("sync", "--file-system", root)


def stored_objects(root):
    """The sha256 of each live copy."""
    return sorted(raw for raw, _ in ContentStore(Layout(root)).objects.scan())


def has_object(root, content):
    store = ContentStore(Layout(root))
    return store.has_file(Kind.OBJECT, sha256(content)) and store.is_intact(Kind.OBJECT, sha256(content))


def replace_object(root, content, wrong):
    """Give an object other bytes, or with None lose it. Its pack is written anew, so that no other object suffers."""
    directory = ContentStore(Layout(root)).objects.packs
    directory.refresh()
    if (place := directory.find(sha256(content))) is None:
        object_path(root, content).unlink() if wrong is None else overwrite(object_path(root, content), wrong)
        return
    pack, victim = place
    if wrong is None:
        pack.mark_dead([victim])
        return
    draft = Path(root, "packs/draft")
    with open(draft, "wb") as file, closing(PackWriter(file, pack.table.footer.codec)) as writer:
        for row in pack.in_stored_order(row for row, is_dead in enumerate(pack.dead) if not is_dead):
            right = pack.read(pack.table.placement(row), 0, 1 << 40)
            writer.add(pack.table.digest(row), wrong if row == victim else right)
        writer.finish()
    directory.publish(draft)
    Path(pack.path).unlink()


def harm_object(root, content, harm):
    """Do to an object what a harm does to a file."""
    with tempfile.TemporaryDirectory() as work:
        (file := Path(work, "file")).write_bytes(content)
        harm(file, random.Random(0))
        replace_object(root, content, file.read_bytes() if file.exists() else None)
