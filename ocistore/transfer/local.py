"""Opening an image that is on this machine, or on standard input."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from ocistore.errors import FormatError, NotFoundError, UsageError, step
from ocistore.formats.chunks import CHUNK, ChunkReader, counted
from ocistore.formats.compression import codec_of, decompressed
from ocistore.formats.tar import BLOCK, is_tar
from ocistore.linux.files import opened
from ocistore.store.spool import spool
from ocistore.store.store import Store
from ocistore.transfer.docker_archive import DockerArchive
from ocistore.transfer.files import Archive, Directory, Files, read_document
from ocistore.transfer.layout import ManifestDirectory, OciLayout
from ocistore.transfer.location import Location
from ocistore.transfer.source import Source


@contextmanager
def open_local(store: Store, location: Location) -> Iterator[Source]:
    path = location.path
    if path != "-" and not os.path.exists(path):
        raise NotFoundError(f"{path} does not exist")
    if path != "-" and os.path.isdir(path):
        yield _recognise(Directory(path), location)
        return
    label = "standard input" if path == "-" else path
    with ExitStack() as stack:
        fd = 0 if path == "-" else stack.enter_context(opened(path))
        if os.isatty(fd):
            raise UsageError(f"{label} is a terminal; pipe an image archive into it, or name a file")
        with step(label):
            archive = Archive(_seekable(store, fd, stack), label)
        yield _recognise(archive, location)


def _seekable(store: Store, fd: int, stack: ExitStack) -> int:
    """An archive's index may come last, so one that is piped or compressed is written out first."""
    in_place = stat.S_ISREG(os.fstat(fd).st_mode) and not os.lseek(fd, 0, os.SEEK_CUR)
    if in_place and not codec_of(head := os.pread(fd, BLOCK, 0)):
        _check_start(head)
        return fd
    with store.progress.task("reading", os.fstat(fd).st_size or None) as advance:
        stream = ChunkReader(decompressed(counted(iter(partial(os.read, fd, CHUNK), b""), advance)))
        _check_start(stream.peek(BLOCK))
        return stack.enter_context(spool(store, stream.rest()))


def _check_start(head: bytes) -> None:
    if not is_tar(head):
        problem = "it is not an image" if head else "it is empty"
        raise FormatError(f"{problem}: expected an OCI layout, an OCI archive or the output of `docker save`")


def _recognise(files: Files, location: Location) -> Source:
    transport = location.transport or _transport_of(files)
    needed = "index.json" if transport.startswith("oci") else "manifest.json"
    if files.size(needed) is None:
        raise FormatError(f"{files.label} is not an image of the kind {transport}: it has no {needed}")
    if transport == "docker-archive":
        return DockerArchive(files, location.stem, location.reference)
    if transport == "dir":
        return ManifestDirectory(files, location.stem)
    return OciLayout(files, location.stem, location.reference)


def _transport_of(files: Files) -> str:
    has_manifest = files.size("manifest.json") is not None
    if has_manifest and read_document(files, "manifest.json").lstrip().startswith(b"["):
        return "docker-archive"
    if files.size("index.json") is not None:
        return "oci"
    if has_manifest:
        return "dir"
    raise FormatError(f"{files.label} is not an image: it has neither an index.json nor a manifest.json")
