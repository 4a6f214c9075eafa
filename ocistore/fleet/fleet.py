"""A fleet, as a server or one of its workers has it open."""

import socket
from typing import NamedTuple

from ocistore.aos.link.envelope import new_id
from ocistore.fleet.authorities import Authorities
from ocistore.fleet.blobs.base import Blobs
from ocistore.fleet.blobs.local import LocalBlobs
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
    server_id: str

    @classmethod
    def open(cls, directory: FleetDirectory, start: Start) -> "Fleet":
        authorities, blobs = Authorities.load(directory), open_blobs(directory, start)
        database = open_database(directory, start)
        return cls(directory, database, blobs, authorities, Address.parse(start.public), start, new_id())

    @property
    def work(self) -> str:
        """Where this server's jobs run. Servers that share a directory listen on different addresses."""
        return f"{self.directory.work}/{self.start.local}"

    @property
    def place(self) -> str:
        """What a server has in common with its own earlier runs."""
        return f"{socket.gethostname()} {self.work}"

    def close(self) -> None:
        self.database.close()

    def url_of(self, blob_name: str) -> str:
        return f"{(self.start.blob_url or f'https://{self.address}/blobs').rstrip('/')}/{blob_name}"


def open_database(directory: FleetDirectory, start: Start) -> Database:
    return Database(start.database or directory.database)


def open_blobs(directory: FleetDirectory, start: Start) -> Blobs:
    if not start.blobs.startswith("s3://"):
        return LocalBlobs(start.blobs or directory.blobs)
    from ocistore.fleet.blobs.s3 import S3Blobs

    return S3Blobs(start.blobs, directory.path)
