"""The commands that upload versions, and approve or reject them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from ocistore.cli.fleet.common import Json, batch_words, most_option, pass_session, report_list, when
from ocistore.cli.options import access_options, image_key_options, json_option
from ocistore.cli.output import report, size, table
from ocistore.spec.names import ITEM_TYPES

if TYPE_CHECKING:
    from ocistore.fleet.client.session import Session

_architecture_option = click.option(
    "--arch", "architectures", multiple=True, metavar="ARCH", help="Only this architecture; by default all."
)


@click.command(short_help="Upload an image or a deployment bundle.")
@click.argument("source")
@click.argument("item", required=False)
@click.option("--assign", "sets", multiple=True, metavar="SET", help="Give its services to this unit set.")
@click.option("--type", type=click.Choice(ITEM_TYPES), help="What it is, if the image does not say.")
@click.option("--platform", metavar="OS/ARCH[/VARIANT]", help="Only this platform; by default all.")
@click.option("--layer-order", type=click.Choice(["oci", "aos"]), default="oci", help="aos: the first layer is on top.")
@image_key_options
@access_options
@json_option
@pass_session
def upload(
    session: Session, /, source: str, item: str | None, sets: tuple[str, ...], as_json: bool, **options: Any
) -> None:
    """Upload what `import` takes, and wait until the server has built it. The validation units then get it.

    With no ITEM, an image has the last part of its own name.

    \b
    Examples:
      ocistore fleet upload docker://ghcr.io/me/app:1.1.0 --assign all
      ocistore fleet upload batch.tar.gz
    """
    from ocistore.fleet.client import assigning, uploading

    assigning.require_assignable(session, sets)
    bundle = uploading.upload(session, source, item, uploading.UploadOptions(**options))
    if bundle["build_info"]:
        session.progress.note(bundle["build_info"])
    lines = [f"Uploaded {each['codename']}:{each['version']}" for each in bundle["items"]]
    services = [each["codename"] for each in bundle["items"] if each["type"] == "service"]
    if sets and not services:
        session.progress.note("--assign has no effect, since only a service needs it")
    for title in sets if services else ():
        assigning.assign(session, services, title)
        lines.append(f"Assigned {', '.join(services)} to {title}")
    report(bundle, as_json, lines)


@click.command(short_help="List the uploads, or delete one that has failed.")
@most_option(20)
@click.option("--delete", metavar="ID", help="Delete this one first.")
@json_option
@pass_session
def bundles(session: Session, most: int, delete: str | None, as_json: bool) -> None:
    """List the uploads, with what has gone wrong with any. aos-signer itself does not show that.

    \b
    Example:
      ocistore fleet bundles
    """

    def row(each: Json) -> list[object]:
        names = ", ".join(f"{item['codename']}:{item['version']}" for item in each["items"]) or each["file_name"]
        return [
            each["id"],
            when(each["created_at"]),
            each["uploaded_by"],
            size(each["file_size"]),
            each["state"],
            names,
            each["build_info"],
        ]

    if delete is not None:
        session.delete("deployment-bundles", delete)
    report_list(
        session.every("deployment-bundles", most=most), as_json, "ID,WHEN,BY,SIZE,STATE,ITEMS,INFO", row, "No uploads"
    )


@click.command(short_help="List the items and their versions.")
@json_option
@pass_session
def items(session: Session, as_json: bool) -> None:
    """List the services, components and layers, each version with its state.

    \b
    Example:
      ocistore fleet items
    """
    found = [each for kind in ITEM_TYPES for each in session.every(f"{kind}s")]
    states = {each["id"]: batch_words(each["state"]) for each in session.every("verification-batch")}

    def row(item: Json, version: Json) -> list[str]:
        state = (
            states.get(version["verification_batch_id"], "")
            if version["state"] == "ready"
            else version["state"].lower()
        )
        return [
            item["codename"],
            version["version"],
            item["type"],
            ",".join(version["architectures"]),
            size(version["size"]),
            state,
        ]

    rows = [row(item, version) for item in found for version in item["versions"]]
    report(
        found,
        as_json,
        table([["NAME", "VERSION", "TYPE", "ARCHITECTURES", "SIZE", "STATE"], *rows]) if rows else ["No items"],
    )


@click.command(short_help="List the verification batches.")
@most_option(20)
@json_option
@pass_session
def batches(session: Session, most: int, as_json: bool) -> None:
    """List the verification batches: the versions of each upload, and their approval for each architecture.

    \b
    Example:
      ocistore fleet batches
    """
    from ocistore.fleet.client.finding import names_in

    def row(each: Json) -> list[object]:
        return [
            names_in(each),
            when(each["created_at"]),
            batch_words(each["state"]),
            "; ".join(each["waits_for"]) or _approvals(each),
        ]

    report_list(session.every("verification-batch", most=most), as_json, "ITEMS,WHEN,STATE,APPROVAL", row, "No batches")


@click.command(short_help="Approve a version, so that it can be rolled out.")
@click.argument("item", metavar="NAME:VERSION")
@_architecture_option
@json_option
@pass_session
def approve(session: Session, item: str, architectures: tuple[str, ...], as_json: bool) -> None:
    """Approve a version, with all that was uploaded with it.

    \b
    Example:
      ocistore fleet approve app:1.1.0 --arch arm64
    """
    _decide(session, item, architectures, as_json, is_approved=True)


@click.command(short_help="Reject a version. It leaves the validation units.")
@click.argument("item", metavar="NAME:VERSION")
@_architecture_option
@json_option
@pass_session
def reject(session: Session, item: str, architectures: tuple[str, ...], as_json: bool) -> None:
    """Reject a version, with all that was uploaded with it. A campaign of it is paused.

    \b
    Example:
      ocistore fleet reject app:1.1.0
    """
    _decide(session, item, architectures, as_json, is_approved=False)


def _decide(session: Session, item: str, architectures: tuple[str, ...], as_json: bool, *, is_approved: bool) -> None:
    from ocistore.fleet.client.finding import find_batch, names_in

    batch = find_batch(session, item)
    decisions = [{"architecture": each, "is_approved": is_approved} for each in architectures or batch["architectures"]]
    batch = session.call("PATCH", "verification-batch", batch["id"], json=decisions)
    report(batch, as_json, [f"{names_in(batch)} is {batch_words(batch['state'])}: {_approvals(batch)}"])


def _approvals(batch: Json) -> str:
    words = {True: "approved", False: "rejected", None: "undecided"}
    return ", ".join(f"{each['architecture']} {words[each['is_approved']]}" for each in batch["approval_states"])


COMMANDS = upload, bundles, items, batches, approve, reject
