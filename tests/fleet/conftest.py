import time
from contextlib import ExitStack

import pytest

from ocistore.fleet.authorities import Authorities
from ocistore.fleet.directory import FleetDirectory
from tests.kit.fleets import Server
from tests.kit.stock import StockUnit


@pytest.fixture(scope="session")
def fleet_keys(tmp_path_factory):
    directory = FleetDirectory(str(tmp_path_factory.mktemp("fleet")))
    Authorities.load_or_make(directory, time.time())
    return directory.keys


@pytest.fixture
def unstarted(tmp_path, fleet_keys):
    with Server(tmp_path / "fleet", fleet_keys) as made:
        yield made


@pytest.fixture
def server(unstarted):
    return unstarted.start()


@pytest.fixture
def stock(unstarted):
    """Enrols a stand-in for an AosCore unit."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(StockUnit(unstarted, *arguments, **options))
