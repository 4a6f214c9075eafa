import pytest

from tests.kit.cloud import Cloud


@pytest.fixture
def cloud(pki, web, tmp_path):
    return Cloud(pki, tmp_path / "www", f"http://{web.host}")


@pytest.fixture
def apply(cloud, store, pki):
    """Applies a desired status of the given sections, through the Python API."""

    def run(options=None, **sections):
        means = {"ca": pki.root.cert, "key": pki.unit.key} | (options or {})
        return store.apply(cloud.write(cloud.status(**sections)), **means)

    return run
