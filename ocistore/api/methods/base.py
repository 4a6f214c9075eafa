"""What all methods of `ocistore.Store` share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Self

from ocistore.api import naming
from ocistore.api.methods.arguments import Name, Path, path_text
from ocistore.progress import Progress
from ocistore.spec.settings import load_settings
from ocistore.store import records
from ocistore.store import store as core


class Base:
    """The settings, the store that is opened on first use, and finding items by the names that callers give."""

    def __init__(
        self, root: Path | None = None, *, config: Path | None = None, progress: Progress | None = None
    ) -> None:
        self._config = path_text(config)
        self._settings = load_settings(path_text(root), self._config)
        self._progress = progress or Progress()
        for warning in self._settings.warnings:
            self._progress.note(warning)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the catalog. A mount stays up."""
        if "_store" in vars(self):
            vars(self).pop("_store").close()

    @property
    def root(self) -> str:
        return self._settings.root

    @cached_property
    def _store(self) -> core.Store:
        return core.Store(self._settings, self._progress)

    @contextmanager
    def _reading(self, *items: records.Item) -> Iterator[None]:
        """Keep the items in use, and record their damage if a read shows any."""
        from ocistore.store.health.verify import checking

        with self._store.using(*items), checking(self._store, list(items)):
            yield

    def _item(self, item: Name) -> records.Item:
        return naming.find(self._store, str(item))

    def _find(self, items: Sequence[Name]) -> list[records.Item]:
        return list({item.id: item for item in map(self._item, items)}.values())
