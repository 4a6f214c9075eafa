"""Commands that install, show, remove and verify items."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.options import (
    access_options,
    complete_item,
    image_key_options,
    item_argument,
    json_option,
    pass_store,
)
from ocistore.cli.output import ago, complain, plural, report, size, table
from ocistore.errors import IntegrityError
from ocistore.spec.names import ITEM_TYPES

if TYPE_CHECKING:
    from ocistore.api.item import Item
    from ocistore.api.store import Store
    from ocistore.api.values import Damage, ImageDetails, ItemDetails


@click.command("import", short_help="Verify and install an image (also: pull).")
@click.argument("source", type=click.Path(readable=False))
@click.argument("item", required=False)
@click.option("--platform", metavar="OS/ARCH[/VARIANT]", help="The platform to install, if not this machine's.")
@click.option("--all-platforms", is_flag=True, help="Install every platform that the image has.")
@click.option("--keep-blobs", is_flag=True, help="Also keep the compressed layers, as they came.")
@click.option("--type", type=click.Choice(ITEM_TYPES), help="The kind of item, if not what the image suggests.")
@click.option("--base", metavar="ITEM", shell_complete=complete_item, help="What an increment is applied over.")
@click.option("--layer-order", type=click.Choice(["oci", "aos"]), default="oci", help="aos: the first layer is on top.")
@click.option(
    "--cert", type=click.Path(), metavar="PEM", help="The certificate that a deployment bundle was signed for."
)
@image_key_options
@access_options
@json_option
@pass_store
def import_(store: Store, /, source: str, item: str | None, as_json: bool, **options: Any) -> None:
    """Verify SOURCE and install it as ITEM, which defaults to the source's own name.

    SOURCE is docker://REF, oci:DIR[:TAG], oci-archive:FILE[:TAG], docker-archive:FILE[:REF], dir:DIR, or tar:FILE for a
    plain root filesystem. A plain path, or - for standard input, is recognised by its content: also a SquashFS image, a
    delta or a deployment bundle. Importing an item again repairs it.

    \b
    Examples:
      ocistore import oci:./debian:12 debian:12
      ocistore pull docker://alpine:3
      ocistore pull docker://ghcr.io/me/app:1.0 --verify-key cosign.pub
      docker save alpine:3 | ocistore import -
      ocistore import app.tar app:1.0 --platform linux/arm64
    """
    installed = store.import_image(source, item, **options)
    lines = (
        f"Installed {each} ({', '.join([*each.platforms, size(each.size)])})" for each in (installed, *installed.others)
    )
    report(installed, as_json, lines)
    for each in (installed, *installed.others):
        if each.damaged:
            complain(f"{each} is still damaged, in a part that this source did not bring; `ocistore verify` says where")


@click.command()
@json_option
@pass_store
def ls(store: Store, as_json: bool) -> None:
    """List the items.

    \b
    Example:
      ocistore ls --json
    """
    items = store.items()
    heading = "NAME", "VERSION", "TYPE", "DIGEST", "SIZE", "STATE", "LAST USED", "HOLDS"
    report(items, as_json, table([heading, *map(_row, items)]))


def _row(item: Item) -> tuple[str, ...]:
    digest, holds = item.digest[7:19], ", ".join(item.holds) or "-"
    return item.name, item.version, item.type, digest, size(item.size), _state(item), ago(item.last_used), holds


def _state(item: Item) -> str:
    return "damaged" if item.damaged else item.state


@click.command()
@item_argument("item")
@json_option
@pass_store
def inspect(store: Store, item: str, as_json: bool) -> None:
    """Show one item in full. With --json, its documents are included whole.

    \b
    Example:
      ocistore inspect debian:12
    """
    details = store.inspect(item)
    report(details, as_json, table(_facts(details)))


def _facts(item: ItemDetails) -> Iterator[tuple[str, str]]:
    yield "Item", str(item)
    yield "Type", item.type
    yield "Digest", item.digest
    yield "Size", size(item.size)
    yield "State", _state(item)
    yield "Holds", ", ".join(item.holds) or "none"
    yield "Installed", f"{item.installed_at:%Y-%m-%d %H:%M:%S} UTC"
    yield "Last used", f"{item.last_used:%Y-%m-%d %H:%M:%S} UTC"
    yield "In the mount", item.path
    for image in item.images:
        yield "", ""
        yield from _image_facts(image)


def _image_facts(image: ImageDetails) -> Iterator[tuple[str, str]]:
    yield "Platform", image.platform or "any"
    yield "Manifest", image.manifest_digest
    yield "Content", image.content_digest
    for signature in image.signatures:
        yield "Signed by", f"{signature.key_file} ({signature.key})"
        yield from [("Signed as", signature.identity)] if signature.identity else ()
    for number, layer in enumerate(image.layers):
        yield f"Layer {number}", f"{layer.diff_id}  {size(layer.size)}{'  (blob kept)' if layer.blob_kept else ''}"
    for heading, section in (("Config", image.image_config.get("config")), ("Item config", image.item_config)):
        values = section.items() if isinstance(section, Mapping) else ()
        for number, line in enumerate(f"{key}: {json.dumps(value)}" for key, value in values if value):
            yield "" if number else heading, line


@click.command()
@item_argument("items", metavar="ITEM...", nargs=-1, required=True)
@json_option
@pass_store
def rm(store: Store, items: tuple[str, ...], as_json: bool) -> None:
    """Delete items now. If one is held, none is deleted.

    \b
    Example:
      ocistore rm debian:11 app:0.9
    """
    result = store.remove(*items)
    report(result, as_json, [*(f"Deleted {item}" for item in result.items), f"Freed {size(result.freed)}"])


@click.command(short_help="Give an item a further name.")
@item_argument("item")
@click.argument("new")
@json_option
@pass_store
def tag(store: Store, item: str, new: str, as_json: bool) -> None:
    """Give ITEM the further name NEW, which takes no space. NEW's version defaults to latest.

    \b
    Example:
      ocistore tag app:1.4.2 app:stable
    """
    tagged = store.tag(item, new)
    report(tagged, as_json, [f"Tagged {item} as {tagged}"])


@click.command(short_help="Hash items again, and name what is damaged.")
@item_argument("items", metavar="[ITEM]...", nargs=-1)
@click.option("--repair", is_flag=True, help="Also drop damaged content, and repair storage and state.")
@json_option
@pass_store
def verify(store: Store, items: tuple[str, ...], repair: bool, as_json: bool) -> None:
    """Hash every file of the items, or of all items, and check their instances' storage and state.

    Exits 4 on damage, and marks the items.

    \b
    Example:
      ocistore verify debian:12
    """
    damage = store.verify(*items, repair=repair)
    lines = [": ".join(filter(None, [found.item, found.path, found.problem])) for found in damage]
    report(damage, as_json, lines or ["No damage found"])
    if damage:
        raise IntegrityError(_verdict(damage, repair))


def _verdict(damage: list[Damage], repair: bool) -> str:
    """Importing mends an item's content. The lines above say what to do about a volume."""
    volumes = [found for found in damage if found.volume]
    items = list(dict.fromkeys(found.item for found in damage if not found.volume))
    if not items:
        return f"{plural(len(volumes), 'volume')} damaged"
    found = f"{plural(len(items), 'item')} damaged{', and the bad content dropped' if repair else ''}"
    return f"{found}. `ocistore apply` mends a desired item; otherwise import again: {', '.join(items)}"


COMMANDS = import_, ls, inspect, tag, rm, verify
