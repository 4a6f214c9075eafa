"""Everything about a tree that a user can see, in a form that compares."""

import errno
import hashlib
import os
import stat
import tarfile
import tempfile
from typing import NamedTuple


class Facts(NamedTuple):
    mode: str
    owner: tuple
    mtime: int
    links: int
    xattrs: dict
    content: object
    """A file's size and sha256, a symlink's target, or a device's numbers."""
    first_name: str
    """The first path that has the same inode."""


def snapshot(root):
    root, found, inodes = os.fspath(root), {}, {}
    pending = ["."]
    while pending:
        name = pending.pop()
        path = os.path.join(root, name)
        status = os.lstat(path)
        found[name] = Facts(
            stat.filemode(status.st_mode),
            (status.st_uid, status.st_gid),
            status.st_mtime_ns,
            status.st_nlink,
            _xattrs(path),
            _content(path, status),
            inodes.setdefault((status.st_dev, status.st_ino), name),
        )
        if stat.S_ISDIR(status.st_mode):
            pending += [os.path.normpath(f"{name}/{child}") for child in sorted(os.listdir(path), reverse=True)]
    return found


def _xattrs(path):
    try:
        return {key: os.getxattr(path, key, follow_symlinks=False) for key in os.listxattr(path, follow_symlinks=False)}
    except OSError as error:
        assert error.errno == errno.ENOTSUP  # How the kernel shows a SquashFS that has none.
        return {}


def _content(path, status):
    if stat.S_ISREG(status.st_mode):
        with open(path, "rb") as file:
            return status.st_size, hashlib.file_digest(file, "sha256").hexdigest()
    if stat.S_ISLNK(status.st_mode):
        return os.readlink(path)
    return os.major(status.st_rdev), os.minor(status.st_rdev)


def without_directory_times(facts):
    """Tools that extract leave the present time on directories that no entry names."""
    return {path: fact._replace(mtime=0) if fact.mode[0] == "d" else fact for path, fact in facts.items()}


def outline(root):
    """Each path's text, `-> target`, `/` for a directory, or the letter that `ls` shows for its type."""

    def describe(path, fact):
        if fact.mode[0] == "-":
            with open(os.path.join(root, path), errors="replace") as file:
                return file.read()
        return {"d": "/", "l": f"-> {fact.content}"}.get(fact.mode[0], fact.mode[0])

    return {path: describe(path, fact) for path, fact in snapshot(root).items() if path != "."}


def stored_files(root):
    """The content that a store holds, to show that nothing was left behind."""
    return {
        os.path.relpath(os.path.join(directory, name), root)
        for directory, _, names in os.walk(root)
        for name in names
        if directory != str(root) and not directory.endswith("/locks")
    }


def files_of(store, item):
    """The content of each regular file in an installed item's tree. It needs no mount."""
    with (
        tempfile.TemporaryDirectory() as work,
        tarfile.open(store.export(item, f"tar:{work}/tree").destination) as tree,
    ):
        return {member.name: tree.extractfile(member).read() for member in tree if member.isfile()}
