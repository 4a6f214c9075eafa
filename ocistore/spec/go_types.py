"""The types that Go's readers want of an image's documents. We take more, but one wrong value makes them give up."""

import re
from datetime import datetime

Shape = type | list["Shape"] | dict[str, "Shape"]
"""A type; a list of one shape; or an object's keys in lower case, where `*` stands for all the others."""

_SET: Shape = {"*": {}}
_TEXTS: Shape = [str]
_PROCESS: Shape = {
    **dict.fromkeys(("user", "workingdir", "stopsignal", "hostname", "domainname", "image"), str),
    **dict.fromkeys(("env", "entrypoint", "cmd", "onbuild", "shell"), _TEXTS),
    "exposedports": _SET,
    "volumes": _SET,
    "labels": {"*": str},
    "argsescaped": bool,
    "stoptimeout": int,
    "healthcheck": {"test": _TEXTS, **dict.fromkeys(("interval", "timeout", "startperiod", "retries"), int)},
}
_DESCRIPTOR: Shape = {"mediatype": str, "size": int, "urls": _TEXTS, "annotations": {"*": str}}

CONFIG: Shape = {
    **dict.fromkeys(("author", "architecture", "os", "os.version", "variant", "comment", "docker_version"), str),
    "created": datetime,
    "os.features": _TEXTS,
    "config": _PROCESS,
    "container_config": _PROCESS,
    "rootfs": {"type": str},
    "history": [{"created": datetime, "empty_layer": bool, **dict.fromkeys(("created_by", "author", "comment"), str)}],
}
MANIFEST: Shape = {"schemaversion": int, "config": _DESCRIPTOR, "layers": [_DESCRIPTOR], "annotations": {"*": str}}


def fitted(value: object, shape: Shape) -> object:
    """A JSON value, with null in place of each part that does not have its shape."""
    if isinstance(shape, list):
        return [fitted(each, shape[0]) for each in value] if isinstance(value, list) else None
    if not isinstance(shape, dict):
        return value if (_is_time(value) if shape is datetime else type(value) is shape) else None
    if not isinstance(value, dict):
        return None
    shapes = {key: shape.get(key.lower(), shape.get("*")) for key in value}
    return {key: value[key] if inner is None else fitted(value[key], inner) for key, inner in shapes.items()}


def _is_time(value: object) -> bool:
    form = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)"
    try:
        return isinstance(value, str) and bool(re.fullmatch(form, value, re.ASCII) and datetime.fromisoformat(value))
    except ValueError:
        return False
