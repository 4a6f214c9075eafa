import itertools
import json

import pytest

from tests.kit import servers
from tests.kit.cosign import Signer, push
from tests.kit.networks import own_network
from tests.kit.tars import file, tar


@pytest.fixture(autouse=True)
def _own_network(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    with own_network():
        yield


@pytest.fixture(scope="session")
def alice(tmp_path_factory):
    return Signer(tmp_path_factory.mktemp("alice"), "alice")


@pytest.fixture(scope="session")
def mallory(tmp_path_factory):
    return Signer(tmp_path_factory.mktemp("mallory"), "mallory")


@pytest.fixture
def registry(_own_network, tmp_path, cleanup):
    return cleanup.enter_context(servers.registry(tmp_path / "registry"))


@pytest.fixture
def pushed(registry, image):
    """Puts a small image of its own into the registry, and returns its reference."""
    return lambda name="app:1": push(image(tar(file("name", name))), f"{registry}/{name}")


@pytest.fixture
def policy(tmp_path):
    """Writes a policy, with `default` and the scopes of the given transports."""
    numbers = itertools.count()

    def write(*default, **transports):
        document = {
            "default": default,
            "transports": {key.replace("_", "-"): value for key, value in transports.items()},
        }
        (path := tmp_path / f"policy{next(numbers)}.json").write_text(json.dumps(document))
        return path

    return write
