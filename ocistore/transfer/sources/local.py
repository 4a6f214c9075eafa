"""Opening an image that is on this machine, or on standard input."""

import os
import stat
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial

from ocistore.delta.wire import MAGIC as DELTA_MAGIC
from ocistore.errors import FormatError, NotFoundError, UsageError, step
from ocistore.formats.chunks import CHUNK, ChunkReader, FileRange, all_chunks, counted, sha256_of
from ocistore.formats.compression import SLOW_CODECS, codec_of, decompressed, slowly_decompressed
from ocistore.formats.squashfs.blocks import MAGIC as SQUASHFS_MAGIC
from ocistore.formats.tar import BLOCK, is_tar
from ocistore.linux.files import opened
from ocistore.spec import oci
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields
from ocistore.spec.policy import Origin
from ocistore.store.records import Form
from ocistore.store.spool import spool
from ocistore.store.store import Store
from ocistore.transfer.location import Location
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.delta import DeltaSource
from ocistore.transfer.sources.docker_archive import DockerArchive
from ocistore.transfer.sources.files import Archive, Directory, Files, document_in
from ocistore.transfer.sources.firmware import BareComponent, component_type
from ocistore.transfer.sources.oci_layout import ManifestDirectory, OciLayout
from ocistore.transfer.sources.rootfs_tar import RootfsTar
from ocistore.transfer.sources.source import Source
from ocistore.tree.entry import Reader


@contextmanager
def open_local(store: Store, location: Location, options: ImportOptions) -> Iterator[Source | Files]:
    """A deployment bundle is no one image, and comes as its files."""
    path = location.path
    if path != "-" and not os.path.exists(path):
        hint = "; for an image in a registry, write docker:// before its name" if not location.transport else ""
        raise NotFoundError(f"{path} does not exist{hint}")
    if path != "-" and os.path.isdir(path):
        if location.transport == "tar":
            raise UsageError(
                f"{path} is a directory; pipe a tar of it in: tar -C DIR -c . | ocistore import tar:- ITEM"
            )
        yield _recognise(Directory(path), location)
        return
    label = "standard input" if path == "-" else path
    with ExitStack() as stack:
        fd = 0 if path == "-" else stack.enter_context(opened(path))
        if os.isatty(fd):
            raise UsageError(f"{label} is a terminal; pipe an image archive into it, or name a file")
        with step(label):
            fd, form = _seekable(store, fd, options, stack)
            size = os.fstat(fd).st_size
            file = stack.enter_context(closing(FileRange(os.dup(fd), size)))
            if location.transport == "tar":
                if form != "archive":
                    raise FormatError("it is not a tar; import it by its plain path")
                found: Source | Archive = RootfsTar(file, size, options.platform, location.stem)
            elif form == "archive":
                found = Archive(file, label)
            elif form == "delta":
                found = DeltaSource(partial(all_chunks, file), size)
            else:
                found = _firmware(store, file, size, location, options)
        yield _recognise(found, location) if isinstance(found, Archive) else found


def _seekable(store: Store, fd: int, options: ImportOptions, stack: ExitStack) -> tuple[int, str]:
    """The input as a file that can be read in any order, and its form. What is piped or compressed is written out."""
    in_place = stat.S_ISREG(os.fstat(fd).st_mode) and not os.lseek(fd, 0, os.SEEK_CUR)
    with store.progress.task("reading", os.fstat(fd).st_size or None) as advance:
        raw = ChunkReader(counted(iter(partial(os.read, fd, CHUNK), b""), advance))
        head = raw.peek(CHUNK)
        if head.startswith(SLOW_CODECS) and not is_tar(head[:BLOCK]):
            inflated = ChunkReader(slowly_decompressed(raw.rest()))
            form = _form_of(inflated.peek(BLOCK)[:BLOCK], options)
            return stack.enter_context(spool(store, inflated.rest())), form
        form = _form_of(ChunkReader(decompressed([head])).read(BLOCK), options)
        inflate = form != "raw" and codec_of(head)
        if in_place and not inflate:
            return fd, form
        return stack.enter_context(spool(store, decompressed(raw.rest()) if inflate else raw.rest())), form


def _form_of(head: bytes, options: ImportOptions) -> str:
    if head.startswith(SQUASHFS_MAGIC):
        return "squashfs"
    if head.startswith(DELTA_MAGIC):
        return "delta"
    if is_tar(head):
        return "archive"
    if head and options.type == "component":
        return "raw"
    problem = "it is not an image" if head else "it is empty"
    raise FormatError(
        f"{problem}: expected an OCI or Docker archive, SquashFS or a delta; a raw image needs --type component"
    )


def _firmware(store: Store, file: Reader, size: int, location: Location, options: ImportOptions) -> Source:
    """What is installed as an increment stays one, so that importing it again repairs it."""
    digest = Digest.from_raw(sha256_of(all_chunks(file)))
    layers = (layer for item in store.catalog.items() for layer in item.record.layers)
    is_increment = bool(options.base) or any(layer[:2] == (Form.INCREMENT, digest) for layer in layers)
    media_type = component_type(file.read(0, BLOCK), is_increment=is_increment)
    return BareComponent(file, oci.Descriptor(media_type, digest, size), location.stem)


def _recognise(files: Files, location: Location) -> Source | Files:
    if not location.transport and all(files.size(name) is not None for name in ("config.yaml", "batch.tar.gz")):
        return files
    transport = location.transport or _transport_of(files)
    needed = "index.json" if transport.startswith("oci") else "manifest.json"
    if files.size(needed) is None:
        raise FormatError(f"{files.label} is not an image of the kind {transport}: it has no {needed}")
    if transport == "docker-archive" and not _is_our_export(files):
        return DockerArchive(files, location.stem, location.reference)
    stem = location.stem
    source = ManifestDirectory(files, stem) if transport == "dir" else OciLayout(files, stem, location.reference)
    if transport.startswith("oci"):  # A policy goes by what it is, however the user has spelt it.
        transport = "oci-archive" if isinstance(files, Archive) else "oci"
    source.origin = Origin(transport, "" if location.path == "-" else os.path.realpath(location.path))
    return source


def _is_our_export(files: Files) -> bool:
    """Whether we wrote a Docker archive. Its index then has the item config and the other platforms."""
    if files.size("index.json") is None:
        return False
    return oci.EXPORTED in Fields.parse(document_in(files, "index.json"), "index.json").mapping("annotations")


def _transport_of(files: Files) -> str:
    has_manifest = files.size("manifest.json") is not None
    if has_manifest and document_in(files, "manifest.json").lstrip().startswith(b"["):
        return "docker-archive"
    if files.size("index.json") is not None:
        return "oci"
    if has_manifest:
        return "dir"
    hint = ". For a plain root filesystem, write tar: before it" if isinstance(files, Archive) else ""
    raise FormatError(f"{files.label} is not an image: it has neither an index.json nor a manifest.json{hint}")
