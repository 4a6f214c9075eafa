import pytest

from tests.kit import servers


@pytest.fixture(autouse=True)
def _nobodys_credentials(monkeypatch, tmp_path):
    for variable in ("HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME", "DOCKER_CONFIG"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    for variable in ("REGISTRY_AUTH_FILE", "CONTAINERS_REGISTRIES_CONF"):
        monkeypatch.delenv(variable, raising=False)


@pytest.fixture
def registry(tmp_path, cleanup):
    return cleanup.enter_context(servers.registry(tmp_path / "registry"))
