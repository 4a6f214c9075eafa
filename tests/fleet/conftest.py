import os
import time
from contextlib import ExitStack

import pytest

from ocistore.fleet.authorities import Authorities, admin_key
from ocistore.fleet.directory import FleetDirectory
from tests.kit import backends
from tests.kit.fleets import Server
from tests.kit.networks import own_network
from tests.kit.stock import StockUnit


@pytest.fixture(scope="session")
def fleet_keys(tmp_path_factory):
    directory = FleetDirectory(str(tmp_path_factory.mktemp("fleet")))
    Authorities.load_or_make(directory, time.time())
    admin_key(directory)
    return directory.keys


@pytest.fixture(scope="session")
def postgres(tmp_path_factory):
    with backends.Postgres(tmp_path_factory.mktemp("postgres")) as running:
        yield running


@pytest.fixture(scope="session")
def s3(tmp_path_factory):
    with backends.s3_server(tmp_path_factory.mktemp("s3")) as variables, pytest.MonkeyPatch.context() as patch:
        for name, value in variables.items():
            patch.setenv(name, value)
        yield lambda: f"s3://fleet/{os.urandom(4).hex()}/of a test"


@pytest.fixture(params=["sqlite", pytest.param("postgres", marks=pytest.mark.needs(*backends.NEEDED))])
def database(request):
    """Runs a test on both. It is the place of an empty one."""
    return request.getfixturevalue("postgres").new_database() if request.param == "postgres" else ""


@pytest.fixture
def unstarted(request, tmp_path, fleet_keys, database):
    """On PostgreSQL it has its blobs in S3, unless that is out of reach of the test's own network."""
    has_own_network = {"unit", "network"} & set(request.fixturenames)
    blobs = request.getfixturevalue("s3")() if database and not has_own_network else ""
    with Server(tmp_path / "fleet", fleet_keys, database, blobs) as made:
        yield made


@pytest.fixture
def network():
    with own_network():
        yield


@pytest.fixture
def server(unstarted):
    return unstarted.start()


@pytest.fixture
def stock(unstarted):
    """Enrols a stand-in for an AosCore unit."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(StockUnit(unstarted, *arguments, **options))
