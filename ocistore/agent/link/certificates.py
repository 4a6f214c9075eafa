"""Renewing the unit's certificates. Each keeps its key, so that no power cut can split a pair."""

from cryptography import x509

from ocistore.crypto.keys import load_key
from ocistore.crypto.requests import request_for, without_root
from ocistore.errors import IntegrityError, OcistoreError, system_errors
from ocistore.linux.files import replacing
from ocistore.store.store import Store


def requests_for(store: Store, types: list[str]) -> dict[str, str]:
    """By their types, for those that the unit has."""
    pairs = _pairs(store)
    return {kind: request_for(load_key(pairs[kind][1]), store.settings.system_id) for kind in types if kind in pairs}


def install(store: Store, chains: dict[str, str]) -> dict[str, tuple[str, str]]:
    """For each type, the new serial number, or else what is wrong."""
    results = {}
    for kind, chain in chains.items():
        try:
            if kind not in _pairs(store):
                raise OcistoreError("the unit has no certificate of this type")
            results[kind] = f"{save_certificate(chain, *_pairs(store)[kind]).serial_number:X}", ""
        except OcistoreError as error:
            results[kind] = "", str(error)
    return results


@system_errors()
def save_certificate(chain: str, path: str, key_path: str) -> x509.Certificate:
    try:
        certificate = x509.load_pem_x509_certificates(chain.encode())[0]
    except (ValueError, x509.InvalidVersion):
        raise IntegrityError("the certificate that has come cannot be read") from None
    if certificate.public_key() != load_key(key_path).public_key():
        raise IntegrityError("the certificate that has come is for another key")
    with replacing(path, 0o644) as file:
        file.write(without_root(chain))
    return certificate


def _pairs(store: Store) -> dict[str, tuple[str, str]]:
    link = store.settings.link
    return {
        kind: pair
        for kind, pair in (("online", link.online), ("offline", link.offline))
        if all(pair) and pair[0] != pair[1]
    }
