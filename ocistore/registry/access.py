"""How to reach a server. It stands apart from the client, so that a local import loads no HTTP library."""

from typing import NamedTuple


class Access(NamedTuple):
    """What the user says about reaching a server."""

    tls_verify: bool = True
    cert_dir: str | None = None
    authfile: str | None = None
    ca_file: str | None = None
    """A further CA: that of the unit's own cloud."""
    check_dates: bool = True
