"""A record as the JSON in the catalog. The keys here are disk format, whatever the fields are called.

What a later release has added, to an object or to the end of an array, is passed over.
"""

import json
from base64 import b64decode
from typing import Any

from ocistore.spec.digest import Digest
from ocistore.spec.platform import Platform
from ocistore.spec.signatures import Signature
from ocistore.store.records import Form, Image, Layer, Record, Stack


def encode_record(record: Record) -> str:
    document = {
        "type": record.type,
        "digest": record.digest,
        "indexes": record.indexes,
        "images": list(map(_encode_image, record.images)),
        "origins": record.origins,
    }
    return json.dumps(document, separators=(",", ":"))


def decode_record(text: str) -> Record:
    document = json.loads(text)
    origins = document.get("origins")
    return Record(
        type=document["type"],
        digest=Digest(document["digest"]),
        indexes=tuple(map(Digest, document["indexes"])),
        images=tuple(map(_decode_image, document["images"])),
        origins=None if origins is None else tuple(origins),
    )


def _encode_image(image: Image) -> dict[str, object]:
    platform = image.platform
    signatures = [each.to_json() | {"key": each.key, "key_file": each.key_file} for each in image.signatures]
    return {
        "platform": platform and [platform.os, platform.architecture, platform.variant],
        "manifest": image.manifest,
        "config": image.config,
        "item_config": image.item_config,
        "layers": _encode_layers(image.layers),
        "stack": _encode_layers(image.stack),
        "content_digest": image.content_digest,
        "kept_blobs": image.kept_blobs,
        **({"signatures": signatures} if signatures else {}),
    }


def _decode_image(document: dict[str, Any]) -> Image:
    platform, item_config = document["platform"], document["item_config"]
    return Image(
        platform=platform and Platform(os=platform[0], architecture=platform[1], variant=platform[2]),
        manifest=Digest(document["manifest"]),
        config=Digest(document["config"]),
        item_config=item_config and Digest(item_config),
        layers=_decode_layers(document["layers"]),
        stack=_decode_layers(document["stack"]),
        content_digest=Digest(document["content_digest"]),
        kept_blobs=tuple(map(Digest, document["kept_blobs"])),
        signatures=tuple(map(_decode_signature, document.get("signatures", ()))),
    )


def _decode_signature(document: dict[str, Any]) -> Signature:
    payload, value, *indexes = map(b64decode, (document["payload"], document["value"], *document["indexes"]))
    return Signature(payload, value, document["bundle"], tuple(indexes), document["key"], document["key_file"])


def _encode_layers(layers: Stack) -> list[list[object]]:
    return [[layer.form.value, layer.digest, layer.size] for layer in layers]


def _decode_layers(rows: list[list[Any]]) -> Stack:
    return tuple(Layer(form=Form(row[0]), digest=Digest(row[1]), size=row[2]) for row in rows)
