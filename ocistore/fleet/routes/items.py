"""Deployment bundles, and the services, components and layers that have come of them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from sqlalchemy import Connection, select

from ocistore.errors import NotFoundError
from ocistore.fleet.database.tables import bundles, items, versions
from ocistore.fleet.documents import Content
from ocistore.fleet.records.accounts import Right
from ocistore.fleet.records.bundles import remove
from ocistore.fleet.records.rows import Row, find
from ocistore.fleet.records.versions import batches_naming
from ocistore.fleet.routes.forms import Json, Paging, each, has_text, page, stamp
from ocistore.fleet.rules.batches import architectures_of
from ocistore.fleet.web.routing import Call, Routes
from ocistore.spec.names import ITEM_TYPES
from ocistore.spec.versions import version_key

routes = Routes()


@routes.add("GET", "deployment-bundles/", Right.WATCH_UPLOADS)
def list_bundles(call: Call, query: Paging) -> Json:
    """List the uploads, the latest first."""
    chosen = select(bundles).order_by(bundles.c.created_at.desc())
    if query.search:
        having = batches_naming(query.search)
        texts = bundles.c["file_name", "item", "build_info", "state", "uploaded_by"]
        chosen = chosen.where(bundles.c.batch_id.in_(having) | has_text(query.search, *texts))
    return page(call.db, chosen, query, each(show_bundle))


@routes.add("GET", "deployment-bundles/{bundle}/", Right.WATCH_UPLOADS)
def get_bundle(call: Call, bundle: str) -> Json:
    """Show how far an upload has been built."""
    return show_bundle(find(call.db, bundles.c.id, bundle, "bundle"))


@routes.add("DELETE", "deployment-bundles/{bundle}/", Right.UPLOAD)
def delete_bundle(call: Call, bundle: str) -> None:
    """Delete an upload that has failed."""
    remove(call.db, row := find(call.db, bundles.c.id, bundle, "bundle"))
    call.record("deleted a bundle", row.file_name)


def show_bundle(row: Row) -> Json:
    return {
        "id": row.id,
        "state": row.state,
        "build_info": row.build_info,
        "file_name": row.file_name,
        "file_size": row.file_size,
        "uploaded_by": row.uploaded_by,
        "created_at": stamp(row.created_at),
        "items": row.items or [],
        "verification_batch_id": row.batch_id or None,
    }


def show_items(db: Connection, rows: Sequence[Row]) -> list[Json]:
    by_item = defaultdict(list)
    found = db.execute(select(versions).where(versions.c.item_id.in_([row.id for row in rows])))
    for version in sorted(found, key=lambda each: version_key(each.version)):
        by_item[version.item_id].append(_version(version))
    return [row._asdict() | {"versions": by_item[row.id]} for row in rows]


def _version(row: Row) -> Json:
    content = Content.load(row.content)
    return {
        "id": row.id,
        "version": row.version,
        "state": row.state,
        "container_state": row.state,
        "architectures": architectures_of([content]),
        "dependencies": [
            {"identity": {"codename": each.codename}, "versions": each.versions} for each in content.needs
        ],
        "index_digest": content.index or None,
        "size": max((image.size for image in content.images), default=0),
        "verification_batch_id": row.batch_id,
        "created_at": stamp(row.created_at),
    }


def _add_routes(kind: str) -> None:
    def list_items(call: Call, query: Paging) -> Json:
        chosen = select(items).where(items.c.type == kind).order_by(items.c.codename)
        return page(call.db, chosen, query, partial(show_items, call.db), items.c.codename)

    def get_item(call: Call, item: str) -> Json:
        if (row := find(call.db, items.c.codename, item, kind)).type != kind:
            raise NotFoundError(f"{row.codename} is a {row.type}")
        return show_items(call.db, [row])[0]

    def list_versions(call: Call, item: str, query: Paging) -> Json:
        chosen = (
            select(versions).where(versions.c.item_id == get_item(call, item)["id"]).order_by(versions.c.created_at)
        )
        return page(call.db, chosen, query, each(_version), versions.c.version)

    below = "service-versions" if kind == "service" else "versions"
    routes.add("GET", f"{kind}s/", Right.VIEW, summary=f"List the {kind}s, with their versions.")(list_items)
    routes.add("GET", f"{kind}s/{{item}}/", Right.VIEW, summary=f"Show a {kind}.")(get_item)
    routes.add("GET", f"{kind}s/{{item}}/{below}/", Right.VIEW, summary=f"List a {kind}'s versions.")(list_versions)


for _kind in ITEM_TYPES:
    _add_routes(_kind)
