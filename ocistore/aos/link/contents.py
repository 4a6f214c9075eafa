"""How the bytes of a log or of a state file travel in a message, which is text."""

import base64
import gzip
import hashlib
import zlib
from contextlib import suppress

from ocistore.aos.link.envelope import Json
from ocistore.aos.protocol.own_keys import BASE64
from ocistore.errors import IntegrityError
from ocistore.spec import limits
from ocistore.spec.fields import Fields, dump_json


def state_checksum(state: bytes) -> str:
    return hashlib.sha3_224(state).hexdigest()


def state_fields(state: bytes) -> Json:
    fields: Json = {"stateChecksum": state_checksum(state)}
    with suppress(UnicodeDecodeError):
        if len(dump_json(text := state.decode())) <= limits.STATE_SIZE * 3 // 2:
            return fields | {"state": text}
    return fields | {"state": base64.b64encode(state).decode(), BASE64: True}


def read_state(fields: Fields) -> bytes:
    state = fields.base64("state") if fields.flag(BASE64) else fields.text("state").encode()
    limits.check(len(state), limits.STATE_SIZE, "the size of the state")
    if fields.text("stateChecksum").lower() not in (state_checksum(state), hashlib.sha3_256(state).hexdigest()):
        raise IntegrityError("the state does not match its checksum")
    return state


def log_content(text: bytes) -> str:
    return base64.b64encode(gzip.compress(text, mtime=0)).decode()


def read_log_content(content: str, most: int) -> bytes:
    """At most that many bytes of it. It may be gzip in base64, or plain text."""
    with suppress(ValueError, zlib.error):
        return zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(base64.b64decode(content, validate=True), most)
    return content.encode()[:most]
