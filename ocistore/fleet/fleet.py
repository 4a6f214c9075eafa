"""A fleet, as a server or one of its workers has it open."""

from typing import NamedTuple

from ocistore.fleet.authorities import Authorities
from ocistore.fleet.blobs import Blobs
from ocistore.fleet.database.connection import Database
from ocistore.fleet.directory import Address, FleetDirectory, Start


class Fleet(NamedTuple):
    """The parts that all of a server's work shares."""

    directory: FleetDirectory
    database: Database
    blobs: Blobs
    authorities: Authorities
    address: Address
    """Where units and users find the server."""
    start: Start

    @classmethod
    def open(cls, directory: FleetDirectory) -> "Fleet":
        """Of a directory that a server has been started in."""
        authorities, start = Authorities.load(directory), directory.last_start()
        database, blobs = Database(directory.database), Blobs(directory.blobs)
        return cls(directory, database, blobs, authorities, Address.parse(start.public), start)

    @property
    def server_id(self) -> str:
        return self.start.id

    def close(self) -> None:
        self.database.close()

    def url_of(self, blob_name: str) -> str:
        return f"{(self.start.blob_url or f'https://{self.address}/blobs').rstrip('/')}/{blob_name}"
