"""Importing a deployment bundle, as `aos-signer` writes it. It has folders and files, of which images are made."""

import base64
import os
import stat
from collections.abc import Iterable, Iterator
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

from ocistore.aos.deployment.config import BundleImage, BundleItem, parse_bundle_config
from ocistore.aos.deployment.signature import CONFIG, CONTENT, check_bundle
from ocistore.aos.documents import ImageParts, record_of
from ocistore.aos.update.packages import inflating
from ocistore.errors import FormatError, NotFoundError, StateError, quoted, step
from ocistore.formats.chunks import ChunkReader, sha256_of
from ocistore.formats.compression import codec_of, decompressed
from ocistore.formats.tar import BLOCK, TarReader, is_tar
from ocistore.formats.tar_writer import write_tar
from ocistore.spec import components, oci
from ocistore.spec.components import Lineage
from ocistore.spec.digest import Digest
from ocistore.spec.fields import dump_json
from ocistore.spec.item_config import ItemConfig
from ocistore.spec.names import ItemName
from ocistore.spec.oci import Descriptor
from ocistore.spec.platform import Platform
from ocistore.spec.versions import version_key
from ocistore.store.records import Form, Item, Layer, Record, Stack
from ocistore.store.store import Store
from ocistore.store.write.unpack import unpack
from ocistore.store.write.writer import Writer
from ocistore.transfer.ingest.bases import find_base
from ocistore.transfer.ingest.layers import LayerImporter
from ocistore.transfer.options import ImportOptions
from ocistore.transfer.sources.files import Archive, Files, chunks_of, document_in
from ocistore.transfer.sources.firmware import component_type
from ocistore.transfer.sources.source import Source
from ocistore.tree.entry import HARD_LINK, Entry, clean_path


def import_bundle(store: Store, files: Files, options: ImportOptions) -> list[Item]:
    """All of its items, or none."""
    check_bundle(files, options.cert, store.progress)
    items = parse_bundle_config(document_in(files, CONFIG))
    installed = {item.name: item for item in store.catalog.items()}
    types = {name: item.record.type for name, item in installed.items()} | {item.name: item.type for item in items}
    needs = _resolve(items, types)

    def build(writer: Writer) -> dict[ItemName, Record]:
        builder, records = _Builder(store, writer, files), dict[ItemName, Record]()
        for item in _in_order(items, needs):
            layers = [name for name in needs[item.name] if types[name] == "layer" and item.type != "component"]
            below = [records.get(name) or installed[name].record for name in layers]
            with step(str(item.name)):
                images = []
                for image in _chosen(item, options):
                    base: Stack = ()
                    if image.media_type == components.INCREMENT:
                        base = find_base(
                            store, options.base, Lineage(), item.name, image.platform, alongside=records
                        ).image.stack
                    images.append(builder.image(item, image, _layers(below, image.platform), base))
                records[item.name] = record_of(writer, item.type, images, builder.item_config(item))
        return {item.name: records[item.name] for item in items}

    with store.using(*(installed[name] for names in needs.values() for name in names if name in installed)):
        added = store.install(build, verify_stored=any(item.name in installed for item in items))
    store.tidy()
    if not options.cert:
        store.progress.note("the bundle is unverified; --cert checks its signature")
    return added


def _resolve(items: list[BundleItem], available: dict[ItemName, str]) -> dict[ItemName, list[ItemName]]:
    """For each item, the highest version that meets each of its dependencies."""
    needs, unmet = {item.name: list[ItemName]() for item in items}, []
    for item in items:
        for dependency in item.dependencies:
            if allowed := [
                name for name in available if name != item.name and dependency.allows(name, available[name])
            ]:
                needs[item.name].append(max(allowed, key=lambda name: version_key(name.version)))
            else:
                unmet.append(f"{item.name} needs {dependency.name} {dependency.versions}")
    if unmet:
        raise StateError(f"the bundle is waiting for its dependencies: {'; '.join(unmet)}. Import those first")
    return needs


def _in_order(items: list[BundleItem], needs: dict[ItemName, list[ItemName]]) -> list[BundleItem]:
    """Each comes after the layers that it needs, and after the lower versions that it may be an increment of."""
    by_name = {item.name: item for item in sorted(items, key=lambda item: version_key(item.name.version))}
    layers = {
        name: [each for each in needs[name] if each in by_name and by_name[each].type == "layer"] for name in by_name
    }
    try:
        order = TopologicalSorter(
            {name: layers[name] for name in by_name if by_name[name].type != "component"}
        ).static_order()
        return [*map(by_name.__getitem__, order), *(item for item in by_name.values() if item.type == "component")]
    except CycleError:
        raise FormatError("the bundle's layers depend on each other in a circle") from None


def _chosen(item: BundleItem, options: ImportOptions) -> list[BundleImage]:
    """The one that suits the platform best comes first."""
    platform = options.platform or Platform.host()
    images = list({image.platform: image for image in reversed(item.images)}.values())
    suitable = [image for image in images if platform.fit(image.platform) is not None]
    suitable.sort(key=lambda image: platform.fit(image.platform) or (), reverse=True)
    if options.all_platforms:
        return suitable + [image for image in images if image not in suitable]
    if not suitable:
        offered = ", ".join(str(image.platform) for image in images)
        raise NotFoundError(f"{item.name} has no image for {platform}; it has {offered}. Choose one with --platform")
    return suitable[:1]


def _layers(records: list[Record], platform: Platform | None) -> Stack:
    stack: Stack = ()
    for record in records:
        image = next((each for each in record.images if not platform or platform.fit(each.platform) is not None), None)
        if image is None or any(layer.form is not Form.TAR for layer in image.stack):
            raise NotFoundError(f"a layer that it depends on is not installed as a tar for {platform}")
        stack += image.stack
    return tuple(dict.fromkeys(stack))  # Two layers may be built on the same one.


class _Builder(Source):
    """It is also the source of the blobs that are whole files in the bundle."""

    def __init__(self, store: Store, writer: Writer, files: Files) -> None:
        self._writer, self._files, self._importer = writer, files, LayerImporter(writer, self, store.progress)
        self._paths: dict[Digest, str] = {}

    def name(self) -> None:
        return None

    def image(self, item: BundleItem, image: BundleImage, shared: Stack, base: Stack) -> ImageParts:
        if ".enc." in image.media_type:
            raise FormatError("its image is encrypted with a key that is not in the bundle")
        if blob := self._blob(item, image):
            own = blob, self._importer.layer(blob, None)
        else:
            index = unpack(self._writer, self._folder(image.path), None, (item.name, image.platform))
            own = _uncompressed(Layer(Form.TAR, index.diff_id, index.size))
        self._importer.stack((*base, *shared), (own[1],))
        return ImageParts(image.platform, [*map(_uncompressed, shared), own], base, image.config)

    def item_config(self, item: BundleItem) -> bytes:
        state = document_in(self._content, item.state_path) if item.state_path else b""
        document = dump_json(
            {**item.item_config, **({"defaultState": base64.b64encode(state).decode()} if state else {})}
        )
        ItemConfig.parse(document)
        return document

    def _chunks(self, descriptor: Descriptor) -> Iterable[bytes]:
        return chunks_of(self._content, self._paths[descriptor.digest])

    @cached_property
    def _content(self) -> Archive:
        return Archive(inflating(self._files.open(CONTENT)), "the bundle")

    def _blob(self, item: BundleItem, image: BundleImage) -> Descriptor | None:
        """None unless the image is one file, and that is a layer as it stands."""
        size, media_type = self._content.size(image.path), image.media_type
        if size is None:
            return None
        head = ChunkReader(chunks_of(self._content, image.path)).read(1 << 16)
        if not media_type and is_tar(ChunkReader(decompressed([head])).read(BLOCK)):
            media_type = oci.LAYER + (f"+{codec}" if (codec := codec_of(head)) else "")
        elif not media_type and item.type == "component":
            media_type = component_type(head, is_increment=False)
        if not media_type:
            return None
        digest = Digest.from_raw(sha256_of(chunks_of(self._content, image.path)))
        self._paths[digest] = image.path
        return Descriptor(media_type, digest, size)

    def _folder(self, path: str) -> Iterator[bytes]:
        """A tar of what lies under the path, or of the one file that it names. All of it belongs to root."""
        stream, top = ChunkReader(decompressed(chunks_of(self._files, CONTENT))), clean_path(os.fsencode(path))

        def inside(name: bytes) -> bytes | None:
            return name[len(top) :].lstrip(b"/") if not top or (name + b"/").startswith(top + b"/") else None

        def entries() -> Iterator[Entry]:
            found = False
            for entry, stored, extents in TarReader(stream):
                if (name := inside(entry.path)) is None:
                    for _ in stream.pieces(stored):
                        pass
                    continue
                link = inside(entry.link) if stat.S_IFMT(entry.mode) == HARD_LINK else entry.link
                if link is None or extents is not None:
                    raise FormatError(f"{quoted(entry.path)} is sparse, or a hard link that leaves its folder")
                found, own_name = True, b"" if stat.S_ISDIR(entry.mode) else os.path.basename(top)
                yield entry._replace(path=name or own_name, uid=0, gid=0, link=link)
            if not found:
                raise NotFoundError(f"the bundle has no {quoted(top)}")

        return write_tar(entries(), lambda entry: map(bytes, stream.pieces(entry.size)))


def _uncompressed(layer: Layer) -> tuple[Descriptor, Layer]:
    return Descriptor(oci.LAYER, layer.digest, layer.size), layer
