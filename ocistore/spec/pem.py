"""Certificates and keys, as DER or as PEM, however an editor saved it."""

import base64
import binascii
import json
import re


def text_of(data: bytes) -> str:
    """Decoded by its byte-order mark, or as the UTF-16 or UTF-8 that it looks like."""
    return data.decode(json.detect_encoding(data), errors="replace")


def der_blocks(data: bytes, label: str) -> list[bytes]:
    """Each PEM block whose label ends in `label`. A file with no PEM at all is one block of DER."""
    text = text_of(data)
    if "-----BEGIN" not in text:
        return [data]
    bodies = re.findall(rf"-----BEGIN [A-Z ]*{label}-----(.*?)-----END", text, re.DOTALL)
    try:
        return [base64.b64decode("".join(body.split()), validate=True) for body in bodies]
    except (binascii.Error, ValueError):
        raise ValueError("a PEM block is not base64") from None
