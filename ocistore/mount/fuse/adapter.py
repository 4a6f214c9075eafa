"""Translates between pyfuse3 and the view."""

import errno
import functools
import logging
import os
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, Concatenate, ParamSpec, TypeVar

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FUSEError, RequestContext

from ocistore.errors import NotFoundError, OcistoreError
from ocistore.mount.view import FOREVER, Answer, View, Wait
from ocistore.spec import limits

P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger("ocistore")

_BLOCK = 4096


def _handler(
    answer: Callable[Concatenate["Adapter", P], T],
) -> Callable[Concatenate["Adapter", P], Coroutine[Any, Any, T]]:
    """Wait when the view asks for it, and let no error but FUSEError out: any other would end the mount."""

    @functools.wraps(answer)
    async def handle(self: "Adapter", /, *arguments: P.args, **named: P.kwargs) -> T:
        try:
            while True:
                try:
                    return answer(self, *arguments, **named)
                except Wait as wait:
                    await self.wait(wait)
        except FUSEError:
            raise
        except (FileNotFoundError, NotFoundError):
            raise FUSEError(errno.ENOENT) from None
        except Exception as error:
            log.error("%s: %s", answer.__name__, error, exc_info=not isinstance(error, OcistoreError | OSError))
            raise FUSEError(errno.EIO) from None

    return handle


class Adapter(pyfuse3.Operations):
    """The view's calls as pyfuse3's operations."""

    supports_dot_lookup = False
    enable_acl = True

    def __init__(self, view: View, store_root: str) -> None:
        super().__init__()
        self._view, self._store_root = view, store_root
        self._under_way: dict[object, trio.Event] = {}

    async def wait(self, wait: Wait) -> None:
        """Do the work on a thread, or wait for whoever is already doing it."""
        if wait.key in self._under_way:
            await self._under_way[wait.key].wait()
            return
        self._under_way[wait.key] = trio.Event()
        try:
            finish = await trio.to_thread.run_sync(wait.work)
            finish()
        finally:
            self._under_way.pop(wait.key).set()

    @_handler
    def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        answer = self._view.lookup(parent_inode, name)
        if answer is not None:
            return _attributes(answer)
        absent = EntryAttributes()  # Inode 0 is the only way to have the kernel remember that a name is not there.
        absent.entry_timeout = FOREVER
        return absent

    @_handler
    def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for inode, count in inode_list:
            self._view.forget(inode, count)

    @_handler
    def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        return _attributes(self._view.attributes(inode))

    @_handler
    def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return self._view.node(inode).link

    @_handler
    def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        for key, value in self._view.node(inode).xattrs:
            if key == name:
                return value
        raise FUSEError(errno.ENODATA)

    @_handler
    def listxattr(self, inode: int, ctx: RequestContext) -> list[bytes]:
        return [name for name, _ in self._view.node(inode).xattrs if ctx.uid == 0 or not name.startswith(b"trusted.")]

    @_handler
    def opendir(self, inode: int, ctx: RequestContext) -> int:
        return self._view.open_directory(inode)

    @_handler
    def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        def offer(name: bytes, answer: Answer, position: int) -> bool:
            return pyfuse3.readdir_reply(token, name, _attributes(answer), position)

        self._view.list_directory(fh, start_id, offer)

    @_handler
    def releasedir(self, fh: int) -> None:
        self._view.close_directory(fh)

    @_handler
    def open(self, inode: int, flags: int, ctx: RequestContext) -> pyfuse3.FileInfo:
        if flags & os.O_ACCMODE != os.O_RDONLY:
            raise FUSEError(errno.EROFS)
        handle = self._view.open(inode)
        # Handing a small file to the kernel now saves it asking. If that fails, it asks, and gets the error then.
        with suppress(OSError, OcistoreError):
            if content := self._view.first_read(handle):
                pyfuse3.notify_store(inode, 0, content)
        return pyfuse3.FileInfo(fh=handle, keep_cache=True)

    @_handler
    def read(self, fh: int, off: int, size: int) -> bytes:
        return self._view.read(fh, off, size)

    @_handler
    def release(self, fh: int) -> None:
        self._view.close(fh)

    @_handler
    def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        """The figures of the partition that the store is on."""
        real, answer = os.statvfs(self._store_root), pyfuse3.StatvfsData()
        for field in ("f_bsize", "f_frsize", "f_blocks", "f_bfree", "f_bavail", "f_files", "f_ffree", "f_favail"):
            setattr(answer, field, getattr(real, field))
        answer.f_namemax = limits.NAME_LENGTH
        return answer


def _attributes(answer: Answer) -> EntryAttributes:
    inode, node, validity = answer
    entry = EntryAttributes()
    entry.st_ino = inode
    entry.entry_timeout = entry.attr_timeout = validity
    entry.st_mode = node.mode
    entry.st_nlink = node.links
    entry.st_uid = node.uid
    entry.st_gid = node.gid
    entry.st_rdev = node.device
    entry.st_size = size = node.size if node.children is None else _BLOCK
    entry.st_blksize = _BLOCK
    entry.st_blocks = (size + 511) >> 9
    entry.st_atime_ns = entry.st_mtime_ns = entry.st_ctime_ns = node.mtime
    return entry
