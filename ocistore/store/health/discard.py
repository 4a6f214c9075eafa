"""Dropping damaged files, so that nothing reads or reuses them."""

import os
from collections.abc import Collection
from contextlib import closing, suppress

from ocistore.errors import IntegrityError
from ocistore.formats.chunks import reader_chunks, sha256_of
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
        if kind is not Kind.OBJECT and not content.is_intact(kind, raw):
            content.directories[kind].delete(raw)
    if objects := [raw for kind, raw in refs if kind is Kind.OBJECT]:
        discard_objects(content, objects)
        for path in content.objects.packs.broken():
            os.unlink(path)
