"""The API's description, made from its routes."""

import re
from collections.abc import Iterable
from typing import Any

from ocistore.fleet.records.accounts import RIGHTS, Right
from ocistore.fleet.web.routing import PREFIX, Route
from ocistore.version import VERSION

Json = dict[str, Any]

_REFUSALS = {
    400: "Refused",
    401: "No valid credential",
    403: "Not allowed",
    404: "Not found",
    409: "Not in a state that allows it",
    413: "Too large",
    422: "Not of the schema",
    429: "Too many",
}
_MESSAGE = {"type": "object", "properties": {"message": {"type": "string"}}, "required": ["message"]}
_PAGE = {
    "type": "object",
    "properties": {
        "total": {"type": "integer"},
        "offset": {"type": "integer"},
        "items": {"type": "array", "items": {"type": "object"}},
    },
    "required": ["total", "offset", "items"],
}
_UPLOAD = {
    "type": "object",
    "properties": {
        "file": {"type": "string", "format": "binary"},
        "item": {"type": "string", "description": "NAME:VERSION, for an image"},
        "type": {"enum": ["service", "layer", "component"]},
    },
    "required": ["file"],
}


def describe(routes: Iterable[Route], upload_path: str) -> Json:
    schemas: Json = {}
    upload = _operation("Upload a deployment bundle or an image.", Right.UPLOAD, 201)
    paths = {PREFIX + upload_path: {"post": upload | _body("multipart/form-data", _UPLOAD)}}
    for route in routes:
        inputs = {
            name: each.json_schema(ref_template="#/components/schemas/{model}") for name, each in route.inputs.items()
        }
        for schema in inputs.values():
            schemas |= schema.pop("$defs", {})
        in_path = re.findall(r"\{(\w+)\}", route.path)
        parameters = [{"name": name, "in": "path", "required": True, "schema": {"type": "string"}} for name in in_path]
        parameters += [
            {"name": name, "in": "query", "schema": each}
            for name, each in inputs.get("query", {}).get("properties", {}).items()
        ]
        operation = _operation(route.summary, route.right, route.status)
        operation |= {"parameters": parameters}
        if any(each["name"] == "offset" for each in parameters):
            operation["responses"]["200"]["content"]["application/json"]["schema"] = _PAGE
        operation |= _body("application/json", inputs["body"]) if "body" in inputs else {}
        paths.setdefault(PREFIX + route.path, {})[route.method.lower()] = operation
    return {
        "openapi": "3.1.0",
        "info": {"title": "ocistore fleet", "version": VERSION},
        "paths": paths,
        "components": {"schemas": schemas, "securitySchemes": {"credential": {"type": "mutualTLS"}}},
    }


def _operation(summary: str, right: Right | None, status: int) -> Json:
    roles = [role for role, rights in RIGHTS.items() if right is None or right in rights]
    content = {} if status == 204 else {"content": {"application/json": {"schema": {"type": "object"}}}}
    refusals = {
        str(code): {"description": text, "content": {"application/json": {"schema": _MESSAGE}}}
        for code, text in _REFUSALS.items()
    }
    return {
        "summary": summary,
        "description": f"Roles: {', '.join(roles)}.",
        "responses": {str(status): {"description": "Done", **content}, **refusals},
    }


def _body(media_type: str, schema: Json) -> Json:
    is_needed = schema.get("type") != "object" or "required" in schema  # No body counts as an empty object.
    return {"requestBody": {"required": is_needed, "content": {media_type: {"schema": schema}}}}
