import pytest

from tests.kit.agents import Unit
from tests.kit.networks import own_network


@pytest.fixture
def unit(tmp_path, pki):
    """It has a network of its own. Name it before any fixture that serves."""
    with own_network(), Unit(tmp_path, pki) as made:
        yield made
