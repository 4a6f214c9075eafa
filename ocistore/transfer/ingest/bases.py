"""Finding the installed image that an increment or a delta is built on."""

from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import NamedTuple

from ocistore.errors import NotFoundError, StateError
from ocistore.spec.components import Lineage
from ocistore.spec.names import ItemName
from ocistore.spec.platform import Platform
from ocistore.spec.versions import version_key
from ocistore.store.catalog import Catalog
from ocistore.store.lookup import find_item
from ocistore.store.records import Image, Item, Record, Stack
from ocistore.store.store import Store

NOTHING_ALONGSIDE: Mapping[ItemName, Record] = MappingProxyType({})


class FoundBase(NamedTuple):
    """An image that can serve as a base, and the item that has it."""

    name: ItemName
    image: Image
    item: Item | None
    """None if it is being installed in the same transaction."""


class BaseQuery(NamedTuple):
    """What is known about the base that an image needs."""

    chosen: str | None
    """The item that the user named."""
    lineage: Lineage
    name: ItemName
    """Of the new item."""
    platform: Platform | None
    is_usable: Callable[[Image], bool] = bool

    @property
    def is_guess(self) -> bool:
        return not (self.chosen or self.lineage.base_digest or self.lineage.base_name)

    def find(self, catalog: Catalog, alongside: Mapping[ItemName, Record] = NOTHING_ALONGSIDE) -> FoundBase:
        """The item that the user chose, else the one that the image names, else the highest lower version."""
        if self.chosen:
            item = find_item(catalog, self.chosen)
            if found := self._first([(item.name, item.record, item)]):
                return found
            wanted = self.lineage.describe_base() if self.lineage.base_digest else f"one for {self.platform}"
            raise StateError(f"{item.name} is the wrong base: this needs {wanted}")
        return self._lower_version(catalog, alongside) if self.is_guess else self._named(catalog, alongside)

    def _named(self, catalog: Catalog, alongside: Mapping[ItemName, Record]) -> FoundBase:
        digest, name = self.lineage.base_digest, self.lineage.base_name
        installed = [*catalog.written_as(name), *(catalog.mentioning(digest) if digest else ())]
        candidates = list(_candidates(installed, alongside))
        named = [each for each in candidates if str(each[0]) == name]
        if found := self._first([*named, *(candidates if digest else ())]):
            return found
        other = f"; the installed {named[0][0]} has other content" if named else ""
        raise NotFoundError(f"the base is missing: this needs {self.lineage.describe_base()}{other}. Import that first")

    def _lower_version(self, catalog: Catalog, alongside: Mapping[ItemName, Record]) -> FoundBase:
        name, version = self.name
        versions = [each for each in _candidates(catalog.versions(name), alongside) if each[0].name == name]
        lower = [each for each in versions if version_key(each[0].version) < version_key(version)]
        if found := self._first(sorted(lower, key=lambda each: version_key(each[0].version), reverse=True)):
            return found
        raise NotFoundError(f"the base is missing: import a version of {name} below {version}, or pass --base ITEM")

    def _first(self, candidates: list["_Candidate"]) -> FoundBase | None:
        for name, record, item in candidates:
            for image in filter(self.is_usable, record.images):
                is_for_platform = not self.platform or image.platform in (None, self.platform)
                if self.lineage.base_digest in (image.content_digest, image.manifest) or (
                    self.lineage.base_digest in (None, record.digest) and is_for_platform
                ):
                    return FoundBase(name, image, item)
        return None


_Candidate = tuple[ItemName, Record, Item | None]


def _candidates(installed: list[Item], alongside: Mapping[ItemName, Record]) -> Iterator[_Candidate]:
    yield from ((name, record, None) for name, record in alongside.items())
    yield from ((item.name, item.record, item) for item in installed if not item.removed and item.name not in alongside)


def base_of_increment(store: Store, query: BaseQuery, alongside: Mapping[ItemName, Record]) -> Stack:
    """The layers that lie under an increment. A base that had to be guessed is reported."""
    found = query.find(store.catalog, alongside)
    if query.is_guess:
        store.progress.note(f"applying the increment over {found.name}, the highest lower version")
    return found.image.stack


def installed_base(store: Store, query: BaseQuery) -> list[Item]:
    """The base, if it is installed already: it may also come in the same install."""
    try:
        return list(filter(None, [query.find(store.catalog).item]))
    except NotFoundError:
        return []
