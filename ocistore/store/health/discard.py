"""Dropping damaged files, so that nothing reads or reuses them."""

import os
from collections.abc import Collection
from contextlib import closing, suppress

from ocistore.errors import IntegrityError
from ocistore.formats.chunks import reader_chunks, sha256_of
from ocistore.spec.digest import Digest
from ocistore.store.content.reader import ContentStore
from ocistore.store.layout import Kind, Ref


def discard_objects(content: ContentStore, raws: Collection[bytes]) -> None:
    """Drop each copy of these objects that is damaged. A good one, which an import may have brought, stays."""
    content.forget()
    for pack in content.objects.packs:
        rows = [row for row in map(pack.table.find, raws) if row is not None and not pack.dead[row]]
        if damaged := [row for row in pack.in_stored_order(rows) if not pack.is_intact(row)]:
            pack.mark_dead(damaged)
    for raw in raws:
        with suppress(IntegrityError), closing(content.objects.plain.open(raw)) as file:
            if sha256_of(reader_chunks(file, 0, file.size)) == raw:
                continue
        content.objects.plain.delete(raw)


def discard(content: ContentStore, refs: Collection[Ref]) -> None:
    """Drop the files that are still damaged, and with an object the packs that cannot be read. No sweep may run."""
    for kind, raw in refs:
        if kind is not Kind.OBJECT and (not content.is_intact(kind, raw) or _is_wrong_index(content, (kind, raw))):
            content.directories[kind].delete(raw)
    if objects := [raw for kind, raw in refs if kind is Kind.OBJECT]:
        discard_objects(content, objects)
        for path in content.objects.packs.broken():
            os.unlink(path)


def _is_wrong_index(content: ContentStore, ref: Ref) -> bool:
    """Whether it is an index that was spoilt before it got its checksum: its objects are whole, and its tar is not."""
    if ref[0] is not Kind.LAYER:
        return False
    index = content.layer(Digest.from_raw(ref[1]))
    if not any(index.framing()) or not all(content.is_intact(Kind.OBJECT, raw) for raw in index.objects()):
        return False
    with suppress(IntegrityError):
        return sha256_of(content.tar(index)) != ref[1]
    return True
