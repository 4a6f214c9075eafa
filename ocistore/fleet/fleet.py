"""A fleet, as a server or one of its workers has it open."""

from typing import NamedTuple

from ocistore.fleet.authorities import YEAR, Authorities
from ocistore.fleet.blobs import Blobs
from ocistore.fleet.database.connection import Database
from ocistore.fleet.directory import Address, FleetDirectory


class Options(NamedTuple):
    """The flags of `fleet serve`."""

    host: str | None = None
    listen: str | None = None
    blob_url: str | None = None
    certificate_life: float = YEAR


class Fleet(NamedTuple):
    """The parts that all of a server's work shares."""

    directory: FleetDirectory
    database: Database
    blobs: Blobs
    authorities: Authorities
    address: Address
    """Where units and users find the server."""
    server_id: str
    options: Options

    @classmethod
    def open(cls, directory: FleetDirectory, options: Options = Options()) -> "Fleet":  # noqa: B008  # It is frozen.
        """Of a directory that a server has been started in."""
        authorities, start = Authorities.load(directory), directory.last_start()
        database, blobs = Database(directory.database), Blobs(directory.blobs)
        return cls(directory, database, blobs, authorities, Address.parse(start.public), start.id, options)

    def close(self) -> None:
        self.database.close()

    def url_of(self, blob_name: str) -> str:
        return f"{(self.options.blob_url or f'https://{self.address}/blobs').rstrip('/')}/{blob_name}"
