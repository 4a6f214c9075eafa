"""Signing what is pushed, in cosign's tag form: cosign 2 and 3, podman and skopeo all read that one."""

import base64
from contextlib import suppress

from ocistore.crypto.cosign import SigningKey
from ocistore.errors import FormatError, NotFoundError
from ocistore.registry.client import Registry
from ocistore.spec import oci, signatures
from ocistore.spec.digest import Digest
from ocistore.spec.fields import Fields, dump_json
from ocistore.spec.oci import Descriptor


def sign(registry: Registry, key: SigningKey, subject: Digest) -> None:
    """Add a signature to those that the registry has, unless the same key has made the same claim already.

    It names the reference with its tag, which is what a policy asks for by default.
    """
    reference, tag = registry.reference, signatures.signature_tag(subject)
    payload = signatures.payload_for(subject, str(reference._replace(digest=None) if reference.tag else reference))
    layer, layers = Descriptor.of(signatures.PAYLOAD, payload), list[Descriptor]()
    with suppress(NotFoundError):
        layers += oci.parse_manifest(registry.manifest(tag).data or b"").layers
    for other in layers:
        with suppress(FormatError):
            value = Fields(other.annotations, "it").base64(signatures.VALUE)
            if other.digest == layer.digest and key.public.verifies(value, payload):
                return

    layers.append(layer._replace(annotations={signatures.VALUE: base64.b64encode(key.sign(payload)).decode()}))
    rootfs = {"type": "layers", "diff_ids": [each.digest for each in layers]}
    config = Descriptor.of(oci.CONFIG, dump_json({"architecture": "", "os": "", "config": {}, "rootfs": rootfs}))
    registry.put_blob(layer, lambda: [payload])
    registry.put_blob(config, lambda: [config.data or b""])
    registry.put_manifest(tag, Descriptor.of(oci.MANIFEST, oci.Manifest(config, tuple(layers)).to_bytes()))
