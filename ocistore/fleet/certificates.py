"""What a server renews by itself: its own certificate, and the admin's credential."""

import logging
import os
import ssl
import time
from contextlib import suppress

from sqlalchemy import Connection, select

from ocistore.crypto.keys import fingerprint_of
from ocistore.errors import OcistoreError
from ocistore.fleet.authorities import admin_key, renewal_time
from ocistore.fleet.credentials import Credential
from ocistore.fleet.database.tables import users
from ocistore.fleet.directory import Address
from ocistore.fleet.fleet import Fleet
from ocistore.fleet.records.accounts import ADMIN, SERVER, Role, certify_user, record
from ocistore.fleet.records.rows import add
from ocistore.registry.tls import load_identity

log = logging.getLogger("ocistore")


class Certificates:
    """The keeper of the server's certificate, which is only ever in memory, and of `admin.p12`."""

    def __init__(self, fleet: Fleet, context: ssl.SSLContext, listen: Address) -> None:
        self._fleet, self._context, self._server_due, self._admin_due = fleet, context, 0.0, 0.0
        self._hosts = fleet.address.host, "localhost", "127.0.0.1", listen.reachable().host

    async def renew_those_due(self) -> None:
        """New connections get the new certificate, and those that are open go on."""
        fleet, now = self._fleet, time.time()
        if now >= self._server_due:
            identity = fleet.authorities.for_server(self._hosts, now, fleet.start.certificate_life)
            load_identity(self._context, identity.pem())
            self._server_due = renewal_time(identity.certificate)
        if now >= self._admin_due:
            if credential := await fleet.database.write(self._admin_credential):
                credential.save(fleet.directory.admin)
            self._admin_due = renewal_time(credential.certificate) if credential else now + 3600

    def _admin_credential(self, db: Connection) -> Credential | None:
        """Its key stays, so that copies of it go on working. Only a key that has just been made replaces another."""
        fleet, now, authorities = self._fleet, time.time(), self._fleet.authorities
        is_new, key = not os.path.exists(fleet.directory.admin_key), admin_key(fleet.directory)
        user = db.execute(select(users).where(users.c.name == ADMIN)).first()
        user = user or add(db, users, name=ADMIN, role=Role.ADMIN, created_at=now)
        if not is_new and user.key not in ("", fingerprint_of(key.public_key())):
            log.warning(
                "admin.p12 does not work: the admin has a newer key. Copy keys/admin.key from the server that made it"
            )
            return None
        with suppress(OcistoreError):
            found = Credential.load(fleet.directory.admin)
            is_ours = {fingerprint_of(each.public_key()) for each in (found.key, key)} == {user.key}
            is_fresh = found.server == f"https://{fleet.address}" and now < renewal_time(found.certificate)
            if is_ours and is_fresh and authorities.users.has_issued(found.certificate):
                return found
        record(db, now, SERVER, "wrote a credential", ADMIN)
        certificate = certify_user(db, fleet, user, key.public_key(), now)
        return Credential(key, certificate, [authorities.users.certificate, authorities.root.certificate])
