"""The arguments that callers give, as the rest of ocistore takes them."""

import os
from collections.abc import Sequence

from ocistore.api.item import Item
from ocistore.errors import NotFoundError
from ocistore.spec.image_keys import ImageKeys
from ocistore.spec.platform import Platform
from ocistore.store import records

Path = str | os.PathLike[str]
Name = str | Item


def path_text(path: Path | None) -> str | None:
    return None if path is None else os.fspath(path)


def path_texts(values: Sequence[Path]) -> list[str]:
    """One alone counts as a list of one, not of its letters."""
    return [os.fspath(values)] if isinstance(values, str | os.PathLike) else [os.fspath(each) for each in values]


def image_keys(verify_keys: Sequence[Path], policy: Path | None, decryption_keys: Sequence[Path]) -> ImageKeys:
    return ImageKeys.given(path_texts(verify_keys), path_text(policy), path_texts(decryption_keys))


def item_names(items: Sequence[Name]) -> Sequence[Name]:
    """One alone counts as a list of one."""
    return [items] if isinstance(items, str | Item) else items


def image_for(item: records.Item, platform: str | None) -> records.Image:
    if platform is None:
        return item.record.image
    wanted = Platform.parse(platform)
    fitting = wanted.ranked(item.record.images)
    if not fitting:
        raise NotFoundError(f"{item.name} is not installed for {wanted}")
    return fitting[0]
